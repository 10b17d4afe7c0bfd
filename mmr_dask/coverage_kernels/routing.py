"""Dividing coverage among shards, and moving slices of tiles between tasks."""

import numpy as np

from mmr_conversion.compiled.arrays import Array, last_at_most, offsets_of
from mmr_conversion.compiled.jit import kernel
from mmr_dask.coverage_kernels.intervals import IN_LAYER, SPAN


def route(spans: Array, cuts: Array, overlap: int) -> tuple[Array, Array]:
    """Return the spans cut up among coverage shards and in order of shard, and the offsets of each shard's spans.

    Shard s has the positions from cuts[s] to `overlap` past cuts[s + 1].
    """
    counts = np.zeros(len(cuts) - 1, np.int64)
    _route(spans, cuts, overlap, counts, np.empty(0, SPAN))
    offsets = offsets_of(counts)
    routed = np.empty(offsets[-1], SPAN)
    _route(spans, cuts, overlap, offsets[:-1].copy(), routed)
    return routed, offsets


@kernel
def add_into(tiles: Array, starts: Array, lengths: Array, values: Array) -> None:
    """Add consecutive slices of `values` to the slices of `tiles`."""
    at = 0
    for i in range(len(starts)):
        target = tiles[starts[i] : starts[i] + lengths[i]]
        source = values[at : at + lengths[i]]
        for j in range(len(target)):
            target[j] += source[j]
        at += lengths[i]


@kernel
def put_into(tiles: Array, starts: Array, lengths: Array, values: Array) -> None:
    """Set the slices of `tiles` to consecutive slices of `values`."""
    at = 0
    for i in range(len(starts)):
        target = tiles[starts[i] : starts[i] + lengths[i]]
        source = values[at : at + lengths[i]]
        for j in range(len(target)):
            target[j] = source[j]
        at += lengths[i]


@kernel
def _route(spans: Array, cuts: Array, overlap: int, cursors: Array, routed: Array) -> None:
    """Write each shard's spans from its cursor on. With no room in `routed`, only count them."""
    for i in range(len(spans)):
        span = spans[i]
        start = span.start & IN_LAYER
        end = start + span.length
        shard = last_at_most(cuts, start - overlap)
        while shard < len(cursors) and cuts[shard] < end:
            if len(routed):
                share = routed[cursors[shard]]
                low = max(start, cuts[shard])
                share.start = span.start - start + low
                share.weight = span.weight
                share.length = min(end, cuts[shard + 1] + overlap) - low
            cursors[shard] += 1
            shard += 1
