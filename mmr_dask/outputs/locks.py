"""The right to write an output, and a hidden folder beside it in which to build it.

The folder's name follows from the output's, so the next run finds and clears what a killed run left.
"""

import contextlib
import hashlib
import os
from collections.abc import Iterator

from mmr_conversion import storage
from mmr_conversion.errors import DataError
from mmr_conversion.file_locks import lock_file
from mmr_dask.outputs.leases import Taken, lease

PREFIX = ".mmr-dask-"
_LOCK = "lock"


def hidden_name(target: str) -> str:
    """Return the name of the hidden folder that holds the lock for the output named `target`."""
    return PREFIX + hashlib.sha256(os.fsencode(target)).hexdigest()[:16]


@contextlib.contextmanager
def lock_output(parent: str, name: str, label: str) -> Iterator[str]:
    """Lock the output `name` under `parent`, and yield an empty folder in which to build it.

    The folder goes when the block ends. If another process has the lock, a DataError names `label`.
    """
    home = storage.join(parent, hidden_name(name))
    with contextlib.ExitStack() as stack:
        try:
            lock = storage.join(home, _LOCK)
            stack.enter_context(lease(lock, label) if storage.is_url(home) else _locked(home, lock, label))
        except Taken:
            raise DataError(f"{label}: another run is writing this; wait for it, or choose another name") from None
        for left_over in storage.list_names(home):
            if left_over != _LOCK:
                storage.remove(storage.join(home, left_over))
        folder = storage.join(home, storage.unique_token())
        storage.make_folder(folder)
        try:
            yield folder
        finally:
            _clear(folder)


def _clear(folder: str) -> None:
    # A cancelled task on a worker may still be adding files. That fails no object store, which has tried again itself.
    for _ in range(1 if storage.is_object_store(folder) else 5):
        with contextlib.suppress(DataError):
            return storage.remove(folder)


@contextlib.contextmanager
def _locked(home: str, path: str, label: str) -> Iterator[None]:
    with storage.reporting(label, "write"):
        descriptor = _open_locked(home, path)
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            os.remove(path)
        os.close(descriptor)
        with contextlib.suppress(OSError):
            os.rmdir(home)


def _open_locked(home: str, path: str) -> int:
    while True:
        with contextlib.suppress(FileExistsError):
            os.mkdir(home)
        try:
            descriptor = os.open(path, os.O_CREAT | os.O_RDWR, 0o666)
        except FileNotFoundError:  # a run that was ending took the folder with it
            continue
        if not lock_file(descriptor):
            os.close(descriptor)
            raise Taken
        with contextlib.suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), os.stat(path)):
                return descriptor
        os.close(descriptor)
