"""Namesakes: different reads with one name, which are known by primaries with different SEQ."""

from mmr_conversion.bam import layout
from mmr_conversion.compiled.arrays import Array
from mmr_conversion.compiled.jit import inner_kernel, kernel
from mmr_dask.alignments.hashing import mix
from mmr_dask.alignments.rows import (
    HAS_NAMESAKE,
    HAS_SEQ,
    OTHER_SEGMENT,
    Alignments,
    Row,
    is_primary,
    read_part,
    segment_of,
    template_end,
)

_MOST_RECORDS = 1000  # of one name; sorting them out takes the square of this
_UNKNOWN = -1


@inner_kernel
def _hard_clips(alignments: Alignments, i: int) -> tuple[int, int]:
    low, high, whole = read_part(alignments, i, True)
    return low, whole - high


@inner_kernel
def _are_different_reads(alignments: Alignments, i: int, j: int) -> bool:
    rows = alignments.rows
    if rows[i].bases == rows[j].bases:
        return False
    if _hard_clips(alignments, i) == _hard_clips(alignments, j):
        return True
    # They hold different ranges of the read, so only the lengths of their reads can be compared.
    has_cigars = rows[i].operations > 0 and rows[j].operations > 0
    return has_cigars and read_part(alignments, i, True)[2] != read_part(alignments, j, True)[2]


@inner_kernel
def _has_namesakes(alignments: Alignments, start: int, end: int) -> bool:
    rows = alignments.rows
    first = -1
    for i in range(start, end):
        if not is_primary(rows[i]) or not rows[i].row_flags & HAS_SEQ:
            continue
        if segment_of(rows[i]) == OTHER_SEGMENT:
            return False
        if first < 0 or segment_of(rows[first]) != segment_of(rows[i]):
            first = i
        elif _are_different_reads(alignments, first, i):
            return True
    return False


@inner_kernel
def _names_locus(row: Row, mate: Row) -> bool:
    return row.mate_contig == mate.contig and row.mate_position == mate.position


@inner_kernel
def _mark_of_primary(rows: Array, start: int, end: int, i: int) -> int:
    """Return a hash of the SEQ of this primary and of its mate, which it points at and which points back."""
    row = rows[i]
    mate = -1
    if row.flag & layout.PAIRED:
        for j in range(start, end):
            is_other_mate = is_primary(rows[j]) and segment_of(rows[j]) != segment_of(row)
            if is_other_mate and _names_locus(row, rows[j]) and _names_locus(rows[j], row):
                if mate >= 0 and rows[mate].bases != rows[j].bases:
                    return _UNKNOWN
                mate = j
    if not row.row_flags & HAS_SEQ or (mate < 0 and row.flag & layout.PAIRED):
        return _UNKNOWN
    mate_mark = mix(segment_of(rows[mate]), rows[mate].bases) if mate >= 0 else 0
    return (mix(segment_of(row), row.bases) ^ mate_mark) & 0xFFFFFFFF


@inner_kernel
def _mark_of_other(rows: Array, marks: Array, start: int, end: int, i: int) -> int:
    """Return the mark of the primary that has this record's SEQ."""
    if not rows[i].row_flags & HAS_SEQ:
        return _UNKNOWN
    mark = _UNKNOWN
    for j in range(start, end):
        if is_primary(rows[j]) and segment_of(rows[j]) == segment_of(rows[i]) and rows[j].bases == rows[i].bases:
            if mark != _UNKNOWN and mark != marks[j]:
                return _UNKNOWN
            mark = marks[j]
    return mark


@inner_kernel
def _sort_out(rows: Array, marks: Array, start: int, end: int) -> bool:
    """Give the rows of each read a mark of their own. Return False if some row could be of several reads."""
    if end - start > _MOST_RECORDS:
        return False
    for i in range(start, end):
        if is_primary(rows[i]):
            marks[i] = _mark_of_primary(rows, start, end, i)
    is_clear = True
    for i in range(start, end):
        if not is_primary(rows[i]):
            marks[i] = _mark_of_other(rows, marks, start, end, i)
        is_clear &= marks[i] != _UNKNOWN
    return is_clear


@kernel
def mark_namesakes(alignments: Alignments, marks: Array) -> int:
    """Fill `marks` with what tells namesakes apart, or else flag their rows. Return the number of shared names."""
    rows = alignments.rows
    shared_names = 0
    start = 0
    while start < len(rows):
        end = template_end(rows, start)
        if _has_namesakes(alignments, start, end):
            shared_names += 1
            if not _sort_out(rows, marks, start, end):
                for i in range(start, end):
                    marks[i] = 0
                    rows[i].row_flags |= HAS_NAMESAKE
        start = end
    return shared_names
