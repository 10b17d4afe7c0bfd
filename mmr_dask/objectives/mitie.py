"""The MiTie objective: how far each segment's coverage lies from what a transcript model predicts."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mmr_conversion import storage
from mmr_conversion.bam.header import Header
from mmr_conversion.compiled.arrays import Array, concatenate, last_at_most, offsets_of
from mmr_conversion.compiled.jit import inner_kernel, kernel
from mmr_dask.alignments.blocks import BLOCK
from mmr_dask.coverage_kernels.intervals import IN_LAYER, LAYER_SHIFT, SPAN, Intervals, make_spans, merge_intervals
from mmr_dask.coverage_kernels.steps import Steps
from mmr_dask.formats.mitie import Segments, read_loss, read_segments
from mmr_dask.objectives import variance
from mmr_dask.objectives.base import Arrays, Multimappers, Objective, Sample, SampleBlocks
from mmr_dask.objectives.segments import by_start, covered_by, find_overlaps, join_segments, merged, unpredicted
from mmr_dask.objectives.variance import Variance, add_coverage, added_variance, is_better
from mmr_dask.options import Resolving
from mmr_dask.options.resolving import MitieFit

if TYPE_CHECKING:
    from mmr_dask.features.fitting import Features

MAX_OBSERVED = 30_000
_SEGMENT_LAYER = 3  # above the three strands of coverage


class Loss(NamedTuple):
    """The terms of the loss, by the observed count."""

    counts: Array
    # Line i serves an observed count from counts[i] on: quadratic and linear terms on the left, then on the right.
    terms: Array


def default_loss() -> Array:
    """Return the rows for d^2 / (observed + 1). A count's variance is about the count, so deep segments may stray."""
    counts = np.arange(MAX_OBSERVED + 1.0)
    quadratic = 1 / (counts + 1)
    linear = np.zeros_like(counts)
    return np.stack([counts, quadratic, linear, quadratic, linear], axis=1)


class Contributions(NamedTuple):
    """What each candidate adds to each segment that it touches."""

    contribution_starts: Array
    segment_tiles: Array
    amounts: Array  # for all the reads that it stands for
    predictions: Array
    divisors: Array  # a tile over its divisor is the observed count
    handicaps: Array  # of each candidate, for its unaligned bases


class _Given(NamedTuple):
    segments: Segments
    loss: Array
    options: MitieFit


class Mitie(Objective):
    """A tile is a segment's summed coverage, or the number of reads spliced over an intron.

    With -M, there are tiles of coverage too, for the reads that touch no segment.
    """

    dtype = np.dtype(np.int64)
    weighs_reads = True

    def __init__(self, segments: Segments, loss: Array, variance: Variance, options: MitieFit) -> None:
        self.segments = by_start(segments)
        self.variance = variance
        self.use_variance = bool(options.mitie_variance)
        self._given = _Given(segments, loss, options)
        self.overlap = variance.overlap
        is_intron = self.segments.is_intron
        numbers = np.arange(len(segments.starts))
        # A key near the segment's start, so that it lies with the shard of that range, but its own.
        self.keys = (_SEGMENT_LAYER << LAYER_SHIFT) + np.maximum.accumulate(self.segments.starts - numbers) + numbers
        self.divisors = np.where(is_intron, 1.0, options.read_len)
        lengths = np.where(is_intron, 1, self.segments.ends - self.segments.starts)
        self.predictions = self.segments.expectations * lengths / self.divisors
        padded = np.concatenate([loss[:1], loss, loss[-1:]])[:, 1:]
        self.loss = Loss(np.append(-np.inf, loss[:, 0]), np.ascontiguousarray((padded[:-1] + padded[1:]) / 2))

    @classmethod
    def from_options(cls, options: Resolving, header: Header) -> "Mitie":
        """Return the objective with the segments of -s and the loss of -l."""
        assert options.segment_file is not None
        segments = read_segments(storage.locate(options.segment_file), header)
        loss = default_loss() if options.loss_file is None else read_loss(storage.locate(options.loss_file))
        return cls(segments, loss, Variance.from_options(options, header), options)

    def with_features(self, features: "Features") -> "Mitie":
        """Return the objective whose variance heeds the genes' exons."""
        segments, loss, options = self._given
        return Mitie(segments, loss, self.variance.with_features(features), options)

    def fitted_to(self, sample: Sample) -> "Mitie":
        """With -z, return the objective with further segments that expect nothing, wherever the sample has reads."""
        predicted, loss, options = self._given
        if not options.zero_expect_unpred:
            return self
        covered = merged(join_segments(sample.survey("Finding covered runs", _covered)))
        segments = join_segments([predicted, unpredicted(covered, predicted, sample.contig_starts)])
        return Mitie(segments, loss, self.variance, options)

    def footprint(self, blocks: Array) -> Array:
        """Return what the blocks add to the segments that they touch, and with -M to the coverage."""
        overlaps = find_overlaps(self.segments, blocks)
        spans = make_spans(self.keys[overlaps.segments], 1, overlaps.amounts)
        return concatenate([spans, self.variance.footprint(blocks)], SPAN) if self.use_variance else spans

    def prepare(self, multimappers: Multimappers) -> tuple[Arrays, Intervals]:
        """Return what each candidate adds to each segment, and the tiles of those segments."""
        overlaps = find_overlaps(self.segments, multimappers.blocks)
        count = max(len(self.keys), 1)
        candidate_of_block = np.repeat(np.arange(len(multimappers.candidates)), multimappers.candidates["blocks"])
        # The loss is not linear, so all that a candidate's blocks add to one segment goes in at once.
        pairs, ranks = np.unique(candidate_of_block[overlaps.blocks] * count + overlaps.segments, return_inverse=True)
        candidates, segments = np.divmod(pairs, count)
        home_bins = np.repeat(multimappers.choice_sets["home_bin"], multimappers.choice_sets["count"])[candidates]
        keys = self.keys[segments]

        # An unaligned base costs as much as one read where none is predicted.
        handicaps = multimappers.candidates["unaligned"] * _total_loss(self.loss, np.ones(1), np.zeros(1))
        weights = multimappers.candidate_weights
        if not self.use_variance:
            multimappers = multimappers._replace(
                candidates=np.zeros_like(multimappers.candidates), blocks=multimappers.blocks[:0]
            )
        padded_blocks, starts, ends = self.variance.reach(multimappers.blocks)
        intervals, tiles = merge_intervals(
            np.append(keys, starts), np.append(keys + 1, ends), np.append(home_bins, multimappers.block_home_bins)
        )
        contributions = Contributions(
            offsets_of(np.bincount(candidates, minlength=len(multimappers.candidates))),
            tiles[: len(keys)],
            np.bincount(ranks, overlaps.amounts, len(pairs)).astype(np.int64) * weights[candidates],
            self.predictions[segments],
            self.divisors[segments],
            handicaps * weights,
        )
        return contributions._asdict() | self.variance.sweep_data(
            multimappers, padded_blocks, tiles[len(keys) :]
        )._asdict(), intervals

    def sweep(self, sweep_data: Arrays, tiles: Array, state: Arrays, iteration: int) -> int:
        """Move each read to where it adds least to the loss, and return how many moved."""
        coverage = variance.SweepData(*(sweep_data[name] for name in variance.SweepData._fields))
        contributions = Contributions(*(sweep_data[name] for name in Contributions._fields))
        return _sweep(coverage, contributions, self.loss, tiles, state["choices"])

    def measure(self, steps: Steps, start: int, end: int) -> float:
        """Return the loss of the segments that start in this range."""
        own = slice(*np.searchsorted(self.keys & IN_LAYER, [start, end]))
        tiles = offsets_of(steps.rises)[np.searchsorted(steps.keys, self.keys[own], "right")]
        return _total_loss(self.loss, tiles / self.divisors[own], self.predictions[own])


