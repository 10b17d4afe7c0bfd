"""MMR's objective: the variance of coverage, summed over every window."""

from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from mmr_conversion.bam.header import Header
from mmr_conversion.compiled.arrays import Array, distinct_numbers
from mmr_conversion.compiled.intrinsics import prefetch
from mmr_conversion.compiled.jit import inner_kernel, kernel
from mmr_dask.alignments.hashing import mix
from mmr_dask.alignments.rows import Row
from mmr_dask.coverage_kernels.intervals import LAYER_SHIFT, Intervals, make_spans, merge_intervals
from mmr_dask.coverage_kernels.steps import Steps
from mmr_dask.objectives.base import Arrays, Multimappers, Objective
from mmr_dask.objectives.windows import coupling, crossing, rooms_at, slope_near_boundary, total_variance
from mmr_dask.options import Resolving

if TYPE_CHECKING:
    from mmr_dask.features.fitting import Features

# A block among a home bin's tiles, with the room before and after each of its two edges.
PADDED_BLOCK = np.dtype(
    [("start", "i8"), ("length", "i4"), ("near_boundary", "i4")]
    + [(name, "i2") for name in ("before_start", "after_start", "before_end", "after_end")]
)

# In a piece shorter than the window, costs are fractions. Rounding to this step lets equal ones tie.
_COST_STEP = 2.0**-12
_CANDIDATES_AHEAD = 8
_LINES_AHEAD = 7


class SweepData(NamedTuple):
    """What a sweep needs to know of its choice sets, with their blocks placed among its tiles."""

    seeds: Array
    read_weights: Array
    candidate_offsets: Array
    block_offsets: Array
    padded_blocks: Array
    own_costs: Array  # what each candidate would cost on bare ground, for each read that it stands for
    weights: Array  # of the tiles around an edge, far from boundaries


def block_keys(blocks: Array) -> Array:
    """Return the key of each block's first tile, in the layer of its strand."""
    return blocks["start"] + (blocks["strand"].astype(np.int64) << LAYER_SHIFT)


class Variance(Objective):
    """A tile is the coverage of one base. No window crosses `boundaries`, which include 0 and the genome's length."""

    weighs_reads = True

    def __init__(self, window: int, boundaries: Array) -> None:
        self.window = window
        self.boundaries = boundaries
        self.overlap = window

    @classmethod
    def from_options(cls, options: Resolving, header: Header) -> Self:
        """Return the objective, whose windows stop at the ends of contigs."""
        return cls(options.window_size, np.unique(header.contig_starts))

    def with_features(self, features: "Features") -> Self:
        """Return the objective whose windows also stop at the ends of the genes' exons."""
        exon_bounds = features.transcripts()[1].along(features.header.contig_starts)
        return type(self)(self.window, distinct_numbers(self.boundaries, *exon_bounds))

    def footprint(self, blocks: Array) -> Array:
        """Return a span of weight 1 for each block."""
        return make_spans(block_keys(blocks), blocks["length"])

    def reach(self, blocks: Array) -> tuple[Array, Array, Array]:
        """Return the padded blocks, which have yet to learn their first tile, and the ranges of keys that they need."""
        padded_blocks = np.empty(len(blocks), PADDED_BLOCK)
        starts, ends = np.empty((2, len(blocks)), np.int64)
        _reach(blocks, self.boundaries, self.window, padded_blocks, starts, ends)
        return padded_blocks, starts, ends

    def sweep_data(self, multimappers: Multimappers, padded_blocks: Array, first_tiles: Array) -> SweepData:
        """Return what a sweep needs, given the first tile of each padded block."""
        padded_blocks["start"] = first_tiles + padded_blocks["before_start"]
        left = np.arange(1, self.window, dtype=np.int64)
        triangle = left * (left + 1) // 2
        sweep_data = SweepData(
            np.ascontiguousarray(multimappers.choice_sets["seed"]),
            np.ascontiguousarray(multimappers.choice_sets["weight"]),
            multimappers.candidate_offsets,
            multimappers.block_offsets,
            padded_blocks,
            np.empty(len(multimappers.candidates)),
            np.concatenate([-triangle, triangle[::-1]]).astype(np.int32),
        )
        couplings = self._couplings()
        _own_costs(sweep_data, couplings)
        # An unaligned base costs as much as one edge on bare ground.
        sweep_data.own_costs[:] += couplings[0] * multimappers.candidates["unaligned"]
        # A stack's own cost grows with the square of its height, and its slope only with the height.
        sweep_data.own_costs[:] *= multimappers.candidate_weights
        return sweep_data

    def prepare(self, multimappers: Multimappers) -> tuple[Arrays, Intervals]:
        """Return the multimappers' SweepData, and the tiles within a window of their candidates."""
        padded_blocks, starts, ends = self.reach(multimappers.blocks)
        intervals, first_tiles = merge_intervals(starts, ends, multimappers.block_home_bins)
        return self.sweep_data(multimappers, padded_blocks, first_tiles)._asdict(), intervals

    def sweep(self, sweep_data: Arrays, tiles: Array, state: Arrays, iteration: int) -> int:
        """Move each read to where it adds least variance, and return how many moved."""
        return sweep_choice_sets(SweepData(**sweep_data), tiles, state["choices"], np.empty(0))

    def measure(self, steps: Steps, start: int, end: int) -> float:
        """Return the summed variance of the windows that begin in this range."""
        return total_variance(steps, self.boundaries, self._couplings(), start, end) / (self.window * (self.window - 1))

    def _couplings(self) -> Array:
        room = self.window - np.arange(self.window, dtype=np.int64)
        return (room - 1) * room * (room + 1) // 6


