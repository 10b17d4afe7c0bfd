"""Reading chunks in parallel: those of files, from guessed starts that are then proved, and stored ones."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Generic, NamedTuple

import numpy as np

from mmr_conversion.bam.cram import reader_of
from mmr_conversion.bam.header import Header
from mmr_conversion.bam.reader import BamFile, BlockOffset, Chunk
from mmr_conversion.compiled.arrays import offsets_of
from mmr_conversion.errors import DataError
from mmr_dask.alignments.rows import CHUNK_SHIFT
from mmr_dask.reading.chunk_sizes import plan_chunk_size
from mmr_dask.reading.input_layout import InputLayout, InputOrder, SortCheck
from mmr_dask.reading.sources import Batches, ChunkTask, RecordSource
from mmr_dask.reading.stored_chunks import StoredChunk
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.engine import Result, Shared
from mmr_dask.runtime.progress import log

_MOST_WARNINGS = 4  # of htslib's, which may give one for each chunk


class _ReadShared(NamedTuple):
    task: ChunkTask[Any, Any]
    task_shared: Any
    paths: list[str]  # of the sequencing runs
    check_names: bool
    with_qualities: bool = True


class _Attempt(NamedTuple, Generic[Result]):
    start: BlockOffset | None
    stop: BlockOffset | None
    order: SortCheck
    result: Result
    warnings: Sequence[str] = ()


class BamSource(RecordSource[InputLayout]):
    """One BAM or CRAM file for each sequencing run of a sample."""

    def __init__(self, files: Sequence[BamFile], header: Header | None = None) -> None:
        self.files = files
        self.header = header or files[0].header
        self.label = files[0].source.label
        self.size = sum(file.bam_size for file in files)
        self._planned_chunk_size: int | None = None

    def least_chunks(self, context: Context) -> int:
        """Return the number of whole chunks, or 1."""
        return max(self.size // self._chunk_size(context), 1)

    def _chunk_size(self, context: Context) -> int:
        if self._planned_chunk_size is None:
            self._planned_chunk_size = plan_chunk_size(context, self.files)
        return self._planned_chunk_size

    def read(
        self, context: Context, task: ChunkTask[Shared, Result], shared: Shared, with_qualities: bool = True
    ) -> tuple[InputLayout, list[Result]]:
        """Run the task on each chunk. A chunk that did not start where the one before it stopped is read again."""
        chunks = [chunk for file in self.files for chunk in file.split(self._chunk_size(context))]
        chunks = [chunk._replace(number=number) for number, chunk in enumerate(chunks)]
        order = SortCheck(check_names=self.header.order_field("SO") == "queryname")
        reading = _ReadShared(
            task, shared, [file.source.path for file in self.files], order.check_names, with_qualities
        )
        proved = []
        counts = []
        results = []
        warnings: dict[str, str] = {}
        with context.stage("Reading", len(chunks)) as advance:
            start = None
            records_in_file = 0
            for chunk, attempt in zip(chunks, context.engine.map(_read_chunk, reading, chunks, advance)):
                if chunk.start:  # the first of a file
                    start = chunk.start
                    records_in_file = 0
                chunk = chunk._replace(start=start, first_record=records_in_file)
                if attempt is None or attempt.start != start:
                    (attempt,) = context.engine.map(_read_chunk, reading, [chunk])
                assert attempt is not None
                start = attempt.stop
                records_in_file += attempt.order.records
                order.extend(attempt.order)
                proved.append(chunk)
                counts.append(attempt.order.records)
                results.append(attempt.result)
                warnings |= dict.fromkeys(attempt.warnings, chunk.source.label)
        for warning, label in itertools.islice(warnings.items(), _MOST_WARNINGS):
            log.warning("%s: %s", label, warning)
        record_starts = offsets_of(np.array(counts))
        runs = [reading.paths.index(chunk.source.path) for chunk in proved]
        run_starts = [int(start) for chunk, start in zip(proved, record_starts) if chunk.begin == 0]
        whole = InputOrder.of(self.header, order, record_starts, run_starts if len(self.files) > 1 else [])
        return InputLayout(self.header, self.label, proved, runs, record_starts, whole), results


def read_stored_chunks(
    context: Context,
    header: Header,
    label: str,
    waves: Iterable[Sequence[tuple[StoredChunk, int]]],
    task: ChunkTask[Shared, Result],
    shared: Shared,
    run_starts: Sequence[int] = (),
) -> tuple[InputLayout, list[Result]]:
    """Run the task on each wave of chunks, which come with their sequencing runs. Return as RecordSource.read does."""
    order = SortCheck(check_names=header.order_field("SO") == "queryname")
    reading = _ReadShared(task, shared, [], order.check_names)
    items: list[tuple[StoredChunk, int]] = []
    attempts = []
    with context.stage("Reading", 1):
        for wave in waves:
            items += wave
            attempts += context.engine.map(_read_stored_chunk, reading, wave)
    for attempt in attempts:
        order.extend(attempt.order)
    record_starts = offsets_of(np.array([attempt.order.records for attempt in attempts]))
    whole = InputOrder.of(header, order, record_starts, list(run_starts))
    layout = InputLayout(header, label, [chunk for chunk, _ in items], [run for _, run in items], record_starts, whole)
    return layout, [attempt.result for attempt in attempts]


def read_again(
    context: Context, layout: InputLayout, task: ChunkTask[Shared, Result], shared_by_chunk: Mapping[int, Shared]
) -> list[Result]:
    """Run the task once more on the chunks with these numbers, and return its results."""
    items = [(shared, layout.runs[number], layout.chunks[number]) for number, shared in shared_by_chunk.items()]
    return context.map("Reading again", _read_again, task, items) if items else []


def batches_of(chunk: Chunk | StoredChunk) -> Batches:
    """Yield the records of a chunk whose start is proved."""
    if isinstance(chunk, StoredChunk):
        yield from chunk.batches()
        return
    reader = reader_of(chunk)
    for batch in reader:
        yield (chunk.number << CHUNK_SHIFT) + reader.records, batch


def _read_again(task: ChunkTask[Shared, Result], item: tuple[Shared, int, Chunk | StoredChunk]) -> Result:
    shared, run, chunk = item
    return task(shared, run, batches_of(chunk))


def _read_stored_chunk(shared: _ReadShared, item: tuple[StoredChunk, int]) -> _Attempt[Any]:
    chunk, run = item
    order = SortCheck(shared.check_names)

    def batches() -> Batches:
        for first_id, batch in chunk.batches():
            order.add(first_id, batch)
            yield first_id, batch

    return _Attempt(None, None, order, shared.task(shared.task_shared, run, batches()))


def _read_chunk(shared: _ReadShared, chunk: Chunk) -> _Attempt[Any] | None:
    reader = reader_of(chunk._replace(cram=chunk.cram and chunk.cram._replace(with_qualities=shared.with_qualities)))
    order = SortCheck(shared.check_names)
    failed = False

    def batches() -> Batches:
        nonlocal failed
        try:
            for batch in reader:
                first_id = (chunk.number << CHUNK_SHIFT) + reader.records
                order.add(first_id, batch)
                yield first_id, batch
        except DataError:
            if chunk.start is not None:
                raise
            failed = True  # perhaps only the guess was wrong

    result = shared.task(shared.task_shared, shared.paths.index(chunk.source.path), batches())
    return None if failed else _Attempt(reader.start, reader.stop, order, result, reader.warnings)
