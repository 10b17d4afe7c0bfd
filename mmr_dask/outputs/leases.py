"""A lock for storage that has none: a small file that its holder keeps rewriting."""

import contextlib
import threading
import time
from collections.abc import Iterator

from mmr_conversion import storage
from mmr_conversion.errors import DataError
from mmr_dask.runtime.progress import log

RENEW_SECONDS = 3
EXPIRE_SECONDS = 30


class Taken(Exception):
    """Raised when a process that is still alive has the lock."""


@contextlib.contextmanager
def lease(path: str, label: str) -> Iterator[None]:
    """Hold the lock file at `path` during the block, or raise Taken if a living process holds it."""
    token = storage.unique_token()
    released = threading.Event()

    def content() -> bytes:
        return f"{token} {time.time()}".encode()

    def is_ours() -> bool:
        return (_read(path, label) or b"").startswith(token.encode())

    def keep_renewing() -> None:
        while not released.wait(RENEW_SECONDS):
            with contextlib.suppress(DataError):  # the work will meet the same fault, and report it
                if is_ours():
                    _write(path, content(), label, "overwrite")

    storage.check_removable(storage.split(path)[0], label)  # or the lease could never be given up
    while not _create(path, content(), label):
        _outwait(path, label)
    renewer = threading.Thread(target=keep_renewing, daemon=True)
    renewer.start()
    try:
        yield
    finally:
        released.set()
        renewer.join()
        with contextlib.suppress(DataError):
            if is_ours():
                storage.remove(storage.split(path)[0])


def _create(path: str, content: bytes, label: str) -> bool:
    if _read(path, label) is not None:  # not every server heeds the condition on the write
        return False
    try:
        storage.make_folder(storage.split(path)[0])
        _write(path, content, label, "create")
    except DataError:  # servers differ in how they say that the file exists
        found = _read(path, label)
        if found is None:
            raise
        return found == content  # a request that was sent twice
    return True


def _write(path: str, content: bytes, label: str, mode: str) -> None:
    system, inner = storage.filesystem(path)
    with storage.reporting(label, "write"):
        system.pipe_file(inner, content, mode=mode)


def _read(path: str, label: str) -> bytes | None:
    system, inner = storage.filesystem(path)
    with storage.reporting(label, "write"), contextlib.suppress(FileNotFoundError):
        return bytes(system.cat_file(inner))
    return None


def _outwait(path: str, label: str) -> None:
    """Return once the lease is gone or has expired. One that is renewed meanwhile has a living holder."""
    seen = _read(path, label)
    try:
        age = max(time.time() - float((seen or b"").split()[1]), 0)
    except (IndexError, ValueError):
        age = 0
    # The holder's clock may be wrong, so even an old lease is watched for as long as two renewals take.
    deadline = time.monotonic() + max(EXPIRE_SECONDS - age, 2 * RENEW_SECONDS)
    if seen is not None:
        log.info("%s: waiting to see whether the run that locked this is still alive", label)
    is_removed = False
    while True:
        now = _read(path, label)
        if now is None:
            return
        if now != seen:
            raise Taken
        if is_removed:
            raise DataError(
                storage.redact(f"{path}: cannot remove this expired lock: it is still there after deleting")
            )
        if time.monotonic() >= deadline:
            storage.remove_files([path])
            is_removed = True
        else:
            time.sleep(RENEW_SECONDS / 6)
