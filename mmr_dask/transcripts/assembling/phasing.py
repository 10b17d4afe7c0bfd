"""Chains as walks through the splice graph, where they tell which way into a range goes with which way out.

Any other fragment lies on every transcript that takes one particular step, so the steps stand for all of those.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import islice, pairwise

import numpy as np

from mmr_conversion.compiled.arrays import Array, expand_ranges, offsets_of, sums_by
from mmr_dask.abundance.grouping import distinct_lists
from mmr_dask.transcripts.assembling.splice_graph import SpliceGraph
from mmr_dask.transcripts.chains import Chains
from mmr_dask.transcripts.compatibility import OVERHANG

Segments = tuple[int, ...]

_MAX_ROUTE_STEPS = 256  # a gap that takes more to search stays unknown
_GRAIN = 8  # pairs whose lengths differ by less are judged together


class Phasing:
    """Finds the walks, or sequences of segments, that fragments take through one splice graph."""

    def __init__(self, graph: SpliceGraph, plausible: tuple[int, int]) -> None:
        self._graph = graph
        self._plausible = plausible
        self._support = dict(zip(zip(graph.tails.tolist(), graph.heads.tolist()), graph.support.tolist()))
        self._widths = (graph.ends - graph.starts).tolist()
        self._onward: dict[int, list[int]] = defaultdict(list)
        for tail, head in sorted(self._support):
            self._onward[tail].append(head)
        self._routes: dict[tuple[int, int], list[tuple[int, Segments]]] = {}

    def walks(self, fragments: Chains, least_share: float) -> dict[Segments, float]:
        """Return the weight of each walk that the graph allows and that has this share of its weakest step's reads."""
        found: dict[Segments, float] = defaultdict(float)
        for left, right, known, weight in self._informative(fragments):
            if right:
                for walk in self._joined(left, right, known):
                    found[walk] += weight
            else:
                found[left] += weight
        return {
            walk: weight
            for walk, weight in found.items()
            if len(walk) > 2
            and all(step in self._support for step in pairwise(walk))
            and weight >= least_share * min(self._support[step] for step in pairwise(walk))
        }

    def _informative(self, fragments: Chains) -> Iterator[tuple[Segments, Segments, int, float]]:
        """Yield each distinct fragment: its mates' segments, its length without those between, and its weight."""
        graph = self._graph
        count = len(self._widths)
        merges = offsets_of(np.bincount(graph.heads, minlength=count) > 1)
        forks = offsets_of(np.bincount(graph.tails, minlength=count) > 1)
        firsts = graph.segment_at(fragments.starts) + 1
        lasts = np.maximum(graph.segment_at(fragments.ends - 1), 0)
        fragments = fragments.take(np.flatnonzero((merges[lasts] > merges[firsts]) & (forks[lasts] > forks[firsts])))

        # The ends of a read are too often misplaced to choose between isoforms.
        starts = fragments.block_starts.copy()
        ends = fragments.block_ends.copy()
        reads = fragments.read_offsets
        starts[reads[:-1]] = np.minimum(starts[reads[:-1]] + OVERHANG, ends[reads[:-1]] - 1)
        ends[reads[1:] - 1] = np.maximum(ends[reads[1:] - 1] - OVERHANG, starts[reads[1:] - 1] + 1)
        firsts = graph.segment_at(starts)
        lasts = graph.segment_at(ends - 1)
        right = fragments.right_mates
        known = np.zeros(len(starts), np.int64)
        after = reads[right]
        inside = np.diff(offsets_of(ends - starts)[reads])
        outside = starts[reads[right - 1]] - fragments.block_starts[reads[right - 1]]
        outside += fragments.block_ends[reads[right + 1] - 1] - ends[reads[right + 1] - 1]
        margins = graph.ends[lasts[after - 1]] - ends[after - 1] + starts[after] - graph.starts[firsts[after]]
        known[after] = np.maximum((inside[right - 1] + inside[right] + outside + margins + _GRAIN // 2) // _GRAIN, 1)

        rows = np.stack([firsts, lasts, known], axis=1)
        examples, _, groups = distinct_lists(rows.ravel(), rows.shape[1] * fragments.offsets)
        sizes = fragments.sizes[examples]
        weights = sums_by(groups, fragments.weights, len(examples))
        blocks = iter(rows[expand_ranges(fragments.offsets[examples], sizes)].tolist())
        for size, weight in zip(sizes.tolist(), weights.tolist()):
            mates: list[list[int]] = [[], []]
            length = 0
            is_whole = True
            for first, last, mark in islice(blocks, size):  # only the right mate's first block has a mark
                length = length or mark * _GRAIN
                is_whole = is_whole and 0 <= first <= last
                if is_whole:
                    mates[length > 0] += range(first, last + 1)
            if is_whole:
                yield tuple(mates[0]), tuple(mates[1]), length, weight

    def _joined(self, left: Segments, right: Segments, known: int) -> list[Segments]:
        """Return one walk if the mates agree and only one route between them is plausibly long; else the two."""
        if right[0] <= left[-1]:
            shared = left[left.index(right[0]) :] if right[0] in left else ()
            agree = shared and shared[: len(right)] == right[: len(shared)]
            return [left + right[len(shared) :]] if agree else []
        low, high = self._plausible
        routes = [route for width, route in self._between(left[-1], right[0]) if low <= known + width <= high]
        return [left + routes[0] + right] if len(routes) == 1 else [left, right]

    def _between(self, start: int, goal: int) -> list[tuple[int, Segments]]:
        if (start, goal) not in self._routes:
            found = []
            waiting = [(start, 0, Segments())]
            for segment, width, route in waiting:
                for head in self._onward[segment]:
                    if head == goal:
                        found.append((width, route))
                    elif head < goal and width + self._widths[head] <= self._plausible[1]:
                        waiting.append((head, width + self._widths[head], (*route, head)))
                if len(waiting) > _MAX_ROUTE_STEPS:
                    found = []
                    break
            self._routes[start, goal] = found
        return self._routes[start, goal]


def guide_walks(graph: SpliceGraph, starts: Array, ends: Array, offsets: Array) -> list[Segments]:
    """Return the segments under each transcript, given its exons' starts, ends and offsets."""
    firsts = graph.segment_at(starts)
    lasts = graph.segment_at(ends - 1)
    segments = expand_ranges(firsts, lasts + 1 - firsts).tolist()
    edges = offsets_of(lasts + 1 - firsts)[offsets].tolist()
    return [tuple(segments[first:stop]) for first, stop in pairwise(edges)]
