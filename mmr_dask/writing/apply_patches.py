"""The second pass over the input: its records are patched, and handed to the sinks."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mmr_conversion.bam.layout import Records
from mmr_conversion.bam.reader import Chunk
from mmr_conversion.bam.sort_order import sort_keys
from mmr_conversion.compiled.arrays import Array, take
from mmr_conversion.errors import DataError
from mmr_conversion.table.manifest import SplitPoint
from mmr_dask.alignments.rows import CHUNK_SHIFT, IN_CHUNK
from mmr_dask.reading.chunks import batches_of
from mmr_dask.reading.input_layout import InputLayout, split_points_before
from mmr_dask.reading.sources import Batches
from mmr_dask.reading.stored_chunks import StoredChunk
from mmr_dask.records.batches import (
    BatchSender,
    Collector,
    RecordBatch,
    batch_of,
    blank_outcomes,
    join_batches,
    receive_batch,
)
from mmr_dask.records.outcomes import REPOSITIONED
from mmr_dask.records.relay import Relay
from mmr_dask.records.tag_kinds import kinds_of_tags
from mmr_dask.records.undo import undo_bytes
from mmr_dask.resolver.make_patches import PartitionPatches
from mmr_dask.resolver.patches.apply import apply_patches, index_patches
from mmr_dask.resolver.patches.format import DONATES
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.scratch import Scratch
from mmr_dask.runtime.shuffle import ShuffleInput, ShuffleOutput, discard, divide_at
from mmr_dask.writing.sinks import Finished, Sink

_FETCHING = "Fetching bases and tags"
_ORDERING = "Keeping the order"


class _WriteShared(NamedTuple):
    scratch: Scratch
    unique_posterior: float
    place_tags: list[str]
    needs_losers: bool
    needs_undo: bool
    collectors: list[tuple[Callable[[], Collector[Any]], bool]]  # each factory, and whether its sink needs sorting
    record_starts: Array
    label: str


class _ChunkWork(NamedTuple):
    chunk: Chunk | StoredChunk
    records: int
    patches: ShuffleInput
    donors: ShuffleInput | None = None  # records whose SEQ or tags this chunk's records need
    incoming: ShuffleInput | None = None  # repositioned records that now belong in this chunk


class _PatchedBatch(NamedTuple):
    last_id: int
    before: Records
    after: RecordBatch  # its ids count from the input's first record


def write_to_sinks(
    context: Context,
    layout: InputLayout,
    patches: Sequence[PartitionPatches],
    sinks: Sequence[Sink[Any]],
    has_posteriors: bool,
    place_tags: list[str],
) -> list[Finished]:
    """Give every sink the input's records with the patches applied, and return the finished outputs."""
    if not sinks:
        return []
    shared = _WriteShared(
        scratch=context.scratch,
        unique_posterior=1.0 if has_posteriors else np.nan,
        place_tags=place_tags,
        needs_losers=any(sink.needs_losers for sink in sinks),
        needs_undo=any(sink.needs_undo for sink in sinks),
        collectors=[(sink.collector_factory(), sink.needs_sorting) for sink in sinks],
        record_starts=layout.record_starts,
        label=layout.label,
    )
    each_chunk = np.arange(len(layout.chunks) + 1)
    outputs = [partition.for_chunks for partition in patches]
    work = list(map(_ChunkWork, layout.chunks, np.diff(layout.record_starts).tolist(), divide_at(outputs, each_chunk)))

    donating = np.unique(np.concatenate([partition.donating_chunks for partition in patches]))
    if len(donating):
        relay = Relay(len(work), _recipients)
        donors = context.map(_FETCHING, _send_donors, (shared, relay), [work[i] for i in donating])
        donors = relay.by_chunk(context, _FETCHING, donors)
        work = [own._replace(donors=received) for own, received in zip(work, divide_at(donors, each_chunk))]
        outputs += donors
    repositioning = np.unique(np.concatenate([partition.repositioning_chunks for partition in patches]))
    if len(repositioning) and any(sink.needs_sorting for sink in sinks):
        relay = Relay(len(work), functools.partial(_new_chunks, layout.order.split_points, layout.record_starts))
        moving = context.map(_ORDERING, _send_repositioned, (shared, relay), [work[i] for i in repositioning])
        moving = relay.by_chunk(context, _ORDERING, moving)
        work = [own._replace(incoming=received) for own, received in zip(work, divide_at(moving, each_chunk))]
        outputs += moving

    parts_by_chunk = context.map("Writing", _write_chunk, shared, work)
    discard(outputs)
    return [sink.finish(context, parts) for sink, parts in zip(sinks, zip(*parts_by_chunk))]


