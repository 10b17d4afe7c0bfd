"""For whole-genome DNA: the variance plus a share of the squared coverage, which levels copies against one another."""

import numpy as np

from mmr_conversion.compiled.arrays import Array, sorting_order
from mmr_conversion.compiled.jit import kernel
from mmr_dask.alignments.hashing import mix
from mmr_dask.coverage_kernels.intervals import IN_LAYER, Intervals
from mmr_dask.coverage_kernels.steps import Steps
from mmr_dask.objectives.base import Arrays, Multimappers
from mmr_dask.objectives.variance import SweepData, Variance, add_coverage, sweep_choice_sets

LEVELLING = 0.1
_KEEP = -1


class Uniform(Variance):
    """The warm-up deals reads with the same candidates out among them in turn.

    Moving one read at a time cannot undo the slow waves that random first choices leave; an even start has none.
    """

    warms_up = True

    def prepare(self, multimappers: Multimappers) -> tuple[Arrays, Intervals]:
        """Return the variance's data, with each candidate's weight of the squared coverage and an even start."""
        arrays, intervals = super().prepare(multimappers)
        sweep_data = SweepData(**arrays)
        classes = np.empty(len(multimappers.choice_sets), np.int64)
        # A shorter alignment is charged as if it were whole, or it would win by adding less coverage.
        covered = multimappers.candidate_bases
        levelling = self._weight * (1 + multimappers.candidates["unaligned"] / np.maximum(covered, 1))
        _add_own_squares(sweep_data, levelling * multimappers.candidate_weights)
        _hash_candidates(sweep_data, multimappers.blocks, multimappers.choice_sets, classes)
        dealt = np.full(len(classes), _KEEP, np.int32)
        _deal(sweep_data, classes, sorting_order(classes), dealt)
        return arrays | {"dealt": dealt, "levelling": levelling}, intervals

    def sweep(self, sweep_data: Arrays, tiles: Array, state: Arrays, iteration: int) -> int:
        """Move each read to where it costs least, or in the warm-up to its even start, and return how many moved."""
        coverage = SweepData(*(sweep_data[name] for name in SweepData._fields))
        if iteration < 0:
            return _move_to(coverage, tiles, state["choices"], sweep_data["dealt"])
        return sweep_choice_sets(coverage, tiles, state["choices"], sweep_data["levelling"])

    def measure(self, steps: Steps, start: int, end: int) -> float:
        """Return the variance of this range, plus its share of the squared coverage."""
        levels = np.cumsum(steps.rises)[:-1].astype(float)
        positions = np.clip(steps.keys & IN_LAYER, start, end)
        return super().measure(steps, start, end) + LEVELLING * float(np.sum(levels**2 * np.diff(positions)))

    @property
    def _weight(self) -> float:
        return self.window * (self.window - 1) * LEVELLING


@kernel
def _add_own_squares(sweep_data: SweepData, weights: Array) -> None:
    padded_blocks = sweep_data.padded_blocks
    for candidate in range(len(sweep_data.own_costs)):
        first = sweep_data.block_offsets[candidate]
        last = sweep_data.block_offsets[candidate + 1]
        squares = 0
        for i in range(first, last):
            for j in range(first, last):
                end = min(
                    padded_blocks[i].start + padded_blocks[i].length, padded_blocks[j].start + padded_blocks[j].length
                )
                squares += max(end - max(padded_blocks[i].start, padded_blocks[j].start), 0)
        sweep_data.own_costs[candidate] += weights[candidate] * squares


@kernel
def _hash_candidates(sweep_data: SweepData, blocks: Array, choice_sets: Array, classes: Array) -> None:
    """Equal for choice sets of one home bin whose candidates have the same blocks."""
    for choice_set in range(len(classes)):
        first = sweep_data.candidate_offsets[choice_set]
        last = sweep_data.candidate_offsets[choice_set + 1]
        hashed = mix(choice_sets[choice_set].home_bin, last - first)
        for i in range(sweep_data.block_offsets[first], sweep_data.block_offsets[last]):
            hashed = mix(hashed + blocks[i].length, blocks[i].start)
        classes[choice_set] = hashed


@kernel
def _deal(sweep_data: SweepData, classes: Array, order: Array, dealt: Array) -> None:
    start = 0
    while start < len(order):
        end = start + 1
        leader = order[start]
        while end < len(order) and classes[order[end]] == classes[leader]:
            end += 1
        count = sweep_data.candidate_offsets[leader + 1] - sweep_data.candidate_offsets[leader]
        if end - start > 1:
            for i in range(start, end):
                dealt[order[i]] = (sweep_data.seeds[leader] % count + i - start) % count
        start = end


@kernel
def _move_to(sweep_data: SweepData, tiles: Array, choices: Array, targets: Array) -> int:
    moves = 0
    for choice_set in range(len(choices)):
        if targets[choice_set] != _KEEP and targets[choice_set] != choices[choice_set]:
            weight = sweep_data.read_weights[choice_set]
            add_coverage(sweep_data, tiles, sweep_data.candidate_offsets[choice_set] + choices[choice_set], -weight)
            add_coverage(sweep_data, tiles, sweep_data.candidate_offsets[choice_set] + targets[choice_set], weight)
            choices[choice_set] = targets[choice_set]
            moves += 1
    return moves
