"""Reading a BAM that arrives in pieces, from its start to its end."""

import itertools
from collections.abc import Iterator

import numpy as np

from mmr_conversion.bam import bgzf, validate
from mmr_conversion.bam.header_reader import parse_header
from mmr_conversion.bam.layout import Records
from mmr_conversion.errors import DataError


class StreamReader:
    """Reads the header at once, and then the records."""

    def __init__(self, pieces: Iterator[bytes], label: str) -> None:
        self._label = label
        self._blocks = bgzf.inflate_stream(pieces, label)
        self._is_stopped = False
        self.header, _, self._after_header = parse_header(self._blocks, label)

    def stop(self) -> None:
        """Make `chunks` end soon. Any thread may call this."""
        self._is_stopped = True

    def chunks(self, size: int) -> Iterator[Records]:
        """Yield all the records, about `size` bytes at a time, and at least once."""
        blocks = itertools.chain([bytes(self._after_header)], self._blocks)
        blocks_until_stopped = itertools.takewhile(lambda _: not self._is_stopped, blocks)
        return framed(blocks_until_stopped, 0, len(self.header.names), self._label, size)


def framed(
    blocks: Iterator[bytes], skip: int, contigs: int, label: str, size: int, records_before: int = 0
) -> Iterator[Records]:
    """Yield the records that follow the first `skip` bytes of inflated blocks, as `StreamReader.chunks` does."""
    left = np.empty(0, np.uint8)
    total = 0
    has_ended = False
    while not has_ended:
        wanted = max(size, 2 * len(left)) + skip  # a long record makes the buffer grow
        data = np.empty(wanted + bgzf.MAX_BLOCK, np.uint8)
        data[: len(left)] = left
        filled = len(left)
        while filled < wanted and not has_ended:
            block = next(blocks, None)
            has_ended = block is None
            data.data[filled : filled + len(block or b"")] = block or b""
            filled += len(block or b"")
        data = data[skip:]
        filled -= skip
        skip = 0
        offsets = np.empty(filled // validate.MIN_RECORD_BYTES + 2, np.int64)
        count, state = validate.frame_records(data, 0, filled, filled, contigs, offsets)
        total += count
        if state > validate.INCOMPLETE or (state == validate.INCOMPLETE and has_ended):
            raise DataError(f"{label}: record {records_before + total + 1:,} is damaged: {validate.CAUSES[state]}")
        left = data[offsets[count] : filled]
        if count or (has_ended and not total):
            yield Records(data, offsets[: count + 1])
