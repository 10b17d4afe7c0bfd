"""A table's rows as BAM records: as they lie, or put in order."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mmr_conversion import storage
from mmr_conversion.bam.header import Header
from mmr_conversion.bam.layout import Records
from mmr_conversion.compiled.arrays import Array
from mmr_conversion.table import parquet
from mmr_conversion.table.from_bam import contig_labels
from mmr_conversion.table.manifest import Manifest, TableFile
from mmr_conversion.table.regions import Region
from mmr_conversion.table.schema import SAM_COLUMNS
from mmr_conversion.table.to_bam import encode_records, numpy_numbers, numpy_text
from mmr_dask.alignments.rows import CHUNK_SHIFT
from mmr_dask.reading.chunks import read_stored_chunks
from mmr_dask.reading.input_layout import InputLayout, InputOrder
from mmr_dask.reading.sources import RECORD_BYTES_A_BAM_BYTE, Batches, ChunkTask, RecordSource, SimpleReadSet
from mmr_dask.reading.stored_chunks import StoredChunk
from mmr_dask.records.batches import RecordBatch, batch_of, blank_outcomes
from mmr_dask.records.best_only import Selection
from mmr_dask.records.bgzf_parts import SelectionSorter
from mmr_dask.records.outcomes import ADDED, COLUMNS
from mmr_dask.records.sorting import Order, RunMaker, SortedRun, Sorting, cut_runs, merged
from mmr_dask.records.undo import original_sizes, undone
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.engine import Result, Shared
from mmr_dask.runtime.scratch import Scratch
from mmr_dask.runtime.shuffle import ShuffleInput, discard

_COPIES_WHILE_ORDERING = 3  # of its records that a task holds
_RECORD_COLUMNS = [name for name, _ in SAM_COLUMNS]


class _NumberedFiles(list[tuple[int, TableFile]]):
    """One task's files."""

    memory = 0


class TableRows(NamedTuple):
    """Some files of one sample of a table."""

    folder: str
    header: Header
    files: Sequence[TableFile]
    region: Region | None = None  # only the rows that overlap it
    with_qualities: bool = True

    @property
    def bam_size(self) -> int:
        """About the bytes that the rows would take as BAM."""
        return sum(file.record_bytes for file in self.files) // RECORD_BYTES_A_BAM_BYTE + 1

    def shares(self, context: Context, copies: int) -> list[_NumberedFiles]:
        """Return the files divided among tasks that hold so many copies of their records. There is always one."""
        if self.files:
            context.engine.check_storage([], [storage.join(self.folder, self.files[0].path)])
        numbered = list(enumerate(self.files))
        sizes = copies * np.array([file.record_bytes for file in self.files], np.int64)
        cuts = context.for_input(self.bam_size).sizes.cuts(np.arange(len(sizes)), sizes)
        shares = []
        for first, last in itertools.pairwise(cuts.tolist()):
            shares.append(_NumberedFiles(numbered[first:last]))
            shares[-1].memory = int(sizes[first:last].sum())
        return shares

    def for_tasks(self) -> "TableRows":
        """Return all but what the tasks are given one by one, or do not need."""
        return self._replace(header=self.header.without_text(), files=())

    def read(self, files: _NumberedFiles, further: Sequence[str] = ()) -> Iterator[tuple[int, Any, Records]]:
        """Yield each batch of rows after an id for its first record, both with the `further` columns and as BAM."""
        labels = contig_labels(self.header)
        columns = [name for name in (*_RECORD_COLUMNS, *further) if self.with_qualities or name != "qual"]
        for number, file in files:
            label = storage.redact(storage.join(self.folder, file.path))
            first_id = number << CHUNK_SHIFT
            for rows in parquet.read_file(self.folder, file, columns, self.region):
                yield first_id, rows, encode_records(rows, labels, label)
                first_id += len(rows)


class TableSource(RecordSource[None]):
    """Rows of a table, which come bin by bin, as resolving left them."""

    def __init__(self, rows: TableRows, label: str, stored_reads: SimpleReadSet | None = None) -> None:
        self._rows = rows
        self.header = rows.header
        self.label = label
        self.size = rows.bam_size + _bam_size_of(stored_reads)
        self.stored_reads = stored_reads

    def read(
        self, context: Context, task: ChunkTask[Shared, Result], shared: Shared, with_qualities: bool = True
    ) -> tuple[None, list[Result]]:
        """Run the task on a few files at a time, and return its results."""
        reading = (self._rows.for_tasks(), task, shared)
        return None, context.map("Reading the table", _read_files, reading, self._rows.shares(context, 1))


