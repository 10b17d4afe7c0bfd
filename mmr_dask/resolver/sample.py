"""The input as an objective sees it before any read moves."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array, concatenate, expand_ranges, offsets_of, take_slices
from mmr_dask.alignments.blocks import BLOCK, blocks_of
from mmr_dask.alignments.fragment_lengths import FragmentLengths
from mmr_dask.alignments.multimappers import UniqueReads
from mmr_dask.alignments.simple_reads import SimpleReads, StoredReads
from mmr_dask.candidates.finding import CandidateParams
from mmr_dask.coverage_kernels.intervals import Intervals, merge_intervals
from mmr_dask.coverage_kernels.steps import spans_within, steps_of_spans
from mmr_dask.objectives.base import Finding, SampleBlocks
from mmr_dask.resolver.find_candidates import sort_out
from mmr_dask.resolver.sampled_reads import ReadSample
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.shuffle import ShuffleInput


class ScannedSample(NamedTuple):
    """An objectives.base.Sample over the rows in the scratch store."""

    context: Context
    partitions: list[ShuffleInput]
    held_back: list[Sequence[StoredReads]]
    params: CandidateParams
    contig_starts: Array
    fragments: FragmentLengths | None

    def survey(self, label: str, look: Callable[[SampleBlocks], Finding]) -> list[Finding]:
        """Call `look` on the blocks of each partition, and return its findings."""
        findings = self.context.map(label, _survey_partition, (look, self.params, self.contig_starts), self.partitions)
        return findings + self.context.map(label, _survey_simple_reads, (look, self.contig_starts), self.held_back)


class StoredCoverage(NamedTuple):
    """An objectives.base.FirstCoverage over the rows and footprints in the scratch store."""

    context: Context
    sample: ReadSample
    contig_starts: Array
    footprints: list[ShuffleInput]  # by shard
    duplicates: Sequence[ShuffleInput] = ()  # by partition

    def unique_reads(self) -> UniqueReads:
        """Return a sample of the unique reads, which is the same for any order of the input."""
        return self.sample.unique_reads(self.contig_starts, self.duplicates)

    def tiles(self, requests: Sequence[Intervals]) -> list[Array]:
        """Return for each request the tiles of its intervals, laid end to end."""
        intervals = Intervals(*map(np.concatenate, zip(*requests)))
        merged, firsts = merge_intervals(intervals.starts, intervals.starts + intervals.lengths)
        tiles = np.zeros(int(merged.lengths.sum()), np.int64)
        for indices, values in self.context.map("Learning", _covered_tiles, merged, self.footprints):
            tiles[indices] = values
        ends = np.cumsum([request.lengths.sum() for request in requests])
        return np.split(take_slices(tiles, firsts, intervals.lengths), ends[:-1])


def _survey_partition(
    shared: tuple[Callable[[SampleBlocks], Finding], CandidateParams, Array], received: ShuffleInput
) -> Finding:
    look, params, contig_starts = shared
    partition = sort_out(received, params, contig_starts)
    alignments, found = partition.complex_reads
    candidate_blocks, _ = blocks_of(alignments, found.pairs, contig_starts)
    return look(SampleBlocks(concatenate(partition.fixed_blocks, BLOCK), candidate_blocks))


def _survey_simple_reads(
    shared: tuple[Callable[[SampleBlocks], Finding], Array], stored: Sequence[StoredReads]
) -> Finding:
    look, contig_starts = shared
    blocks, _ = blocks_of(*SimpleReads.load(stored), contig_starts)
    return look(SampleBlocks(blocks, np.empty(0, BLOCK)))


def _covered_tiles(intervals: Intervals, footprints: ShuffleInput) -> tuple[Array, Array]:
    """Return the indices and values of the tiles that a shard's footprints cover."""
    spans, offsets = spans_within(intervals, steps_of_spans(footprints.read("spans")))
    firsts = spans["start"] + np.repeat(offsets_of(intervals.lengths)[:-1] - intervals.starts, np.diff(offsets))
    lengths = spans["length"].astype(np.int64)
    return expand_ranges(firsts, lengths), np.repeat(spans["weight"], lengths)
