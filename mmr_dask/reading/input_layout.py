"""What the first pass learns of an input: where its chunks start, and in what order its records are."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mmr_conversion.bam.header import Header
from mmr_conversion.bam.layout import Records, join_records
from mmr_conversion.bam.reader import Chunk
from mmr_conversion.bam.sort_order import ANY_NAME_ORDER, name_orders, sort_keys
from mmr_conversion.compiled.arrays import Array
from mmr_conversion.table.manifest import Manifest, SplitPoint
from mmr_dask.alignments.rows import CHUNK_SHIFT, IN_CHUNK
from mmr_dask.reading.stored_chunks import StoredChunk

_SPLIT_POINT_BYTES = 16 << 20


@dataclasses.dataclass
class SortCheck:
    """Follows consecutive records, and tells whether they are in order."""

    check_names: bool
    records: int = 0
    size: int = 0
    ascending: bool = True
    name_orders: int = ANY_NAME_ORDER
    first: Records | None = None
    last: Records | None = None
    split_points: list[SplitPoint] = dataclasses.field(default_factory=list)

    def add(self, first_id: int, batch: Records) -> None:
        """Take in the next batch, whose first record has the id `first_id`."""
        first = batch.take(np.array([0]))
        last = batch.take(np.array([batch.total - 1]))
        if not self.split_points or self.size - self.split_points[-1].bytes_before >= _SPLIT_POINT_BYTES:
            self.split_points.append(SplitPoint(first_id, int(sort_keys(first)[0]), self.size))
        self._check_order(batch)
        self._append(first, last, batch.total, len(batch.content))

    def extend(self, later: "SortCheck") -> None:
        """Take in the check of the records that follow these."""
        if later.first is None or later.last is None:
            return
        for point in later.split_points:
            self.split_points.append(point._replace(bytes_before=point.bytes_before + self.size))
        self.ascending &= later.ascending
        self.name_orders &= later.name_orders
        self._append(later.first, later.last, later.records, later.size)

    def _append(self, first: Records, last: Records, records: int, size: int) -> None:
        if self.last is None:
            self.first = first
        else:
            self._check_order(join_records([self.last, first]))
        self.last = last
        self.records += records
        self.size += size

    def _check_order(self, records: Records) -> None:
        if self.ascending:
            keys = sort_keys(records)
            self.ascending = bool(np.all(keys[:-1] <= keys[1:]))
        if self.check_names and self.name_orders:
            self.name_orders &= name_orders(records.data, records.offsets)


class InputOrder(NamedTuple):
    """What is true of all the records of an input."""

    records: int
    coordinate_sorted: bool  # or its sequencing runs each are, and are merged on output
    is_as_claimed: bool  # by the header's SO
    split_points: list[SplitPoint]  # by `record_id`
    run_starts: list[int]  # the `record_id` at which each sequencing run begins, if there are several

    @classmethod
    def of(cls, header: Header, check: SortCheck, record_starts: Array, run_starts: list[int]) -> "InputOrder":
        """Take the check of all the records, and the number of records before each chunk."""
        claimed = header.order_field("SO")
        if run_starts and claimed == "coordinate":
            keys = sorted({point.sort_key for point in check.split_points})
            return cls(check.records, True, True, [SplitPoint(0, key, 0) for key in keys], run_starts)
        # A file that happens to be in order, but says it is grouped by read, stays grouped by read.
        undeclared = claimed in (None, "unknown") and header.order_field("GO") != "query"
        is_sorted = check.ascending and (claimed == "coordinate" or (undeclared and check.records > 1))
        is_as_claimed = check.ascending if claimed == "coordinate" else check.name_orders != 0
        ids = input_ids(np.array([point.record_id for point in check.split_points], np.int64), record_starts)
        points = [point._replace(record_id=number) for number, point in zip(ids.tolist(), check.split_points)]
        return cls(check.records, is_sorted, is_as_claimed, points, run_starts)

    @classmethod
    def of_table(cls, manifest: Manifest) -> "InputOrder":
        """Return the order of the input of a resolved sample."""
        assert manifest.results is not None
        is_as_claimed = manifest.output_header.order_field("SO") == manifest.header.order_field("SO")
        run_starts = manifest.results.run_starts
        return cls(manifest.records, manifest.coordinate_sorted, is_as_claimed, manifest.split_points, run_starts)


class InputLayout(NamedTuple):
    """The input's chunks, with proved starts, and its order."""

    header: Header
    label: str
    chunks: Sequence[Chunk | StoredChunk]
    runs: list[int]  # the sequencing run of each chunk
    record_starts: Array  # the records in the chunks before each
    order: InputOrder

    def truthful_header(self) -> Header:
        """Return the header, with `SO:unsorted` if the records contradict the order that it claims."""
        return self.header if self.order.is_as_claimed else self.header.with_sort_order("unsorted")


def input_ids(ids: Array, record_starts: Array) -> Array:
    """Take ids that name a chunk, and return ids that count from the input's first record."""
    return record_starts[ids >> CHUNK_SHIFT] + (ids & IN_CHUNK)


def split_points_before(split_points: Sequence[SplitPoint], ids: Array, keys: Array) -> Array:
    """Return which split point of a sorted file each record follows: by sort key, and then by id."""
    point_ids, point_keys, _ = np.array(split_points, np.int64).T
    lowest = np.searchsorted(point_keys, keys) - 1
    highest = np.searchsorted(point_keys, keys, "right") - 1
    return np.maximum(np.clip(np.searchsorted(point_ids, ids, "right") - 1, lowest, highest), 0)
