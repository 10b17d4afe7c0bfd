"""The stage that finds each read's candidates, and sends coverage to the shards and multimappers to home bins."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array, concatenate, expand_ranges, group_by, offsets_of, take
from mmr_dask.alignments.blocks import BLOCK, blocks_of
from mmr_dask.alignments.counts import ReadCounts
from mmr_dask.alignments.rows import CHUNK_SHIFT, alignments_of
from mmr_dask.alignments.simple_reads import SimpleReads, StoredReads
from mmr_dask.candidates import notes
from mmr_dask.candidates.counting import count_reads, count_simple_reads
from mmr_dask.candidates.finding import (
    CandidateParams,
    find_candidates,
    primaries_left_whole,
)
from mmr_dask.candidates.multimappers import multimappers_of, naming_vast_candidates, open_choice_sets
from mmr_dask.candidates.reads import sort_reads
from mmr_dask.candidates.weights import ComplexWeights, check_total_weight, weigh_reads
from mmr_dask.coverage_kernels.intervals import SPAN
from mmr_dask.coverage_kernels.routing import route
from mmr_dask.objectives.base import Objective
from mmr_dask.objectives.weighing import weighted_footprint
from mmr_dask.reading.sources import RecordSource
from mmr_dask.resolver.decided import ComplexReads, DecidedPartition
from mmr_dask.resolver.partitioning import home_bin_keys, memory_for_long_blocks
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.scratch import Scratch
from mmr_dask.runtime.shuffle import ShuffleInput, ShuffleOutput, send
from mmr_dask.scanning.read_rows import molecule_tags_in


class CandidateShared(NamedTuple):
    """What every task of this stage needs."""

    scratch: Scratch
    params: CandidateParams
    contig_starts: Array
    bin_size: int
    objective: Objective
    shard_cuts: Array
    label: str = ""  # the input's name in messages


class Partition(NamedTuple):
    """The reads of one range of name hashes, sorted out."""

    fixed_blocks: list[Array]  # of the reads that cannot move
    complex_reads: ComplexReads
    counts: ReadCounts
    candidate_counts: Counter[int]
    simple: SimpleReads
    # These three are None unless a tag of molecules was named.
    simple_weights: Array | None
    fixed_weights: Array | None  # one for each of the fixed blocks
    weights: ComplexWeights | None

    def store(self, scratch: Scratch) -> DecidedPartition:
        """Keep the reads in the scratch store, each at its first choice."""
        of_simple = {} if self.simple_weights is None else {"weights": self.simple_weights}
        weights = scratch.put(self.weights._asdict()) if self.weights else None
        return DecidedPartition(
            self.complex_reads.store(scratch), scratch.put(self.simple.shortened() | of_simple), weights
        )


class StoredPartition(NamedTuple):
    """What a partition leaves for the later stages."""

    reads: DecidedPartition
    for_home_bins: ShuffleOutput
    for_shards: ShuffleOutput
    counts: ReadCounts
    candidate_counts: Counter[int]


def find_all_candidates(
    context: Context,
    source: RecordSource[Any],
    shared: CandidateShared,
    partitions: Sequence[ShuffleInput],
    duplicates: Sequence[ShuffleInput] = (),
) -> list[StoredPartition]:
    """Run the stage on the partitions of `source`, and any duplicates in each, and return what each leaves."""
    items = [(number, rows, duplicates[number] if duplicates else None) for number, rows in enumerate(partitions)]
    with naming_vast_candidates(source.header, source.label):
        return context.map("Finding candidates", _find_in_partition, shared, items)


def sort_out(
    received: ShuffleInput,
    params: CandidateParams,
    contig_starts: Array,
    duplicates: ShuffleInput | None = None,
) -> Partition:
    """Take a partition's rows, and return the blocks of its simple reads and the candidates of its complex ones."""
    reads = sort_reads(alignments_of(received.read("rows"), received.read("cigars")))
    alignments = reads.complex_reads
    found = find_candidates(alignments, params)
    counts, candidate_counts = count_reads(reads, found)
    simple, simple_counts = blocks_of(reads.alignments, reads.simple, contig_starts)
    left_whole = primaries_left_whole(alignments, found, notes.LEFT_WHOLE)
    whole, whole_counts = blocks_of(alignments, left_whole, contig_starts)

    of_simple = None
    fixed_weights = None
    weights = None
    tags = molecule_tags_in(received)
    if tags is not None:
        further = np.empty(0, np.int64) if duplicates is None else duplicates.read("duplicates")["read"]
        of_simple, weights, weight_counts = weigh_reads(reads, found, tags, further)
        fixed_weights = np.repeat(np.append(of_simple, weights.of_left_whole), np.append(simple_counts, whole_counts))
        counts += weight_counts
    return Partition(
        fixed_blocks=[simple, whole],
        complex_reads=ComplexReads(alignments, found),
        counts=counts,
        candidate_counts=candidate_counts,
        simple=SimpleReads(reads.alignments, reads.simple),
        simple_weights=of_simple,
        fixed_weights=fixed_weights,
        weights=weights,
    )


