"""The stage that turns the choices into patches, and sends each to the chunk that has its record."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mmr_conversion.bam.header import Header
from mmr_conversion.compiled.arrays import Array, expand_ranges, group_by, offsets_of, take
from mmr_dask.alignments.counts import ReadCounts
from mmr_dask.alignments.fragments import PairLimits
from mmr_dask.alignments.rows import CHUNK_SHIFT, IN_CHUNK
from mmr_dask.candidates.finding import Candidates
from mmr_dask.options import Resolving
from mmr_dask.records.outcomes import REPOSITIONED
from mmr_dask.resolver.find_candidates import ComplexReads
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
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.scratch import ArrayHandle, Scratch
from mmr_dask.runtime.shuffle import ShuffleInput, ShuffleOutput, send

_COPIES_OF_READS = 3


class DecidedPartition(NamedTuple):
    """A partition's stored ComplexReads, and what the sweep tasks chose for them."""

    complex_reads: ArrayHandle
    received: ShuffleInput

    @property
    def memory(self) -> int:
        """The bytes that a task needs to patch or tally them."""
        return _COPIES_OF_READS * self.complex_reads.size

    def choices(self, found: Candidates) -> Array:
        """Return the final choice of each choice set; one that was not left to the objective keeps its first."""
        choices = found.choice_sets["choice"].copy()
        choices[self.received.read("origins") & IN_CHUNK] = self.received.read("choices")
        return choices

    def posteriors(self, found: Candidates) -> Array:
        """Return the posterior of each candidate."""
        decided = take(found.choice_sets, self.received.read("origins") & IN_CHUNK)
        posteriors = np.zeros(len(found.pairs), np.float32)
        posteriors[found.choice_sets["first"] + found.choice_sets["choice"]] = 1
        posteriors[expand_ranges(decided["first"], decided["count"])] = self.received.read("posteriors")
        return posteriors


class PartitionPatches(NamedTuple):
    """A partition's patches by chunk, and the chunks that have more to do than to apply them."""

    for_chunks: ShuffleOutput
    donating_chunks: Array
    repositioning_chunks: Array
    counts: ReadCounts


class _PatchShared(NamedTuple):
    scratch: Scratch
    params: PatchParams
    has_posteriors: bool


def make_patches(
    context: Context,
    header: Header,
    options: Resolving,
    limits: PairLimits,
    has_posteriors: bool,
    partitions: Sequence[DecidedPartition],
) -> list[PartitionPatches]:
    """Run the stage on the decided partitions, and return the patches of each."""
    if options.mapq is None:
        mapq = KEEP_MAPQ
    elif options.mapq_from_posterior:
        mapq = MAPQ_FROM_POSTERIOR
    else:
        mapq = int(options.mapq)
    shared = _PatchShared(context.scratch, PatchParams(mapq, limits, contig_names(header)), has_posteriors)
    return context.map("Settling", _patch_partition, shared, partitions)


def _patch_partition(shared: _PatchShared, partition: DecidedPartition) -> PartitionPatches:
    alignments, found = ComplexReads.load(partition.complex_reads)
    if shared.has_posteriors:
        of_candidates = partition.posteriors(found)
        of_rows = row_posteriors(found, of_candidates, len(alignments.rows))
    else:
        of_candidates = np.empty(0, np.float32)
        of_rows = np.full(len(alignments.rows), np.nan, np.float32)
    built = build_patches(alignments, found, Decisions(partition.choices(found), of_rows, of_candidates), shared.params)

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
        for_chunks=send(shared.scratch, chunks, patches=(patches, offsets), cigars=(cigars, cigar_offsets)),
        donating_chunks=chunks_with("actions", DONATES),
        repositioning_chunks=chunks_with("state", REPOSITIONED),
        counts=ReadCounts(moved=built.moved, without_bases=built.without_bases, dropped_parts=built.dropped_parts),
    )
