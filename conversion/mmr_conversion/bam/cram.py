"""Reading a CRAM in independent chunks, with no index. Only the containers are found here; htslib decodes them.

A chunk holds the containers that begin in its byte range. As in a BAM, where the first lies is a guess, which is
proved when the chunk before stops at the same place.
"""

import contextlib
import functools
import struct
from collections.abc import Generator, Iterator

import deflate
import numpy as np

from mmr_conversion import storage
from mmr_conversion.bam import bgzf, htslib
from mmr_conversion.bam.header_reader import parse_header
from mmr_conversion.bam.layout import Records
from mmr_conversion.bam.reader import BATCH_BYTES, BamFile, BlockOffset, Chunk, ChunkReader, Decoding
from mmr_conversion.bam.stream_reader import framed
from mmr_conversion.compiled.arrays import Array
from mmr_conversion.compiled.jit import inner_kernel, kernel
from mmr_conversion.errors import DataError

MAGIC = b"CRAM\x03"  # before version 3, containers had no checksum by which to find them
END_OF_FILE = bytes.fromhex("0f000000ffffffff0fe0454f4600000000010005bdd94f0001000606010001000100ee63014b")

_FIRST_CONTAINER = 26  # which has the header
_LONGEST_HEAD = 1 << 16  # of a container: its fields, and the offsets of over 13,000 slices
_READ_AHEAD = 1 << 20
_CHECKSUM = 4
_COMPRESSION_HEADER = 1  # the content type of a data container's first block


def open_cram(path: str, label: str, reference: str | None) -> BamFile:
    """Return the CRAM file at a path or URL with its header, after checking that it ends as a CRAM does."""
    source = bgzf.Source(path, storage.size(path), storage.redact(label))
    if storage.read_range(path, max(source.size - len(END_OF_FILE), 0), source.size) != END_OF_FILE:
        raise DataError(f"{source.label}: truncated at byte {source.size:,}: CRAM's end-of-file marker is missing")
    prefix_size = _Bytes(source, 0, 0).end_of_container(_FIRST_CONTAINER)
    decoding = Decoding(storage.unique_token(), prefix_size, reference)
    pieces = list(_decoded(source, decoding, b"", []))
    header, header_size, _ = parse_header(bgzf.inflate_stream(iter(pieces), source.label), source.label)
    return BamFile(source, header, prefix_size, decoding._replace(header_size=header_size))


def reader_of(chunk: Chunk) -> "ChunkReader | ContainerReader":
    """Return the reader for a chunk of a BAM or a CRAM."""
    return ChunkReader(chunk) if chunk.cram is None else ContainerReader(chunk, chunk.cram)


class ContainerReader:
    """Yields a chunk's records in batches. Afterwards, knows where its containers began and ended."""

    def __init__(self, chunk: Chunk, decoding: Decoding) -> None:
        self.chunk = chunk
        self.start = chunk.start
        self.records = 0
        self.stop: BlockOffset | None = None
        self.warnings: list[str] = []
        self._decoding = decoding

    def __iter__(self) -> Iterator[Records]:
        chunk = self.chunk
        first = self.start.block if self.start else max(chunk.begin, self._decoding.prefix_size)
        file = _Bytes(chunk.source, first, chunk.end)
        if self.start is None:
            first = file.find_container(first)
            self.start = BlockOffset(first, 0)
        stop = first
        while stop < chunk.end:
            stop = file.end_of_container(stop)
        self.stop = BlockOffset(stop, 0)
        if stop == first:
            return
        with contextlib.closing(
            _decoded(chunk.source, self._decoding, file.part(first, stop), self.warnings)
        ) as pieces:
            blocks = bgzf.inflate_stream(pieces, chunk.source.label)
            header_size = self._decoding.header_size
            for batch in framed(
                blocks, header_size, chunk.contigs, chunk.source.label, BATCH_BYTES, chunk.first_record
            ):
                if batch.total:
                    yield batch
                    self.records += batch.total


def _decoded(
    source: bgzf.Source, decoding: Decoding, containers: bytes, warnings: list[str]
) -> Generator[bytes, None, None]:
    """Yield as BAM the small CRAM that the file's header and these containers make."""
    parts = [_prefix(source.path, decoding.prefix_size, decoding.token), containers, END_OF_FILE]
    return htslib.cram_to_bam(
        parts, source.label, decoding.reference, decoding.sequences, decoding.with_qualities, warnings
    )


