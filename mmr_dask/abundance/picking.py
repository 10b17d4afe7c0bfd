"""From each read's shares to one candidate."""

import numpy as np

from mmr_conversion.compiled.arrays import Array
from mmr_conversion.compiled.jit import inner_kernel, kernel
from mmr_dask.abundance.constants import SHARE_IN_READS, TIED, WINDOW
from mmr_dask.alignments.hashing import mix, unit_interval
from mmr_dask.alignments.multimappers import Multimappers

_SPACING = 2 * WINDOW  # of the points around which the draws are evened out
_PASSES = 2
_NEGLIGIBLE = 0.001


def pick(reads: Multimappers, shares: Array, is_best: bool) -> Array:
    """Draw a candidate for each read, and then change draws so that each neighbourhood gets its expected number.

    With `is_best`, only the likeliest and its ties take part. A few reads then follow the smallest lead, but the many
    of a whole gene are split.
    """
    offsets = reads.candidate_offsets
    counts = reads.choice_sets["count"]
    if is_best:
        shares = shares * (shares * TIED > np.repeat(np.maximum.reduceat(shares, offsets[:-1]), counts))
        shares /= np.repeat(np.add.reduceat(shares, offsets[:-1]), counts)
    starts = reads.candidate_starts
    points, within = np.divmod(starts, _SPACING)
    before, owners = np.unique(points, return_inverse=True)
    # Each point is followed by its neighbour, or by a spare one.
    points = np.cumsum(np.minimum(np.diff(before, prepend=before[:1]), 2))[owners]
    choices = np.empty(len(counts), np.int32)
    deficits = np.zeros(2 * len(before) + 1)
    _pick(reads.choice_sets, offsets, shares, points + within / _SPACING, SHARE_IN_READS[is_best], deficits, choices)
    return choices


@inner_kernel
def _spread(deficits: Array, position: float, amount: float) -> None:
    point = int(position)
    deficits[point] += amount * (point + 1 - position)
    deficits[point + 1] += amount * (position - point)


@inner_kernel
def _gain(deficits: Array, position: float) -> float:
    point = int(position)
    return deficits[point] * (point + 1 - position) + deficits[point + 1] * (position - point)


@kernel
def _pick(
    reads: Array,
    offsets: Array,
    shares: Array,
    positions: Array,
    share_in_reads: float,
    deficits: Array,
    choices: Array,
) -> None:
    for read in range(len(reads)):
        left = unit_interval(mix(reads[read].seed, -2))
        for i in range(offsets[read], offsets[read + 1]):
            _spread(deficits, positions[i], shares[i] * reads[read].weight)
            if left > 0 and shares[i] > 0:
                choices[read] = i - offsets[read]
            left -= shares[i]
        _spread(deficits, positions[offsets[read] + choices[read]], -1.0 * reads[read].weight)
    for _ in range(_PASSES):
        for read in range(len(reads)):
            current = best = offsets[read] + choices[read]
            weight = 1.0 * reads[read].weight
            _spread(deficits, positions[current], weight)
            highest = _gain(deficits, positions[current]) + share_in_reads * np.log(shares[current])
            for i in range(offsets[read], offsets[read + 1]):
                # Places that start alike differ in what evening out cannot see, such as a junction.
                if shares[i] > _NEGLIGIBLE and abs(positions[i] - positions[current]) * _SPACING > WINDOW // 8:
                    gain = _gain(deficits, positions[i]) + share_in_reads * np.log(shares[i])
                    if gain > highest:
                        best = i
                        highest = gain
            _spread(deficits, positions[best], -weight)
            choices[read] = best - offsets[read]
