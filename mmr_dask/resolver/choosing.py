"""The order of the stages that lead from an input's rows to a choice for each multimapper."""

from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mmr_dask.alignments.counts import ReadCounts
from mmr_dask.alignments.simple_reads import StoredReads
from mmr_dask.candidates.finding import BY_PRIMARY
from mmr_dask.candidates.weights import check_total_weight
from mmr_dask.objectives.base import Objective
from mmr_dask.options import Resolving
from mmr_dask.resolver.decided import DecidedPartition, Iteration
from mmr_dask.resolver.find_candidates import CandidateShared, cover_simple_reads, find_all_candidates
from mmr_dask.resolver.find_duplicates import NO_DUPLICATES, Duplicates, find_duplicates
from mmr_dask.resolver.follow_leaders import follow_leaders
from mmr_dask.resolver.halo_exchange import exchange_halos
from mmr_dask.resolver.halo_tasks import HaloShared
from mmr_dask.resolver.partitioning import shard_cuts
from mmr_dask.resolver.sample import ScannedSample, StoredCoverage
from mmr_dask.resolver.survey import Survey
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.shuffle import ShuffleOutput, discard, divide_at
from mmr_dask.scanning.read_rows import share_out

if TYPE_CHECKING:
    from mmr_dask.abundance.abundances import Abundances


class Choices(NamedTuple):
    """Where every read lies. What is stored stays until `discard`."""

    partitions: list[DecidedPartition]
    held_back: list[StoredReads]  # the simple reads that are in no partition
    learnt: dict[str, Any] | None  # as the objective describes it
    has_posteriors: bool
    iterations: list[Iteration]  # the first is the state before any move
    counts: ReadCounts
    candidate_counts: Counter[int]
    outputs: list[ShuffleOutput]  # which hold the partitions' choices
    abundances: "Abundances | None" = None  # if the choices came from the rates of the features

    @property
    def simple_reads(self) -> list[StoredReads]:
        """All the aligned simple reads."""
        return [*self.held_back, *(partition.simple_reads for partition in self.partitions)]

    def discard(self) -> None:
        """Free the complex reads and their choices."""
        discard([*self.outputs, *(partition.complex_reads for partition in self.partitions)])


def choose(context: Context, surveyed: Survey[Any], objective: Objective, options: Resolving, bin_size: int) -> Choices:
    """Choose a place for each multimapper."""
    source, rows, sample, _, fragments, params = surveyed
    contig_starts = source.header.contig_starts
    if objective.starts_afresh and options.iterations > 0:  # what it learns must not depend on --init
        params = params._replace(first_choice=BY_PRIMARY)
    partitions = rows.partitions(context)
    shares = share_out(context, rows.held_back)
    objective = objective.fitted_to(ScannedSample(context, partitions, shares, params, contig_starts, fragments))

    molecules = find_duplicates(context, surveyed, partitions, params) if options.umi_tag else NO_DUPLICATES
    cuts = shard_cuts(context, rows, objective.tile_size)
    shared = CandidateShared(context.scratch, params, contig_starts, bin_size, objective, cuts, source.label)
    found = find_all_candidates(context, source, shared, partitions, molecules.duplicates)
    covered = context.map("Finding candidates", cover_simple_reads, shared, shares)
    counts = sum((*(partition.counts for partition in found), *(counts for _, counts in covered)), rows.counts)
    check_total_weight(counts, source.label)
    for_shards = [*(partition.for_shards for partition in found), *(output for output, _ in covered)]
    footprints = divide_at(for_shards, np.arange(len(cuts)))
    coverage = StoredCoverage(context, sample, contig_starts, footprints, molecules.duplicates)
    objective = objective.fitted_to_coverage(coverage)
    discard(rows.outputs)

    for_home_bins = [partition.for_home_bins for partition in found]
    halo_shared = HaloShared(context.scratch, objective, cuts)
    iterations, outputs = exchange_halos(context, halo_shared, for_home_bins, for_shards, options.iterations)
    decided, outputs = with_choices(
        context, [each.reads for each in found], outputs, molecules, objective.gives_posteriors
    )
    candidate_counts = sum((partition.candidate_counts for partition in found), Counter[int]())
    return Choices(
        decided,
        rows.held_back,
        objective.describe(),
        objective.gives_posteriors,
        iterations,
        counts,
        candidate_counts,
        outputs,
    )


def with_choices(
    context: Context,
    partitions: Sequence[DecidedPartition],
    outputs: list[ShuffleOutput],
    molecules: Duplicates,
    has_posteriors: bool,
) -> tuple[list[DecidedPartition], list[ShuffleOutput]]:
    """Hand the partitions their choices, which any duplicates follow. Also return all that holds those."""

    def decided() -> list[DecidedPartition]:
        received = divide_at(outputs, np.arange(len(partitions) + 1))
        return [partition._replace(received=own) for partition, own in zip(partitions, received)]

    if molecules.links:
        outputs = outputs + follow_leaders(context, decided(), molecules.links, has_posteriors)
        discard(molecules.outputs)
    return decided(), outputs
