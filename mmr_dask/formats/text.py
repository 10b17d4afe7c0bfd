"""The one place that opens users' text files, however they are compressed and encoded."""

import codecs
import contextlib
import gzip
import io
import logging
import re
import zlib
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from typing import IO, Any

from mmr_conversion import storage
from mmr_conversion.errors import DataError

log = logging.getLogger("mmr_dask")

MAX_LINE = 1 << 28  # characters; a GFF3 may end with whole chromosomes on one line each
_CHUNK = 1 << 18
_HEAD = 4096
_BGZF_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")
_MARKS = {  # UTF-32's little-endian mark starts with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_NOT_TEXT = {
    rb"BAM\x01": "a BAM file, not text",
    rb"CRAM[\x01-\x04]": "a CRAM file, not text",
    rb"PK\x03\x04": "a zip archive or a workbook; unpack it, or save it as text",
    rb"BZh[1-9]1AY&SY": "compressed with bzip2; unpack it, or use gzip",
    rb"\xfd7zXZ\x00": "compressed with xz; unpack it, or use gzip",
    rb"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it, or use gzip",
    rb"\x1f\x8b": "gzipped twice; unpack it once",
}
_UNDECODED = re.compile("[\udc80-\udcff]")
_noted: ContextVar[list[str] | None] = ContextVar("noted_warnings", default=None)


def numbered_lines(path: str) -> Iterator[tuple[int, str]]:
    """Yield each line of a text file with its number, counted from 1, and without its line ending."""
    return lines_of(numbered_texts(path))


def lines_of(texts: Iterable[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    """Yield each line of what `numbered_texts` gives, with its number."""
    for first, text in texts:
        yield from enumerate(text.split("\n"), first)


def numbered_texts(path: str) -> Iterator[tuple[int, str]]:
    """Yield some whole lines of a text file at a time, joined by line feeds, with the number of the first.

    The file is read once and in order, so it may be a pipe.
    """
    count = 0
    is_blank = True
    has_warned = False
    try:
        with storage.reporting(path, "read"), storage.open_file(path) as file:
            for text in _whole_lines(path, file):
                if "\0" in text:
                    raise line_error(path, count + 1 + text.count("\n", 0, text.index("\0")), "binary data, not text")
                if not text.isascii():
                    found = None if has_warned else _UNDECODED.search(text)
                    if found:
                        number = count + 1 + text.count("\n", 0, found.start())
                        has_warned = True
                        advice = "not UTF-8, so read as Windows-1252; save the file as UTF-8 if names come out wrong"
                        warn(path, f"line {number}: {advice}")
                    # Files that were joined have a byte-order mark at each joint.
                    text = "\n".join(map(_from_code_page, text.split("\n"))).replace("\ufeff", "")
                is_blank = is_blank and not text.strip()
                yield count + 1, text
                count += text.count("\n") + 1
    except _Unreadable as error:
        raise file_error(path, f"{error} (after line {count:,})" if count else str(error)) from error
    if is_blank:
        raise file_error(path, "the file is empty")


def file_error(path: str, cause: str) -> DataError:
    """Return an error that names the file, without the secrets of a URL, and gives the cause."""
    return DataError(f"{storage.redact(path)}: {cause}")


def line_error(path: str, number: int, cause: str) -> DataError:
    """Return an error that names the file and the line, and gives the cause."""
    return file_error(path, f"line {number}: {cause}")


def warn(path: str, cause: str) -> None:
    """Log a warning about the file at `path`."""
    log.warning("%s", file_error(path, cause))
    if (noted := _noted.get()) is not None:
        noted.append(cause)


@contextlib.contextmanager
def noted_warnings() -> Iterator[list[str]]:
    """Yield a list that gets the cause of each warning about a file in the block, even if logging is switched off."""
    causes: list[str] = []
    token = _noted.set(causes)
    try:
        yield causes
    finally:
        _noted.reset(token)


def shown(value: str) -> str:
    """Return a user's text quoted, short and on one line, for a message."""
    return repr(value if len(value) <= 60 else value[:57] + "...")


class _Unreadable(DataError):
    """A cause that does not yet name its file and place."""


class _Previewed(io.RawIOBase):
    """A stream whose first and last bytes can be looked at without seeking."""

    def __init__(self, file: IO[bytes] | gzip.GzipFile) -> None:
        self._file = file
        self.head = self._unread = file.read(_HEAD)
        self.tail = b""

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._unread[: len(buffer)] or self._file.read(len(buffer))
        self._unread = self._unread[len(data) :]
        self.tail = (self.tail + data[-len(_BGZF_END) :])[-len(_BGZF_END) :]
        buffer[: len(data)] = data
        return len(data)


def _whole_lines(path: str, file: IO[bytes]) -> Iterator[str]:
    """Yield the text some whole lines at a time, joined by line feeds and with none at the end."""
    stored = content = _Previewed(file)
    try:
        if stored.head.startswith(b"\x1f\x8b"):
            content = _Previewed(gzip.GzipFile(fileobj=io.BufferedReader(stored, _CHUNK)))
        for magic, what in _NOT_TEXT.items():
            if re.match(magic, content.head):
                raise file_error(path, what)
        encoding = _encoding_of(content.head)
        errors = "surrogateescape" if encoding == "utf-8" else "strict"
        reader = io.TextIOWrapper(io.BufferedReader(content, _CHUNK), encoding, errors)
        unfinished: list[str] = []
        while chunk := reader.read(_CHUNK):
            lines, line_end, rest = chunk.rpartition("\n")
            if line_end or "\0" in rest:
                yield "".join([*unfinished, lines if line_end else rest])
                unfinished.clear()
            unfinished.append(rest)
            if len(unfinished) * _CHUNK > MAX_LINE:
                raise _Unreadable(f"a line is longer than the limit of {MAX_LINE:,} characters")
    except EOFError as error:
        raise _Unreadable("the gzip data is cut short; copy or download the file again") from error
    except (gzip.BadGzipFile, zlib.error) as error:
        raise _Unreadable(f"the gzip data is damaged: {error}") from error
    except UnicodeDecodeError as error:
        raise _Unreadable(f"binary data, or damaged {error.encoding.upper()} text") from error
    # Cut between two blocks, a bgzipped file is still valid gzip.
    if stored.head[:4] == _BGZF_END[:4] and stored.head[12:14] == b"BC" and stored.tail != _BGZF_END:
        raise _Unreadable("the bgzip data is cut short; copy or download the file again")
    if last := "".join(unfinished).rstrip("\x1a"):  # DOS's end-of-file mark
        yield last


def _encoding_of(head: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    if b"\0" in head:
        # In the right encoding, and only there, these files are mostly printable ASCII.
        for encoding in _MARKS.values():
            text = head.decode(encoding, "replace")
            if "\0" not in text and 2 * len(re.findall("[\t\r\n -~]", text)) > len(text):
                return encoding
    return "utf-8"


def _from_code_page(line: str) -> str:
    if not _UNDECODED.search(line):
        return line
    return line.encode("utf-8", "surrogateescape").decode("cp1252", "replace")
