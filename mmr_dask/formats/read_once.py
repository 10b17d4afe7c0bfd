"""Reading a file once for all who need it: the objective, the counts and the report, of every sample of a cohort."""

import threading
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from mmr_conversion import storage
from mmr_conversion.bam.header import Header
from mmr_dask.run_warnings import RunWarning, kept_warnings

Content = TypeVar("Content")


class _Version(NamedTuple):
    path: str
    stamp: str
    contigs: Header


class ReadOnce(Generic[Content]):
    """Remembers the last file that a function has read, and gives each caller the warnings of that reading."""

    def __init__(self, read: Callable[[str, Header], Content]) -> None:
        self._read = read
        self._lock = threading.Lock()
        self._last: tuple[_Version, Content, list[RunWarning]] | None = None

    def __call__(self, path: str, header: Header) -> Content:
        """Return the content of the file, fitted to the contigs of `header`."""
        with self._lock:
            version = _Version(path, storage.stamp(path), header.without_text())
            if self._last is not None and self._last[0] == version:
                _, content, warnings = self._last
                for warning in warnings:
                    warning.repeat()
                return content
            self._last = None  # two large files need not fit in memory together
            with kept_warnings() as kept:
                content = self._read(path, version.contigs)
            if storage.is_stream(path):  # writing to a pipe changes its stamp
                version = version._replace(stamp=storage.stamp(path))
            self._last = version, content, list(kept)
            return content
