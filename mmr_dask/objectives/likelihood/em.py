"""The steps of EM: weighing each class's candidates, and sharing its reads among them."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array
from mmr_conversion.compiled.jit import inlined_kernel, kernel
from mmr_dask.objectives.likelihood.classes import OUTSIDE, EquivalenceClasses
from mmr_dask.objectives.likelihood.levels import Profile, Windows, gross_level, outside_mass
from mmr_dask.objectives.likelihood.tiles import NO_TILE, ONE_READ

# A share adds this many times itself to a tile if its read counts in full.
FULL_WEIGHT = 16
ONE_SHARE = ONE_READ // FULL_WEIGHT
# A junction is in doubt as far as its reads fall short of this share of the coverage beside it.
JUNCTION_SHARE = 0.5
JUNCTION_PSEUDOCOUNT = 0.05
POOL_PSEUDOCOUNT = 0.01  # reads
SPARSITY = 3.0  # the power of the doubt that a feature with few reads is active
# Outside the annotation, each tile of unique reads' mass vouches for this level. Stray reads are too few to matter.
LEVEL_OF_OUTSIDE_MASS = 0.25
_HUGE = 1e100


class WeightParams(NamedTuple):
    """How coverage turns into a candidate's weight."""

    profile: Profile
    background: float
    shared_weight: int  # what a read with several candidates counts for in the windows, out of FULL_WEIGHT
    trust: float  # the power of coverage
    pooling: float  # the power of a feature's coverage
    replaced: float  # and what the window's power loses for it
    read_mass: float
    outside: float  # the least factor of a candidate outside the annotation
    log_novel_junction: float  # of a candidate inside it
    silence: float  # the number of reads at which a feature may well be silent; 0 during EM


class Estimate(NamedTuple):
    """The state of EM, with an entry for each candidate of each class."""

    shares: Array  # the reads that it has, in units of 1 / ONE_SHARE
    logs: Array  # of its latest weight
    pushed: Array  # the same with the momentum, from which the shares came


class Weights(NamedTuple):
    """The result of weighing, with an entry for each candidate of one class or of all."""

    logs: Array
    pooled_logs: Array
    levels: Array  # their logarithms
    thin_junctions: Array  # the coverage beside a junction for each read over it, summed over the junctions

    @classmethod
    def empty(cls, count: int) -> "Weights":
        """Return room for so many candidates."""
        return cls(*np.empty((len(cls._fields), count)))


class Work(NamedTuple):
    """One thread's room for the candidates of one class."""

    candidates: Array
    weights: Weights

    @classmethod
    def empty(cls, count: int) -> "Work":
        """Return room for so many candidates."""
        return cls(np.empty(count, np.int64), Weights.empty(count))


class Step(NamedTuple):
    """How a step of EM moves the weights."""

    stride: float  # how much of the way to what the coverage says
    momentum: float
    least_share: float  # a candidate with less keeps its weight and its share


@kernel
def take_in(tiles: Array, changes: Array, sums: Array) -> None:
    """Add the steps in each line of `changes` to the tiles, and clear them. sums[i] becomes the sum before tile i."""
    steps = changes[0]
    for line in range(1, len(changes)):
        further = changes[line]
        for i in range(len(tiles)):
            steps[i] += further[i]
            further[i] = 0
    change = 0
    total = 0
    for i in range(len(tiles)):
        change = change + steps[i]
        steps[i] = 0
        tiles[i] += change
        total = total + tiles[i]
        sums[i + 1] = total
    sums[len(tiles) + 1] = total


@inlined_kernel
def _log(value: float) -> float:
    return np.log(np.float32(value))


