"""What the whole sample says about each feature, by which the second pass shares out the fragments."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array, distinct_numbers, offsets_of, sums_by
from mmr_dask.abundance.classes import Classes
from mmr_dask.abundance.em import maximise
from mmr_dask.abundance.grouping import distinct_lists
from mmr_dask.features.fitting import Features
from mmr_dask.tallies.counting.hits import SITE, Surveyed
from mmr_dask.tallies.counting.sums import PAIR_SHIFT, UNIT, Sums

_COMPLETE = 0.01  # an annotation that misses less than this share of the unique fragments is taken to be complete
_IMAGINED_OUTSIDE = 10  # fragments, so that a small sample never proves it
_LEAST_WEIGHT = 1e-9
_PILED = 0.7  # of the sample's usual breadth


class Weights(NamedTuple):
    """For each feature that has a hit, and last for the places outside all features."""

    features: Array  # sorted
    densities: Array  # divide a placement among the features that tie for it
    trust: Array  # scales a placement's posterior against the fragment's others
    belief: Array  # the part of a multimapper's share that is counted


def learn_weights(parts: Sequence[Surveyed], features: Features) -> Weights:
    """Return the weights of the features."""
    first_counts = Sums.gather([part.first_counts for part in parts])
    spans = Sums.gather([part.spans for part in parts])
    span = _median(spans.keys, spans.fragments("count"), 0)
    hit = np.array([features.total])
    for part in parts:
        hit = distinct_numbers(hit, part.features.load()["features"])
    lengths = features.lengths(hit[:-1])
    starts = np.maximum(lengths - span, lengths / 4) + 1  # the places at which a fragment can start

    unique = first_counts.at(hit, "unique")
    belief = _belief(Sums.gather([part.sites for part in parts]), hit, starts)
    trust = belief.copy()
    trust[-1] = min((unique[-1] + _IMAGINED_OUTSIDE) / (unique.sum() + 1) / _COMPLETE, 1)
    return Weights(hit, _densities(parts, first_counts, hit, starts), trust, belief)


def _densities(parts: Sequence[Surveyed], first_counts: Sums, hit: Array, starts: Array) -> Array:
    """Return the fragments for each start of the features that tie, by the EM of `quantify`."""
    stored = [Classes(**part.ties.load()) for part in parts]
    entries = np.concatenate([each.transcripts for each in stored])
    tied, numbers = np.unique(entries, return_inverse=True)
    densities = np.ones(len(starts) + 1)
    if len(tied) == 0:
        return densities
    sizes = np.concatenate([*(np.diff(each.offsets) for each in stored), np.ones_like(tied)])
    amounts = np.concatenate([*(each.weights / UNIT for each in stored), first_counts.at(tied, "count")])
    classes = Classes.of(np.append(numbers, np.arange(len(tied))), offsets_of(sizes), amounts).collapsed()
    # In order of their hashes, the classes are added up alike for any division into tasks.
    order = np.argsort(distinct_lists(classes.entries, classes.offsets)[1])
    classes = classes.take(order[classes.weights[order] > 0])
    tied = np.searchsorted(hit, tied)
    counts = maximise(classes, 1 / starts[tied][classes.transcripts], len(tied))
    densities[tied] = (counts + _LEAST_WEIGHT) / starts[tied]
    return densities


def _belief(sites: Sums, hit: Array, starts: Array) -> Array:
    """Doubt a copy whose fragments pile up at a few sites, if those of the sample's other copies do not.

    Such fragments come from a copy that the aligner did not list, and match this one only there.
    """
    copies, owners = np.unique(np.searchsorted(hit, sites.keys >> PAIR_SHIFT), return_inverse=True)
    amounts = sites.fragments("count")
    counts = sums_by(owners, amounts, len(copies))
    # The chance that two of the fragments start at one site, if they were spread evenly and as it is.
    even = 1 / np.maximum(counts, 1) + 1 / (starts[copies] / SITE + 1)
    breadths = even * counts**2 / sums_by(owners, amounts**2, len(copies))
    belief = np.ones(len(starts) + 1)
    belief[copies] = np.clip(breadths / (_PILED * min(_median(breadths, counts, 1), 1)), _LEAST_WEIGHT, 1) ** 2
    return belief


def _median(values: Array, weights: Array, if_none: float) -> float:
    if not weights.any():
        return if_none
    return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))
