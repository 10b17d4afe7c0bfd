"""Where each input aligns each read, and the union of those alignments over all inputs."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.bam import layout
from mmr_conversion.bam.layout import Records
from mmr_conversion.compiled.arrays import Array, offsets_of, sorting_order, take
from mmr_conversion.compiled.intrinsics import LOOK_AHEAD, load_u8, prefetch
from mmr_conversion.compiled.jit import kernel
from mmr_dask.alignments.hashing import hash_text, mix
from mmr_dask.alignments.rows import LAST_MATE, NAMELESS, segment_of
from mmr_dask.scanning.mate_names import mate_suffix

# A place is one alignment of a read in one input. `shape` is a hash of its blocks, which travel beside it.
PLACE = np.dtype(
    [("name_high", "i8"), ("name_low", "i8"), ("shape", "i8"), ("blocks", "i4"), ("edits", "i2"), ("input", "i2")]
)
UNKNOWN_EDITS = (1 << 15) - 1
_SLASH, _ONE, _TWO = b"/12"


class Union(NamedTuple):
    """The distinct alignments of the reads that have several, by read and then by start."""

    offsets: Array  # of each read
    levels: Array
    by_level: Array  # each read's alignments in the order of their levels
    first_blocks: Array
    last_blocks: Array
    sizes: Array  # exonic positions
    blocks: Array


class Listings(NamedTuple):
    """Which input lists which alignment of the union, by read and then by input."""

    offsets: Array  # of each read
    inputs: Array
    alignments: Array


def places_of(rows: Array, chosen: Array, blocks: Array, counts: Array, input: int) -> Array:
    """Return a PLACE for each of the chosen rows of one input. Row chosen[i] has the next counts[i] blocks."""
    places = np.empty(len(chosen), PLACE)
    _describe(rows, chosen, blocks, counts, input, places)
    return places


def unite(places: Array, blocks: Array, inputs: int) -> tuple[Union, Listings, Array]:
    """Return the union of all the alignments of some reads, which input lists which, and numbers of reads.

    `places` are in order of input. The numbers are of the reads that each input aligns, then of those that any does and
    that all do.
    """
    first_blocks = offsets_of(places["blocks"])
    order = sorting_order(np.ascontiguousarray(places["name_high"]))
    varied, reads = np.empty((2, len(order)), np.int64)
    aligned = np.zeros(inputs + 2, np.int64)
    count = _find_varied(places, order, varied, reads, aligned)
    if count < 0:  # two names share half of their hash
        aligned[:] = 0
        count = _find_varied(places, np.lexsort((places["name_low"], places["name_high"])), varied, reads, aligned)
    places = take(places, varied[:count])
    reads = reads[:count]
    first_blocks = first_blocks[varied[:count]]

    order = sorting_order(places["shape"])
    for keys in (blocks["start"][first_blocks], reads):
        order = order[sorting_order(keys[order])]
    shapes = places["shape"][order]
    is_new = np.ones(count, bool)
    is_new[1:] = (shapes[1:] != shapes[:-1]) | (reads[1:] != reads[:-1])
    alignments = np.empty(count, np.int64)
    firsts = np.flatnonzero(is_new)
    alignments[order] = np.cumsum(is_new) - 1
    levels = np.minimum.reduceat(places["edits"][order], firsts).astype(np.int64) % UNKNOWN_EDITS

    starts = first_blocks[order[firsts]]
    ends = starts + places["blocks"][order[firsts]]
    covered = offsets_of(blocks["length"])
    by_level = sorting_order(reads[firsts] * UNKNOWN_EDITS + levels)
    offsets = offsets_of(np.bincount(reads[firsts]))
    union = Union(offsets, levels, by_level, starts, ends - 1, covered[ends] - covered[starts], blocks)
    return union, Listings(offsets_of(np.bincount(reads)), places["input"].copy(), alignments), aligned


@kernel
def name_reads(records: Records, rows: Array, strips_suffixes: bool) -> None:
    """Set each row's hash from its name and mate alone.

    Read groups, and whether /1 and /2 stay in a name, differ between aligners.
    """
    data = records.data
    for i in range(len(rows)):
        row = rows[i]
        name = records.offsets[i] + layout.NAME
        if row.name_low == NAMELESS:
            continue
        end = name + load_u8(data, records.offsets[i] + layout.NAME_LENGTH) - 1
        is_last = False
        suffix = mate_suffix(data, name, end, row.flag) if strips_suffixes and row.flag & layout.PAIRED else 0
        if suffix > 0:
            end -= suffix
        elif end - name > 2 and load_u8(data, end - 2) == _SLASH and _ONE <= load_u8(data, end - 1) <= _TWO:
            is_last = load_u8(data, end - 1) == _TWO
            end -= 2
        if row.flag & layout.PAIRED:
            is_last = segment_of(row) == LAST_MATE
        row.name_high, row.name_low = hash_text(data, name, end, int(is_last), int(is_last))


@kernel
def _describe(rows: Array, chosen: Array, blocks: Array, counts: Array, input: int, places: Array) -> None:
    at = 0
    for i in range(len(chosen)):
        row = rows[chosen[i]]
        place = places[i]
        shape = 0
        for block in range(at, at + counts[i]):
            shape = mix(mix(shape, blocks[block].start), blocks[block].length)
        at += counts[i]
        place.name_high = row.name_high
        place.name_low = row.name_low
        place.shape = shape
        place.blocks = counts[i]
        place.edits = UNKNOWN_EDITS if row.edits < 0 else min(row.edits, UNKNOWN_EDITS - 1)
        place.input = input


@kernel
def _find_varied(places: Array, order: Array, varied: Array, reads: Array, aligned: Array) -> int:
    """List the places of reads that have different ones, and number those reads. -1 if `order` mixes two reads."""
    start = count = number = 0
    inputs = len(aligned) - 2
    while start < len(order):
        first = places[order[start]]
        end = start
        differs = False
        last_input = -1
        aligning = 0
        while end < len(order) and places[order[end]].name_high == first.name_high:
            prefetch(places, order[min(end + LOOK_AHEAD, len(order) - 1)])
            place = places[order[end]]
            if place.name_low < first.name_low:
                return -1
            if place.name_low > first.name_low:
                break
            if place.input != last_input:
                aligned[place.input] += 1
                last_input = place.input
                aligning += 1
            differs = differs or place.shape != first.shape
            end += 1
        aligned[inputs] += 1
        aligned[inputs + 1] += aligning == inputs
        if differs:
            for i in range(start, end):
                varied[count] = order[i]
                reads[count] = number
                count += 1
            number += 1
        start = end
    return count