def _covered(blocks: SampleBlocks) -> Segments:
    """Every candidate counts, not only first choices: an empty place would otherwise cost nothing."""
    return covered_by(concatenate([blocks.fixed, blocks.candidates], BLOCK))


@inner_kernel
def _loss(loss: Loss, observed: float, predicted: float) -> float:
    observed = min(observed, MAX_OBSERVED)
    line = last_at_most(loss.counts, observed)  # type: ignore[arg-type]
    side = 0 if predicted > observed else 2
    distance = abs(predicted - observed)
    return loss.terms[line, side] * distance * distance + loss.terms[line, side + 1] * distance


@kernel
def _total_loss(loss: Loss, observed: Array, predicted: Array) -> float:
    total = 0.0
    for i in range(len(observed)):
        total += _loss(loss, observed[i], predicted[i])
    return total


@inner_kernel
def _add(
    coverage: variance.SweepData, parts: Contributions, tiles: Array, candidate: int, sign: int, weight: int
) -> None:
    add_coverage(coverage, tiles, candidate, sign * weight)
    for i in range(parts.contribution_starts[candidate], parts.contribution_starts[candidate + 1]):
        tiles[parts.segment_tiles[i]] += sign * parts.amounts[i]


@inner_kernel
def _added_loss(parts: Contributions, loss: Loss, tiles: Array, candidate: int) -> float:
    cost = parts.handicaps[candidate]
    for i in range(parts.contribution_starts[candidate], parts.contribution_starts[candidate + 1]):
        tile = tiles[parts.segment_tiles[i]]
        divisor = parts.divisors[i]
        predicted = parts.predictions[i]
        cost += _loss(loss, (tile + parts.amounts[i]) / divisor, predicted) - _loss(loss, tile / divisor, predicted)
    return cost


@kernel
def _sweep(coverage: variance.SweepData, parts: Contributions, loss: Loss, tiles: Array, choices: Array) -> int:
    moves = 0
    for choice_set in range(len(choices)):
        first = coverage.candidate_offsets[choice_set]
        last = coverage.candidate_offsets[choice_set + 1]
        current = choices[choice_set]
        has_segments = parts.contribution_starts[last] > parts.contribution_starts[first]
        _add(coverage, parts, tiles, first + current, -1, coverage.read_weights[choice_set])
        best = current
        best_cost = np.inf
        for rank in range(last - first):
            candidate = first + rank
            cost = (
                _added_loss(parts, loss, tiles, candidate)
                if has_segments
                else added_variance(coverage, tiles, candidate)
            )
            if is_better(cost, best_cost, rank, best, current, coverage.seeds[choice_set]):
                best = rank
                best_cost = cost
        _add(coverage, parts, tiles, first + best, 1, coverage.read_weights[choice_set])
        choices[choice_set] = best
        moves += best != current
    return moves
