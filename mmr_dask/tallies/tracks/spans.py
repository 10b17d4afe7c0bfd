"""The ranges of the genome that fragments cover in a track, each with its weight and strand."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array, concatenate, last_at_most, take
from mmr_conversion.compiled.jit import inner_kernel, kernel
from mmr_dask.alignments.placements import WHOLE, Placements

# `weight` is in units of 1 / WHOLE. `minus` is the strand on which the first mate lies, or would lie.
TRACK_SPAN = np.dtype([("start", "i8"), ("weight", "i8"), ("length", "i4"), ("minus", "i4")])
GAP_FACTOR = 4  # mates further apart than so many times --extend are extended singly


class _Owners(NamedTuple):
    """What each placement gives its ranges."""

    weights: Array
    is_last_mate: Array


def spans_of(placements: Placements, contig_starts: Array, chosen_only: bool, extend: int | None) -> Array:
    """Return the TRACK_SPANs that add up to the coverage. That of a deletion has a negative weight."""
    fragments = placements.fragments
    shares = placements.placements["share"].astype(np.int64)
    if chosen_only:
        shares[:] = 0
        shares[placements.placement_offsets[:-1] + fragments["choice"]] = WHOLE
    weights = shares * np.repeat(fragments["weight"], fragments["count"])
    owners = _Owners(weights, np.repeat(fragments["is_last_mate"] != 0, fragments["count"]))
    if extend is not None:
        spans = np.empty(len(placements.blocks) + len(weights), TRACK_SPAN)
        return spans[: _extended(placements.blocks, placements.block_offsets, owners, contig_starts, extend, spans)]
    block_owners = np.repeat(np.arange(len(weights)), placements.placements["blocks"])
    of_blocks = _as_spans(placements.blocks, block_owners, owners)
    amended = _as_spans(placements.amendments, placements.amendments["placement"], owners)
    amended["weight"] *= placements.amendments["sign"]
    spans = concatenate([of_blocks, amended], TRACK_SPAN)
    return spans if spans["weight"].all() else take(spans, np.flatnonzero(spans["weight"]))


def _as_spans(ranges: Array, placements: Array, owners: _Owners) -> Array:
    spans = np.empty(len(ranges), TRACK_SPAN)
    spans["start"] = ranges["start"]
    spans["length"] = ranges["length"]
    spans["weight"] = owners.weights[placements]
    spans["minus"] = ranges["reverse"] ^ (ranges["mate"] | owners.is_last_mate[placements])
    return spans


@inner_kernel
def _end(blocks: Array, i: int) -> int:
    return blocks[i].start + blocks[i].length


@inner_kernel
def _put(spans: Array, to: int, start: int, end: int, weight: int, minus: int) -> int:
    if end <= start:
        return to
    spans[to].start = start
    spans[to].length = end - start
    spans[to].weight = weight
    spans[to].minus = minus
    return to + 1


@kernel
def _extended(blocks: Array, offsets: Array, owners: _Owners, contig_starts: Array, extend: int, spans: Array) -> int:
    to = 0
    for placement in range(len(offsets) - 1):
        first = offsets[placement]
        stop = offsets[placement + 1]
        weight = owners.weights[placement]
        if first == stop or weight == 0:
            continue
        middle = first
        while middle < stop and blocks[middle].mate == 0:
            middle += 1
        if first < middle < stop and _are_one_fragment(blocks, first, middle, stop, contig_starts, extend):
            to = _put_pair(blocks, first, middle, stop, weight, spans, to)
            continue
        if first < middle:
            minus = blocks[first].reverse ^ owners.is_last_mate[placement]
            to = _put_read(blocks, first, middle, contig_starts, extend, weight, minus, spans, to)
        if middle < stop:
            to = _put_read(blocks, middle, stop, contig_starts, extend, weight, blocks[middle].reverse ^ 1, spans, to)
    return to


@inner_kernel
def _are_one_fragment(blocks: Array, first: int, middle: int, stop: int, contig_starts: Array, extend: int) -> bool:
    """Return whether two mates face each other on one contig, and are near enough."""
    if blocks[first].reverse == blocks[middle].reverse:
        return False
    if last_at_most(contig_starts, blocks[first].start) != last_at_most(contig_starts, blocks[middle].start):
        return False
    if blocks[first].reverse:
        gap = blocks[first].start - _end(blocks, stop - 1)
        return blocks[middle].start < _end(blocks, middle - 1) and gap <= GAP_FACTOR * extend
    gap = blocks[middle].start - _end(blocks, middle - 1)
    return blocks[first].start < _end(blocks, stop - 1) and gap <= GAP_FACTOR * extend


@inner_kernel
def _put_pair(blocks: Array, first: int, middle: int, stop: int, weight: int, spans: Array, to: int) -> int:
    """Write the union of two mates' blocks, and the gap between the mates."""
    minus = int(blocks[first].reverse)
    gap_start = min(_end(blocks, middle - 1), _end(blocks, stop - 1))
    to = _put(spans, to, gap_start, max(blocks[first].start, blocks[middle].start), weight, minus)
    i = first
    j = middle
    covered = 0
    while i < middle or j < stop:
        if j == stop or (i < middle and blocks[i].start <= blocks[j].start):
            block = i
            i += 1
        else:
            block = j
            j += 1
        to = _put(spans, to, max(blocks[block].start, covered), _end(blocks, block), weight, minus)
        covered = max(covered, _end(blocks, block))
    return to


@inner_kernel
def _put_read(
    blocks: Array,
    first: int,
    stop: int,
    contig_starts: Array,
    extend: int,
    weight: int,
    minus: int,
    spans: Array,
    to: int,
) -> int:
    """Write a read's blocks, the one at its 3' end longer by what the read lacks of `extend` bases."""
    lacking = extend
    for i in range(first, stop):
        lacking -= blocks[i].length
    lacking = max(lacking, 0)
    contig = last_at_most(contig_starts, blocks[first].start)
    for i in range(first, stop):
        start = blocks[i].start
        end = _end(blocks, i)
        if blocks[i].reverse and i == first:
            start = max(start - lacking, contig_starts[contig])
        if not blocks[i].reverse and i == stop - 1:
            end = min(end + lacking, contig_starts[contig + 1])
        to = _put(spans, to, start, end, weight, minus)
    return to
