"""The introns that the annotation and the sample's reads support, and what they say of a place's shape."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array, last_at_most
from mmr_conversion.compiled.jit import inner_kernel, kernel
from mmr_dask.abundance.constants import INTRON_READS, INTRON_SCALE, NOVEL_INTRON, OVERHANG

_LENGTH_BITS = 22
_LONGEST = (1 << _LENGTH_BITS) - 1
_SEARCHED = 1000  # exon bases between two mates


class Introns(NamedTuple):
    """Introns in order of position. The first and the last are no real ones, so that no search leaves the arrays."""

    keys: Array
    reads: Array
    is_annotated: Array

    @classmethod
    def of(cls, keys: Array, reads: Array, annotated: Array) -> "Introns":
        """Take the keys of the sample's introns, which may recur, their reads, and the keys of the annotated ones."""
        ends = np.iinfo(np.int64)
        keys, owners = np.unique(np.concatenate([keys, annotated, [ends.min, ends.max]]), return_inverse=True)
        amounts = np.bincount(owners[: len(reads)], reads, len(keys))
        return cls(keys, amounts.astype(np.float32), np.bincount(owners[len(reads) : -2], minlength=len(keys)) > 0)

    def recurring(self) -> tuple[Array, Array]:
        """Return the starts and the ends of the introns that the sample's own reads vouch for."""
        keys = self.keys[self.reads >= INTRON_READS]
        return keys >> _LENGTH_BITS, (keys >> _LENGTH_BITS) + (keys & _LONGEST)


def intron_keys(starts: Array, ends: Array) -> Array:
    """Return keys that sort as the starts do, given in genome positions."""
    return starts << _LENGTH_BITS | np.minimum(ends - starts, _LONGEST)


def introns_in(blocks: Array) -> tuple[Array, Array]:
    """Return the indices of the blocks that follow an intron, and those introns' keys."""
    spliced = np.flatnonzero(blocks["spliced"])
    starts = blocks["start"]
    return spliced, intron_keys(starts[spliced - 1] + blocks["length"][spliced - 1], starts[spliced])


@inner_kernel
def _chance(introns: Introns, at: int, own: float) -> float:
    support = max(introns.reads[at] - own, 0.0) / INTRON_READS + introns.is_annotated[at]
    return min(support + NOVEL_INTRON / (1 + (introns.keys[at] & _LONGEST) / INTRON_SCALE), 1.0)


@inner_kernel
def density_at(densities: Array, length: int) -> float:
    """Return the chance of a fragment's length. Past the table's end, it falls as the length grows."""
    last = len(densities) - 1
    return densities[max(length, 0)] if length < last else densities[last] * last / length


@inner_kernel
def last_mate_at(blocks: Array, first: int, stop: int) -> int:
    """Return where the blocks of a place's second read start, or `stop` if it has one."""
    middle = first
    while middle < stop and blocks[middle].mate == blocks[first].mate:
        middle += 1
    return middle


@inner_kernel
def _likelier(best: tuple[float, int], chance: float, densities: Array, length: int) -> tuple[float, int]:
    chance *= density_at(densities, length)
    return (chance, length) if chance > best[0] else best


@inner_kernel
def _likeliest_length(introns: Introns, densities: Array, length: int, start: int, end: int) -> tuple[float, int]:
    """Return the best chance of a pair with up to two introns in its gap from `start` to `end`, and its length."""
    best = (density_at(densities, length), length)
    if end <= start:
        return best
    one = last_at_most(introns.keys, (start - OVERHANG << _LENGTH_BITS) - 1) + 1
    while one + 1 < len(introns.keys) and introns.keys[one] >> _LENGTH_BITS < min(end, start + _SEARCHED):
        size = introns.keys[one] & _LONGEST
        after = (introns.keys[one] >> _LENGTH_BITS) + size
        if after <= end + OVERHANG:
            chance = _chance(introns, one, 0.0)
            best = _likelier(best, chance, densities, length - size)
            limit = min(end, start + _SEARCHED + size)
            other = last_at_most(introns.keys, (after << _LENGTH_BITS) - 1) + 1
            while other + 1 < len(introns.keys) and introns.keys[other] >> _LENGTH_BITS < limit:
                rest = length - size - (introns.keys[other] & _LONGEST)
                if (introns.keys[other] >> _LENGTH_BITS) + (introns.keys[other] & _LONGEST) <= end + OVERHANG:
                    best = _likelier(best, chance * _chance(introns, other, 0.0), densities, rest)
                other += 1
        one += 1
    return best


@inner_kernel
def shape_of(blocks: Array, first: int, stop: int, introns: Introns, densities: Array, own: float) -> tuple[float, int]:
    """Return the chance of a place's introns and of a pair's length, and that length or 0.

    `own` is what the read itself has added to each of its introns.
    """
    chance = 1.0
    for i in range(first + 1, stop):
        if blocks[i].spliced:
            start = blocks[i - 1].start + blocks[i - 1].length
            key = start << _LENGTH_BITS | min(blocks[i].start - start, _LONGEST)
            chance *= _chance(introns, last_at_most(introns.keys, key), own)
    middle = last_mate_at(blocks, first, stop)
    if middle == stop:
        return chance, 0
    left, right = (first, middle), (middle, stop)
    if blocks[middle].start < blocks[first].start:
        left, right = right, left
    reached = blocks[left[1] - 1].start + blocks[left[1] - 1].length
    length = max(blocks[right[0]].start - reached, 0)
    for i in range(left[0], left[1]):
        length += blocks[i].length
    for i in range(right[0], right[1]):
        length += max(blocks[i].start + blocks[i].length - max(blocks[i].start, reached), 0)
    density, length = _likeliest_length(introns, densities, length, reached, blocks[right[0]].start)
    return chance * density, max(length, 1)


def shapes_of(blocks: Array, offsets: Array, introns: Introns, densities: Array, own: Array) -> tuple[Array, Array]:
    """Return the two results of `shape_of` for each place."""
    chances = np.empty(len(offsets) - 1)
    lengths = np.empty(len(offsets) - 1, np.int64)
    _shapes(blocks, offsets, introns, densities, own, chances, lengths)
    return chances, lengths


@kernel
def _shapes(
    blocks: Array, offsets: Array, introns: Introns, densities: Array, own: Array, chances: Array, lengths: Array
) -> None:
    for i in range(len(chances)):
        chances[i], lengths[i] = shape_of(blocks, offsets[i], offsets[i + 1], introns, densities, own[i])
