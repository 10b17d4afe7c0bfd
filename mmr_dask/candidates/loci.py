"""The loci that one mate may take: which of its records are rivals, and how much of the read each explains."""

from typing import NamedTuple

from mmr_conversion.bam import layout
from mmr_conversion.compiled.arrays import Array
from mmr_conversion.compiled.jit import inner_kernel
from mmr_dask.alignments.group_by_read import is_same_locus
from mmr_dask.alignments.rows import (
    EDITS_COVER_PAIR,
    FROM_XA,
    HAS_TIES,
    IS_RESCUED,
    IS_SPLIT,
    MISSING,
    ON_ALT,
    PLACEMENT,
    Alignments,
    Row,
    is_part,
    is_primary,
    read_part,
    role_of,
)
from mmr_dask.alignments.split_reads import are_apart, are_other_hits, has_own_parts, part_stays
from mmr_dask.candidates import notes

EXCLUDED = -1  # in `loci`: this row is no candidate


class Workspace(NamedTuple):
    """Scratch arrays for finding candidates, with one entry for each row."""

    loci: Array  # the first row at the same locus
    earliest: Array  # at that first row: the locus's first record in the input
    lows: Array  # with `highs`, the range of the read that is aligned
    highs: Array
    unaligned: Array  # the bases that neither the row nor a supplementary alignment that stays with it aligns
    edits: Array  # the edit distance of the row and those supplementary alignments
    ends: Array
    linked: Array
    heads: Array  # with `chain`, a hash table of the last mate's rows
    chain: Array
    latest: Array  # the latest pair with this locus, to notice one reported twice


class Mate(NamedTuple):
    """What find_loci found among the rows of one mate."""

    start: int
    stop: int  # where its placements end, and its supplementary and unaligned records begin
    primary: int  # its only primary, if that is aligned; or -1
    loci: int
    is_ambiguous: bool
    notes: int


@inner_kernel
def _measure(alignments: Alignments, work: Workspace, start: int, stop: int, end: int) -> None:
    rows = alignments.rows
    for i in range(start, end):
        low, high, whole = read_part(alignments, i, False)
        work.lows[i] = low
        work.highs[i] = high
        work.unaligned[i] = whole - (high - low)
        work.edits[i] = rows[i].edits
    if stop == end or not is_part(rows[stop]):
        return
    for i in range(start, stop):
        has_parts = has_own_parts(rows, stop, end, i)
        for part in range(stop, end):
            is_apart = are_apart(work.lows[i], work.highs[i], work.lows[part], work.highs[part])
            if is_part(rows[part]) and part_stays(rows[part], rows[i], has_parts, is_apart):
                shared = min(work.highs[i], work.highs[part]) - max(work.lows[i], work.lows[part])
                added = work.highs[part] - work.lows[part] - max(shared, 0)
                work.unaligned[i] = max(work.unaligned[i] - added, 0)
                if rows[i].edits != MISSING and not rows[i].row_flags & EDITS_COVER_PAIR:
                    work.edits[i] += max(rows[part].edits, 0)


@inner_kernel
def _is_of_another_part(rows: Array, work: Workspace, i: int, primary: int) -> bool:
    """Return whether a secondary stands for other bases than the primary, unless the aligner counts it as a hit."""
    if primary < 0 or is_primary(rows[i]) or are_other_hits(rows[i], rows[primary]):
        return False
    if rows[primary].hits > 1 and not rows[primary].row_flags & IS_SPLIT:
        return False
    return are_apart(work.lows[i], work.highs[i], work.lows[primary], work.highs[primary])


@inner_kernel
def _number_loci(alignments: Alignments, work: Workspace, start: int, stop: int) -> int:
    """Point each row that is not excluded at the first row of its locus. Return the number of loci."""
    rows = alignments.rows
    distinct = 0
    locus = EXCLUDED
    for i in range(start, stop):
        if work.loci[i] == EXCLUDED:
            continue
        if locus == EXCLUDED or not is_same_locus(alignments, i, locus):
            locus = i
            work.earliest[i] = rows[i].record
            distinct += 1
        work.loci[i] = locus
        work.earliest[locus] = min(work.earliest[locus], rows[i].record)
    return distinct


@inner_kernel
def _is_reported_with_mate(row: Row, longest: int) -> bool:
    """Return whether the aligner reported this row as one of a proper pair.

    BWA points every secondary at the mate's primary, whereas an aligner that writes NH reports whole pairs.
    """
    if row.row_flags & FROM_XA or not row.flag & layout.PROPER_PAIR or row.mate_contig != row.contig:
        return False
    return row.hits > 1 or row.hit != MISSING or abs(row.mate_position - row.position) <= longest


@inner_kernel
def find_loci(
    alignments: Alignments, work: Workspace, start: int, end: int, drops_orphans: bool, reach_of_absent_mate: int
) -> Mate:
    """Fill the workspace for the rows start:end of one mate, and return what was found.

    `reach_of_absent_mate` is 0 unless the read must stay near a mate that is not in the file.
    """
    rows = alignments.rows
    stop = start
    primary = -1
    primaries = 0
    records = 0
    hits = 0
    row_flags = 0
    on_assembly = False
    primary_on_assembly = False
    for i in range(start, end):
        row = rows[i]
        work.loci[i] = EXCLUDED
        primaries += is_primary(row)
        if role_of(row) != PLACEMENT:
            continue
        stop += 1
        records += not row.row_flags & FROM_XA
        hits = max(hits, row.hits)
        row_flags |= row.row_flags
        on_assembly |= not row.row_flags & ON_ALT
        if is_primary(row):
            primary_on_assembly |= not row.row_flags & ON_ALT
            if primary < 0 or row.row_flags & IS_SPLIT:
                primary = i

    found = 0
    if primaries == 0 and stop > start:
        found |= notes.ORPHAN
    elif primaries == 0 and start < end and is_part(rows[start]):
        found |= notes.ONLY_PARTS
    if stop == start or (found & notes.ORPHAN and drops_orphans):
        return Mate(start, start, -1, 0, False, found)

    _measure(alignments, work, start, stop, end)
    anchor = primary if primaries == 1 or (primary >= 0 and rows[primary].row_flags & IS_SPLIT) else -1
    if on_assembly and row_flags & ON_ALT:
        found |= notes.ALT_HITS
    for i in range(start, stop):
        is_needless_alt = primary_on_assembly and rows[i].row_flags & ON_ALT != 0
        if not is_needless_alt and not _is_of_another_part(rows, work, i, anchor):
            work.loci[i] = i
    loci = _number_loci(alignments, work, start, stop)
    is_ambiguous = loci > 1 or 1 < hits <= records
    if hits > records:
        found |= notes.UNLISTED_HITS
    if row_flags & HAS_TIES:
        found |= notes.TIES

    primary = primary if primaries == 1 else -1
    if loci > 1 and primary >= 0:
        is_rescued = rows[primary].row_flags & IS_RESCUED != 0
        if is_rescued or (reach_of_absent_mate and rows[primary].flag & layout.PROPER_PAIR):
            found |= notes.RESCUED if is_rescued else 0
            for i in range(start, stop):
                may_move = not is_rescued and _is_reported_with_mate(rows[i], reach_of_absent_mate)
                if work.loci[i] != primary and not may_move:
                    work.loci[i] = EXCLUDED
            loci = _number_loci(alignments, work, start, stop)
    return Mate(start, stop, primary, loci, is_ambiguous, found)
