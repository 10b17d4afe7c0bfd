"""Coverage as steps: the positions at which it changes, and by how much."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array, expand_ranges, offsets_of
from mmr_conversion.compiled.jit import kernel
from mmr_dask.coverage_kernels.intervals import WIDE_SPAN, Intervals, make_spans


class Steps(NamedTuple):
    """Cell values as their changes: at each of the sorted keys, the value rises by so much."""

    keys: Array
    rises: Array


def steps_of_spans(spans: Array) -> Steps:
    """Return the steps of the coverage that the weighted spans add up to."""
    starts, ups = _sorted_edges(np.ascontiguousarray(spans["start"]), spans["weight"])
    ends, downs = _sorted_edges(spans["start"] + spans["length"], spans["weight"])
    steps = Steps(*np.empty((2, 2 * len(spans)), np.int64))
    count = _merge_edges(starts, ups, ends, downs, steps)
    return Steps(steps.keys[:count], steps.rises[:count])


def _sorted_edges(keys: Array, weights: Array) -> tuple[Array, Array]:
    """Return the keys in order with their weights, or with one weight if all have it.

    Sorting values is several times faster than argsort, and most spans have the same weight.
    """
    if len(keys) == 0:
        return keys, keys
    sample = weights[:: len(weights) // 64 + 1]
    usual = np.sort(sample)[len(sample) // 2]
    is_usual = weights == usual
    if is_usual.all():
        return _sorted(keys), np.array([usual], np.int64)
    others = np.flatnonzero(~is_usual)
    others = others[np.argsort(keys[others])]
    ordered = _sorted(keys[is_usual])
    places = np.searchsorted(ordered, keys[others])
    all_weights = np.full(len(keys), usual, np.int64)
    all_weights[places + np.arange(len(places))] = weights[others]
    return np.insert(ordered, places, keys[others]), all_weights


def _sorted(keys: Array) -> Array:
    lowest = keys.min()
    if keys.max() - lowest >= 1 << 32:
        return np.sort(keys)
    narrow = (keys - lowest).astype(np.uint32)  # twice as many fit in a vector register
    narrow.sort()
    return narrow + lowest


def steps_of_tiles(intervals: Intervals, tiles: Array) -> Steps:
    """Return the steps of the tiles of sorted intervals that do not touch, with zero everywhere else."""
    steps = Steps(*np.empty((2, len(tiles) + len(intervals.starts)), np.int64))
    count = _differences(intervals, tiles, steps)
    return Steps(steps.keys[:count], steps.rises[:count])


def spans_of_tiles(intervals: Intervals, tiles: Array) -> Array:
    """Return a WIDE_SPAN for each run of equal tiles that are not 0. The intervals may be in any order."""
    keys, rises = steps_of_tiles(intervals, tiles)
    levels = np.cumsum(rises)
    runs = np.flatnonzero(levels)
    return make_spans(keys[runs], keys[runs + 1] - keys[runs], levels[runs], WIDE_SPAN)


def spans_within(intervals: Intervals, steps: Steps) -> tuple[Array, Array]:
    """Return a WIDE_SPAN for each run of equal coverage that is not 0 in each interval, and each one's offsets."""
    levels = np.cumsum(steps.rises)
    runs = np.flatnonzero(levels)
    starts = steps.keys[runs]
    ends = steps.keys[runs + 1]
    limits = intervals.starts + intervals.lengths
    firsts = np.searchsorted(ends, intervals.starts, "right")
    counts = (np.searchsorted(starts, limits) - firsts) * (intervals.lengths > 0)
    own = expand_ranges(firsts, counts)
    starts = np.maximum(starts[own], np.repeat(intervals.starts, counts))
    ends = np.minimum(ends[own], np.repeat(limits, counts))
    return make_spans(starts, ends - starts, levels[runs[own]], WIDE_SPAN), offsets_of(counts)


def add_steps(one: Steps, other: Steps) -> Steps:
    """Return the steps of the sum of two coverages."""
    keys = np.append(one.keys, other.keys)
    order = np.argsort(keys, kind="stable")
    firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    rises = np.add.reduceat(np.append(one.rises, other.rises)[order], firsts)
    return Steps(keys[order[firsts[rises != 0]]], rises[rises != 0])


@kernel
def _merge_edges(starts: Array, ups: Array, ends: Array, downs: Array, steps: Steps) -> int:
    i = 0
    j = 0
    count = 0
    stride = 1 if len(ups) > 1 else 0
    while j < len(ends):
        key = min(starts[i], ends[j]) if i < len(starts) else ends[j]
        rise = 0
        while i < len(starts) and starts[i] == key:
            rise += ups[i * stride]
            i += 1
        while j < len(ends) and ends[j] == key:
            rise -= downs[j * stride]
            j += 1
        if rise:
            steps.keys[count] = key
            steps.rises[count] = rise
            count += 1
    return count


@kernel
def _differences(intervals: Intervals, tiles: Array, steps: Steps) -> int:
    at = 0
    count = 0
    for interval in range(len(intervals.starts)):
        level = 0
        for offset in range(intervals.lengths[interval] + 1):
            value = tiles[at + offset] if offset < intervals.lengths[interval] else 0
            steps.keys[count] = intervals.starts[interval] + offset
            steps.rises[count] = value - level
            count += value != level
            level = value
        at += intervals.lengths[interval]
    return count
