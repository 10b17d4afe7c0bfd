"""Keeping indexes between runs. An entry is a folder that is named by the fingerprint of what it was made from."""

import contextlib
import hashlib
import json
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from mmr_conversion import storage
from mmr_conversion.compiled.jit import cache_root
from mmr_conversion.file_locks import lock_file
from mmr_dask.features.array_files import ArrayFiles
from mmr_dask.options import parse_size

Value = TypeVar("Value")

FOLDER_VARIABLE = "MMR_DASK_CACHE_DIR"
SIZE_VARIABLE = "MMR_DASK_CACHE_SIZE"
DEFAULT_SIZE = "5GB"

_MOST_ENTRIES = 100
_ENTRY = "index-"
_PARTIAL = "partial-"
# A file up to this size is known by its content. A larger one takes longer to read than a file system's clock to tick.
_HASHED_WHOLE = 32 << 20


def fingerprint(path: str) -> str | None:
    """Return a text that changes whenever the file does, or None for a pipe, or if its server does not tell."""
    if storage.is_stream(path):
        return None
    if storage.is_url(path):
        size, version = storage.stamp(path).split(" ", 1)
        return f"{path} {size} {version}" if version else None
    if storage.size(path) <= _HASHED_WHOLE:
        return hashlib.sha256(storage.read_bytes(path)).hexdigest()
    status = os.stat(path)  # no program can set the time of the last change back, as it can that of writing
    return f"{os.path.realpath(path)} {status.st_ino} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"


def entry_name(*facts: Any) -> str:
    """Return the name of the entry that is made from these facts, which JSON can hold."""
    return _ENTRY + hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:32]


def cached(name: str | None, build: Callable[[ArrayFiles], bool], use: Callable[[ArrayFiles], Value]) -> Value:
    """Return what `use` makes of the entry `name`. If that is missing or damaged, `build` fills a new one first.

    `build` returns whether the entry may be kept. Without a name or a cache that can be written, none is.
    """
    limit = parse_size(os.environ.get(SIZE_VARIABLE) or DEFAULT_SIZE, SIZE_VARIABLE)
    root = _root() if name and limit else None
    if name and root:
        entry = os.path.join(root, name)
        with contextlib.suppress(OSError, ValueError):
            files = ArrayFiles.open(entry)
            with contextlib.suppress(OSError):  # a cache that others fill may be read-only
                os.utime(entry)
            return use(files)
        shutil.rmtree(entry, ignore_errors=True)
        with contextlib.suppress(OSError), _partial_folder(root) as files:
            may_stay = build(files)
            value = use(files)
            with contextlib.suppress(OSError):  # another run may have been faster
                if may_stay and files.size <= limit:
                    files.seal()
                    os.rename(files.folder, entry)
                _trim(root, limit)
            return value
    with storage.reporting(tempfile.gettempdir(), "write the index"), _partial_folder(None) as files:
        build(files)
        return use(files)


def _root() -> str | None:
    if given := os.environ.get(FOLDER_VARIABLE):
        return os.path.expanduser(given)
    root = cache_root()
    return root and os.path.join(root, "features")


@contextlib.contextmanager
def _partial_folder(root: str | None) -> Iterator[ArrayFiles]:
    """It is locked while it is filled, which tells it from what a killed run left."""
    folder = os.path.join(root or tempfile.gettempdir(), f"{_PARTIAL}mmr-dask-{storage.unique_token()}")
    os.makedirs(folder)
    try:
        with _locked(folder):
            yield ArrayFiles(folder)
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@contextlib.contextmanager
def _locked(folder: str) -> Iterator[bool]:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        yield lock_file(descriptor)
    finally:
        os.close(descriptor)


def _trim(root: str, limit: int) -> None:
    """Remove what killed runs left, and the entries that were used longest ago until the others fit the limit."""
    total = 0
    kept = 0
    for entry in sorted(os.scandir(root), key=lambda each: -each.stat().st_mtime_ns):
        if entry.name.startswith(f"{_PARTIAL}mmr-dask-"):
            with _locked(entry.path) as is_abandoned:
                if is_abandoned:
                    shutil.rmtree(entry.path, ignore_errors=True)
        elif entry.name.startswith(_ENTRY) and len(entry.name) == len(entry_name()):
            total += sum(file.stat().st_size for file in os.scandir(entry.path))
            kept += 1
            if total > limit or kept > _MOST_ENTRIES:
                shutil.rmtree(entry.path, ignore_errors=True)
