"""Finding the pairs among the alignments of two mates."""

from typing import NamedTuple

from mmr_conversion.bam import layout
from mmr_conversion.compiled.arrays import Array
from mmr_conversion.compiled.intrinsics import shift_right
from mmr_conversion.compiled.jit import inner_kernel
from mmr_dask.alignments.fragments import PairLimits, could_be_pair
from mmr_dask.alignments.hashing import mix
from mmr_dask.alignments.rows import FROM_XA, MISSING, Alignments, Row, end_of, is_primary
from mmr_dask.candidates.loci import EXCLUDED, Workspace

_BY_HIT, _BY_ALL_MATE_FIELDS, _BY_MATE_POSITION = range(3)
_LONGEST_CONTIG = 1 << 31


class Mates(NamedTuple):
    """The row ranges of the two mates' placements."""

    first_start: int
    first_end: int
    last_start: int
    last_end: int


@inner_kernel
def points_at(a: Row, b: Row) -> bool:
    """Return whether the mate fields of row `a` give the contig and position of row `b`."""
    return a.mate_contig == b.contig and a.mate_position == b.position and not a.flag & layout.MATE_UNMAPPED


@inner_kernel
def _may_link(row: Row, way: int) -> bool:
    """Return whether a row says anything of its mate. Those that do not would all share one slot of the hash table."""
    if row.row_flags & FROM_XA or row.flag & layout.MATE_UNMAPPED:
        return False
    return row.hit != MISSING if way == _BY_HIT else row.mate_contig >= 0


@inner_kernel
def _is_link(a: Row, b: Row, way: int) -> bool:
    if way == _BY_HIT:
        return a.hit == b.hit
    if not (points_at(a, b) and points_at(b, a)):
        return False
    strands_agree = (a.flag >> 1 ^ b.flag) & layout.REVERSE == 0 and (b.flag >> 1 ^ a.flag) & layout.REVERSE == 0
    return way == _BY_MATE_POSITION or (strands_agree and abs(a.template_length) == abs(b.template_length))


@inner_kernel
def _slot(row: Row, way: int, mates: Mates) -> int:
    key = row.hit if way == _BY_HIT else row.position + row.mate_position + (row.contig + row.mate_contig << 32)
    return mates.last_start + shift_right(mix(0, key), 1) % (mates.last_end - mates.last_start)


@inner_kernel
def _add_links(
    rows: Array, work: Workspace, mates: Mates, way: int, pairs: Array, first: int, to: int, stop: int
) -> int:
    """Append the links among rows that no earlier way has linked."""
    for b in range(mates.last_start, mates.last_end):
        work.heads[b] = -1
        work.latest[b] = -1
    for b in range(mates.last_end - 1, mates.last_start - 1, -1):
        if work.loci[b] != EXCLUDED and _may_link(rows[b], way):
            slot = _slot(rows[b], way, mates)
            work.chain[b] = work.heads[slot]
            work.heads[slot] = b
    for a in range(mates.first_start, mates.first_end):
        if work.loci[a] == EXCLUDED or not _may_link(rows[a], way):
            continue
        b = work.heads[_slot(rows[a], way, mates)]
        while b >= 0 and to < stop:
            were_linked = 0 < work.linked[a] <= way and 0 < work.linked[b] <= way
            if not were_linked and _is_link(rows[a], rows[b], way):
                twin = work.latest[work.loci[b]]
                if twin < first or work.loci[pairs[twin, 0]] != work.loci[a]:
                    pairs[to, 0] = a
                    pairs[to, 1] = b
                    work.latest[work.loci[b]] = to
                    to += 1
                elif is_primary(rows[a]) and is_primary(rows[b]):
                    pairs[twin, 0] = a
                    pairs[twin, 1] = b
                if not work.linked[a]:
                    work.linked[a] = way + 1
                if not work.linked[b]:
                    work.linked[b] = way + 1
            b = work.chain[b]
    return to


@inner_kernel
def _genome_key(row: Row) -> int:
    return (row.contig << 34) + row.position


@inner_kernel
def add_built_pairs(
    alignments: Alignments,
    work: Workspace,
    mates: Mates,
    limits: PairLimits,
    pairs: Array,
    to: int,
    stop: int,
    links: int,
) -> int:
    """Append the plausible pairs with a row that the aligner left unlinked, and return where they end."""
    rows = alignments.rows
    widest = 0
    for i in range(mates.first_start, mates.last_end):
        work.ends[i] = end_of(alignments, i)
        widest = max(widest, work.ends[i] - rows[i].position)
        # An aligner that linked several pairs has said what the pairs are, but XA has no way to say it.
        work.linked[i] = work.linked[i] or (links > 1 and not rows[i].row_flags & FROM_XA)
    reach = limits.longest + min(widest, _LONGEST_CONTIG)
    nearest = mates.last_start
    for a in range(mates.first_start, mates.first_end):
        if work.loci[a] != a:
            continue
        origin = _genome_key(rows[a])
        while nearest < mates.last_end and _genome_key(rows[nearest]) < origin - reach:
            nearest += 1
        for b in range(nearest, mates.last_end):
            if to == stop or _genome_key(rows[b]) > origin + reach:
                break
            is_open = work.loci[b] == b and not (work.linked[a] and work.linked[b])
            if is_open and could_be_pair(alignments, a, b, work.ends[a], work.ends[b], limits):
                pairs[to, 0] = a
                pairs[to, 1] = b
                to += 1
    return to


@inner_kernel
def add_reported_pairs(
    alignments: Alignments, work: Workspace, mates: Mates, pairs: Array, first: int, stop: int
) -> tuple[int, bool]:
    """Write the aligner's pairs from pairs[first] on, up to `stop`. Return their end, and whether to build more."""
    rows = alignments.rows
    hit_links = 0
    to = first
    for attempt in range(3):  # HI; if its pairs contradict the mate fields, those; if they say less, HI after all
        for i in range(mates.first_start, mates.last_end):
            work.linked[i] = 0
        to = first
        if attempt == 1:
            first_way = _BY_ALL_MATE_FIELDS
            last_way = _BY_MATE_POSITION
        else:
            first_way = _BY_HIT
            last_way = _BY_HIT
        for way in range(first_way, last_way + 1):
            to = _add_links(rows, work, mates, way, pairs, first, to, stop)
        if attempt == 0:
            hit_links = to - first
            agreeing = 0
            for pair in range(first, to):
                agreeing += points_at(rows[pairs[pair, 0]], rows[pairs[pair, 1]])
            if hit_links and agreeing == hit_links:
                break
        elif to - first >= hit_links:
            break
    unlinked = False
    for i in range(mates.first_start, mates.last_end):
        if work.loci[i] != EXCLUDED and work.linked[i]:
            work.linked[work.loci[i]] = 1
    for i in range(mates.first_start, mates.last_end):
        unlinked |= work.loci[i] == i and not work.linked[i]
    return to, unlinked and not hit_links and to < stop
