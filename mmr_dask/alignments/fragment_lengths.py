"""What the unique proper pairs of a library say of its fragments."""

from typing import Any, NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array
from mmr_dask.alignments.fragments import INWARD, ORIENTATION_NAMES, PairLimits

FEWEST_PAIRS = 20
DEFAULT_LIMITS = PairLimits(0, 1000, INWARD, False, False)

RARE = 0.01  # a smaller share of spliced pairs, or of outliers, is taken for the aligner's errors
_LEAST_SHARE_OF_AN_ORIENTATION = 0.05
_OUTLIER_FACTOR = 10  # times the upper quartile


class FragmentLengths(NamedTuple):
    """What was learnt of a library's fragments.

    A fragment's length is the pair's span along the genome, less the introns within the mates.
    """

    pairs: int
    is_spliced: bool
    quartiles: tuple[int, ...]
    limits: PairLimits


def learn_fragment_lengths(lengths: Array, orientations: Array, spliced: int) -> FragmentLengths | None:
    """Return what these unique proper pairs, of which `spliced` have introns, tell; or None if they are too few."""
    pairs = len(lengths)
    if pairs < FEWEST_PAIRS:
        return None
    is_spliced = spliced >= RARE * pairs
    lower, median, upper = np.quantile(lengths, [0.25, 0.5, 0.75], method="inverted_cdf").tolist()
    is_outlier = lengths > _OUTLIER_FACTOR * upper
    # An intron between the mates makes a true fragment look long.
    usual = lengths if is_spliced or is_outlier.mean() >= RARE else lengths[~is_outlier]
    least, most = np.quantile(usual, [0.001, 0.999], method="inverted_cdf").tolist()
    # A small sample has not met the tails, so the limits also allow for the spread, as BWA's do.
    longest = np.clip(max(upper + 3 * (upper - lower), 1.2 * median), most, 1.5 * most)
    shortest = max(min(least, lower - 3 * (upper - lower)), 0) / 2
    common = sum(kind for kind in ORIENTATION_NAMES if np.mean(orientations == kind) >= _LEAST_SHARE_OF_AN_ORIENTATION)
    limits = PairLimits(int(shortest), int(min(longest, (1 << 31) - 1)), int(common), False, True)
    return FragmentLengths(pairs, bool(is_spliced), (lower, median, upper), limits)


def describe(learnt: FragmentLengths | None, limits: PairLimits) -> dict[str, Any]:
    """Return the entry of --stats: what was learnt, and the limits that were in force."""
    described: dict[str, Any] = {"pairs": learnt.pairs if learnt else 0}
    if learnt:
        described |= dict(zip(("lower_quartile", "median", "upper_quartile"), learnt.quartiles))
        described["spliced"] = learnt.is_spliced
    if limits.counts_introns:
        limits_from = "option"
    elif learnt:
        limits_from = "library"
    else:
        limits_from = "default"
    return described | {
        "limits_from": limits_from,
        "shortest": limits.shortest,
        "longest": limits.longest,
        "orientations": [name for kind, name in ORIENTATION_NAMES.items() if kind & limits.orientations],
    }
