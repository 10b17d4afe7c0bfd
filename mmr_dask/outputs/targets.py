"""A command's outputs. All are locked before the work starts, built aside, and put in place at the end."""

import contextlib
import os
import stat
import sys
import tempfile
from collections.abc import Sequence
from typing import IO, NamedTuple

from mmr_conversion import storage
from mmr_conversion.errors import DataError, UsageError
from mmr_conversion.storage import STANDARD_INPUT, STANDARD_OUTPUT, STANDARD_STREAM
from mmr_conversion.table.publish import check_replaceable
from mmr_conversion.table.samples import has_sample, is_sample_folder, sample_folder
from mmr_dask.options import Execution
from mmr_dask.outputs.locks import lock_output
from mmr_dask.runtime.progress import log

INDEX_SUFFIXES = (".bai", ".csi", ".crai")
_IN_PLACE_OF_ENDING = {"bam": (".bai", ".csi"), "gz": (".bai", ".csi"), "cram": (".crai",)}  # as htslib tries too


class FileOutput(NamedTuple):
    """A file or a stream to write, with the label that messages call it by."""

    path: str
    label: str
    folder: str | None  # where it is built; None for a stream
    link: str | None = None  # the path before links were followed


class TableOutput(NamedTuple):
    """A sample to write into the table at `path`, and the folder in which it is built."""

    path: str
    sample: str
    folder: str


class _Lock(NamedTuple):
    target: str  # the path that is locked
    folder: str  # where its output is built


class Outputs(contextlib.ExitStack):
    """Checks and locks the outputs of one command, and releases them when its block ends."""

    def __init__(self, inputs: Sequence[storage.PathLike | None], read_here: Sequence[storage.PathLike] = ()) -> None:
        """No output may replace one of `inputs`, which tasks read, or of `read_here`, which only this process does."""
        super().__init__()
        self._read_by_tasks = sum(path is not None for path in inputs)
        self._inputs = [_real_path(path, STANDARD_INPUT) for path in (*inputs, *read_here) if path is not None]
        self._locks: list[_Lock] = []
        self._paths: list[str] = []

    @property
    def folders(self) -> list[str]:
        """Return the hidden folders in which the locked outputs are built."""
        return [lock.folder for lock in self._locks]

    @property
    def input_label(self) -> str:
        """Return the first input's name in messages."""
        return "standard input" if self._inputs[0] == STANDARD_STREAM else storage.redact(self._inputs[0])

    @property
    def input_files(self) -> list[str]:
        """Return the inputs that tasks read, without streams and folders."""
        paths = (path for path in self._inputs[: self._read_by_tasks] if path != STANDARD_STREAM)
        return [path for path in paths if not (storage.is_stream(path) or storage.is_folder(path))]

    def file(self, given: storage.PathLike) -> FileOutput:
        """Check that a file or stream can be written, lock it if it is a file, and return it as an output."""
        path = _real_path(given, STANDARD_OUTPUT)
        label = "standard output" if path == STANDARD_STREAM else storage.redact(str(given))
        self._reserve(path, label)
        refuse_inputs(path, label, self._inputs)
        if path == STANDARD_STREAM or storage.is_stream(path):
            return FileOutput(path, label, None)
        if storage.is_folder(path):
            raise DataError(f"{label}: cannot write: this is a folder")
        parent, name = storage.split(path)
        if is_sample_folder(parent) or is_sample_folder(storage.split(parent)[0]):
            raise UsageError(f"{label}: this lies inside a table's sample; choose another folder")
        if not storage.is_url(path) and os.path.exists(path) and not os.access(path, os.W_OK):
            raise DataError(f"{label}: cannot write: Permission denied")
        return FileOutput(path, label, self.lock(parent, name, path, label), storage.locate(given))

    def table(self, given: storage.PathLike, sample: str) -> TableOutput:
        """Check that a sample of a table can be written, lock it, and return it as an output."""
        path = storage.real_path(storage.locate_folder(given))
        label = storage.redact(str(given))
        self._reserve(path, label)
        if not storage.is_folder(path):
            refuse_inputs(path, label, self._inputs)
        for source in self._inputs:
            if source.startswith(sample_folder(path, sample) + "/"):
                raise UsageError(storage.redact(f"{label}: replacing sample {sample!r} would delete {source}"))
        check_replaceable(path, sample)
        if path not in self._inputs and has_sample(path, sample):  # aligners give every output the same name
            log.info("%s: replacing its sample %r", label, sample)
        parent = path
        name = ""
        if not storage.is_url(path):
            # Beside the table if a rename can reach it from there, since Polars reads even hidden folders in it.
            parent, name = storage.split(path)
            if os.path.isdir(path) and (os.path.ismount(path) or not os.access(parent, os.W_OK)):
                parent = path
                name = ""
        folder = self.lock(parent, f"{name}/{sample}", sample_folder(path, sample), label)
        return TableOutput(path, sample, storage.join(folder, "sample"))

    def lock(self, parent: str, name: str, target: str, label: str) -> str:
        """Lock the output `name` under `parent`, whose path is `target`, and return the folder in which to build it."""
        folder = self.enter_context(lock_output(parent, name, label))
        self._locks.append(_Lock(target, folder))
        return folder

    def scratch_folder(self, execution: Execution) -> str:
        """Return a locked folder for scratch files.

        It is under --work-dir if that is given, else that of the first locked output, else under the system's temporary
        folder.
        """
        if execution.work_dir is not None:
            parent = storage.locate(execution.work_dir)
            storage.make_folder(parent)
            name = self._locks[0].target if self._locks else storage.unique_token()
            return self.enter_context(lock_output(parent, f"scratch {name}", storage.redact(str(execution.work_dir))))
        if self._locks:
            return self._locks[0].folder
        return self.enter_context(lock_output(tempfile.gettempdir(), storage.unique_token(), tempfile.gettempdir()))

    def _reserve(self, path: str, label: str) -> None:
        if path in self._paths and path != os.devnull:
            raise UsageError(f"{label}: two outputs cannot both go here")
        self._paths += [path, *index_paths(path)]


def _real_path(given: storage.PathLike, standard: Sequence[str]) -> str:
    """Return a path with its links followed, so that writing goes through them as in a shell."""
    if str(given) in standard:
        return STANDARD_STREAM
    return storage.real_path(storage.locate(given))


def _identity(path: str, standard: IO[str] | None) -> object:
    """Return a value that is equal only for two names of one file, a redirected standard stream among them."""
    if storage.is_url(path):
        return path
    with contextlib.suppress(OSError, ValueError):
        status = os.fstat(standard.fileno()) if standard and path == STANDARD_STREAM else os.stat(path)
        if stat.S_ISREG(status.st_mode):
            return status.st_dev, status.st_ino
    return object()


def refuse_inputs(path: str, label: str, inputs: Sequence[str]) -> None:
    """Raise a UsageError if the output at `path` is the same file as one of `inputs`."""
    if _identity(path, sys.stdout) in [_identity(source, sys.stdin) for source in inputs]:
        raise UsageError(f"{label}: the output is the input; choose another name")


def index_paths(path: str) -> list[str]:
    """Return the paths at which readers look for this file's index."""
    paths = [path + suffix for suffix in INDEX_SUFFIXES]
    stem, _, ending = path.rpartition(".")
    return paths + [stem + suffix for suffix in _IN_PLACE_OF_ENDING.get(ending.lower(), ())]
