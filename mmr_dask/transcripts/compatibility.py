"""Which transcripts each fragment may come from, and how long it is on them."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import (
    Array,
    distinct_numbers,
    expand_ranges,
    offsets_of,
    sorting_order,
)
from mmr_conversion.compiled.jit import inner_kernel, kernel
from mmr_dask.transcripts.chains import Chains
from mmr_dask.transcripts.classes import DETAILS, LENGTH_SHIFT, TRANSCRIPT_SHIFT, Classes
from mmr_dask.transcripts.models import Models
from mmr_dask.transcripts.options import MAX_FRAGMENT_LENGTH

OVERHANG = 8  # aligners run this far into an intron, or splice so few bases to a wrong locus
_NO_FIT = -(1 << 62)
_BATCH_ENTRIES = 1 << 22


class _Index(NamedTuple):
    """exons[offsets[i] : offsets[i + 1]] hold the positions from cuts[i] to cuts[i + 1]."""

    cuts: Array
    offsets: Array
    exons: Array
    owners: Array  # of each exon
    bases_before: Array  # in all exons before it


def classify(fragments: Chains, models: Models) -> Classes:
    """Return the fragments' equivalence classes under these transcripts, in the order of their first fragments."""
    cuts = distinct_numbers(models.exon_starts, models.exon_ends, np.array([-1, np.iinfo(np.int64).max]))
    firsts = np.searchsorted(cuts, models.exon_starts)
    sizes = np.searchsorted(cuts, models.exon_ends) - firsts
    ranges = expand_ranges(firsts, sizes)
    index = _Index(
        cuts,
        offsets_of(np.bincount(ranges, minlength=len(cuts))),
        np.repeat(np.arange(len(sizes)), sizes)[sorting_order(ranges)],
        models.owners,
        offsets_of(models.exon_ends - models.exon_starts),
    )
    entries = np.empty(min(_BATCH_ENTRIES, len(fragments.sizes) * models.total) + models.total, np.int64)
    offsets = np.zeros(len(fragments.sizes) + 1, np.int64)
    parts: list[Classes] = []
    done = 0
    while done < len(fragments.sizes) or not parts:
        count = _classify(fragments.blocks, fragments.offsets[done:], models, index, entries, offsets)
        parts.append(Classes(entries, offsets[: count + 1], fragments.weights[done : done + count]).collapsed())
        done += count
    return Classes(
        np.concatenate([part.entries for part in parts]),
        offsets_of(np.concatenate([np.diff(part.offsets) for part in parts])),
        np.concatenate([part.weights for part in parts]),
    ).collapsed()


@inner_kernel
def _measure(blocks: Array, first: int, stop: int) -> tuple[int, int]:
    """Return the block after the read that starts with block `first`, and the read's number of bases."""
    end = first + 1
    bases = int(blocks[first].length)
    while end < stop and blocks[end].spliced:
        bases += blocks[end].length
        end += 1
    return end, bases


@inner_kernel
def _slack(bases: int) -> int:
    return min(OVERHANG, (bases - 1) // 2)


@inner_kernel
def _base(blocks: Array, block: int, number: int) -> tuple[int, int]:
    """Return the block and the position of a read's base."""
    while number >= blocks[block].length:
        number -= blocks[block].length
        block += 1
    return block, blocks[block].start + number


@inner_kernel
def _last_at_most(values: Array, low: int, high: int, value: int) -> int:
    """Return the last index within low:high whose value is at most `value`, or `low` if there is none."""
    while high - low > 1:
        middle = (low + high) >> 1
        if values[middle] <= value:
            low = middle
        else:
            high = middle
    return low


@inner_kernel
def _offset(blocks: Array, first: int, bases: int, slack: int, models: Models, index: _Index, transcript: int) -> int:
    """Return where the read starts along the joined exons, if it fits without `slack` bases at each end."""
    block, position = _base(blocks, first, slack)
    stop = models.offsets[transcript + 1]
    exon = _last_at_most(models.exon_starts, models.offsets[transcript], stop, position)
    if position < models.exon_starts[exon]:
        return _NO_FIT
    offset = index.bases_before[exon] + position - models.exon_starts[exon] - slack
    left = bases - 2 * slack
    while True:
        end = blocks[block].start + blocks[block].length
        if position + left <= end:
            return offset if position + left <= models.exon_ends[exon] else _NO_FIT
        left -= end - position
        position = blocks[block + 1].start
        if end != models.exon_ends[exon] or exon + 1 == stop or position != models.exon_starts[exon + 1]:
            return _NO_FIT
        block += 1
        exon += 1


@inner_kernel
def _entry(blocks: Array, first: int, stop: int, models: Models, index: _Index, transcript: int) -> int:
    low = -_NO_FIT
    high = _NO_FIT
    reads = 0
    overhangs = 0
    while first < stop:
        end, bases = _measure(blocks, first, stop)
        if blocks[first].strand and models.strands[transcript] and blocks[first].strand != models.strands[transcript]:
            return _NO_FIT
        offset = _offset(blocks, first, bases, 0, models, index, transcript)
        if offset == _NO_FIT:
            offset = _offset(blocks, first, bases, _slack(bases), models, index, transcript)
            overhangs += 1
        if offset == _NO_FIT:
            return _NO_FIT
        low = min(low, offset)
        high = max(high, offset + bases)
        reads += 1
        first = end
    length = min(high - low, MAX_FRAGMENT_LENGTH) if reads > 1 else 0
    return transcript << TRANSCRIPT_SHIFT | length << LENGTH_SHIFT | overhangs


@kernel
def _classify(blocks: Array, fragments: Array, models: Models, index: _Index, entries: Array, offsets: Array) -> int:
    """Fill in the entries of the fragments, and return how many fragments there was room for."""
    filled = 0
    for i in range(len(fragments) - 1):
        first = fragments[i]
        stop = fragments[i + 1]
        _, position = _base(blocks, first, _slack(_measure(blocks, first, stop)[1]))
        cut = _last_at_most(index.cuts, 0, len(index.cuts), position)
        if filled + index.offsets[cut + 1] - index.offsets[cut] > len(entries):
            return i
        for at in range(index.offsets[cut], index.offsets[cut + 1]):
            entry = _entry(blocks, first, stop, models, index, index.owners[index.exons[at]])
            if entry != _NO_FIT:
                entries[filled] = entry
                filled += 1
        differences = 0
        for at in range(offsets[i], filled):
            differences |= (entries[at] ^ entries[offsets[i]]) & DETAILS
        if differences == 0:  # a factor that all entries share cancels
            for at in range(offsets[i], filled):
                is_pair = (entries[at] & DETAILS) >> LENGTH_SHIFT > 0
                entries[at] = entries[at] & ~DETAILS | is_pair << LENGTH_SHIFT
        offsets[i + 1] = filled
    return len(fragments) - 1
