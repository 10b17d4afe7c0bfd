"""Simple reads as short rows."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from mmr_conversion.compiled.arrays import Array, concatenate, sorting_order, take_slices
from mmr_conversion.compiled.jit import kernel
from mmr_dask.alignments.group_by_read import NO_MATE
from mmr_dask.alignments.rows import OPERATION, Alignments, alignments_of

# The fields are those of a ROW. `mates` is the number of the read's rows in its first row, and 0 in a second.
SHORT_ROW = np.dtype(
    [(name, "i4") for name in ("contig", "position", "edits", "operations")]
    + [(name, "u2") for name in ("flag", "row_flags", "hits", "mates")]
)


class StoredReads(Protocol):
    """The `rows` and `cigars` of some SimpleReads, in the scratch store or in a table."""

    @property
    def size(self) -> int:
        """Their bytes, once they are loaded."""

    def load(self) -> dict[str, Array]:
        """Return the arrays by name."""


class SimpleReads(NamedTuple):
    """Aligned simple reads: their rows, and a line for each with its one or two rows."""

    alignments: Alignments
    lines: Array

    @classmethod
    def load(cls, stored: Sequence[StoredReads]) -> "SimpleReads":
        """Return the stored reads, joined."""
        parts = [each.load() for each in stored]
        rows = concatenate([part["rows"] for part in parts], SHORT_ROW)
        lines = np.empty((len(rows), 2), np.int64)
        count = _list_lines(rows, lines)
        return cls(alignments_of(rows, concatenate([part["cigars"] for part in parts], OPERATION)), lines[:count])

    def shortened(self) -> dict[str, Array]:
        """Return the arrays to store: short rows in the order of the lines, and their CIGARs."""
        rows = np.empty(len(self.lines) + np.count_nonzero(self.lines[:, 1] != NO_MATE), SHORT_ROW)
        starts = np.empty(len(rows), np.int64)
        _shorten(self.alignments, self.lines, rows, starts)
        return {"rows": rows, "cigars": take_slices(self.alignments.cigars, starts, rows["operations"])}

    def by_position(self, contig_starts: Array) -> "SimpleReads":
        """Return the reads in order of position, in which they compress and are looked up best."""
        rows = self.alignments.rows
        firsts = self.lines[:, 0]
        order = sorting_order(contig_starts[rows["contig"][firsts]] + rows["position"][firsts])
        return self._replace(lines=np.take(self.lines, order, axis=0))


@kernel
def _shorten(alignments: Alignments, lines: Array, short_rows: Array, cigar_starts: Array) -> None:
    to = 0
    for line in range(len(lines)):
        mates = 1 if lines[line, 1] == NO_MATE else 2
        for mate in range(mates):
            row = alignments.rows[lines[line, mate]]
            short = short_rows[to]
            short.contig = row.contig
            short.position = row.position
            short.edits = row.edits
            short.operations = row.operations
            short.flag = row.flag
            short.row_flags = row.row_flags
            short.hits = row.hits
            short.mates = 0 if mate else mates
            cigar_starts[to] = alignments.cigar_starts[lines[line, mate]]
            to += 1


@kernel
def _list_lines(rows: Array, lines: Array) -> int:
    count = 0
    for i in range(len(rows)):
        if rows[i].mates:
            lines[count, 0] = i
            lines[count, 1] = i + 1 if rows[i].mates == 2 else NO_MATE
            count += 1
    return count
