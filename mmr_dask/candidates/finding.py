"""The candidates of each read, and the first choice among them."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.bam import layout
from mmr_conversion.compiled.arrays import Array, expand_ranges, take
from mmr_conversion.compiled.jit import inner_kernel, kernel
from mmr_dask.alignments.fragments import PairLimits, could_be_pair
from mmr_dask.alignments.group_by_read import NO_MATE
from mmr_dask.alignments.hashing import mix
from mmr_dask.alignments.rows import (
    FIRST_MATE,
    FROM_XA,
    HAS_NAMESAKE,
    MISSING,
    OTHER_SEGMENT,
    Alignments,
    Row,
    end_of,
    is_primary,
    segment_of,
    template_end,
)
from mmr_dask.candidates import notes
from mmr_dask.candidates.filtering import CandidateArrays, FilterParams, distance_of, filter_candidates
from mmr_dask.candidates.loci import Mate, Workspace, find_loci
from mmr_dask.candidates.pairing import Mates, add_built_pairs, add_reported_pairs

BY_PRIMARY, BY_SCORE, BY_INPUT, BY_CHANCE, BY_MAPQ = range(5)
NO_CHOICE_SET = -1
_WORST = 1 << 62
_NO_ROOM = -1

# A read: rows start:middle are its only or first mate's, and middle:end its last mate's. Mates that are resolved as
# a pair name the same choice set. `state` holds the bits of notes.py.
TEMPLATE = np.dtype([(name, "i4") for name in ("start", "middle", "end", "first_set", "last_set", "state")])

# One decision, among the candidates first : first + count.
CHOICE_SET = np.dtype([("seed", "i8"), ("first", "i8"), ("count", "i4"), ("choice", "i4"), ("state", "i8")])
# Bits of a choice set's `state`.
AMBIGUOUS = 1  # it had several loci before the filter
OVER_LIMIT = 2  # it has too many after it


class CandidateParams(NamedTuple):
    """How candidates are paired, filtered and first chosen."""

    use_pairs: bool
    trusts_pairing: bool  # mates that the aligner left apart stay so, and a read stays with a mate in another file
    limits: PairLimits
    max_pairs: int
    filter: FilterParams
    max_loci: int
    drops_orphans: bool
    first_choice: int
    seed: int


class Candidates(NamedTuple):
    """Complex reads, their choice sets, and the candidates of those."""

    templates: Array
    choice_sets: Array
    pairs: Array  # a line for each candidate: its row, and its mate's or NO_MATE
    edits: Array  # each candidate's edit distance, beyond the least in its choice set
    unaligned: Array  # likewise, the bases of the read that it leaves out


def find_candidates(alignments: Alignments, params: CandidateParams) -> Candidates:
    """Return the reads, choice sets and candidates among the rows of the complex reads from reads.sort_reads."""
    count = len(alignments.rows)
    work = Workspace(*np.empty((len(Workspace._fields), count), np.int64))
    room = 2 * count + 2
    while True:
        pairs = np.empty((room, 2), np.int64)
        edits, unaligned = np.empty((2, room), np.int32)
        found = Candidates(np.empty(count, TEMPLATE), np.empty(count, CHOICE_SET), pairs, edits, unaligned)
        templates, choice_sets, filled = _find(alignments, params, work, found)
        if templates != _NO_ROOM:
            candidates = (pairs[:filled], edits[:filled], unaligned[:filled])
            return Candidates(found.templates[:templates], found.choice_sets[:choice_sets], *candidates)
        room *= 4


def is_left_to_objective(choice_sets: Array) -> Array:
    """Return whether each choice set is left for the objective to decide."""
    return (choice_sets["count"] > 1) & (choice_sets["state"] & OVER_LIMIT == 0)


def primaries_left_whole(alignments: Alignments, found: Candidates, note: int) -> Array:
    """Return the aligned primaries of the reads with this note, each on a line like that of a single candidate."""
    templates = found.templates[found.templates["state"] & note != 0]
    members = expand_ranges(templates["start"], templates["end"] - templates["start"])
    rows = take(alignments.rows, members)
    is_placed = (rows["contig"] >= 0) & (rows["position"] >= 0)
    members = members[is_placed & (rows["flag"] & (layout.UNMAPPED | layout.SECONDARY | layout.SUPPLEMENTARY) == 0)]
    return np.stack([members, np.full(len(members), NO_MATE)], axis=1)


@inner_kernel
def _most_loci(work: Workspace, pairs: Array, first: int, end: int) -> int:
    """Return the number of loci of whichever mate has more."""
    most = 0
    sides = 1 if pairs[first, 1] == NO_MATE else 2
    for side in range(sides):
        for i in range(first, end):
            work.latest[work.loci[pairs[i, side]]] = i
        count = 0
        for i in range(first, end):
            count += work.latest[work.loci[pairs[i, side]]] == i
        most = max(most, count)
    return most


@inner_kernel
def _all_have_scores(rows: Array, pairs: Array, first: int, end: int) -> bool:
    for i in range(first, end):
        if rows[pairs[i, 0]].score == MISSING or rows[max(pairs[i, 1], pairs[i, 0])].score == MISSING:
            return False
    return True


@inner_kernel
def _first_choice(
    rows: Array, params: CandidateParams, work: Workspace, candidates: CandidateArrays, choice_set: Row
) -> int:
    pairs = candidates.pairs
    rule = params.first_choice
    first = choice_set.first
    end = first + choice_set.count
    is_scored = rule == BY_SCORE and _all_have_scores(rows, pairs, first, end)
    choice = 0
    best = (_WORST, 0, 0)
    for i in range(first, end):
        primaries = 0
        score = 0
        mapq = 0
        xa_hits = 0
        latest = 0
        earliest = _WORST
        sides = 1 if pairs[i, 1] == NO_MATE else 2
        for side in range(sides):
            row = rows[pairs[i, side]]
            primaries += is_primary(row)
            score += row.score
            xa_hits += row.row_flags & FROM_XA != 0
            mapq += 0 if row.mapq == layout.UNKNOWN_MAPQ and not is_primary(row) else row.mapq
            record = work.earliest[work.loci[pairs[i, side]]]
            earliest = min(earliest, record)
            latest = max(latest, record)
        distance = distance_of(candidates, i, params.filter)
        major = 0
        minor = 0
        if rule == BY_PRIMARY:
            major = -primaries
            minor = distance
        elif rule == BY_SCORE:
            major = -score if is_scored else distance
            minor = (distance * 512 - mapq) * 4 - primaries
        elif rule == BY_MAPQ:
            major = -mapq
            minor = distance * 4 - primaries
        elif rule == BY_INPUT:
            major = earliest
            minor = latest * 4 + xa_hits
        rank = (major, minor, mix(~choice_set.seed, i - first))
        if rank < best:
            choice = i - first
            best = rank
    return choice


@inner_kernel
def _close_choice_set(
    rows: Array, params: CandidateParams, work: Workspace, found: Candidates, choice_set: Row, end: int
) -> int:
    """Filter the candidates from choice_set.first to `end`, and make the first choice. Return what was noticed."""
    first = choice_set.first
    candidates = CandidateArrays(found.pairs, found.edits, found.unaligned)
    end, has_edits = filter_candidates(rows, work, candidates, first, end, params.filter)
    row = rows[found.pairs[first, 0]]
    choice_set.seed = mix(mix(row.name_high, params.seed), segment_of(row))
    choice_set.count = end - first
    choice_set.choice = _first_choice(rows, params, work, candidates, choice_set)
    if end - first > params.max_loci and _most_loci(work, found.pairs, first, end) > params.max_loci:
        choice_set.state |= OVER_LIMIT
    return 0 if has_edits else notes.WITHOUT_EDITS


@inner_kernel
def _start_template(rows: Array, template: Row, start: int) -> None:
    template.start = start
    template.middle = start
    template.end = template_end(rows, start)
    template.first_set = NO_CHOICE_SET
    template.last_set = NO_CHOICE_SET
    template.state = notes.NAMESAKES if rows[start].row_flags & HAS_NAMESAKE else 0
    expects_mate = False
    for i in range(start, template.end):
        template.middle += segment_of(rows[i]) <= FIRST_MATE
        expects_mate |= rows[i].flag & (layout.PAIRED | layout.MATE_UNMAPPED) == layout.PAIRED
        if segment_of(rows[i]) == OTHER_SEGMENT:
            template.state |= notes.MANY_SEGMENTS
    if expects_mate and template.middle in (template.start, template.end):
        template.state |= notes.WITHOUT_MATE


@inner_kernel
def _were_left_apart(alignments: Alignments, a: int, b: int, limits: PairLimits) -> bool:
    """Return whether the aligner, with all the hits in view, chose two primaries that are no pair."""
    if a < 0 or b < 0 or (alignments.rows[a].flag | alignments.rows[b].flag) & layout.PROPER_PAIR:
        return False
    return not could_be_pair(alignments, a, b, end_of(alignments, a), end_of(alignments, b), limits)


@inner_kernel
def _add_pairs(
    alignments: Alignments, params: CandidateParams, work: Workspace, first: Mate, last: Mate, pairs: Array, filled: int
) -> tuple[int, int]:
    """Write the read's pairs from pairs[filled] on. Return where they end, or _NO_ROOM, and what was noticed."""
    stop = min(filled + params.max_pairs + 1, len(pairs))
    mates = Mates(first.start, first.stop, last.start, last.stop)
    end, may_build = add_reported_pairs(alignments, work, mates, pairs, filled, stop)
    if params.trusts_pairing and _were_left_apart(alignments, first.primary, last.primary, params.limits):
        if end - filled == 1 and end < stop:
            end = filled
    elif may_build:
        end = add_built_pairs(alignments, work, mates, params.limits, pairs, end, stop, end - filled)
    if end - filled > params.max_pairs:
        return filled, notes.OVER_PAIR_LIMIT
    if end == stop:
        return _NO_ROOM, 0
    return end, notes.WITHOUT_PAIR if end == filled else 0


