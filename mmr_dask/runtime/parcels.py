"""How values reach tasks in other processes: what is small within the graph, and what is large by a file's name.

A large array is written once, however many tasks and stages use it, and must not change afterwards. A worker maps the
file once, so the processes of a node share its pages. The file goes when the array does.
"""

import contextlib
import fcntl
import hashlib
import io
import os
import pickle
import shutil
import tempfile
import threading
import time
import weakref
from collections.abc import Iterable
from typing import IO, Any

import numpy as np

from mmr_conversion import storage
from mmr_conversion.file_locks import lock_file
from mmr_conversion.free_memory import map_file, return_free_memory

LARGEST_IN_GRAPH = 32 << 10  # bytes

_FORGOTTEN_SECONDS = 600  # a client that was killed never says that its files are done with
_WRITTEN_AT_ONCE = 8 << 20


class Parcel:
    """A pickled value, or the path of one. Dask neither looks inside nor prints it: a URL may hold credentials."""

    def __init__(self, content: bytes | str) -> None:
        self.content = content

    def open(self) -> Any:
        """Return the value. Its large arrays lie in mapped files, and a large one is made once in a process."""
        if isinstance(self.content, bytes):
            return pickle.loads(self.content)
        mapping = _mapped(self.content)
        with mapping.loading:
            mapping.value = mapping.value or [pickle.loads(mapping.pages)]
        return mapping.value[0]


class Depot:
    """Packs values in the main process, and keeps their files in a folder that all workers see."""

    def __init__(self, folder: str | None) -> None:
        """Without a folder, everything travels within the graph."""
        self._folder = folder
        self._paths: dict[int, str] = {}  # by the id of the array or parcel that needs the file
        self._unused: list[str] = []
        self._lock = threading.Lock()

    def pack(self, value: Any) -> Parcel:
        """Return the value as a parcel, which must be kept until its tasks have ended."""
        import cloudpickle

        stream = io.BytesIO()
        pickler = cloudpickle.Pickler(stream, pickle.HIGHEST_PROTOCOL)
        reduce_usually = pickler.reducer_override
        pickler.reducer_override = lambda part: self._reduce(part) if self._is_large(part) else reduce_usually(part)
        try:
            pickler.dump(value)
        finally:
            del pickler.reducer_override  # or this cycle would keep the value alive
        parcel = Parcel(stream.getvalue())
        if self._folder is not None and stream.tell() > LARGEST_IN_GRAPH:
            parcel.content = self._store(parcel, np.frombuffer(stream.getvalue(), np.uint8))
        return parcel

    def unused(self, is_closing: bool = False) -> list[str]:
        """Return the files that no value needs any more, each once; or all that are left."""
        paths = list(self._paths.copy().values()) if is_closing else []
        with contextlib.suppress(IndexError):
            while True:
                paths.append(self._unused.pop())
        return paths

    def _is_large(self, part: Any) -> bool:
        is_plain_array = type(part) is np.ndarray and not part.dtype.hasobject
        return is_plain_array and self._folder is not None and part.nbytes > LARGEST_IN_GRAPH

    def _reduce(self, array: np.ndarray) -> tuple[Any, ...]:
        return _mapped_array, (self._store(array, array), array.dtype, array.shape)

    def _store(self, owner: object, array: np.ndarray) -> str:
        with self._lock:
            if id(owner) not in self._paths:
                path = storage.join(str(self._folder), f"{storage.unique_token()}.shared")
                content = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
                with storage.reporting(str(self._folder), "write scratch files"), storage.open_file(path, "wb") as file:
                    for start in range(0, len(content), _WRITTEN_AT_ONCE):
                        file.write(content[start : start + _WRITTEN_AT_ONCE].data)
                if len(content) > _WRITTEN_AT_ONCE:  # it may be a mapped file that only the workers read
                    return_free_memory()
                self._paths[id(owner)] = path
                weakref.finalize(owner, self._retire, id(owner))
            return self._paths[id(owner)]

    def _retire(self, owner: int) -> None:
        self._unused.append(self._paths.pop(owner))


class _Mapping:
    def __init__(self) -> None:
        self.loading = threading.Lock()
        self.pages: Any = None
        self.value: list[Any] = []  # once it is unpickled
        self.last_used = time.monotonic()


_mappings: dict[str, _Mapping] = {}  # of this process, by path


def release(paths: Iterable[str]) -> None:
    """Let go of these files in this process. Their pages are freed once no running task has them."""
    was_mapped = [path for path in paths if _mappings.pop(path, None)]
    if any(map(storage.is_url, was_mapped)):
        _remove_idle_copies()


def _mapped_array(path: str, dtype: np.dtype, shape: tuple[int, ...]) -> np.ndarray:
    return np.frombuffer(_mapped(path).pages, dtype).reshape(shape)


def _mapped(path: str) -> _Mapping:
    mapping = _mappings.setdefault(path, _Mapping())
    mapping.last_used = now = time.monotonic()
    with mapping.loading:
        if mapping.pages is None:
            release([other for other, held in _mappings.copy().items() if now - held.last_used > _FORGOTTEN_SECONDS])
            with _local_copy(path) if storage.is_url(path) else storage.open_file(path) as file:
                mapping.pages = map_file(file)
    return mapping


def _copies_folder() -> str:
    folder = os.path.join(tempfile.gettempdir(), f"mmr-dask-shared-{os.getuid()}")
    os.makedirs(folder, mode=0o700, exist_ok=True)
    if os.lstat(folder).st_uid != os.getuid():  # a pickle is code
        raise PermissionError(f"{folder} belongs to another user: remove it, or set TMPDIR")
    return folder


def _local_copy(url: str) -> IO[bytes]:
    """Return this node's copy of a remote file, with a shared lock that lasts as long as any mapping of it."""
    _remove_idle_copies()
    path = os.path.join(_copies_folder(), hashlib.sha256(os.fsencode(url)).hexdigest()[:32])
    size = storage.size(url)
    file = open(path, "ab+")  # noqa: SIM115
    while True:
        fcntl.flock(file, fcntl.LOCK_SH)  # this waits for a process that is downloading it
        if os.fstat(file.fileno()).st_size == size:
            return file
        if lock_file(file.fileno()) and os.fstat(file.fileno()).st_size != size:
            file.truncate(0)
            with storage.open_file(url) as remote:
                shutil.copyfileobj(remote, file, _WRITTEN_AT_ONCE)
            file.flush()


def _remove_idle_copies() -> None:
    for entry in os.scandir(_copies_folder()):
        with contextlib.suppress(OSError), open(entry.path, "rb") as file:
            if lock_file(file.fileno()):
                os.remove(entry.path)
