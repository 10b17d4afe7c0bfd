"""SAM text as a source. htslib parses it while it arrives, and each chunk is scanned as soon as it is whole."""

import contextlib
import dataclasses
import queue
import threading
from collections.abc import Generator, Iterator
from typing import IO

from mmr_conversion.bam import htslib
from mmr_conversion.bam.stream_reader import StreamReader
from mmr_dask.reading.chunks import read_stored_chunks
from mmr_dask.reading.input_layout import InputLayout
from mmr_dask.reading.sources import RECORD_BYTES_A_BAM_BYTE, ChunkTask, RecordSource
from mmr_dask.reading.stored_chunks import StoredChunk
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.engine import Result, Shared
from mmr_dask.runtime.progress import log

_GUESSED_SIZE = 1 << 30  # of a stream, in bytes of BAM


class SamSource(RecordSource[InputLayout]):
    """The records of a SAM stream. They wait in the scratch folder, uncompressed, for the second pass."""

    def __init__(self, context: Context, reader: StreamReader, label: str, size: int | None) -> None:
        self.header = reader.header
        self.label = label
        self.size = size or _GUESSED_SIZE
        self._reader = reader
        self._chunk_bytes = RECORD_BYTES_A_BAM_BYTE * context.for_input(self.size).sizes.chunk_size
        self._scratch = dataclasses.replace(context.scratch, budget=None)  # rows and patches need the memory more
        self._chunks: list[StoredChunk] = []

    def least_chunks(self, context: Context) -> int:
        """Return the number of chunks that have arrived, or 1."""
        return max(len(self._chunks), 1)

    def read(
        self, context: Context, task: ChunkTask[Shared, Result], shared: Shared, with_qualities: bool = True
    ) -> tuple[InputLayout, list[Result]]:
        """Run the task on each chunk as it arrives."""
        with contextlib.closing(self._waves()) as waves:
            layout, results = read_stored_chunks(context, self.header, self.label, waves, task, shared)
        self.size = sum(chunk.handle.size for chunk in self._chunks) // RECORD_BYTES_A_BAM_BYTE + 1
        return layout, results

    def _waves(self) -> Generator[list[tuple[StoredChunk, int]], None, None]:
        """Yield the chunks that have arrived since the last were asked for, each with its sequencing run."""
        if self._chunks:
            yield [(chunk, 0) for chunk in self._chunks]
            return
        arrived: queue.SimpleQueue[StoredChunk | BaseException | None] = queue.SimpleQueue()
        thread = threading.Thread(target=self._receive, args=(arrived,), name="mmr-dask-input")
        thread.start()
        try:
            while True:
                items = [arrived.get(), *(arrived.get() for _ in range(arrived.qsize()))]
                if isinstance(items[-1], BaseException):
                    raise items[-1]
                wave = [item for item in items if isinstance(item, StoredChunk)]
                self._chunks += wave
                yield [(chunk, 0) for chunk in wave]
                if items[-1] is None:
                    return
        finally:
            self._reader.stop()
            thread.join()

    def _receive(self, arrived: "queue.SimpleQueue[StoredChunk | BaseException | None]") -> None:
        try:
            for number, records in enumerate(self._reader.chunks(self._chunk_bytes)):
                arrived.put(StoredChunk.of(self._scratch, number, records))
            arrived.put(None)
        except BaseException as error:
            arrived.put(error)


@contextlib.contextmanager
def open_sam(
    context: Context, start: bytes, rest: IO[bytes], label: str, reference: str | None, size: int | None
) -> Iterator[SamSource]:
    """Give the block the SAM stream that begins with `start` and goes on in `rest`, which has about `size` as BAM."""
    warnings: list[str] = []
    with contextlib.closing(htslib.to_bam(start, rest, label, reference, 0, 0, warnings)) as pieces:
        yield SamSource(context, StreamReader(pieces, label), label, size)
    for warning in warnings:
        log.warning("%s: %s", label, warning)
