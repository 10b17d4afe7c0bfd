"""The choices of an input that is resolved already: each read stays where its primary lies."""

import itertools
from collections import Counter
from typing import Any

from mmr_conversion.compiled.arrays import Array
from mmr_dask.alignments.counts import ReadCounts
from mmr_dask.candidates.filtering import NO_FILTER
from mmr_dask.candidates.finding import BY_PRIMARY, CandidateParams
from mmr_dask.candidates.weights import check_total_weight
from mmr_dask.options import Resolving
from mmr_dask.resolver.choosing import Choices
from mmr_dask.resolver.decided import DecidedPartition
from mmr_dask.resolver.find_candidates import sort_out
from mmr_dask.resolver.find_duplicates import NO_DUPLICATES, find_duplicates
from mmr_dask.resolver.survey import Survey
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.scratch import Scratch
from mmr_dask.runtime.shuffle import ShuffleInput, discard


def keep_choices(context: Context, surveyed: Survey[Any], options: Resolving) -> Choices:
    """Return the input's primaries as the choices."""
    rows = surveyed.rows
    params = surveyed.params._replace(first_choice=BY_PRIMARY, filter=surveyed.params.filter._replace(edits=NO_FILTER))
    partitions = rows.partitions(context)
    molecules = (
        find_duplicates(context, surveyed, partitions, params, only_choices=True) if options.umi_tag else NO_DUPLICATES
    )
    shared = (context.scratch, params, surveyed.source.header.contig_starts)
    items = list(itertools.zip_longest(partitions, molecules.duplicates))
    decided, counts = zip(*context.map("Finding candidates", _keep, shared, items))
    discard([*rows.outputs, *molecules.outputs])
    total = sum(counts, rows.counts)
    check_total_weight(total, surveyed.source.label)
    return Choices(list(decided), rows.held_back, None, False, [], total, Counter(), [])


def _keep(
    shared: tuple[Scratch, CandidateParams, Array], item: tuple[ShuffleInput, ShuffleInput | None]
) -> tuple[DecidedPartition, ReadCounts]:
    scratch, params, contig_starts = shared
    partition = sort_out(item[0], params, contig_starts, item[1])
    return partition.store(scratch), partition.counts
