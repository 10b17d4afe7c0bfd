"""How far each count can be trusted: its plausible range, and the rows that the reads cannot tell from it."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array, sums_by
from mmr_dask.abundance.grouping import components
from mmr_dask.abundance.sums import PAIR_SHIFT, SECOND, Sums

NO_GROUP = -1
_DEVIATIONS = 2
_EXPONENTIAL_LIMIT = -np.log(0.025)  # times its mean, which is as rare to pass as so many deviations
_LEAST_KNOWN = 1e-3
# What makes a group
_INSEPARABLE = 0.75  # of the information on two rows' ratio, lost by not knowing the reads' sources
_MOSTLY = 0.5
_MINOR = 0.05


class Estimates(NamedTuple):
    """For the rows that have any hit, whose numbers are `rows`."""

    rows: Array
    unique: Array
    counts: Array
    low: Array
    high: Array
    groups: Array  # the number of the group's first row, or NO_GROUP


class Noise(NamedTuple):
    """What the sample has shown of the ways in which a count can be off."""

    unmapped: int
    unevenness: float
    background: Array  # for each gene, the fragments that may lie on it by chance
    has_posteriors: bool


def estimate(sums: Sums, links: Sums, outside: int, noise: Noise) -> Estimates:
    """Return the estimates from a table's evidence. The row `outside` stands for the places without a feature."""
    counts = sums.fragments("count")
    unique = sums.fragments("unique")
    sole = sums.fragments("sole")
    possible = sums.fragments("possible")
    ones = np.searchsorted(sums.keys, links.keys >> PAIR_SHIFT)
    rivals = np.searchsorted(sums.keys, links.keys & SECOND)
    is_feature = sums.keys != outside

    margins = _DEVIATIONS * _split_deviations(sums, links, ones, rivals, is_feature, noise.unevenness)
    low = np.maximum(counts - margins, sole)
    high = np.minimum(counts + margins, possible)
    roots = _group_roots(sums, links, ones, rivals, is_feature)
    is_grouped = np.bincount(roots)[roots] > 1
    shared_in_group = sums_by(roots, counts - sole, len(roots))[roots]
    low = np.where(is_grouped, sole, low)
    high = np.where(is_grouped, np.maximum(high, np.minimum(sole + shared_in_group, possible)), high)
    if not noise.has_posteriors:
        low = np.minimum(low, unique)
        high = np.maximum(possible, 2 * counts - unique)

    doubtful = sums.fragments("doubtful")
    background = np.append(noise.background, 0)[np.minimum(sums.keys, len(noise.background))]
    low = np.floor(np.maximum(low - _at_most(doubtful + background), 0).round(6))
    high = np.ceil((high + _at_most(doubtful) + _lost(sums, noise.unmapped)).round(6))
    high = np.minimum(high, np.ceil((counts.sum() + noise.unmapped).round(1)))
    groups = np.where(is_grouped, sums.keys[roots], NO_GROUP)
    return Estimates(*(column[is_feature] for column in (sums.keys, unique, counts, low, high, groups)))


def _at_most(expected: Array) -> Array:
    return expected + _DEVIATIONS * np.sqrt(expected)


def _lost(sums: Sums, unmapped: int) -> Array:
    """Return how many of the unmapped reads may be each row's, if they are like all reads or like the multimappers."""
    parts = [own / max(own.sum(), 1) for own in (sums.fragments("count"), sums.fragments("multimappers"))]
    # Aligners give up on some repeats far more than on others. Only the mean is known, so take an exponential law.
    return np.minimum(_at_most(unmapped * np.maximum(parts[0], _EXPONENTIAL_LIMIT * parts[1])), unmapped)


def _split_deviations(
    sums: Sums, links: Sums, ones: Array, rivals: Array, is_feature: Array, unevenness: float
) -> Array:
    """Return the standard deviation of each row's part of the shared fragments.

    Drawing by the shares gives a variance. The shares themselves rest on the counts of the row and its rivals, so the
    likelihood's curvature falls, and that variance grows, as less of those counts is known from other fragments.
    Uneven coverage on both sides shifts the odds of all the shared fragments at once.
    """
    variances = sums.fragments("variance")
    expected = sums.fragments("expected")
    # The places outside are many, so only what they have of these very fragments vouches for them.
    of_rivals = np.where(is_feature[rivals], expected[rivals], links.fragments("of_rival"))
    through_rivals = sums_by(ones, links.fragments("variance") ** 2 / of_rivals, len(variances))
    unknown = _ratio(variances, expected) + _ratio(through_rivals, variances)
    return np.sqrt(variances / np.maximum(1 - unknown, _LEAST_KNOWN) + 2 * (unevenness * variances) ** 2)


def _group_roots(sums: Sums, links: Sums, ones: Array, rivals: Array, is_feature: Array) -> Array:
    expected = sums.fragments("expected")
    own = expected[ones]
    other = expected[rivals]
    joined = is_feature[ones] & is_feature[rivals]
    joined &= links.fragments("variance") >= _INSEPARABLE * own * other / (own + other)
    joined &= links.fragments("of_rival") >= _MOSTLY * other
    joined &= np.minimum(own, other) >= np.maximum(_MINOR * np.maximum(own, other), _MOSTLY)
    return components(len(expected), ones[joined], rivals[joined])


def _ratio(above: Array, below: Array) -> Array:
    return np.divide(above, below, out=np.zeros(len(above)), where=below > 0)
