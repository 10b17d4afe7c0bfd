"""Dividing coverage among shards, and painting it onto tiles."""

import numpy as np

from mmr_conversion.compiled.arrays import Array, last_at_most, offsets_of
from mmr_conversion.compiled.jit import kernel
from mmr_dask.coverage_kernels.intervals import IN_LAYER


def route(spans: Array, cuts: Array, overlap: int) -> tuple[Array, Array]:
    """Return the spans cut up among coverage shards and in order of shard, and the offsets of each shard's spans.

    Shard s has the positions from cuts[s] to `overlap` past cuts[s + 1].
    """
    counts = np.zeros(len(cuts) - 1, np.int64)
    _route(spans, cuts, overlap, counts, np.empty(0, spans.dtype))
    offsets = offsets_of(counts)
    routed = np.empty(offsets[-1], spans.dtype)
    _route(spans, cuts, overlap, offsets[:-1].copy(), routed)
    return routed, offsets


@kernel
def add_spans(tiles: Array, spans: Array, sign: int) -> None:
    """Add the spans, which start at indices of `tiles`, or subtract them."""
    for i in range(len(spans)):
        target = tiles[spans[i].start : spans[i].start + spans[i].length]
        weight = sign * spans[i].weight
        for j in range(len(target)):
            target[j] += weight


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
