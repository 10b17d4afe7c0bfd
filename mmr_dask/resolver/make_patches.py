"""The stage that turns the choices into patches, and sends each to the chunk that has its record."""

from typing import Any, NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array, expand_ranges, group_by, offsets_of, take
from mmr_dask.alignments.counts import ReadCounts
from mmr_dask.alignments.rows import CHUNK_SHIFT
from mmr_dask.options import Resolving
from mmr_dask.records.outcomes import REPOSITIONED
from mmr_dask.resolver.choosing import Choices
from mmr_dask.resolver.decided import ComplexReads, DecidedPartition
from mmr_dask.resolver.patches.build import (
    KEEP_MAPQ,
    MAPQ_FROM_POSTERIOR,
    Decisions,
    PatchParams,
    build_patches,
    row_posteriors,
)
from mmr_dask.resolver.patches.format import DONATES
from mmr_dask.resolver.patches.sa_tags import contig_names
from mmr_dask.resolver.survey import Survey
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.scratch import Scratch
from mmr_dask.runtime.shuffle import ShuffleOutput, send


class PartitionPatches(NamedTuple):
    """A partition's patches by chunk, and the chunks that have more to do than to apply them."""

    for_chunks: ShuffleOutput
    donating_chunks: Array
    repositioning_chunks: Array
    counts: ReadCounts


def make_patches(
    context: Context, surveyed: Survey[Any], choices: Choices, options: Resolving
) -> list[PartitionPatches]:
    """Run the stage on the decided partitions, and return the patches of each."""
    if options.mapq is None:
        mapq = KEEP_MAPQ
    elif options.mapq_from_posterior:
        mapq = MAPQ_FROM_POSTERIOR
    else:
        mapq = int(options.mapq)
    params = PatchParams(mapq, surveyed.params.limits, contig_names(surveyed.source.header))
    return context.map("Settling", _patch_partition, (context.scratch, params), choices.partitions)


def _patch_partition(shared: tuple[Scratch, PatchParams], partition: DecidedPartition) -> PartitionPatches:
    scratch, params = shared
    alignments, found = ComplexReads.load(partition.complex_reads)
    of_candidates = partition.posteriors(found)
    if of_candidates is None:
        of_candidates = np.empty(0, np.float32)
        of_rows = np.full(len(alignments.rows), np.nan, np.float32)
    else:
        of_rows = row_posteriors(found, of_candidates, len(alignments.rows))
    built = build_patches(alignments, found, Decisions(partition.choices(found), of_rows, of_candidates), params)

    # The patches of XA hits that lost go to chunk -1, which nobody reads.
    order, chunks, offsets = group_by(built.patches["record"] >> CHUNK_SHIFT)
    patches = take(built.patches, order)
    cigars = built.cigars
    cigar_offsets = np.zeros_like(offsets)
    if len(cigars):
        lengths = built.patches["operations"] + built.patches["extra_words"]
        cigars = cigars[expand_ranges(offsets_of(lengths)[order], lengths[order])]
        cigar_offsets = offsets_of(lengths[order])[offsets]

    def chunks_with(field: str, bit: int) -> Array:
        return np.unique(patches["record"][patches[field] & bit != 0] >> CHUNK_SHIFT)

    return PartitionPatches(
        for_chunks=send(scratch, chunks, patches=(patches, offsets), cigars=(cigars, cigar_offsets)),
        donating_chunks=chunks_with("actions", DONATES),
        repositioning_chunks=chunks_with("state", REPOSITIONED),
        counts=ReadCounts(moved=built.moved, without_bases=built.without_bases, dropped_parts=built.dropped_parts),
    )
