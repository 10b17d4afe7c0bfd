"""From the classes' weights to each read's posteriors, and to one candidate."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array
from mmr_conversion.compiled.jit import inner_kernel, kernel
from mmr_dask.alignments.hashing import mix, unit_interval
from mmr_dask.objectives.likelihood.classes import EquivalenceClasses
from mmr_dask.objectives.likelihood.doubts import UNLISTED_JUNCTION
from mmr_dask.objectives.likelihood.em import Weights, normalise
from mmr_dask.objectives.likelihood.tiles import OUTER_REACH

# `best` takes candidates for tied if their shares differ by less than this factor, which noise alone can make.
TIED = 1.6
# In evening out the draws, a factor of e in a candidate's share is worth so many reads of local surplus.
# So `best` follows the smallest lead where there are a few reads, and splits a whole gene's.
SHARE_IN_READS = {"draw": 0.3, "best": 50.0}
_EVENING_PASSES = 2
_NEGLIGIBLE = 0.001


class Reads(NamedTuple):
    """What the members of a class do not have in common."""

    seeds: Array
    first_candidates: Array
    unlisted_odds: Array
    right_starts: Array  # one for each candidate


@kernel
def shares_of(classes: EquivalenceClasses, logs: Array, shares: Array) -> None:
    """Turn the logarithms of the weights into shares that add up to 1 in each class."""
    for number in range(len(classes.member_offsets) - 1):
        first = classes.candidate_offsets[number]
        normalise(logs, first, classes.candidate_offsets[number + 1] - first, shares[first:])


@kernel
def fill_posteriors(
    classes: EquivalenceClasses, reads: Reads, shares: Array, weights: Weights, typical_level: float, posteriors: Array
) -> None:
    """Give each candidate of each read its share, less the chance that the true alignment is not listed."""
    for number in range(len(classes.member_offsets) - 1):
        first = classes.candidate_offsets[number]
        count = classes.candidate_offsets[number + 1] - first
        level = 0.0
        for i in range(first, first + count):
            level += shares[i] * np.exp(np.float32(weights.levels[i]))
        for member in classes.members[classes.member_offsets[number] : classes.member_offsets[number + 1]]:
            odds = reads.unlisted_odds[member] * (1 + typical_level / level)
            own = reads.first_candidates[member]
            for i in range(count):
                listed = 1 / (1 + odds + UNLISTED_JUNCTION * weights.thin_junctions[first + i])
                posteriors[own + i] = shares[first + i] * listed * reads.right_starts[own + i]


@kernel
def keep_the_best(classes: EquivalenceClasses, shares: Array) -> None:
    """Give each class's whole share to its most probable candidate and those that tie with it."""
    for number in range(len(classes.member_offsets) - 1):
        own = shares[classes.candidate_offsets[number] : classes.candidate_offsets[number + 1]]
        highest = 0.0
        for share in own:
            highest = max(highest, share)
        total = 0.0
        for i in range(len(own)):
            own[i] *= own[i] * TIED > highest
            total += own[i]
        for i in range(len(own)):
            own[i] /= total


@kernel
def draw(classes: EquivalenceClasses, seeds: Array, shares: Array, choices: Array) -> None:
    """Draw a candidate for each read.

    A class's draws are evenly spaced from one random offset: each follows the shares, and so do their counts.
    """
    for number in range(len(classes.member_offsets) - 1):
        first = classes.candidate_offsets[number]
        count = classes.candidate_offsets[number + 1] - first
        start = classes.member_offsets[number]
        reads = classes.member_offsets[number + 1] - start
        offset = unit_interval(mix(seeds[classes.members[start]], -2))
        choice = 0
        passed = shares[first]
        following = 1
        for rank in range(reads):
            while following < count and passed < (rank + offset) / reads:
                choice = following if shares[first + following] > 0 else choice
                passed += shares[first + following]
                following += 1
            choices[classes.members[start + rank]] = choice


@inner_kernel
def _closeness(a: int, b: int) -> float:
    return max(1 - abs(a - b) / OUTER_REACH, 0.0)


@inner_kernel
def _spread(windows: Array, i: int, amount: float, deficits: Array) -> None:
    window = windows[i]
    for tile in range(window.start - window.room_before, window.start + window.room_after + 1):
        deficits[tile] += amount * _closeness(tile, window.start)


@kernel
def even_out(
    classes: EquivalenceClasses,
    windows: Array,
    shares: Array,
    share_in_reads: float,
    choices: Array,
    drawn: Array,
    deficits: Array,
) -> None:
    """Change draws so that the reads in each neighbourhood come closer to its expected number.

    A read lies where its first block starts. `drawn` has a zero for each candidate, and `deficits` for each near tile.
    """
    offsets = classes.window_offsets
    for number in range(len(classes.member_offsets) - 1):
        first = classes.candidate_offsets[number]
        members = classes.members[classes.member_offsets[number] : classes.member_offsets[number + 1]]
        for member in members:
            drawn[first + choices[member]] += classes.read_weights[member]
        for i in range(first, classes.candidate_offsets[number + 1]):
            deficit = shares[i] * classes.sizes[number] - drawn[i]
            if abs(deficit) > _NEGLIGIBLE and offsets[i + 1] > offsets[i]:
                _spread(windows, offsets[i], deficit, deficits)
    for _ in range(_EVENING_PASSES):
        for number in range(len(classes.member_offsets) - 1):
            first = classes.candidate_offsets[number]
            for member in classes.members[classes.member_offsets[number] : classes.member_offsets[number + 1]]:
                current = first + choices[member]
                if offsets[current + 1] == offsets[current]:
                    continue
                here = windows[offsets[current]].start
                weight = float(classes.read_weights[member])
                best = current
                highest = deficits[here] + weight + share_in_reads * np.log(np.float32(shares[current]))
                for i in range(first, classes.candidate_offsets[number + 1]):
                    if shares[i] < _NEGLIGIBLE or offsets[i + 1] == offsets[i] or i == current:
                        continue
                    there = windows[offsets[i]].start
                    # Reads that start in the same tile differ in what evening out cannot see, such as a junction.
                    if there == here:
                        continue
                    gain = deficits[there] + weight * _closeness(here, there)
                    gain += share_in_reads * np.log(np.float32(shares[i]))
                    if gain > highest:
                        best = i
                        highest = gain
                if best != current:
                    _spread(windows, offsets[current], weight, deficits)
                    _spread(windows, offsets[best], -weight, deficits)
                    choices[member] = best - first
