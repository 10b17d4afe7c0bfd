"""Whole records on their way between tasks, each with its outcome and its undo bytes."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from mmr_conversion.bam.layout import Records, join_records
from mmr_conversion.bam.sort_order import sort_keys
from mmr_conversion.compiled.arrays import Array, concatenate, group_by, offsets_of, sorting_order, take
from mmr_dask.records.outcomes import ADDED, OUTCOME
from mmr_dask.runtime.scratch import Scratch
from mmr_dask.runtime.shuffle import ShuffleInput, ShuffleOutput, send

Part = TypeVar("Part")


class RecordBatch(NamedTuple):
    """BAM records, and for each an OUTCOME and the bytes that turn it back into the input's record."""

    records: Records
    outcomes: Array
    undo: Records

    def take(self, indices: Array) -> "RecordBatch":
        """Return the records with these indices."""
        return RecordBatch(self.records.take(indices), take(self.outcomes, indices), self.undo.take(indices))

    def where(self, mask: Array) -> "RecordBatch":
        """Return the records for which `mask` is true."""
        return self.take(np.flatnonzero(mask))

    def part(self, start: int, end: int) -> "RecordBatch":
        """Return the records from `start` up to `end`, without copying them."""
        return RecordBatch(self.records.part(start, end), self.outcomes[start:end], self.undo.part(start, end))

    @property
    def ranks(self) -> Array:
        """Numbers that put the records in the input's order, with one that was added after its XA parent."""
        return 2 * self.outcomes["record_id"] + (self.outcomes["state"] & ADDED != 0)

    def by_position(self) -> "RecordBatch":
        """Return the records by position, with the input's order for ties."""
        order = sorting_order(self.ranks)
        return self.take(order[sorting_order(sort_keys(self.records)[order])])


def batch_of(records: Records, outcomes: Array, undo: Records | None = None) -> RecordBatch:
    """Return a batch of these records and outcomes, by default with nothing to undo."""
    if undo is None:
        undo = Records(np.empty(0, np.uint8), np.zeros(records.total + 1, np.int64))
    return RecordBatch(records, outcomes, undo)


def unresolved_batch(records: Records, first_id: int) -> RecordBatch:
    """Return a batch of records that have no outcome, numbered from `first_id`."""
    return batch_of(records, blank_outcomes(first_id + np.arange(records.total)))


def blank_outcomes(ids: Array) -> Array:
    """Return outcomes that hold nothing but these record ids."""
    outcomes = np.zeros(len(ids), OUTCOME)
    outcomes["record_id"] = ids
    return outcomes


def join_batches(batches: Sequence[RecordBatch]) -> RecordBatch:
    """Return the batches as one."""
    return RecordBatch(
        join_records([batch.records for batch in batches]),
        concatenate([batch.outcomes for batch in batches], OUTCOME),
        join_records([batch.undo for batch in batches]),
    )


class BatchSender:
    """Collects records by destination. Each batch is sorted while it is still in the cache."""

    def __init__(self) -> None:
        self._batches: list[RecordBatch] = []
        self._slices: list[tuple[int, int, int, int]] = []  # a destination, a batch, a start and an end

    def add(self, batch: RecordBatch, destinations: Array) -> None:
        """Take in a batch, with the key of each record's destination."""
        order, keys, offsets = group_by(destinations)
        for key, start, end in zip(keys.tolist(), offsets[:-1].tolist(), offsets[1:].tolist()):
            self._slices.append((key, len(self._batches), start, end))
        self._batches.append(batch.take(order))

    def send(self, scratch: Scratch) -> ShuffleOutput:
        """Store all the records for a shuffle, from which receive_batch reads them."""
        slices = sorted(self._slices)
        batch = join_batches([self._batches[number].part(start, end) for _, number, start, end in slices])
        destinations, _, starts, ends = np.array(slices, np.int64).reshape(-1, 4).T
        keys, firsts = np.unique(destinations, return_index=True)
        offsets = offsets_of(ends - starts)[np.append(firsts, len(slices))]
        return send(
            scratch,
            keys,
            outcomes=(batch.outcomes, offsets),
            sizes=(batch.records.sizes.astype(np.int32), offsets),
            undo_sizes=(batch.undo.sizes.astype(np.int32), offsets),
            data=(batch.records.data, batch.records.offsets[offsets]),
            undo=(batch.undo.data, batch.undo.offsets[offsets]),
        )


def receive_batch(received: ShuffleInput | None) -> RecordBatch:
    """Return the records that BatchSenders sent to one task; for None, an empty batch."""
    if received is None:
        return join_batches([])
    return RecordBatch(
        Records(received.read("data"), offsets_of(received.read("sizes"))),
        received.read("outcomes"),
        Records(received.read("undo"), offsets_of(received.read("undo_sizes"))),
    )


class Collector(ABC, Generic[Part]):
    """A sink's work within one task."""

    @abstractmethod
    def add(self, batch: RecordBatch) -> None:
        """Take in the task's next records."""

    @abstractmethod
    def finish(self, scratch: Scratch) -> Part:
        """Put the task's share of the output in the scratch store, and return a small description of it."""