@kernel
def _reach(blocks: Array, boundaries: Array, window: int, padded_blocks: Array, starts: Array, ends: Array) -> None:
    for i in range(len(blocks)):
        block = blocks[i]
        padded = padded_blocks[i]
        padded.before_start, padded.after_start = rooms_at(boundaries, block.start, window)
        padded.before_end, padded.after_end = rooms_at(boundaries, block.start + block.length, window)
        room = padded.before_start + padded.after_start + padded.before_end + padded.after_end
        padded.length = block.length
        padded.near_boundary = room < 4 * window
        key = block.start + (block.strand << LAYER_SHIFT)
        starts[i] = key - padded.before_start
        ends[i] = key + block.length + padded.after_end


@inner_kernel
def _edge(padded: Row, is_end: int) -> tuple[int, int, int]:
    if is_end:
        return padded.start + padded.length, padded.before_end, padded.after_end
    return padded.start, padded.before_start, padded.after_start


@kernel
def _own_costs(sweep_data: SweepData, couplings: Array) -> None:
    padded_blocks = sweep_data.padded_blocks
    window = len(couplings)
    for candidate in range(len(sweep_data.own_costs)):
        first = 2 * sweep_data.block_offsets[candidate]
        last = 2 * sweep_data.block_offsets[candidate + 1]
        cost = 0.0
        for i in range(first, last):
            edge, before, after = _edge(padded_blocks[i >> 1], i & 1)
            for j in range(first, last):
                distance = _edge(padded_blocks[j >> 1], j & 1)[0] - edge
                if 0 <= distance < window:
                    far = before + after == 2 * window
                    term = couplings[distance] if far else coupling(crossing(before, after, window), distance, window)
                    cost += (-term if (i ^ j) & 1 else term) * (2 if distance else 1)
        sweep_data.own_costs[candidate] = cost


@inner_kernel
def add_coverage(sweep_data: SweepData, tiles: Array, candidate: int, amount: int) -> None:
    """Add `amount` to each tile under a candidate."""
    for i in range(sweep_data.block_offsets[candidate], sweep_data.block_offsets[candidate + 1]):
        padded = sweep_data.padded_blocks[i]
        covered = tiles[padded.start : padded.start + padded.length]
        for j in range(len(covered)):
            covered[j] += amount