@inner_kernel
def _add_loci(work: Workspace, mate: Mate, pairs: Array, to: int) -> int:
    for i in range(mate.start, mate.stop):
        if work.loci[i] == i:
            pairs[to, 0] = i
            pairs[to, 1] = NO_MATE
            to += 1
    return to


@kernel
def _find(alignments: Alignments, params: CandidateParams, work: Workspace, found: Candidates) -> tuple[int, int, int]:
    """Return the numbers of templates, choice sets and candidates; or _NO_ROOM if `found.pairs` is too small."""
    rows = alignments.rows
    start = 0
    templates = 0
    choice_sets = 0
    filled = 0
    while start < len(rows):
        template = found.templates[templates]
        templates += 1
        _start_template(rows, template, start)
        start = template.end
        if template.state & notes.LEFT_WHOLE:
            continue
        if filled + template.end - template.start > len(found.pairs):
            return _NO_ROOM, 0, 0
        is_tied_to_mate = params.use_pairs and params.trusts_pairing and template.state & notes.WITHOUT_MATE != 0
        reach = params.limits.longest if is_tied_to_mate else 0
        first = find_loci(alignments, work, template.start, template.middle, params.drops_orphans, reach)
        last = find_loci(alignments, work, template.middle, template.end, params.drops_orphans, reach)
        template.state |= first.notes | last.notes

        end = filled
        if params.use_pairs and first.loci and last.loci:
            end, noticed = _add_pairs(alignments, params, work, first, last, found.pairs, filled)
            template.state |= noticed
            if end == _NO_ROOM:
                return _NO_ROOM, 0, 0
        is_pair = end > filled
        sides = 1 if is_pair else 2
        for side in range(sides):
            mate = last if side else first
            if not mate.loci:
                continue
            if not is_pair:
                end = _add_loci(work, mate, found.pairs, filled)
            choice_set = found.choice_sets[choice_sets]
            choice_set.first = filled
            choice_set.state = AMBIGUOUS if mate.is_ambiguous or (is_pair and last.is_ambiguous) else 0
            template.state |= _close_choice_set(rows, params, work, found, choice_set, end)
            filled += choice_set.count
            if side == 0:
                template.first_set = choice_sets
            if side or is_pair:
                template.last_set = choice_sets
            choice_sets += 1
    return templates, choice_sets, filled
