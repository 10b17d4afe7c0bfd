"""BED and SAF files: the blocks of each line, and the lines as transcripts."""

from array import array

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mmr_conversion.compiled.arrays import Array
from mmr_dask.features.parsing.columns import Rows, flags, lengths_of, read_rows
from mmr_dask.features.parsing.gff import Transcript
from mmr_dask.features.parsing.layouts import Layout, Texts
from mmr_dask.formats.text import shown


def blocks_of(rows: Rows) -> tuple[Array, Array, Array]:
    """Return each block's row, start and end. A line with fewer than 12 columns is one block."""
    starts, ends = rows.ranges()
    if "block count" not in rows.layout.columns:
        return np.arange(len(starts)), starts, ends
    counts, single = _numbers(rows, "block count")
    sizes, size_counts = _numbers(rows, "block sizes")
    shifts, shift_counts = _numbers(rows, "block starts")
    rows.refuse(single != 1, lambda _: "the block count is not one number")
    rows.refuse(
        (size_counts != counts) | (shift_counts != counts),
        lambda row: (
            f"the block count is {counts[row]}, but the sizes number {size_counts[row]} "
            f"and the starts {shift_counts[row]}"
        ),
    )
    owners = np.repeat(np.arange(len(starts)), counts)
    block_starts = starts[owners] + shifts
    block_ends = block_starts + sizes
    firsts = np.cumsum(counts) - counts
    rows.refuse(np.minimum.reduceat(sizes, firsts) == 0, lambda _: "a block has the size 0")
    # This also catches a line that is cut short within its last number.
    rows.refuse(
        (np.minimum.reduceat(block_starts, firsts) != starts) | (np.maximum.reduceat(block_ends, firsts) != ends),
        lambda row: (
            f"the blocks do not reach from {starts[row]} to {ends[row]}; their starts count from the line's start"
        ),
    )
    return owners, block_starts, block_ends


def names_of(rows: Rows) -> pa.StringArray:
    """Return the fourth column, with empty texts where it is missing or a dot."""
    names = rows.text("name")
    return pc.if_else(pc.equal(names, "."), "", names)


def bed_transcripts(path: str, layout: Layout, texts: Texts) -> list[Transcript]:
    """Return a transcript for each line. BED names no genes, so its name is also that of its gene."""
    transcripts = []
    for rows in read_rows(path, layout, texts):
        owners, starts, ends = blocks_of(rows)
        exons = np.split(np.column_stack([starts, ends]), np.flatnonzero(np.diff(owners)) + 1)
        lines = zip(names_of(rows).to_pylist(), rows.contigs().to_pylist(), rows.strands().tolist(), exons)
        for name, contig, strand, ranges in lines:
            name = name or f"{contig}:{ranges.min() + 1}-{ranges.max()}"
            transcripts.append(Transcript(name, name, contig, strand, array("q", ranges.tobytes()), True))
    return transcripts


def saf_transcripts(path: str, layout: Layout, texts: Texts) -> list[Transcript]:
    """Return a transcript for each id on each contig and strand, whose lines are its parts."""
    parts: dict[tuple[str, str, int], array[int]] = {}
    for rows in read_rows(path, layout, texts):
        names = rows.text("name")
        rows.refuse(lengths_of(names) == 0, lambda _: "the id is missing")
        keys = zip(names.to_pylist(), rows.contigs().to_pylist(), rows.strands().tolist())
        for key, bounds in zip(keys, np.column_stack(rows.ranges()).tolist()):
            parts.setdefault(key, array("q")).extend(bounds)
    return [Transcript(name, name, contig, strand, own, False) for (name, contig, strand), own in parts.items()]


def _numbers(rows: Rows, column: str) -> tuple[Array, Array]:
    """Return the numbers in a column of lists, and how many each row has."""
    # A list may end with a comma, and pandas writes 2 as 2.0.
    texts = pc.replace_substring_regex(rows.text(column), r" |,$|\.0$", "")
    rows.refuse(
        ~flags(pc.match_substring_regex(texts, r"^[0-9]{1,14}(,[0-9]{1,14})*$")),
        lambda row: f"the column of the {column} has {shown(texts[row].as_py())}; write whole numbers and commas",
    )
    lists = pc.split_pattern(texts, ",")
    return lists.values.cast(pa.int64()).to_numpy(), np.diff(lists.offsets.to_numpy())
