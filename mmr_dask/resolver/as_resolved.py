"""Tallying an input that is resolved already: each read counts where its primary lies."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from mmr_conversion.compiled.arrays import Array
from mmr_dask.alignments.counts import ReadCounts
from mmr_dask.alignments.placements import Placements, fixed_placements
from mmr_dask.candidates.filtering import NO_FILTER
from mmr_dask.candidates.finding import BY_PRIMARY, CandidateParams
from mmr_dask.candidates.params import candidate_params
from mmr_dask.candidates.placing import complex_placements
from mmr_dask.candidates.weights import check_total_weight
from mmr_dask.options import Resolving
from mmr_dask.reading.sources import RecordSource
from mmr_dask.resolver.find_candidates import sort_out
from mmr_dask.resolver.find_duplicates import NO_COPIES, find_copies
from mmr_dask.resolver.sampled_reads import ReadSample
from mmr_dask.resolver.tallying import TallyTask, tally_simple_reads
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.scratch import Scratch
from mmr_dask.runtime.shuffle import ShuffleInput, discard
from mmr_dask.scanning.library_type import check_library_type
from mmr_dask.scanning.read_rows import read_rows, share_out
from mmr_dask.tallies.base import Tallied, Tally

if TYPE_CHECKING:
    from mmr_dask.features.fitting import Features


class _ResolvedShared(NamedTuple):
    scratch: Scratch
    tasks: list[TallyTask]
    params: CandidateParams
    contig_starts: Array


def tally_as_resolved(
    context: Context,
    source: RecordSource[Any],
    options: Resolving,
    features: "Features | None",
    tallies: Sequence[Tally[Any]],
) -> tuple[list[Tallied], ReadCounts]:
    """Return the finished tallies of an input whose primaries are the choices, and its counts."""
    rows = read_rows(context.for_input(source.size), source, options)
    context = context.for_input(source.size)
    sample = ReadSample(context, rows)
    check_library_type(context, source, rows, lambda: sample.stored, options, features)
    params = candidate_params(options, sample.fragments(), source.header)
    params = params._replace(first_choice=BY_PRIMARY, filter=params.filter._replace(edits=NO_FILTER))
    tasks = [tally.task() for tally in tallies]
    shared = _ResolvedShared(context.scratch, tasks, params, source.header.contig_starts)
    partitions = rows.partitions(context)
    molecules = find_copies(context, rows, partitions, params, only_choices=True) if options.umi_tag else NO_COPIES
    items = list(itertools.zip_longest(partitions, molecules.copies))
    tallied = context.map("Tallying", _tally_partition, shared, items)
    tallied += tally_simple_reads(context, tallies, shared.contig_starts, share_out(context, rows.set_aside))
    counts, parts = zip(*tallied)
    discard([*rows.outputs, *molecules.outputs])
    total = sum(counts, rows.counts)
    check_total_weight(total, source.label)
    return [tally.finish(context, own, total) for tally, own in zip(tallies, zip(*parts))], total


def _tally_partition(
    shared: _ResolvedShared, item: tuple[ShuffleInput, ShuffleInput | None]
) -> tuple[ReadCounts, list[Any]]:
    received, copies = item
    partition = sort_out(received, shared.params, shared.contig_starts, copies)
    alignments, found = partition.complex_reads
    others = complex_placements(
        alignments, found, found.choice_sets["choice"], None, shared.contig_starts, partition.weights
    )
    weights = 1 if partition.simple_weights is None else partition.simple_weights
    placements = Placements.join([fixed_placements(*partition.simple, shared.contig_starts, weights), others])
    return partition.counts, [task(shared.scratch, placements) for task in shared.tasks]