class RestoredSource(RecordSource[InputLayout]):
    """Rows of a table as the records of its input, in their order, with whatever resolving changed undone."""

    def __init__(
        self, context: Context, rows: TableRows, manifest: Manifest, label: str, stored_reads: SimpleReadSet | None
    ) -> None:
        self.header = manifest.header
        self.label = label
        self.size = rows.bam_size + _bam_size_of(stored_reads)
        self.stored_reads = stored_reads
        self._order = None if stored_reads is None else InputOrder.of_table(manifest)
        self._run_starts = manifest.results.run_starts if manifest.results else []

        context = context.for_input(rows.bam_size)
        restoring = (context.scratch, rows.for_tasks())
        runs = context.map("Reading the table", _restore, restoring, rows.shares(context, _COPIES_WHILE_ORDERING))
        ranges = list(enumerate(cut_runs(context, runs, self._run_starts)))
        self._chunks, first_ids = zip(*context.map("Restoring the order", _store_chunk, context.scratch, ranges))
        discard(run.handle for run in runs)
        self._runs = np.maximum(np.searchsorted(self._run_starts, first_ids, "right") - 1, 0).tolist()

    def least_chunks(self, context: Context) -> int:
        """Return the number of chunks."""
        return len(self._chunks)

    def read(
        self, context: Context, task: ChunkTask[Shared, Result], shared: Shared, with_qualities: bool = True
    ) -> tuple[InputLayout, list[Result]]:
        """Run the task on each chunk."""
        waves = [list(zip(self._chunks, self._runs))]
        layout, results = read_stored_chunks(context, self.header, self.label, waves, task, shared, self._run_starts)
        return layout._replace(order=self._order or layout.order), results


def sorted_runs(context: Context, rows: TableRows, selection: Selection, order: Order) -> list[SortedRun]:
    """Return the selected rows, as resolving left them, in runs of this order."""
    shared = (context.scratch, rows.for_tasks(), selection, Sorting(order, len(rows.header.names)))
    return context.map("Reading the table", _sort_files, shared, rows.shares(context, _COPIES_WHILE_ORDERING))


def order_of(manifest: Manifest) -> Order:
    """Return the order in which a sample's input was."""
    return Order.POSITION if manifest.coordinate_sorted else Order.INPUT


def _bam_size_of(stored: SimpleReadSet | None) -> int:
    """A short row takes about as many bytes as its record does in a BAM."""
    return sum(reads.size for reads in stored.reads) if stored else 0


def _read_files(shared: tuple[TableRows, ChunkTask[Any, Result], Any], files: _NumberedFiles) -> Result:
    rows, task, task_shared = shared
    batches: Batches = ((first_id, records) for first_id, _, records in rows.read(files))
    return task(task_shared, 0, batches)


def _undo_of(rows: Any) -> Records | None:
    if rows["undo"].null_count == len(rows):
        return None
    offsets, data = numpy_text(rows["undo"])
    return Records(data.copy(), offsets.astype(np.int64))


def _restore(shared: tuple[Scratch, TableRows], files: _NumberedFiles) -> SortedRun:
    scratch, table = shared
    maker = RunMaker(Sorting(Order.INPUT, len(table.header.names)))
    for _, rows, records in table.read(files, ("record_id", "undo")):
        ids = numpy_numbers(rows["record_id"])
        undo = _undo_of(rows)
        if undo is not None:
            records, kept = undone(records, undo)
            ids = ids[kept]
        maker.add(records, ids)
    return maker.finish(scratch)


def _store_chunk(scratch: Scratch, item: tuple[int, ShuffleInput]) -> tuple[StoredChunk, int]:
    number, received = item
    records, ids = merged(received)
    return StoredChunk.of(scratch, number, records, ids), int(ids[:1].sum())


def _sort_files(shared: tuple[Scratch, TableRows, Selection, Sorting], files: _NumberedFiles) -> SortedRun:
    scratch, table, selection, sorting = shared
    sorter = SelectionSorter(selection, sorting)
    for _, rows, records in table.read(files, ("record_id", "undo", "candidates", *COLUMNS)):
        sorter.add(_with_outcomes(rows, records))
    return sorter.finish(scratch)


def _with_outcomes(rows: Any, records: Records) -> RecordBatch:
    outcomes: Array = blank_outcomes(numpy_numbers(rows["record_id"]))
    undo = _undo_of(rows)
    if undo is not None:
        outcomes["candidates"] = numpy_numbers(rows["candidates"])
        outcomes["state"] = (original_sizes(records, undo) == 0) * ADDED
        for name, bit in COLUMNS.items():
            outcomes["state"] |= numpy_numbers(rows[name]) * bit
    return batch_of(records, outcomes)
