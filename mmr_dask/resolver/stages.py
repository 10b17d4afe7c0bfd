"""The order of the stages that lead from an input's records to a patch for each record of a multimapper."""

import dataclasses
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mmr_dask.alignments.counts import ReadCounts
from mmr_dask.alignments.fragment_lengths import FragmentLengths
from mmr_dask.alignments.fragments import PairLimits
from mmr_dask.candidates.finding import BY_PRIMARY
from mmr_dask.candidates.params import candidate_params
from mmr_dask.candidates.weights import check_total_weight
from mmr_dask.objectives.registry import objective_class
from mmr_dask.options import Resolving
from mmr_dask.reading.input_layout import InputLayout
from mmr_dask.reading.sources import RecordSource, SimpleReadSet
from mmr_dask.resolver.changed_regions import ChangedRegions, changed_regions
from mmr_dask.resolver.find_candidates import CandidateShared, cover_simple_reads, find_all_candidates
from mmr_dask.resolver.find_duplicates import NO_COPIES, find_copies
from mmr_dask.resolver.follow_leaders import follow_leaders
from mmr_dask.resolver.halo_exchange import Iteration, exchange_halos
from mmr_dask.resolver.halo_tasks import HaloShared
from mmr_dask.resolver.make_patches import DecidedPartition, PartitionPatches, make_patches
from mmr_dask.resolver.partitioning import shard_cuts
from mmr_dask.resolver.sample import ScannedSample, StoredCoverage
from mmr_dask.resolver.sampled_reads import ReadSample
from mmr_dask.resolver.tallying import tally_partitions, tally_simple_reads
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.scratch import ArrayHandle
from mmr_dask.runtime.shuffle import ShuffleOutput, discard, divide_at
from mmr_dask.scanning.library_type import Strandedness, check_library_type
from mmr_dask.scanning.read_rows import read_rows, share_out
from mmr_dask.tallies.base import Tallied, Tally

if TYPE_CHECKING:
    from mmr_dask.features.fitting import Features


class Choices(NamedTuple):
    """The patches that put the choices into effect, and all that was learnt on the way."""

    layout: InputLayout
    patches: list[PartitionPatches]
    first_hit: int
    unique_posterior: float  # NaN if the objective gives no posteriors
    counts: ReadCounts
    candidate_counts: Counter[int]
    iterations: list[Iteration]  # the first is the state before any move
    regions: ChangedRegions | None
    has_strands: bool
    strandedness: Strandedness | None  # if a library type was given
    has_pairs: bool
    fragments: FragmentLengths | None
    limits: PairLimits
    learnt: dict[str, Any] | None  # as the objective describes it
    tallied: dict[str, Tallied]
    simple_reads: SimpleReadSet | None  # if they were asked for, and the source did not have them


def choose(
    context: Context,
    source: RecordSource[InputLayout],
    options: Resolving,
    features: "Features | None",
    bin_size: int,
    with_regions: bool,
    tallies: Sequence[Tally[Any]] = (),
    with_simple_reads: bool = False,
) -> Choices:
    """Choose a place for each multimapper of `source`, and finish the tallies.

    `with_regions` also finds the regions that changed most. `with_simple_reads` keeps those reads for a table.
    """
    header = source.header
    objective = objective_class(options).from_options(options, header)
    if features:
        objective = objective.with_features(features)
    rows = read_rows(context.for_input(source.size), source, options)
    context = context.for_input(source.size)  # that of a stream is known only now
    sample = ReadSample(context, rows)
    strandedness = check_library_type(context, source, rows, lambda: sample.stored, options, features)
    fragments = sample.fragments()
    params = candidate_params(options, fragments, header)
    if objective.starts_afresh and options.iterations > 0:  # what it learns must not depend on --init
        params = params._replace(first_choice=BY_PRIMARY)
    partitions = rows.partitions(context)
    shares = share_out(context, rows.set_aside)
    objective = objective.fitted_to(ScannedSample(context, partitions, shares, params, header.contig_starts, fragments))

    molecules = find_copies(context, rows, partitions, params) if options.umi_tag else NO_COPIES
    cuts = shard_cuts(context, rows, objective.cell_size)
    with_simple_reads &= source.stored_reads is None
    keeps_simple = bool(tallies) or with_simple_reads
    shared = CandidateShared(
        context.scratch, params, header.contig_starts, bin_size, objective, cuts, keeps_simple, source.label
    )
    found = find_all_candidates(context, source, shared, partitions, molecules.copies)
    covered = context.map("Finding candidates", cover_simple_reads, shared, shares)
    counts = sum((*(partition.counts for partition in found), *(counts for _, counts in covered)), rows.counts)
    check_total_weight(counts, source.label)
    for_home_bins = [partition.for_home_bins for partition in found]
    for_shards = [*(partition.for_shards for partition in found), *(output for output, _ in covered)]
    footprints = divide_at(for_shards, np.arange(len(cuts)))
    objective = objective.fitted_to_coverage(
        StoredCoverage(context, sample, header.contig_starts, footprints, molecules.copies)
    )
    simple_reads = None
    if with_simple_reads:
        aligned = [*rows.set_aside, *(partition.simple_reads for partition in found if partition.simple_reads)]
        simple_reads = SimpleReadSet(aligned, counts.simple_unmapped, sample.stored, rows.facts)
    if not with_regions:
        discard(rows.outputs)

    halo_shared = HaloShared(context.scratch, objective, cuts)
    iterations, choices = exchange_halos(context, halo_shared, for_home_bins, for_shards, options.iterations)

    complex_reads = [partition.complex_reads for partition in found]
    decided = _decided(complex_reads, choices)
    if molecules.links:
        choices = [*choices, *follow_leaders(context, decided, molecules.links, objective.gives_posteriors)]
        decided = _decided(complex_reads, choices)
        discard(molecules.outputs)
    patches = make_patches(context, header, options, params.limits, objective.gives_posteriors, decided)
    regions = None
    if with_regions:
        all_rows = [*(output.handle for output in rows.outputs), *rows.set_aside]
        regions = changed_regions(context, header, all_rows, decided, features)
        discard(rows.outputs)
    parts = []
    if tallies:
        inputs = list(zip(found, decided))
        parts = tally_partitions(context, tallies, header.contig_starts, objective.gives_posteriors, inputs)
        parts += [own for _, own in tally_simple_reads(context, tallies, header.contig_starts, shares)]
    discard([*choices, *complex_reads])

    counts = sum((partition.counts for partition in patches), counts)
    if not rows.facts.has_seq:  # as with optical maps: no promoted record misses its bases
        counts = dataclasses.replace(counts, without_bases=0)
    return Choices(
        layout=rows.layout,
        patches=patches,
        first_hit=rows.facts.first_hit,
        unique_posterior=1.0 if objective.gives_posteriors else np.nan,
        counts=counts,
        candidate_counts=sum((partition.candidate_counts for partition in found), Counter()),
        iterations=iterations,
        regions=regions,
        has_strands=rows.facts.has_strands,
        strandedness=strandedness,
        has_pairs=rows.facts.has_pairs,
        fragments=fragments,
        limits=params.limits,
        learnt=objective.describe(),
        tallied={tally.name: tally.finish(context, own, counts) for tally, own in zip(tallies, zip(*parts))},
        simple_reads=simple_reads,
    )


def _decided(complex_reads: Sequence[ArrayHandle], choices: Sequence[ShuffleOutput]) -> list[DecidedPartition]:
    return list(map(DecidedPartition, complex_reads, divide_at(choices, np.arange(len(complex_reads) + 1))))