def _read_again(shared: _WriteShared, work: _ChunkWork) -> Batches:
    seen = 0
    for first_id, records in batches_of(work.chunk):
        seen += records.total
        if seen > work.records:
            break
        yield first_id, records
    if seen != work.records:
        raise DataError(f"{shared.label}: the file changed while it was being read")


def _recipients(donors: RecordBatch) -> Array:
    return donors.outcomes["record_id"] >> CHUNK_SHIFT


def _new_chunks(split_points: list[SplitPoint], record_starts: Array, moving: RecordBatch) -> Array:
    chunks = np.searchsorted(record_starts, [point.record_id for point in split_points], "right") - 1
    return chunks[split_points_before(split_points, moving.outcomes["record_id"], sort_keys(moving.records))]


def _send_donors(both: tuple[_WriteShared, Relay], work: _ChunkWork) -> ShuffleOutput:
    """Send each record whose SEQ or tags another needs to the recipient's chunk, under the recipient's id."""
    shared, relay = both
    patches = work.patches.read("patches")
    donates = patches["actions"] & DONATES != 0
    donor_ids = patches["record"][donates]
    terms = blank_outcomes(patches["recipient"][donates])
    terms["state"] = patches["actions"][donates]
    sender = BatchSender()
    for first_id, records in _read_again(shared, work):
        here = np.flatnonzero((donor_ids >= first_id) & (donor_ids < first_id + records.total))
        relay.add(sender, batch_of(records.take(donor_ids[here] - first_id), take(terms, here)))
    return sender.send(shared.scratch)


def _patched_batches(shared: _WriteShared, work: _ChunkWork, with_undo: bool) -> Iterator[_PatchedBatch]:
    donors = receive_batch(work.donors)
    table = work.patches.read("patches")
    cigars = work.patches.read("cigars")
    tag_kinds = kinds_of_tags(shared.place_tags)
    patches = index_patches(work.records, table, cigars, donors.records, donors.outcomes, tag_kinds)
    ids = work.chunk.ids() if isinstance(work.chunk, StoredChunk) else None
    if ids is None:
        ids = shared.record_starts[work.chunk.number] + np.arange(work.records)
    for first_id, before in _read_again(shared, work):
        records, outcomes = apply_patches(
            before, first_id & IN_CHUNK, first_id, patches, shared.unique_posterior, shared.needs_losers
        )
        undo = undo_bytes(before, records, outcomes, first_id) if with_undo else None
        outcomes["record_id"] = ids[outcomes["record_id"] & IN_CHUNK]
        yield _PatchedBatch(ids[(first_id & IN_CHUNK) + before.total - 1], before, batch_of(records, outcomes, undo))


def _send_repositioned(both: tuple[_WriteShared, Relay], work: _ChunkWork) -> ShuffleOutput:
    shared, relay = both
    sender = BatchSender()
    for _, _, after in _patched_batches(shared, work, with_undo=False):
        relay.add(sender, after.where(after.outcomes["state"] & REPOSITIONED))
    return sender.send(shared.scratch)


def _merge_incoming(patched: _PatchedBatch, incoming: RecordBatch) -> tuple[RecordBatch, RecordBatch]:
    """Return the batch in sorted order with the incoming records that belong in it, and those that come later."""
    last_id, before, after = patched
    last_key = sort_keys(before.part(before.total - 1, before.total))[0]
    keys = sort_keys(incoming.records)
    is_earlier = incoming.outcomes["record_id"] <= last_id
    is_due = (keys < last_key) | ((keys == last_key) & is_earlier)
    staying = after.where(after.outcomes["state"] & REPOSITIONED == 0)
    return join_batches([staying, incoming.where(is_due)]).by_position(), incoming.where(~is_due)


def _write_chunk(shared: _WriteShared, work: _ChunkWork) -> list[Any]:
    collectors = [(make(), needs_sorting) for make, needs_sorting in shared.collectors]
    incoming = None
    if work.incoming is not None:
        incoming = receive_batch(work.incoming).by_position()
    for patched in _patched_batches(shared, work, shared.needs_undo):
        as_read = patched.after
        as_sorted = as_read
        if incoming is not None:
            as_sorted, incoming = _merge_incoming(patched, incoming)
        for collector, needs_sorting in collectors:
            collector.add(as_sorted if needs_sorting else as_read)
    for collector, needs_sorting in collectors:
        if needs_sorting and incoming is not None:
            collector.add(incoming)
    return [collector.finish(shared.scratch) for collector, _ in collectors]
