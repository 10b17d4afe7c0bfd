"""Writing bedGraph: tasks format and compress their runs, and the pieces are joined."""

import itertools
from collections.abc import Iterable
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mmr_conversion.bam import bgzf
from mmr_conversion.bam.header import Header, encode_text
from mmr_conversion.compiled.arrays import Array, concatenate
from mmr_dask.tallies.tracks.grid import Runs

_LEVEL = 4
_TEXT = pa.large_binary()  # a contig's name need not be UTF-8


def contig_names(header: Header) -> pa.Array:
    """Return the names in the form that `format_runs` takes."""
    return pa.array(list(map(encode_text, header.names)), _TEXT)


def format_runs(runs: Runs, names: pa.Array) -> tuple[Array, Array]:
    """Return the bytes of a line for each run, and the offsets of the lines."""
    if len(runs.starts) == 0:
        return np.empty(0, np.uint8), np.zeros(1, np.int64)
    whole = runs.values.astype(np.int64)
    values = _as_text(whole)
    if (whole != runs.values).any():  # as exact as in a bigWig
        values = pc.if_else(whole == runs.values, values, _as_text(runs.values.astype(np.float32)))
    values = pc.binary_join_element_wise(values, pa.scalar(b"\n", _TEXT), pa.scalar(b"", _TEXT))
    fields = (names.take(runs.contigs), _as_text(runs.starts), _as_text(runs.ends), values)
    lines = pc.binary_join_element_wise(*fields, pa.scalar(b"\t", _TEXT))
    _, offset_buffer, text = lines.buffers()
    offsets = np.frombuffer(offset_buffer, np.int64, len(lines) + 1)
    return np.frombuffer(text, np.uint8, offsets[-1]), offsets


def compress_pieces(text: Array, offsets: Array) -> Array:
    """Return the text as BGZF, which gzip and tabix both read, with a new block at each offset."""
    pieces = [bgzf.compress(text[start:end], _LEVEL)[0] for start, end in itertools.pairwise(offsets.tolist())]
    return concatenate(pieces, np.dtype(np.uint8))


def write_bedgraph(file: IO[bytes], pieces: Iterable[Array], is_compressed: bool) -> None:
    """Write the tasks' pieces one after another."""
    for piece in pieces:
        file.write(piece.data)
    if is_compressed:
        file.write(bgzf.END_OF_FILE)


def _as_text(numbers: Array) -> pa.Array:
    return pa.array(numbers).cast(pa.large_string()).cast(_TEXT)