@inlined_kernel
def _weigh_candidate(
    classes: EquivalenceClasses,
    windows: Windows,
    params: WeightParams,
    sums: Array,
    shares: Array,
    candidate: int,
    own_unit: float,
    weight: int,
) -> tuple[float, float, float, float]:
    """Return a candidate's entries of Weights. `own_unit` turns a share of its class into one read's."""
    is_inside = classes.novel_junctions[candidate] != OUTSIDE
    first = classes.window_offsets[candidate]
    end = classes.window_offsets[candidate + 1]
    log_level = 0.0
    log_pooled = 0.0
    pooled = 0
    log_activity = 0.0
    log_junctions = 0.0
    thin_junctions = 0.0
    vouched = 0.0
    before = 0.0
    for i in range(first, end):
        window = windows.windows[i]
        own_level = 0.0
        own_pool = 0.0
        own_junction = 0.0
        for j in range(windows.own_offsets[i], windows.own_offsets[i + 1]):
            part = windows.own_parts[j]
            own = shares[part.candidate] * own_unit
            own_level += own * part.level
            own_pool += own * part.pool
            own_junction += own * part.junction
        level = max(gross_level(windows, window, sums, params.profile) - weight * own_level, 0.0) * (1 / ONE_READ)
        level += params.background
        log_level += _log(level)
        if window.junction != NO_TILE:
            spliced = max(sums[window.junction + 1] - sums[window.junction] - weight * own_junction, 0.0) / ONE_READ
            found = spliced / JUNCTION_SHARE
            expected = np.sqrt(before * level)
            if found < expected:
                log_junctions += _log((found + JUNCTION_PSEUDOCOUNT) / (expected + JUNCTION_PSEUDOCOUNT))
            thin_junctions += max(before, level) / (spliced + JUNCTION_SHARE)
        before = level
        if is_inside and window.pool != NO_TILE:
            mass = max(sums[window.pool + 1] - sums[window.pool] - FULL_WEIGHT * own_pool, 0.0) * (1 / ONE_READ)
            mass += POOL_PSEUDOCOUNT * params.read_mass
            log_pooled += _log(mass / window.pool_length)
            pooled += 1
            if params.silence:
                log_activity -= SPARSITY * _log(1 + params.silence * params.read_mass / mass)
        elif not is_inside and params.outside < 1:
            vouched = max(vouched, outside_mass(windows, window, sums) * (LEVEL_OF_OUTSIDE_MASS / ONE_READ))
    log_level = log_level / (end - first) if end > first else _log(params.background)
    log = classes.priors[candidate] + params.trust * log_level + log_junctions
    pooled_log = log
    if pooled:
        pooled_log += params.pooling * log_pooled / pooled - params.replaced * log_level + log_activity / pooled
    if is_inside:
        pooled_log += classes.novel_junctions[candidate] * params.log_novel_junction
    elif params.outside < 1:
        log += _log(min(max(vouched * np.exp(-log_level), params.outside), 1.0))
    return log, pooled_log, log_level, thin_junctions


@inlined_kernel
def _log_sum_inside(classes: EquivalenceClasses, candidates: Array, logs: Array, to: int) -> float:
    highest = -_HUGE
    for i in range(len(candidates)):
        if classes.novel_junctions[candidates[i]] != OUTSIDE:
            highest = max(highest, logs[to + i])
    total = 0.0
    for i in range(len(candidates)):
        if classes.novel_junctions[candidates[i]] != OUTSIDE:
            total += np.exp(np.float32(logs[to + i] - highest))
    return highest + np.log(total)


@inlined_kernel
def _weight_of(classes: EquivalenceClasses, params: WeightParams, number: int) -> int:
    is_shared = classes.candidate_offsets[number + 1] - classes.candidate_offsets[number] > 1
    return params.shared_weight if is_shared else FULL_WEIGHT


@inlined_kernel
def _list_candidates(classes: EquivalenceClasses, shares: Array, number: int, least: float, room: Array) -> int:
    """Write into `room` the candidates of a class that have at least this part of its reads, and return how many."""
    fewest = int(least * classes.sizes[number] * ONE_SHARE)
    count = 0
    for candidate in range(classes.candidate_offsets[number], classes.candidate_offsets[number + 1]):
        room[count] = candidate
        count += shares[candidate] >= fewest
    return count


@inlined_kernel
def _weigh_class(
    classes: EquivalenceClasses,
    windows: Windows,
    params: WeightParams,
    sums: Array,
    shares: Array,
    number: int,
    candidates: Array,
    weights: Weights,
    to: int,
) -> None:
    """Write the weights of these candidates of a class from the index `to` on.

    Only the windows decide between the annotation and the rest, since only they are measured alike in both. The
    features then divide among themselves what the windows gave them.
    """
    own_unit = 1 / classes.sizes[number]
    weight = _weight_of(classes, params, number)
    inside = 0
    for i in range(len(candidates)):
        weighed = _weigh_candidate(classes, windows, params, sums, shares, candidates[i], own_unit, weight)
        weights.logs[to + i], weights.pooled_logs[to + i], weights.levels[to + i], thin_junctions = weighed
        weights.thin_junctions[to + i] = thin_junctions
        inside += classes.novel_junctions[candidates[i]] != OUTSIDE
    if inside < 2:
        return
    shift = _log_sum_inside(classes, candidates, weights.logs, to)
    shift -= _log_sum_inside(classes, candidates, weights.pooled_logs, to)
    for i in range(len(candidates)):
        if classes.novel_junctions[candidates[i]] != OUTSIDE:
            weights.logs[to + i] = weights.pooled_logs[to + i] + shift


