"""The depth of reads along the genome, and the points at which it changes its level."""

import numpy as np

from mmr_conversion.compiled.arrays import Array, expand_ranges, offsets_of, sorting_order
from mmr_dask.abundance.lengths import Lengths

MIN_CHANGE = 3  # real exons vary by smaller factors
MIN_GAIN = 10  # in the log-likelihood of the fragments
MIN_HIGH_PIECE = 25
MIN_LOW_PIECE = 100


class Coverage:
    """The depth of weighted ranges along the genome."""

    def __init__(self, starts: Array, ends: Array, weights: Array) -> None:
        edges = np.concatenate([[-1], starts, ends])
        order = sorting_order(edges)
        edges = edges[order]
        distinct = np.append(np.diff(edges) > 0, True)
        self.edges = edges[distinct]  # where a range starts or ends
        self._depths = np.cumsum(np.concatenate([[0], weights, -weights])[order])[distinct]
        widths = np.diff(self.edges)
        self.bases_before_edges = np.append(0, np.cumsum(self._depths[:-1] * widths))
        self._covered = offsets_of((self._depths[:-1] > 0) * widths)

    def depth_at(self, positions: Array) -> Array:
        """Return the depth at each of the positions."""
        return self._depths[np.searchsorted(self.edges, positions, "right") - 1]

    def bases_before(self, positions: Array) -> Array:
        """Return the summed depth of all that lies before each of the positions."""
        steps = np.searchsorted(self.edges, positions, "right") - 1
        return self.bases_before_edges[steps] + self._depths[steps] * (positions - self.edges[steps])

    def intervals(self) -> tuple[Array, Array]:
        """Return the starts and the ends of the covered intervals."""
        changes = self.edges[np.flatnonzero(np.diff(self._depths > 0)) + 1]
        return changes[::2], changes[1::2]

    def depths_between(self, cuts: Array) -> Array:
        """Return the mean depth from each cut to the next."""
        return np.diff(self.bases_before(cuts)) / np.diff(cuts)

    def uncovered_between(self, cuts: Array) -> Array:
        """Return the number of bases without any depth from each cut to the next."""
        steps = np.searchsorted(self.edges, cuts, "right") - 1
        covered = self._covered[steps] + (self._depths[steps] > 0) * (cuts - self.edges[steps])
        return np.diff(cuts - covered)


def change_points(coverage: Coverage, starts: Array, ends: Array, lengths: Lengths) -> Array:
    """Return the points inside these ranges at which the depth changes its level, by binary segmentation."""
    # Depth tapers over a fragment's length at the end of every transcript, which is no change of level.
    shortest_low = max(MIN_LOW_PIECE, lengths.mean)
    found = [np.empty(0, np.int64)]
    while len(starts):
        split, points = _best_splits(coverage, starts, ends, shortest_low, MIN_GAIN * lengths.bases)
        found.append(points)
        starts = np.append(starts[split], points)
        ends = np.append(points, ends[split])
    return np.sort(np.concatenate(found))


def _best_splits(
    coverage: Coverage, starts: Array, ends: Array, shortest_low: float, least_gain: float
) -> tuple[Array, Array]:
    """Return the ranges that two levels fit far better than one, and the best point to split each at."""
    firsts = np.searchsorted(coverage.edges, starts + MIN_HIGH_PIECE)
    sizes = np.searchsorted(coverage.edges, ends - MIN_HIGH_PIECE, "right") - firsts
    ranges = np.flatnonzero((sizes > 0) & (ends - starts >= MIN_HIGH_PIECE + shortest_low))
    tried = expand_ranges(firsts[ranges], sizes[ranges])
    owners = np.repeat(ranges, sizes[ranges])
    points = coverage.edges[tried]
    left_widths = points - starts[owners]
    right_widths = ends[owners] - points
    left = coverage.bases_before_edges[tried] - coverage.bases_before(starts)[owners]
    right = coverage.bases_before(ends)[owners] - coverage.bases_before_edges[tried]
    drops = (left * right_widths >= MIN_CHANGE * right * left_widths) & (right_widths >= shortest_low)
    rises = (right * left_widths >= MIN_CHANGE * left * right_widths) & (left_widths >= shortest_low)

    steep = np.flatnonzero(drops | rises)
    gains = _fit(left[steep], left_widths[steep]) + _fit(right[steep], right_widths[steep])
    gains -= _fit(left[steep] + right[steep], left_widths[steep] + right_widths[steep])
    clear = steep[gains >= least_gain]
    ranked = clear[np.lexsort((-gains[gains >= least_gain], owners[clear]))]
    best = ranked[np.diff(owners[ranked], prepend=-1) > 0]
    return owners[best], points[best]


def _fit(bases: Array, widths: Array) -> Array:
    """Return the Poisson log-likelihood of one level, without the terms that cancel."""
    return bases * np.log(np.where(bases > 0, bases, 1) / widths)
