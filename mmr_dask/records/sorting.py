"""Sorting records across tasks: each task sorts its own into a run, the runs are cut alike, and the cuts are merged.

Records are ordered by a key, and then by a rank that no two share. A cut can therefore lie anywhere, even among
millions of records that have no position.
"""

import enum
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mmr_conversion.bam.layout import Records, join_records
from mmr_conversion.bam.reader import BATCH_BYTES
from mmr_conversion.bam.sort_order import LAST_KEY, STRANDED_CONTIG_SHIFT, sort_keys, stranded_keys
from mmr_conversion.compiled.arrays import Array, concatenate, group_by, offsets_of, slices_by_size, sorting_order
from mmr_conversion.compiled.jit import kernel
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.scratch import ArrayHandle, Scratch
from mmr_dask.runtime.shuffle import ShuffleInput, ShuffleOutput, divide_at

_MARKS_A_RUN = 128
_COPIES_IN_MEMORY = 2
_PREFERRED_MEMORY = 128 << 20  # each task reads from every run, so they should be few
_PACKED_BITS = 62  # of a key and an index, which `sorting_order` packs into one number
_INT64 = np.dtype(np.int64)


class Order(enum.Enum):
    """What comes before the rank."""

    INPUT = enum.auto()  # nothing
    POSITION = enum.auto()
    SAMTOOLS = enum.auto()  # the position and then the strand


class Sorting(NamedTuple):
    """An order of the records of a file with so many contigs."""

    order: Order
    contigs: int

    def keys(self, records: Records) -> Array:
        """Return each record's key."""
        if self.order is Order.INPUT:
            return np.zeros(records.total, np.int64)
        if self.order is Order.SAMTOOLS:
            return stranded_keys(records, self.contigs)
        keys = sort_keys(records)
        return np.where(keys == LAST_KEY, self.contigs << STRANDED_CONTIG_SHIFT, keys << 1)


class SortedRun(NamedTuple):
    """One task's records in order, and a few of them that each stand for the bytes up to the next."""

    handle: ArrayHandle
    mark_keys: Array
    mark_ranks: Array
    mark_bytes: Array


class RunMaker:
    """Collects a task's records, and stores them in order."""

    def __init__(self, sorting: Sorting) -> None:
        self._sorting = sorting
        self._records: list[Records] = []
        self._keys: list[Array] = []
        self._ranks: list[Array] = []

    def add(self, records: Records, ranks: Array) -> None:
        """Take in records, which must stay as they are, and their ranks."""
        self._records.append(records)
        self._keys.append(self._sorting.keys(records))
        self._ranks.append(ranks)

    def finish(self, scratch: Scratch) -> SortedRun:
        """Store the records in order."""
        keys = concatenate(self._keys, _INT64)
        ranks = concatenate(self._ranks, _INT64)
        order = _order_of(keys, ranks)
        records = join_records(self._records)
        self._records.clear()
        records = records.take(order)
        arrays = {"data": records.data, "sizes": records.sizes.astype(np.int32), "keys": keys[order]}
        arrays["ranks"] = ranks[order]
        stretches = slices_by_size(records.offsets, len(records.data) // _MARKS_A_RUN)
        marks = np.array([first for first, _ in stretches], np.int64)
        sizes = np.diff(records.offsets[np.append(marks, records.total)])
        handle = scratch.put(arrays, is_read_in_slices=True)
        return SortedRun(handle, arrays["keys"][marks], arrays["ranks"][marks], sizes)


def cut_runs(context: Context, runs: Sequence[SortedRun], at_ranks: Sequence[int] = ()) -> list[ShuffleInput]:
    """Return even ranges of all the records, in order. In the order of the input, one starts at each of `at_ranks`."""
    keys = np.concatenate([run.mark_keys for run in runs])
    ranks = np.concatenate([run.mark_ranks for run in runs])
    sizes = np.concatenate([run.mark_bytes for run in runs])
    order = np.lexsort((ranks, keys))
    count = context.sizes.task_count(_COPIES_IN_MEMORY * sizes.sum(), _PREFERRED_MEMORY)
    shares = sizes.sum() * np.arange(1, count if len(keys) else 1) / count
    marks = order[np.searchsorted(np.cumsum(sizes[order]), shares)]
    cuts = sorted({*zip(keys[marks].tolist(), ranks[marks].tolist()), *((0, rank) for rank in at_ranks)})
    handles = [run.handle for run in runs]
    outputs = context.map("Dividing", _cut, np.array(cuts, np.int64).reshape(-1, 2), handles)
    # An output that came back from a worker has a copy of its handle.
    outputs = [output._replace(handle=handle) for output, handle in zip(outputs, handles)]
    return divide_at(outputs, np.arange(len(cuts) + 2))


def merged(received: ShuffleInput) -> tuple[Records, Array]:
    """Return the records of one range in order, and their ranks."""
    records, ranks, order = _load(received)
    return records.take(order), ranks[order]


def merged_batches(received: ShuffleInput) -> Iterator[Records]:
    """Yield the records of one range in order, in batches that fit the processor's cache."""
    records, _, order = _load(received)
    for first, last in slices_by_size(offsets_of(records.sizes[order]), BATCH_BYTES):
        yield records.take(order[first:last])


def _load(received: ShuffleInput) -> tuple[Records, Array, Array]:
    records = Records(received.read("data"), offsets_of(received.read("sizes")))
    ranks = received.read("ranks")
    return records, ranks, _order_of(received.read("keys"), ranks)


def _order_of(keys: Array, ranks: Array) -> Array:
    """Ties mostly come in order of rank already, so sorting by the ranks first is seldom needed."""
    order = _order_of_keys(keys)
    if ((np.diff(keys[order]) == 0) & (np.diff(ranks[order]) < 0)).any():
        order = sorting_order(ranks)
        order = order[_order_of_keys(keys[order])]
    return order


def _order_of_keys(keys: Array) -> Array:
    """With many contigs, the keys have too many bits for one quick sort."""
    if len(keys) == 0 or int(np.ptp(keys)).bit_length() + len(keys).bit_length() <= _PACKED_BITS:
        return sorting_order(keys)
    order = sorting_order(keys & (1 << STRANDED_CONTIG_SHIFT) - 1)
    return order[group_by(keys[order] >> STRANDED_CONTIG_SHIFT)[0]]


def _cut(cuts: Array, handle: ArrayHandle) -> ShuffleOutput:
    arrays = handle.load("keys", "ranks", "sizes")
    offsets = np.zeros(len(cuts) + 2, np.int64)
    _count_before(arrays["keys"], arrays["ranks"], cuts, offsets)
    by_array = dict.fromkeys(arrays, offsets) | {"data": offsets_of(arrays["sizes"])[offsets]}
    return ShuffleOutput(handle, np.arange(len(cuts) + 1), by_array)


@kernel
def _count_before(keys: Array, ranks: Array, cuts: Array, offsets: Array) -> None:
    at = 0
    for cut in range(len(cuts)):
        while at < len(keys) and (keys[at], ranks[at]) < (cuts[cut, 0], cuts[cut, 1]):
            at += 1
        offsets[cut + 1] = at
    offsets[len(cuts) + 1] = len(keys)
