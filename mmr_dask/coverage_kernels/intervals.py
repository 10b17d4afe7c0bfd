"""Intervals of coverage tiles: how an objective's state is addressed, divided among coverage shards, and added up.

A tile's key is a position along the joined contigs, with a layer (a strand, or another kind of tile) above it.
"""

from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array, group_by, sorting_order
from mmr_conversion.compiled.intrinsics import LOOK_AHEAD, prefetch
from mmr_conversion.compiled.jit import kernel

LAYER_SHIFT = 48
TRACK_SHIFT = LAYER_SHIFT  # the name that released objectives use
IN_LAYER = (1 << LAYER_SHIFT) - 1
SPAN = np.dtype([("start", "i8"), ("length", "i4"), ("weight", "i4")])
WIDE_SPAN = np.dtype([("start", "i8"), ("length", "i4"), ("weight", "i8")])  # for sums of spans


class Intervals(NamedTuple):
    """The ranges of keys whose coverage tiles lie end to end in an array."""

    starts: Array
    lengths: Array


def make_spans(starts: Array, lengths: Array | int, weights: Array | int = 1, dtype: np.dtype = SPAN) -> Array:
    """Return an array of spans, each of which adds its weight to `length` coverage tiles from the key `start` on."""
    spans = np.empty(len(starts), dtype)
    spans["start"] = starts
    spans["length"] = lengths
    spans["weight"] = weights
    return spans


def merge_intervals(starts: Array, ends: Array, home_bins: Array | None = None) -> tuple[Intervals, Array]:
    """Return the ranges merged into intervals, apart for each home bin, and the index of each range's first tile."""
    if home_bins is None or len(home_bins) == 0 or home_bins.min() == home_bins.max():
        order = sorting_order(starts)
        offsets = np.array([0, len(starts)])
    else:
        order, _, offsets = group_by(home_bins)
        for low, high in zip(offsets[:-1].tolist(), offsets[1:].tolist()):
            members = order[low:high]
            members[:] = members[sorting_order(starts[members])]
    intervals = Intervals(np.empty_like(starts), np.empty_like(starts))
    tiles = np.empty_like(starts)
    count = _merge(starts, ends, order, offsets, intervals, tiles)
    return Intervals(intervals.starts[:count].copy(), intervals.lengths[:count].copy()), tiles


@kernel
def _merge(starts: Array, ends: Array, order: Array, offsets: Array, intervals: Intervals, tiles: Array) -> int:
    count = 0
    merged_start = 0
    merged_end = 0
    merged_tile = 0
    for home_bin in range(len(offsets) - 1):
        for at in range(offsets[home_bin], offsets[home_bin + 1]):
            i = order[at]
            ahead = order[min(at + LOOK_AHEAD, len(order) - 1)]
            prefetch(starts, ahead)
            prefetch(ends, ahead)
            prefetch(tiles, ahead)
            if at == offsets[home_bin] or starts[i] > merged_end:
                merged_tile += merged_end - merged_start
                merged_start = starts[i]
                merged_end = merged_start
                intervals.starts[count] = merged_start
                count += 1
            merged_end = max(merged_end, ends[i])
            intervals.lengths[count - 1] = merged_end - merged_start
            tiles[i] = merged_tile + starts[i] - merged_start
    return count


def merge_ranges(starts: Array, ends: Array, gap: int = 0) -> tuple[Array, Array]:
    """Return the starts and ends of the union of half-open ranges, with gaps up to `gap` closed."""
    if len(starts) == 0:
        return starts, ends
    # Sorted apart, they still give the same union.
    starts = np.sort(starts)
    ends = np.sort(ends)
    apart = starts[1:] > ends[:-1] + gap
    return starts[np.append(True, apart)], ends[np.append(apart, True)]