@inner_kernel
def added_variance(sweep_data: SweepData, tiles: Array, candidate: int) -> float:
    """Return what the objective would rise by if the candidate were added to `tiles`, over the read's weight."""
    weights = sweep_data.weights
    slope = 0.0
    reach = len(weights) >> 1
    for i in range(sweep_data.block_offsets[candidate], sweep_data.block_offsets[candidate + 1]):
        padded = sweep_data.padded_blocks[i]
        if padded.near_boundary:
            for is_end in range(2):
                edge, before, after = _edge(padded, is_end)
                slope += (1 - 2 * is_end) * slope_near_boundary(
                    tiles, edge, crossing(before, after, reach + 1), reach + 1
                )
        else:
            # Unsigned indices let the loop be vectorised.
            total = 0
            start = np.uint64(padded.start - reach)
            end = start + np.uint64(padded.length)
            for j in range(np.uint64(len(weights))):
                total += weights[j] * np.int32(tiles[start + j] - tiles[end + j])
            slope += total
    return np.rint((2 * slope + sweep_data.own_costs[candidate]) / _COST_STEP) * _COST_STEP


@inner_kernel
def is_better(cost: float, best_cost: float, rank: int, best: int, current: int, seed: int) -> bool:
    """Return whether a candidate beats the best so far.

    A tie keeps the current choice. Other ties go by hash, since going by position would favour the left.
    """
    if cost != best_cost:
        return cost < best_cost
    return best != current and (rank == current or mix(seed, rank) < mix(seed, best))


@inner_kernel
def _fetch_ahead(sweep_data: SweepData, tiles: Array, candidate: int) -> None:
    """Choice sets come in order of hash, so the tiles of each are cold unless they are asked for early."""
    first = sweep_data.block_offsets[min(candidate + _CANDIDATES_AHEAD, len(sweep_data.own_costs) - 1)]
    padded = sweep_data.padded_blocks[min(first, len(sweep_data.padded_blocks) - 1)]
    reach = len(sweep_data.weights) >> 1
    for line in range(_LINES_AHEAD):
        prefetch(tiles, padded.start - reach + 16 * line)


@inner_kernel
def _coverage_under(sweep_data: SweepData, tiles: Array, candidate: int) -> int:
    total = 0
    for i in range(sweep_data.block_offsets[candidate], sweep_data.block_offsets[candidate + 1]):
        padded = sweep_data.padded_blocks[i]
        covered = tiles[padded.start : padded.start + padded.length]
        for j in range(len(covered)):
            total += covered[j]
    return total


@kernel
def sweep_choice_sets(sweep_data: SweepData, tiles: Array, choices: Array, levelling: Array) -> int:
    """Move each read to its cheapest candidate, and return how many moved.

    `levelling` has each candidate's weight of the squared coverage; for the plain variance it is empty.
    """
    moves = 0
    for choice_set in range(len(choices)):
        first = sweep_data.candidate_offsets[choice_set]
        current = choices[choice_set]
        weight = sweep_data.read_weights[choice_set]
        add_coverage(sweep_data, tiles, first + current, -weight)
        best = current
        best_cost = np.inf
        for rank in range(sweep_data.candidate_offsets[choice_set + 1] - first):
            if len(sweep_data.padded_blocks):
                _fetch_ahead(sweep_data, tiles, first + rank)
            cost = added_variance(sweep_data, tiles, first + rank)
            if len(levelling):
                cost += 2 * levelling[first + rank] * _coverage_under(sweep_data, tiles, first + rank)
            if is_better(cost, best_cost, rank, best, current, sweep_data.seeds[choice_set]):
                best = rank
                best_cost = cost
        add_coverage(sweep_data, tiles, first + best, weight)
        choices[choice_set] = best
        moves += best != current
    return moves
