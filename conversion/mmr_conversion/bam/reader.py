"""Reading a BAM in independent chunks, with no index.

A chunk holds the records that begin in the blocks that begin in its byte range. Where its first record lies is at
first a guess. The guess is proved when the chunk before, itself proved, stops at the same place.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mmr_conversion import storage
from mmr_conversion.bam import bgzf, validate
from mmr_conversion.bam.header import Header
from mmr_conversion.bam.header_reader import read_header
from mmr_conversion.bam.layout import Records
from mmr_conversion.errors import DataError

BATCH_BYTES = 2 << 20  # small enough to stay in the cache between inflating and decoding


class BlockOffset(NamedTuple):
    """A position in a BAM, like a virtual offset: so many inflated bytes after the start of a block."""

    block: int
    skip: int


class Decoding(NamedTuple):
    """What htslib needs to decode some of a CRAM's containers."""

    token: str  # tells this opening of the file from others
    prefix_size: int  # the bytes before the first container of records
    reference: str | None  # a FASTA file
    sequences: str | None = None  # or else a folder of them, named by their MD5
    header_size: int = 0  # as BAM
    with_qualities: bool = True


class Chunk(NamedTuple):
    """The bytes begin:end of a BAM or CRAM file, which one task reads."""

    source: bgzf.Source
    contigs: int
    number: int
    begin: int
    end: int
    start: BlockOffset | None = None
    first_record: int = 0  # known once `start` is
    cram: Decoding | None = None


class BamFile(NamedTuple):
    """A BAM file, or a CRAM that is read as one, whose header has been read."""

    source: bgzf.Source
    header: Header
    header_size: int
    cram: Decoding | None = None
    density: float = 1  # the bytes of BAM that each of its own stands for
    least_chunk: int = 1

    @property
    def bam_size(self) -> int:
        """About how many bytes it takes as BAM."""
        return int(self.source.size * self.density)

    def split(self, chunk_size: int) -> list[Chunk]:
        """Return the file as chunks of `chunk_size` bytes of BAM. Only the first knows where its records start."""
        size = self.source.size
        step = max(int(chunk_size / self.density), self.least_chunk)
        chunks = [self.chunk(begin, begin + step, number) for number, begin in enumerate(range(0, size, step))]
        start = BlockOffset(self.header_size, 0) if self.cram else BlockOffset(0, self.header_size)
        return [chunks[0]._replace(start=start), *chunks[1:]]

    def chunk(self, begin: int, end: int, number: int = 0) -> Chunk:
        """Return these bytes as a chunk that has to guess where its records start."""
        return Chunk(self.source, len(self.header.names), number, begin, min(end, self.source.size), cram=self.cram)


def open_bam(path: str, label: str | None = None) -> BamFile:
    """Return the BAM file at a path or URL with its header, after checking that it starts and ends as a BAM does."""
    source = bgzf.Source(path, storage.size(path), storage.redact(label or path))
    if source.size == 0:
        raise DataError(f"{source.label}: the file is empty")
    if storage.read_range(path, 0, len(bgzf.MAGIC)) != bgzf.MAGIC:
        raise DataError(f"{source.label}: not a BAM file: it does not start with a BGZF block")
    if storage.read_range(path, max(source.size - len(bgzf.END_OF_FILE), 0), source.size) != bgzf.END_OF_FILE:
        raise DataError(
            f"{source.label}: truncated at byte {source.size:,}: BAM's end-of-file marker is missing; "
            "if you know the file to be whole, use a copy made with samtools view -b"
        )
    return BamFile(source, *read_header(source))


class ChunkReader:
    """Yields a chunk's records in batches, each valid until the next. Afterwards, knows where they began and ended."""

    def __init__(self, chunk: Chunk) -> None:
        self.chunk = chunk
        self.start = chunk.start
        self.records = 0
        self.stop: BlockOffset | None = None
        self.warnings: list[str] = []

    def __iter__(self) -> Iterator[Records]:
        chunk = self.chunk
        first_block = chunk.start.block if chunk.start else bgzf.find_block(chunk.source, chunk.begin)
        blocks = bgzf.BlockReader(chunk.source, first_block, chunk.end)
        data = np.empty(BATCH_BYTES + bgzf.MAX_BLOCK, np.uint8)
        filled = blocks.inflate(data, 0, chunk.end)
        own = filled  # bytes from `own` on belong to later chunks
        if self.start is None:
            guess = validate.guess_record_start(data, filled, chunk.contigs)
            if guess < 0:
                raise DataError(f"{chunk.source.label}: no record found after byte {chunk.begin:,}")
            self.start = BlockOffset(first_block, guess)
        at = self.start.skip
        next_block = blocks.offset
        while True:
            offsets = np.empty(filled // validate.MIN_RECORD_BYTES + 2, np.int64)
            count, state = validate.frame_records(data, at, own, filled, chunk.contigs, offsets)
            at = int(offsets[count])
            if state > validate.INCOMPLETE or (state == validate.INCOMPLETE and blocks.exhausted):
                number = chunk.first_record + self.records + count + 1
                raise DataError(f"{chunk.source.label}: record {number:,} is damaged: {validate.CAUSES[state]}")
            if count:
                yield Records(data, offsets[: count + 1])
                self.records += count
            if at >= own and next_block >= chunk.end:
                self.stop = BlockOffset(next_block, at - own)
                return
            used = min(at, filled)
            data = _without_start(data, used, filled)
            at -= used
            own -= used
            filled -= used
            if next_block < chunk.end:
                filled = blocks.inflate(data, filled, chunk.end)
                own = filled
                next_block = blocks.offset
            else:  # finish the last record, in steps that grow with it
                filled = blocks.inflate(data, filled, blocks.offset + 1 + filled // 8)


def _without_start(data: np.ndarray, used: int, filled: int) -> np.ndarray:
    """Return a buffer that starts with data[used:filled]: `data`, or a larger one if a long record is filling it."""
    left = filled - used
    target = data if 2 * left + bgzf.MAX_BLOCK <= len(data) else np.empty(4 * left + bgzf.MAX_BLOCK, np.uint8)
    if used or target is not data:
        target[:left] = data[used:filled]
    return target
