"""Writing bigWig, with pyBigWig.

pybigtools takes no arrays, leaves out the contigs without coverage, and raises no error when it fails.
"""

import contextlib
import itertools
import os
import shutil
import tempfile
from collections.abc import Iterable

import numpy as np

from mmr_conversion import storage
from mmr_conversion.bam.header import Header
from mmr_conversion.errors import DataError
from mmr_dask.tallies.tracks.grid import Runs

_MAGIC = (0x888FFC26).to_bytes(4, "little")  # at both ends of a file
_RUNS_AT_ONCE = 1 << 18
_BYTES_PER_RUN = 13  # if compression gains nothing
_BYTES_PER_BLOCK = 64  # each contig starts a new one
_BUFFERED = 1 << 16


def check_contigs(header: Header, label: str) -> None:
    """Raise a DataError unless a bigWig can hold these contigs."""
    if not any(header.lengths):
        raise DataError(f"{label}: the input's header names no contigs, which a bigWig needs; write a bedGraph")
    for name in header.names:
        if not name.isascii():
            raise DataError(
                f"{label}: the name of contig {name!a} is not ASCII, which a bigWig needs; write a bedGraph"
            )


def write_bigwig(path: str, label: str, header: Header, pieces: Iterable[Runs]) -> None:
    """Write the runs, which come in order, to a file, a URL or a stream."""
    with storage.reporting(label, "write"):
        if not (storage.is_url(path) or storage.is_stream(path)):
            _write(path, label, header, pieces)
            return
        with tempfile.TemporaryDirectory() as folder:  # the library goes back in its file
            local = os.path.join(folder, "track.bw")
            _write(local, label, header, pieces)
            with open(local, "rb") as source, storage.writing(path, label) as target:
                shutil.copyfileobj(source, target)


def _write(path: str, label: str, header: Header, pieces: Iterable[Runs]) -> None:
    import pyBigWig

    names = np.array(header.names, object)
    try:
        with contextlib.closing(pyBigWig.open(path, "w")) as file:
            file.addHeader(list(zip(header.names, header.lengths)))
            is_empty = True
            for runs in pieces:
                for start, end in itertools.pairwise([*range(0, len(runs.starts), _RUNS_AT_ONCE), len(runs.starts)]):
                    contigs, starts, ends, values = (column[start:end] for column in runs)
                    _try_room(path, _BUFFERED + _BYTES_PER_RUN * len(starts) + _BYTES_PER_BLOCK * int(np.ptp(contigs)))
                    file.addEntries(names[contigs].tolist(), starts, ends=ends, values=values, validate=False)
                    is_empty = False
            if is_empty:  # other libraries cannot open a file without entries
                file.addEntries([names[np.flatnonzero(header.lengths)[0]]], [0], ends=[1], values=[0.0])
    except RuntimeError as error:
        raise DataError(f"{label}: cannot write: is the disk full? pyBigWig says: {error}") from error
    with open(path, "rb") as written:  # a failure in closing raises nothing
        written.seek(max(os.path.getsize(path) - len(_MAGIC), 0))
        if written.read() != _MAGIC:
            raise DataError(f"{label}: cannot write: is the disk full? pyBigWig left the file incomplete")


def _try_room(path: str, size: int) -> None:
    """Raise an OSError unless the file can grow by so many bytes. On a full disk, addEntries never returns."""
    length = os.path.getsize(path)
    with open(path, "ab") as file:
        file.write(bytes(size))
    os.truncate(path, length)