def cover_simple_reads(shared: CandidateShared, stored: Sequence[StoredReads]) -> tuple[ShuffleOutput, ReadCounts]:
    """Send the footprints of simple reads that were held back to the shards, and return their counts."""
    alignments, lines = SimpleReads.load(stored)
    blocks, _ = blocks_of(alignments, lines, shared.contig_starts)
    spans = [shared.objective.footprint(blocks), shared.objective.unique_footprint(blocks)]
    for_shards = _send_to_shards(shared, concatenate([each for each in spans if len(each)], SPAN))
    return for_shards, count_simple_reads(alignments.rows, lines)


def _send_to_shards(shared: CandidateShared, spans: Array) -> ShuffleOutput:
    spans, offsets = route(spans, shared.shard_cuts, shared.objective.overlap)
    return send(shared.scratch, np.arange(len(offsets) - 1), spans=(spans, offsets))


def _footprints(shared: CandidateShared, partition: Partition) -> Array:
    """Return the spans of all of a partition's reads, with each multimapper at its first choice."""
    alignments, found = partition.complex_reads
    first_choices = found.choice_sets["first"] + found.choice_sets["choice"]
    placed, counts = blocks_of(alignments, np.take(found.pairs, first_choices, axis=0), shared.contig_starts)
    blocks = concatenate([*partition.fixed_blocks, placed], BLOCK)
    weights = None
    if partition.weights is not None and partition.fixed_weights is not None:
        weights = np.append(partition.fixed_weights, np.repeat(partition.weights.of_choice_sets, counts))
    spans = weighted_footprint(shared.objective.footprint, blocks, weights)
    fixed = blocks[: len(blocks) - len(placed)]
    of_unique_reads = weighted_footprint(shared.objective.unique_footprint, fixed, partition.fixed_weights)
    return concatenate([spans, of_unique_reads], SPAN) if len(of_unique_reads) else spans


def _find_in_partition(shared: CandidateShared, item: tuple[int, ShuffleInput, ShuffleInput | None]) -> StoredPartition:
    number, received, duplicates = item
    partition = sort_out(received, shared.params, shared.contig_starts, duplicates)
    check_total_weight(partition.counts, shared.label)  # before heavy footprints take all the memory
    return StoredPartition(
        reads=partition.store(shared.scratch),
        for_home_bins=_send_to_home_bins(shared, number, partition.complex_reads, partition.weights),
        for_shards=_send_to_shards(shared, _footprints(shared, partition)),
        counts=partition.counts,
        candidate_counts=partition.candidate_counts,
    )


def _home_bins(shared: CandidateShared, reads: ComplexReads, choice_sets: Array) -> Array:
    rows = reads.alignments.rows
    contigs = rows["contig"].astype(np.int64)
    positions = np.minimum(shared.contig_starts[contigs] + rows["position"], shared.contig_starts[contigs + 1])
    first, last = np.take(reads.found.pairs, expand_ranges(choice_sets["first"], choice_sets["count"]), axis=0).T
    starts = np.minimum(positions[first], positions[np.maximum(first, last)])
    leftmost = np.minimum.reduceat(starts, offsets_of(choice_sets["count"])[:-1])
    return home_bin_keys(leftmost // shared.bin_size)


def _send_to_home_bins(
    shared: CandidateShared, partition_number: int, reads: ComplexReads, weights: ComplexWeights | None
) -> ShuffleOutput:
    has_posteriors = shared.objective.gives_posteriors
    indices = open_choice_sets(reads.found, weights, has_posteriors)
    home_bins = _home_bins(shared, reads, take(reads.found.choice_sets, indices))
    order, keys, offsets = group_by(home_bins)
    sent = multimappers_of(*reads, weights, indices[order], shared.params, shared.contig_starts, has_posteriors)
    sent.choice_sets["origin"] += partition_number << CHUNK_SHIFT
    sent.choice_sets["home_bin"] = home_bins[order]
    candidate_offsets = sent.candidate_offsets[offsets]
    block_offsets = sent.block_offsets[candidate_offsets]
    output = send(
        shared.scratch,
        keys,
        choice_sets=(sent.choice_sets, offsets),
        candidates=(sent.candidates, candidate_offsets),
        blocks=(sent.blocks, block_offsets),
    )
    tiles = np.diff(offsets_of(sent.blocks["length"])[block_offsets]) // shared.objective.tile_size
    return output._replace(extra_bytes=memory_for_long_blocks(np.diff(block_offsets), tiles))