@kernel
def weigh(
    classes: EquivalenceClasses,
    windows: Windows,
    params: WeightParams,
    sums: Array,
    shares: Array,
    work: Work,
    weights: Weights,
    start: int,
    end: int,
) -> None:
    """Fill in the weights of the candidates of the classes from `start` up to `end`."""
    for number in range(start, end):
        listed = _list_candidates(classes, shares, number, 0.0, work.candidates)
        candidates = work.candidates[:listed]
        to = classes.candidate_offsets[number]
        _weigh_class(classes, windows, params, sums, shares, number, candidates, weights, to)


@inlined_kernel
def normalise(logs: Array, first: int, count: int, probabilities: Array) -> None:
    """Turn the logarithms of so many weights from `first` on into probabilities, written from the index 0."""
    highest = logs[first]
    for i in range(count):
        highest = max(highest, logs[first + i])
    total = 0.0
    for i in range(count):
        probabilities[i] = np.exp(np.float32(logs[first + i] - highest))
        total += probabilities[i]
    for i in range(count):
        probabilities[i] /= total


@inlined_kernel
def _add(
    classes: EquivalenceClasses, windows: Windows, candidate: int, share: int, weight: int, changes: Array
) -> None:
    """Note in `changes` the steps of coverage that a share at a candidate makes."""
    amount = share * weight
    for i in range(classes.window_offsets[candidate], classes.window_offsets[candidate + 1]):
        window = windows.windows[i]
        start = window.start + window.reverse * windows.twin_offsets[0]
        changes[start] += amount
        changes[start + window.tiles] -= amount
        changes[window.far] += amount * window.tiles
        changes[window.far + 1] -= amount * window.tiles
        if window.junction != NO_TILE:
            changes[window.junction] += amount
            changes[window.junction + 1] -= amount
        if window.pool != NO_TILE:
            changes[window.pool] += share * FULL_WEIGHT * window.tiles
            changes[window.pool + 1] -= share * FULL_WEIGHT * window.tiles


@inlined_kernel
def _share_out(
    classes: EquivalenceClasses,
    windows: Windows,
    params: WeightParams,
    estimate: Estimate,
    number: int,
    candidates: Array,
    work: Array,
    changes: Array,
) -> None:
    """Share among these candidates of a class the reads that its others do not have."""
    total = classes.sizes[number] * ONE_SHARE
    for candidate in range(classes.candidate_offsets[number], classes.candidate_offsets[number + 1]):
        total -= estimate.shares[candidate]
    for i in range(len(candidates)):
        total += estimate.shares[candidates[i]]
        work[i] = estimate.pushed[candidates[i]]
    normalise(work, 0, len(candidates), work)
    weight = _weight_of(classes, params, number)
    for i in range(len(candidates)):
        change = int(work[i] * total + 0.5) - estimate.shares[candidates[i]]
        if change:
            estimate.shares[candidates[i]] += change
            _add(classes, windows, candidates[i], change, weight, changes)


@kernel
def warm_up(
    classes: EquivalenceClasses, windows: Windows, params: WeightParams, estimate: Estimate, work: Work, changes: Array
) -> None:
    """Take the reads off their first choices, where they count in full, and share them out by `estimate.pushed`."""
    for number in range(len(classes.member_offsets) - 1):
        listed = _list_candidates(classes, estimate.shares, number, 0.0, work.candidates)
        candidates = work.candidates[:listed]
        for candidate in candidates:
            _add(classes, windows, candidate, -estimate.shares[candidate], FULL_WEIGHT, changes)
            estimate.shares[candidate] = 0
        _share_out(classes, windows, params, estimate, number, candidates, work.weights.logs, changes)


@kernel
def em_step(
    classes: EquivalenceClasses,
    windows: Windows,
    params: WeightParams,
    estimate: Estimate,
    sums: Array,
    changes: Array,
    work: Work,
    step: Step,
    start: int,
    end: int,
) -> None:
    """Move the weights of the classes from `start` up to `end` towards what the coverage says, and share out anew."""
    for number in range(start, end):
        listed = _list_candidates(classes, estimate.shares, number, step.least_share, work.candidates)
        candidates = work.candidates[:listed]
        if len(candidates) < 2:
            continue
        _weigh_class(classes, windows, params, sums, estimate.shares, number, candidates, work.weights, 0)
        for i in range(len(candidates)):
            candidate = candidates[i]
            log = step.stride * work.weights.logs[i] + (1 - step.stride) * estimate.pushed[candidate]
            estimate.pushed[candidate] = log + step.momentum * (log - estimate.logs[candidate])
            estimate.logs[candidate] = log
        _share_out(classes, windows, params, estimate, number, candidates, work.weights.logs, changes)
