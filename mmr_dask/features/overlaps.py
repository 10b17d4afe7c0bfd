"""Which features each placement overlaps most, and how deeply repeat copies and their flanks are covered."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array, expand_ranges, last_at_most, sorting_order
from mmr_conversion.compiled.jit import inner_kernel, kernel

FLANK = 200  # bases to either side of a copy
BOTH_STRANDS = 3  # the bit of the plus strand is 1, and that of the minus strand 2
# What one block adds to one copy: bases, each times the block's amount.
COVER = np.dtype([("number", "i8"), ("inside", "i8"), ("flanks", "i8")])
_OPENS = 4
_CLOSES = 8
LONGEST_RANGE = 1 << 11  # longer ranges are cut up, since a search starts so far before its block


class Overlaps(NamedTuple):
    """The ranges of all features along the axis, by their starts. Genes are numbered before copies."""

    starts: Array
    lengths: Array
    features: Array
    marks: Array  # the strands that the range lies on, and whether it opens or closes a copy

    @classmethod
    def of(cls, starts: Array, ends: Array, features: Array, strands: Array, genes: int) -> "Overlaps":
        """Index ranges that are in order of feature, and do not overlap within one. `strands` are bits."""
        pieces = -(-(ends - starts) // LONGEST_RANGE)
        owners = np.repeat(np.arange(len(starts)), pieces)
        starts = starts[owners] + expand_ranges(np.zeros_like(pieces), pieces) * LONGEST_RANGE
        lengths = np.minimum(ends[owners] - starts, LONGEST_RANGE).astype(np.int16)
        features = features[owners].astype(np.int32)
        marks = strands[owners].astype(np.int8)
        marks[(features >= genes) & (np.diff(features, prepend=-1) != 0)] |= _OPENS
        marks[(features >= genes) & (np.diff(features, append=-1) != 0)] |= _CLOSES
        order = sorting_order(starts)
        return cls(starts[order], lengths[order], features[order], marks[order])


def best_features(
    index: Overlaps, genes: int, total: int, blocks: Array, block_offsets: Array, is_stranded: bool
) -> tuple[Array, Array]:
    """Return the features that each placement overlaps most, in order, and their offsets. Any gene beats all copies."""
    offsets = np.zeros(len(block_offsets), np.int64)
    bases = np.zeros(total, np.int32)
    touched = np.empty(total, np.int32)
    room = len(block_offsets)
    while True:
        best = np.empty(room, np.int64)
        _find_best(index, genes, blocks, block_offsets, is_stranded, bases, touched, best, offsets)
        if offsets[-1] <= room:
            return best[: offsets[-1]], offsets
        room = int(offsets[-1])


def covered_bases(index: Overlaps, genes: int, blocks: Array, amounts: Array, is_stranded: bool) -> Array:
    """Return a COVER for each block and each piece of a copy that it lies in or beside."""
    room = len(blocks)
    while True:
        covers = np.empty(room, COVER)
        count = _cover(index, genes, blocks, amounts, is_stranded, covers)
        if count <= room:
            return covers[:count]
        room = count


@inner_kernel
def _strands(strand: int, is_stranded: bool) -> int:
    return strand if is_stranded and strand else BOTH_STRANDS


@inner_kernel
def _common(start: int, end: int, other_start: int, other_end: int) -> int:
    return max(min(end, other_end) - max(start, other_start), 0)


@kernel
def _find_best(
    index: Overlaps,
    genes: int,
    blocks: Array,
    block_offsets: Array,
    is_stranded: bool,
    bases: Array,
    touched: Array,
    best: Array,
    offsets: Array,
) -> None:
    filled = 0
    for placement in range(len(offsets) - 1):
        first = block_offsets[placement]
        stop = block_offsets[placement + 1]
        middle = first
        while middle < stop and blocks[middle].mate == blocks[first].mate:
            middle += 1
        one = first
        other = middle
        reached = 0
        count = 0
        has_gene = False
        # The mates' blocks are visited in order of position, so that a base under both counts once.
        while one < middle or other < stop:
            if other == stop or (one < middle and blocks[one].start <= blocks[other].start):
                block = blocks[one]
                one += 1
            else:
                block = blocks[other]
                other += 1
            start = max(block.start, reached)
            reached = max(block.start + block.length, reached)
            strands = _strands(blocks[first].strand, is_stranded)
            at = last_at_most(index.starts, start - LONGEST_RANGE)
            while at < len(index.starts) and index.starts[at] < reached:
                common = _common(start, reached, index.starts[at], index.starts[at] + index.lengths[at])
                if common and index.marks[at] & strands:
                    feature = index.features[at]
                    if bases[feature] == 0:
                        touched[count] = feature
                        count += 1
                    bases[feature] += common
                    has_gene |= feature < genes
                at += 1
        most = 0
        for i in range(count):
            if has_gene and touched[i] >= genes:
                bases[touched[i]] = 0
            most = max(most, bases[touched[i]])
        for i in range(count):
            if bases[touched[i]] == most:
                if filled < len(best):
                    to = filled
                    while to > offsets[placement] and best[to - 1] > touched[i]:
                        best[to] = best[to - 1]
                        to -= 1
                    best[to] = touched[i]
                filled += 1
            bases[touched[i]] = 0
        offsets[placement + 1] = filled


@kernel
def _cover(index: Overlaps, genes: int, blocks: Array, amounts: Array, is_stranded: bool, covers: Array) -> int:
    count = 0
    for i in range(len(blocks)):
        if amounts[i] == 0:
            continue
        start = blocks[i].start
        end = start + blocks[i].length
        strands = _strands(blocks[i].strand, is_stranded)
        at = last_at_most(index.starts, start - FLANK - LONGEST_RANGE)
        while at < len(index.starts) and index.starts[at] < end + FLANK:
            low = index.starts[at]
            high = low + index.lengths[at]
            if index.features[at] >= genes and index.marks[at] & strands and high + FLANK > start:
                if count < len(covers):
                    before = _common(start, end, low - FLANK, low) if index.marks[at] & _OPENS else 0
                    after = _common(start, end, high, high + FLANK) if index.marks[at] & _CLOSES else 0
                    covers[count].number = index.features[at] - genes
                    covers[count].inside = amounts[i] * _common(start, end, low, high)
                    covers[count].flanks = amounts[i] * (before + after)
                count += 1
            at += 1
    return count
