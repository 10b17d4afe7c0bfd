"""Compressed parts of an output BAM, waiting in the scratch store to be joined."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from mmr_conversion.bam.index import Entries
from mmr_conversion.bam.writer import FASTEST_LEVEL, BgzfPart, PartWriter
from mmr_dask.records.batches import Collector, RecordBatch
from mmr_dask.records.best_only import EVERY_RECORD, Selection, select_records
from mmr_dask.records.sorting import RunMaker, SortedRun, Sorting, cut_runs, merged_batches
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.scratch import ArrayHandle, Scratch
from mmr_dask.runtime.shuffle import ShuffleInput, discard


class PartParams(NamedTuple):
    """Which records go into a part, and how it is compressed and indexed. The defaults suit a scratch copy."""

    selection: Selection = EVERY_RECORD
    level: int = FASTEST_LEVEL
    index_depth: int | None = None


class StoredPart(NamedTuple):
    """The BGZF blocks and index entries of so many records."""

    handle: ArrayHandle
    records: int


class PartMaker(Collector[StoredPart]):
    """Selects and compresses consecutive records."""

    def __init__(self, params: PartParams) -> None:
        self._selection = params.selection
        self._writer = PartWriter(params.level, params.index_depth)

    def add(self, batch: RecordBatch) -> None:
        """Compress those of the records that the selection keeps."""
        self._writer.write(select_records(batch.records, batch.outcomes, self._selection)[0])

    def finish(self, scratch: Scratch) -> StoredPart:
        """Store the blocks and their index entries."""
        return _stored(scratch, self._writer)


class SelectionSorter(Collector[SortedRun]):
    """Selects records, and sorts them for `compress_in_order`."""

    def __init__(self, selection: Selection, sorting: Sorting) -> None:
        self._selection = selection
        self._maker = RunMaker(sorting)

    def add(self, batch: RecordBatch) -> None:
        """Keep those of the records that the selection keeps."""
        records, kept = select_records(batch.records, batch.outcomes, self._selection)
        self._maker.add(records, batch.ranks[kept])

    def finish(self, scratch: Scratch) -> SortedRun:
        """Store them in order."""
        return self._maker.finish(scratch)


def compress_in_order(context: Context, label: str, runs: Sequence[SortedRun], params: PartParams) -> list[StoredPart]:
    """Merge runs, whose records are selected already, into parts, as a stage with this label."""
    if not runs:
        return []
    parts = context.map(label, _compress_range, (context.scratch, params), cut_runs(context, runs))
    discard(run.handle for run in runs)
    return parts


def load_parts(parts: Iterable[StoredPart]) -> Iterator[BgzfPart]:
    """Yield the content of stored parts, one at a time."""
    for part in parts:
        arrays = part.handle.load()
        yield BgzfPart(arrays["blocks"], Entries(*(arrays[name] for name in Entries._fields)))


def _compress_range(shared: tuple[Scratch, PartParams], received: ShuffleInput) -> StoredPart:
    scratch, params = shared
    writer = PartWriter(params.level, params.index_depth)
    for records in merged_batches(received):
        writer.write(records)
    return _stored(scratch, writer)


def _stored(scratch: Scratch, writer: PartWriter) -> StoredPart:
    blocks, entries = writer.finish()
    return StoredPart(scratch.put({"blocks": blocks, **entries._asdict()}), writer.records)
