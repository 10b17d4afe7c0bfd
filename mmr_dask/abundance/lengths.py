"""The distribution of fragment lengths, and effective lengths."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array, sums_by
from mmr_dask.abundance.constants import USUAL_DEVIATION, USUAL_FRAGMENT
from mmr_dask.options.resolving import MAX_FRAGMENT_LENGTH

MIN_PAIRS = 50
_LENGTHS = np.arange(MAX_FRAGMENT_LENGTH + 1)  # the last stands for all longer ones too
_FLOOR = 1e-16  # a pair of unlikely length still counts for the transcripts that it fits
_TAIL = 1e-3


class Evidence(NamedTuple):
    """Histograms that the fragment lengths are learnt from. They add up over regions."""

    reads: Array  # the lengths of reads
    measured: Array  # the lengths of pairs that hold no splice site
    cut_short: Array  # of the other pairs, the distance to their first
    totals: Array  # fragments, pairs and aligned bases


class Lengths(NamedTuple):
    """The distribution of a library's fragment lengths."""

    probabilities: Array  # of each length
    bases: float  # aligned, in a fragment
    is_guess: bool = False

    @property
    def mean(self) -> float:
        """The mean length of a fragment."""
        return float((self.probabilities * _LENGTHS).sum())

    @property
    def plausible(self) -> tuple[int, int]:
        """The shortest and the longest that a fragment may be taken to be."""
        low, high = np.searchsorted(np.cumsum(self.probabilities), [_TAIL, 1 - _TAIL]).tolist()
        return low, high

    def fitting(self, lengths: Array) -> Array:
        """Return the share of fragments that fit into transcripts of these lengths."""
        return np.cumsum(self.probabilities)[np.clip(lengths, 1, MAX_FRAGMENT_LENGTH)]

    def effective(self, lengths: Array) -> Array:
        """Return, for transcripts of these lengths, the mean number of starts for a fragment that fits."""
        sums = np.cumsum(self.probabilities * _LENGTHS)[np.clip(lengths, 1, MAX_FRAGMENT_LENGTH)]
        return lengths + 1 - sums / self.fitting(lengths)


def learn_lengths(evidence: Evidence, mean: float | None = None, deviation: float | None = None) -> Lengths:
    """Return the distribution of fragment lengths that the options give, or else that the evidence suggests."""
    fragments, pairs, bases = evidence.totals.tolist()
    is_guess = False
    if mean is not None:
        shape = _bell(_LENGTHS - mean, deviation or mean / 5)
    elif evidence.measured.sum() >= MIN_PAIRS:
        shape = _smoothed(_kaplan_meier(evidence.measured, evidence.cut_short), evidence.measured.sum())
    elif 2 * pairs < fragments:
        shape = evidence.reads
    else:
        shape = _bell(_LENGTHS - USUAL_FRAGMENT, USUAL_DEVIATION)
        is_guess = pairs > 0
    shape = (shape / shape.sum() + _FLOOR) * (_LENGTHS > 0)
    return Lengths(shape / shape.sum(), bases / fragments if fragments else 0.0, is_guess)


def histogram(lengths: Array, weights: Array) -> Array:
    """Return the summed weight of each length."""
    return sums_by(np.minimum(lengths, MAX_FRAGMENT_LENGTH), weights, len(_LENGTHS))


def _bell(distances: Array, deviation: float) -> Array:
    return np.exp(-0.5 * (distances / deviation) ** 2)


def _kaplan_meier(measured: Array, cut_short: Array) -> Array:
    """Long fragments hold a splice site more often, so the measured ones alone would be too short."""
    at_least = np.cumsum((measured + cut_short)[::-1])[::-1]
    hazards = measured / np.where(at_least > 0, at_least, 1)
    return hazards * np.append(1, np.cumprod(1 - hazards)[:-1])


def _smoothed(shape: Array, count: float) -> Array:
    """Silverman's rule gives the width."""
    lower, upper = np.searchsorted(np.cumsum(shape) / shape.sum(), [0.25, 0.75])
    width = max(0.9 * (upper - lower) / 1.34 * count**-0.2, 1)
    return np.convolve(shape, _bell(_LENGTHS - MAX_FRAGMENT_LENGTH // 2, width), "same")
