"""Short inversions, which have too few labels for a seed or to pay for two free jumps.

An inversion leaves the pairs on either side at their distance, and reverses the sites between. So the labels of a
path's poorest ranges are aligned again, reversed, to those sites alone. Costs are those of omblast.py.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from mmr_conversion.compiled.arrays import Array
from mmr_dask.optical.kernels.dynamic_programming import (
    ANCHOR,
    UNMATCHED,
    Scoring,
    Steps,
    extend_anchors,
    scan,
    workspace,
)
from mmr_dask.optical.maps import MOLECULE_LABELS
from mmr_dask.optical.methods.reference import Errors

# A longer inversion has partial alignments of its own.
_LEAST_PAIRS = 3
_MOST_LABELS = 20
_RANGES = 12  # tried for each inversion
_PRIOR = 9.5  # the weight by which an inversion must beat the path; noisy molecules reach about 9
_LEAST_GAIN = 1e-6  # or rounding could let an inversion beat itself for ever
_LIMIT = 4.0  # standard deviations by which a range's size may differ


class Inverter:
    """Finds short inversions in a path of pairs."""

    def __init__(self, steps: Steps, missing: Array, errors: Errors) -> None:
        """`missing` is the cost of each site that has no label."""
        self._errors = errors
        self._missing = missing
        # All the sites of a range are charged as missed, so a step earns back those that it reaches.
        so_far = np.cumsum(missing)
        reach = steps.toll.shape[1]
        targets = np.minimum(np.arange(len(missing))[:, None] + np.arange(1, reach + 1), len(missing) - 1)
        self._steps = steps._replace(toll=steps.toll - (so_far[targets] - so_far[:, None]))

    def improved(self, path: Array, weights: Array, strands: Array, scoring: Scoring) -> tuple[Array, Array]:
        """Return the path with the inversions that make it heavier, and its weight up to each pair.

        A contig's path is taken in overlapping stretches, so that each gets as many tries as a molecule.
        """
        names = itertools.count(int(path["partial"].max()) + 1)
        paths = []
        sums = []
        held = path[:0]
        held_weights = weights[:0]
        gained = 0.0
        for start in range(0, len(path), MOLECULE_LABELS):
            fresh = slice(start, start + MOLECULE_LABELS)
            stretch = np.concatenate([held, path[fresh]])
            so_far = np.concatenate([held_weights, weights[fresh] + gained])
            stretch, so_far = self._improved_stretch(stretch, so_far, strands, scoring, names)
            gained = so_far[-1] - weights[fresh][-1]
            done, held = np.split(stretch, [-_MOST_LABELS - 1])
            done_weights, held_weights = np.split(so_far, [-_MOST_LABELS - 1])
            paths.append(done)
            sums.append(done_weights)
        return np.concatenate([*paths, held]), np.concatenate([*sums, held_weights])

    def _improved_stretch(
        self, path: Array, weights: Array, strands: Array, scoring: Scoring, names: Iterator[int]
    ) -> tuple[Array, Array]:
        """Return what `improved` does for a short path. Each inversion is a partial alignment with the next name."""
        prior = _PRIOR + math.log(max(strands.shape[1] / MOLECULE_LABELS, 1))  # a contig gives chance more tries
        while True:
            best = None
            most = _LEAST_GAIN
            for left, right in self._poor_ranges(path, weights):
                weight, inner = self._inverted(path[left], path[right], strands, scoring)
                gain = weight - prior - (weights[right] - weights[left])
                if len(inner) >= _LEAST_PAIRS and gain > most:
                    best = (left, right, inner)
                    most = gain
            if best is None:
                return path, weights
            left, right, inner = best
            inner["partial"] = next(names)
            path = np.concatenate([path[: left + 1], inner, path[right:]])
            weights = np.concatenate([weights[: left + 1], np.full(len(inner), weights[left]), weights[right:] + most])

    def _poor_ranges(self, path: Array, weights: Array) -> list[tuple[int, int]]:
        """Return the two pairs around each range that fits no better than chance, yet has the right size."""
        lefts, spans = np.divmod(np.arange(len(path) * (_MOST_LABELS + 1)), _MOST_LABELS + 1)
        rights = lefts + spans + 1
        lefts = lefts[rights < len(path)]
        rights = rights[rights < len(path)]
        gains = weights[rights] - weights[lefts]
        poor = np.flatnonzero(gains < 0)
        poor = poor[np.argsort(gains[poor], kind="stable")]
        left = path[lefts[poor]]
        right = path[rights[poor]]
        way = 1 - 2 * left["reverse"]
        between = right["label"] - left["label"] - 1
        true = (right["position"] - left["position"]) * way
        seen = _seen(left, right)
        usable = (left["reverse"] == right["reverse"]) & (np.abs(seen - true) <= _LIMIT * self._errors.sd(seen))
        usable &= np.minimum(between, (right["site"] - left["site"]) * way - 1) >= _LEAST_PAIRS
        poorest = poor[usable & (between <= _MOST_LABELS)][:_RANGES]
        return list(zip(lefts[poorest].tolist(), rights[poorest].tolist()))

    def _inverted(self, left: Array, right: Array, strands: Array, scoring: Scoring) -> tuple[float, Array]:
        """Return the weight from one pair to another if all between is reversed, and the pairs between."""
        reverse = not left["reverse"]
        scale = _scale(left, right)
        labels = np.arange(int(left["label"]) + 1, int(right["label"]))
        along = strands.shape[1] - 1 - labels[::-1] if reverse else labels
        sites = slice(min(left["site"], right["site"]) + 1, max(left["site"], right["site"]))
        steps = Steps(*(table[sites] for table in self._steps))
        cost, chain = _cheapest(strands[int(reverse), along] / scale, steps, scoring)
        cost += self._missing[sites].sum() - self._missing[sites][chain[chain != UNMATCHED][0]]
        seen = float(_seen(left, right))
        cost += self._outer_cost(abs(right["position"] - left["position"]), seen)
        cost -= scoring.per_label * (len(labels) + 1) + scoring.per_base * seen
        chain = chain[::-1] if reverse else chain
        inner = np.zeros(np.count_nonzero(chain != UNMATCHED), left.dtype)
        inner["label"] = labels[chain != UNMATCHED]
        inner["site"] = sites.start + chain[chain != UNMATCHED]
        inner["reverse"] = reverse
        inner["scale"] = scale
        inner["position"] = self._steps.sites[inner["site"]]
        inner["offset"] = strands[0, inner["label"]]
        return -cost / 2, inner

    def _outer_cost(self, true: float, seen: float) -> float:
        """Return the cost of the first reversed pair, which may lie anywhere in the range, and of the closing pair."""
        sd = float(self._errors.sd(np.array(true)))
        sizing = math.log(2 * math.pi * sd**2) + ((seen - true) / sd) ** 2
        return 2 * math.log(true) + sizing - 4 * math.log(1 - self._errors.missed)


def _scale(left: Array, right: Array) -> Array:
    return (left["scale"] + right["scale"]) / 2


def _seen(left: Array, right: Array) -> Array:
    return (right["offset"] - left["offset"]) / _scale(left, right)


def _cheapest(labels: Array, steps: Steps, scoring: Scoring) -> tuple[float, Array]:
    """Return the cost of the best alignment, with any label that has no site as a false cut, and each label's site."""
    scoring = scoring._replace(per_label=0.0, per_base=0.0, end=scoring.extra, drop=math.inf)
    count = len(steps.sites)
    ring = (scoring.max_extra + 2, count)
    ends = np.zeros((3, count))
    scan(labels, steps, scoring, np.full(count, -1), np.empty(ring), np.empty(ring, np.int64), ends)
    site = np.argmin(ends[0])
    anchor = np.array([(0, ends[1, site], site)], ANCHOR)
    chain = np.empty(len(labels), np.int64)
    cost = np.empty(1)
    extend_anchors(labels[None], steps, scoring, anchor, workspace(len(labels), count), chain, cost)
    return float(cost[0]), chain
