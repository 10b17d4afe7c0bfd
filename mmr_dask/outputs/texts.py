"""Writing text to locked outputs, so that all files appear or none."""

import contextlib
import gzip
import io
import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import IO

from mmr_conversion import storage
from mmr_conversion.bam.header import encode_text
from mmr_conversion.storage import STANDARD_STREAM
from mmr_dask.outputs.targets import FileOutput

Texts = Sequence[tuple[FileOutput | None, Iterable[str]]]  # the lines for each output that was asked for

_GZIP_LEVEL = 4


@contextlib.contextmanager
def staged_texts(texts: Texts) -> Iterator[None]:
    """Write the texts aside, and put them in place after the block, which then needs no more room.

    Streams cannot be taken back, so they follow the files; but they may be full too, so they precede the block.
    """
    moves = []
    for target, lines in texts:
        if target and target.folder:
            staged = storage.join(target.folder, storage.unique_token())
            _write(staged, target, lines)
            moves.append((staged, target.path))
    for target, lines in texts:
        if target and not target.folder:
            _write(target.path, target, lines)
    yield
    for staged, path in moves:
        storage.move(staged, path)


def write_texts(texts: Texts) -> None:
    """Write the lines for each output, and put the files in place once all are complete."""
    with staged_texts(texts):
        pass


def _write(path: str, target: FileOutput, lines: Iterable[str]) -> None:
    if path == STANDARD_STREAM:
        with storage.reporting(target.label, "write"):
            sys.stdout.writelines(lines)
            sys.stdout.flush()
        return
    with contextlib.ExitStack() as stack:
        file: IO[bytes] = stack.enter_context(storage.writing(path, target.label))
        if target.label.lower().endswith(".gz"):
            file = stack.enter_context(io.BufferedWriter(gzip.GzipFile("", "wb", _GZIP_LEVEL, file, mtime=0)))
        for line in lines:
            file.write(encode_text(line))
