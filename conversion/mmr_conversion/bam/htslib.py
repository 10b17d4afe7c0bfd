"""SAM and CRAM, which htslib turns into BAM and back."""

import contextlib
import functools
import itertools
import re
import tempfile
import zlib
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import IO

from mmr_conversion.bam.sam_text import GZIP_MAGIC, marked_encoding, plain_text
from mmr_conversion.bam.samtools import PIPE_BYTES, samtools
from mmr_conversion.errors import DataError

SNIFF_BYTES = 1 << 16
_ALL_BUT_QUALITIES = 0x7FFFFFFF & ~0x400  # of htslib's required_fields
_CRAM_MAGIC = b"CRAM"
# What to add to a complaint of htslib's.
_ADVICE = {
    "too large for BAM": "a position may be 2,147,483,647 at most",
    "no SQ lines": "keep the @SQ lines, as samtools view -h does",
}


def detect_format(start: bytes, label: str) -> str:
    """Return `bam`, `cram` or `sam`, judging by a file's first SNIFF_BYTES."""
    if not start:
        raise DataError(f"{label}: the file is empty")
    if start.startswith(_CRAM_MAGIC):
        return "cram"
    if start.startswith(GZIP_MAGIC):
        try:
            inflated = zlib.decompressobj(31).decompress(start, 4096)
        except zlib.error:
            raise DataError(f"{label}: damaged at byte 0: it does not inflate, or fails its checksum") from None
        if b"BAM\x01".startswith(inflated[:4]):
            return "bam"
        start = inflated
    encoding = marked_encoding(start) or "latin-1"
    if re.match(r"@[A-Z][A-Z]\t|[^\t\n]*\t\w+\t[^\t\n]+\t\d+\t\d+\t", start.decode(encoding, "replace")):
        return "sam"
    hint = "; reads in FASTQ or FASTA must be aligned first" if start[:1] in (b"@", b">") else ""
    raise DataError(f"{label}: not a BAM, SAM or CRAM file{hint}")


def to_bam(
    start: bytes, rest: IO[bytes], label: str, reference: str | None, level: int, threads: int, warnings: list[str]
) -> Generator[bytes, None, None]:
    """Yield as BAM the SAM or CRAM stream that begins with `start` and goes on in `rest`, and add to `warnings`."""
    is_cram = start.startswith(_CRAM_MAGIC)
    blocks = iter(lambda: rest.read(PIPE_BYTES), b"")

    def feed(pipe: IO[bytes]) -> None:
        pipe.writelines(itertools.chain([start], blocks) if is_cram else plain_text(start, blocks, label))

    arguments = ["-O", f"bam,level={level}"]
    if reference:
        arguments += ["-T", reference]
    with _advising(is_cram):
        yield from _view(arguments, threads, feed, label, warnings)
    if any("EOF marker is absent" in warning for warning in warnings):
        raise DataError(f"{label}: truncated: the end-of-file marker is missing")


def cram_to_bam(
    parts: Iterable[bytes],
    label: str,
    reference: str | None,
    sequences: str | None,
    with_qualities: bool,
    warnings: list[str],
) -> Generator[bytes, None, None]:
    """Yield as uncompressed BAM the CRAM that the parts make up. `sequences` is as for `samtools`."""
    arguments = ["-O", "bam,level=0"]
    if reference:
        arguments += ["-T", reference]
    if not with_qualities:
        arguments += ["--input-fmt-option", f"required_fields={_ALL_BUT_QUALITIES}"]
    with _advising(is_cram=True):
        yield from _view(arguments, 0, lambda pipe: pipe.writelines(parts), label, warnings, sequences)


@contextlib.contextmanager
def _advising(is_cram: bool) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        if is_cram and re.search("reference|MD5|ref ", str(error)):
            raise DataError(f"{error}; give the FASTA that it was written against with --reference") from None
        for complaint, advice in _ADVICE.items():
            if complaint in str(error):
                raise DataError(f"{error}; {advice}") from None
        raise


def from_bam(
    feed: Callable[[IO[bytes]], object], target: IO[bytes], kind: str, label: str, reference: str | None, threads: int
) -> list[str]:
    """Convert the BAM that `feed` writes to `sam`, `sam.gz` or `cram` in `target`, and return htslib's warnings."""
    arguments = ["-O", "cram,version=3.0", "-T", str(reference)] if kind == "cram" else ["-h", "-O", kind]
    warnings: list[str] = []
    with contextlib.closing(_view(arguments, threads, feed, label, warnings)) as pieces:
        for piece in pieces:
            target.write(piece)
    return warnings


def cram_index(cram: IO[bytes], label: str) -> bytes:
    """Return the index of a CRAM file, which is read once from start to end."""
    with tempfile.NamedTemporaryFile(prefix="mmr-dask-", suffix=".crai") as index:
        with samtools(["index", "-o", index.name, "-"], label, []) as child:
            _feed_and_close(lambda pipe: pipe.writelines(iter(lambda: cram.read(PIPE_BYTES), b"")), child.stdin)
        return index.read()


def _view(
    options: list[str],
    threads: int,
    feed: Callable[[IO[bytes]], object],
    label: str,
    warnings: list[str],
    sequences: str | None = None,
) -> Generator[bytes, None, None]:
    # With extra threads, htslib does not say which line of a SAM file is wrong; they only compress.
    threading = ["--output-fmt-option", f"nthreads={threads}"] if threads else []
    arguments = ["view", "--no-PG", *options, *threading, "-o", "STDOUT", "-"]
    with samtools(arguments, label, warnings, sequences) as child, ThreadPoolExecutor(1) as feeder:
        fed = feeder.submit(_feed_and_close, feed, child.stdin)
        try:
            yield from iter(functools.partial(child.stdout.read, PIPE_BYTES), b"")
        except BaseException:
            child.kill()
            raise
        fed.result()


def _feed_and_close(feed: Callable[[IO[bytes]], object], pipe: IO[bytes]) -> None:
    with contextlib.suppress(BrokenPipeError), pipe:  # the child has failed, and will say why
        feed(pipe)