@functools.lru_cache(4)
def _prefix(path: str, size: int, token: str) -> bytes:
    return storage.read_range(path, 0, size)


class _Bytes:
    """A file's bytes from `start` on. The first request reaches `expected_end`, and further ones follow as needed."""

    def __init__(self, source: bgzf.Source, start: int, expected_end: int) -> None:
        self._source = source
        self._start = start
        self._expected_end = expected_end
        self._content = bytearray()

    def part(self, start: int, end: int) -> bytes:
        have = self._start + len(self._content)
        if have < min(end, self._source.size):
            wanted = min(max(end, self._expected_end + _LONGEST_HEAD), self._source.size)
            self._content += storage.read_range(self._source.path, have, wanted)
        return bytes(memoryview(self._content)[start - self._start : end - self._start])

    def end_of_container(self, start: int) -> int:
        size = _container_size(self.part(start, start + _LONGEST_HEAD))
        if not size or start + size > self._source.size:
            raise DataError(f"{self._source.label}: damaged at byte {start:,}: no whole CRAM container starts here")
        return start + size

    def find_container(self, start: int) -> int:
        """Return where the first data container at or after `start` seems to begin, or the file's size."""
        for first in range(start, self._source.size, _READ_AHEAD):
            window = bytearray(self.part(first, first + _READ_AHEAD + _LONGEST_HEAD))
            data = np.frombuffer(window, np.uint8)
            at = -1
            while (at := _next_candidate(data, at + 1, _READ_AHEAD, self._source.size - first)) >= 0:
                if _container_size(bytes(window[at : at + _LONGEST_HEAD])):
                    return first + at
        return self._source.size


def _container_size(head: bytes) -> int:
    """Return the size of the container that starts with these bytes, or 0 if their checksum says that none does."""
    size = _head_size(np.frombuffer(bytearray(head), np.uint8), 0)
    if not size or head[size : size + _CHECKSUM] != struct.pack("<I", deflate.crc32(head[:size])):
        return 0
    return size + _CHECKSUM + int.from_bytes(head[:4], "little")


@inner_kernel
def _after_number(data: Array, at: int, longest: int) -> int:
    """The leading ones of a number's first byte count its further bytes, of which ITF8 has 4 at most and LTF8 has 8."""
    further = 0
    while at < len(data) and further < longest and data[at] & 0x80 >> further:
        further += 1
    return at + 1 + further


@kernel
def _head_size(data: Array, start: int) -> int:
    """Return the bytes before the checksum of a container that starts here, or 0 if its fields cannot be such."""
    at = start + 4
    # The contig, start, span and records; the record counter and bases; the blocks.
    for field in range(7):
        at = _after_number(data, at, 8 if field == 4 or field == 5 else 4)
    if at + 1 >= len(data) or data[at] >= 0xC0:
        return 0
    slices = np.int64(data[at]) if data[at] < 0x80 else np.int64(data[at] & 0x3F) << 8 | np.int64(data[at + 1])
    at = _after_number(data, at, 4)
    lowest = np.uint8(0)
    for _ in range(slices):
        if at >= len(data) or data[at] < lowest:  # the slices' offsets rise, and so do their first bytes
            return 0
        lowest = data[at]
        at = _after_number(data, at, 4)
    return at - start if at + _CHECKSUM <= len(data) else 0


@kernel
def _next_candidate(data: Array, start: int, stop: int, room: int) -> int:
    """Return the first place that has a length within `room` and, after its fields, a compression header; or -1."""
    for at in range(start, min(stop, len(data) - 4)):
        if data[at + 3] >= 0x80:
            continue
        length = np.int64(data[at]) | np.int64(data[at + 1]) << 8 | np.int64(data[at + 2]) << 16
        if not 0 < length | np.int64(data[at + 3]) << 24 < room - at:
            continue
        block = at + _head_size(data, at) + _CHECKSUM
        if block > at + _CHECKSUM and block + 1 < len(data) and data[block + 1] == _COMPRESSION_HEADER:
            return at
    return -1
