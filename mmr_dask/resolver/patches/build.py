"""Turning the final choices into a patch for each record of the complex reads."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.bam import layout
from mmr_conversion.compiled.arrays import Array
from mmr_conversion.compiled.intrinsics import store_32
from mmr_conversion.compiled.jit import inner_kernel, kernel
from mmr_dask.alignments.fragments import PairLimits
from mmr_dask.alignments.group_by_read import NO_MATE
from mmr_dask.alignments.rows import (
    FROM_XA,
    HAS_QUALITIES,
    HAS_SEQ,
    OPERATION,
    PLACEMENT,
    SECONDARY_PART,
    UNALIGNED,
    Alignments,
    Row,
    is_primary,
    role_of,
)
from mmr_dask.candidates import notes
from mmr_dask.candidates.finding import AMBIGUOUS, NO_CHOICE_SET, OVER_LIMIT, Candidates
from mmr_dask.candidates.pairing import points_at
from mmr_dask.records.outcomes import MOVED, MULTIMAPPER, SELECTED
from mmr_dask.resolver.patches.fixmate import fix_mates, fix_supplementary, leave_absent_mate
from mmr_dask.resolver.patches.format import PATCH, SETS_MATE_CIGAR, SETS_SA
from mmr_dask.resolver.patches.restore_seq import restore_seq
from mmr_dask.resolver.patches.sa_tags import ContigNames, put_entry, room_for_entry
from mmr_dask.resolver.patches.set_primary import set_primary, update_supplementary_mapq

KEEP_MAPQ = -1
MAPQ_FROM_POSTERIOR = -2
MAX_POSTERIOR_MAPQ = 40
_NO_ROOM = -1

# The bits of `events`: what became of a mate.
_CHANGED = 1
_MOVED = 2
_LACKS_SEQ = 4
_WAS_PROPER = 8
_GAVE_UP_PART = 16


class PatchParams(NamedTuple):
    """What building patches needs besides the choices: the MAPQ to give, the limits of a pair, the contigs' names."""

    mapq: int
    limits: PairLimits
    names: ContigNames


class Decisions(NamedTuple):
    """What the objective decided."""

    choices: Array  # one for each choice set
    posteriors: Array  # one for each row, or NaN
    candidate_posteriors: Array  # empty if the objective gives none


class BuiltPatches(NamedTuple):
    """A patch for each row, and the counts of reads that --stats gives for them."""

    patches: Array
    cigars: Array  # and the patches' extra words
    moved: int
    without_bases: int
    dropped_parts: int


class _Buffers(NamedTuple):
    patches: Array
    words: Array
    text: Array  # the same memory as `words`
    fitted: Array  # a line for each mate's new CIGAR


def build_patches(alignments: Alignments, found: Candidates, decisions: Decisions, params: PatchParams) -> BuiltPatches:
    """Return a patch for each row. Those of XA hits that lost have no use, and their `record` is -1."""
    rows = alignments.rows
    patches = np.empty(len(rows), PATCH)
    fitted = np.empty((2, int(rows["operations"].max(initial=0)) + 4), OPERATION)
    room = 2 * len(alignments.cigars) + 8 * len(rows)
    while True:
        words = np.empty(room, OPERATION)
        buffers = _Buffers(patches, words, words.view(np.uint8), fitted)
        filled, *counts = _build(alignments, found, decisions, params, buffers)
        if filled != _NO_ROOM:
            return BuiltPatches(patches, words[:filled], *counts)
        room *= 4


def row_posteriors(found: Candidates, posteriors: Array, rows: int) -> Array:
    """Return the posterior of each row, which is the sum over all the candidates that it belongs to."""
    first, last = found.pairs.T
    paired = last != NO_MATE
    total = np.bincount(first, posteriors, rows) + np.bincount(last[paired], posteriors[paired], rows)
    return np.minimum(total, 1).astype(np.float32)


@inner_kernel
def _start_patch(patch: Row, row: Row) -> None:
    patch.record = -1 if row.row_flags & FROM_XA else row.record
    patch.contig = row.contig
    patch.position = row.position
    patch.flag = row.flag
    patch.mapq = row.mapq
    patch.mate_contig = row.mate_contig
    patch.mate_position = row.mate_position
    patch.template_length = row.template_length
    patch.edits = row.edits
    patch.posterior = np.nan
    patch.recipient = 0
    patch.operations = 0
    patch.extra_words = 0
    patch.mate_mapq = 0
    patch.actions = 0
    is_spare = row.flag & layout.SECONDARY and role_of(row) != SECONDARY_PART
    patch.state = 0 if is_spare else SELECTED
    patch.candidates = role_of(row) != UNALIGNED


@inner_kernel
def _chosen_row(found: Candidates, choices: Array, template: Row, side: int) -> int:
    """Return the chosen row of the first mate (side 0) or the last (side 1), or -1 if that mate is not aligned."""
    index = template.last_set if side else template.first_set
    if index == NO_CHOICE_SET:
        return -1
    column = 1 if side and index == template.first_set else 0  # the mates of a pair share one choice set
    return found.pairs[found.choice_sets[index].first + choices[index], column]


@inner_kernel
def _unaligned_primary(rows: Array, start: int, end: int, mate: int) -> int:
    """Return the best row of an unmapped mate, or -1.

    STAR's KeepPairs repeats an unmapped mate for each hit: the copy made for the chosen hit is best.
    """
    found = -1
    best = -1
    for i in range(start, end):
        row = rows[i]
        if role_of(row) == UNALIGNED:
            fits = mate >= 0 and not is_primary(rows[mate]) and points_at(row, rows[mate])
            rank = (row.row_flags & (HAS_SEQ | HAS_QUALITIES)) * 4 + fits * 2 + is_primary(row)
            if rank > best:
                found = i
                best = rank
    return found


@inner_kernel
def _is_resolved(choice_sets: Array, template: Row) -> bool:
    """Return whether the read had several loci, and no mate had too many."""
    state = 0
    for index in (template.first_set, template.last_set):
        if index != NO_CHOICE_SET:
            state |= choice_sets[index].state
    return state == AMBIGUOUS


@inner_kernel
def _describe(patches: Array, start: int, end: int, choice_set: Row, posteriors: Array) -> None:
    for i in range(start, end):
        patches[i].candidates = choice_set.count
        if choice_set.state & AMBIGUOUS:
            patches[i].state |= MULTIMAPPER
        if not choice_set.state & OVER_LIMIT:
            patches[i].posterior = posteriors[i]


@inner_kernel
def _is_at(rows: Array, i: int, j: int) -> bool:
    if i == NO_MATE:
        return True
    is_same_strand = (rows[i].flag ^ rows[j].flag) & layout.REVERSE == 0
    return rows[i].position == rows[j].position and rows[i].contig == rows[j].contig and is_same_strand


@inner_kernel
def _posterior_mapq(rows: Array, found: Candidates, decisions: Decisions, index: int) -> int:
    """Return the MAPQ of a choice: SAM defines it by the position, so all candidates there count, for both mates."""
    pairs = found.pairs
    first = found.choice_sets[index].first
    chosen = first + decisions.choices[index]
    posterior = 0.0
    for i in range(first, first + found.choice_sets[index].count):
        if _is_at(rows, pairs[i, 0], pairs[chosen, 0]) and _is_at(rows, pairs[i, 1], pairs[chosen, 1]):
            posterior += decisions.candidate_posteriors[i]
    return int(min(-10 * np.log10(max(1.0 - posterior, 1e-9)) + 0.5, MAX_POSTERIOR_MAPQ))


@inner_kernel
def _drop_orphan(patches: Array, start: int, end: int) -> None:
    """Mark a mate's rows as dropped, which best_only.py knows by their being aligned and yet having no candidates."""
    for i in range(start, end):
        patches[i].state = 0
        patches[i].candidates = 0


@inner_kernel
def _patch_mate(
    alignments: Alignments,
    found: Candidates,
    decisions: Decisions,
    params: PatchParams,
    buffers: _Buffers,
    template: Row,
    side: int,
) -> tuple[int, int]:
    """Return the mate's new primary, or -1, and what became of the mate."""
    rows = alignments.rows
    patches = buffers.patches
    start = int(template.middle if side else template.start)
    end = int(template.end if side else template.middle)
    index = template.last_set if side else template.first_set
    chosen = _chosen_row(found, decisions.choices, template, side)
    if chosen < 0 and start < end and role_of(rows[start]) == PLACEMENT:
        _drop_orphan(patches, start, end)
        return -1, 0
    if chosen < 0:
        chosen = _unaligned_primary(rows, start, end, _chosen_row(found, decisions.choices, template, 1 - side))
    if chosen < 0:
        return -1, 0
    primaries, old, gave_up_part = set_primary(alignments, patches, start, end, chosen)
    is_promoted = not is_primary(rows[chosen])
    events = _CHANGED if is_promoted or primaries > 1 else 0
    if index == NO_CHOICE_SET:
        return chosen, events

    choice_set = found.choice_sets[index]
    patch = patches[chosen]
    _describe(patches, start, end, choice_set, decisions.posteriors)
    for i in range(start, end):
        if (old < 0 or is_primary(rows[i])) and rows[i].flag & layout.PROPER_PAIR:
            events |= _WAS_PROPER
    # Where all records are primary, as Bowtie writes them, the first choice is the one to move from.
    if is_promoted or (primaries > 1 and decisions.choices[index] != choice_set.choice):
        patch.state |= MOVED
        events |= _MOVED
    if params.mapq != KEEP_MAPQ and _is_resolved(found.choice_sets, template):
        is_from_posterior = params.mapq == MAPQ_FROM_POSTERIOR
        patch.mapq = _posterior_mapq(rows, found, decisions, index) if is_from_posterior else params.mapq
    update_supplementary_mapq(rows, patches, start, end, chosen)
    if not restore_seq(alignments, patches, start, end, chosen, buffers.fitted[side]) and is_promoted:
        events |= _LACKS_SEQ
    return chosen, events | (_GAVE_UP_PART if gave_up_part else 0)


@inner_kernel
def _append_sa(
    alignments: Alignments, names: ContigNames, buffers: _Buffers, start: int, end: int, own: int, chosen: int, to: int
) -> int:
    """Append the SA of row `own`, which lists the primary first, and a zero. Return the words filled."""
    at = 4 * to
    if buffers.patches[own].state & SELECTED:
        for step in range(start - 1, end):
            i = chosen if step < start else step
            if i == own or step == chosen or not buffers.patches[i].state & SELECTED:
                continue
            if at + room_for_entry(names, alignments.rows[i].contig) > len(buffers.text):
                return _NO_ROOM
            at = put_entry(alignments, i, buffers.patches[i].mapq, names, buffers.text, at)
    store_32(buffers.text, at, 0)
    return at // 4 + 1


@inner_kernel
def _append_mate_cigar(alignments: Alignments, buffers: _Buffers, mate: int, side: int, to: int) -> int:
    """Append the number of operations in the CIGAR of row `mate`, if that is not -1, and then those."""
    count = 0
    if mate >= 0 and role_of(alignments.rows[mate]) != UNALIGNED:
        is_new = buffers.patches[mate].operations > 0
        count = buffers.patches[mate].operations if is_new else alignments.rows[mate].operations
        for at in range(count):
            old = alignments.cigar_starts[mate] + at
            buffers.words[to + 1 + at] = buffers.fitted[side, at] if is_new else alignments.cigars[old]
    buffers.words[to] = count
    return to + 1 + count


@inner_kernel
def _append_words(
    alignments: Alignments, names: ContigNames, buffers: _Buffers, template: Row, first: int, last: int, to: int
) -> int:
    """Append each patch's new CIGAR and extra words. Return the words filled, or _NO_ROOM."""
    for i in range(template.start, template.end):
        patch = buffers.patches[i]
        has_extras = patch.actions & (SETS_MATE_CIGAR | SETS_SA) != 0
        if not patch.operations and not has_extras:
            continue
        side = 1 if i >= template.middle else 0
        mate = -1
        if patch.actions & SETS_MATE_CIGAR:
            mate = first if side else last
        # Fitting adds up to four clips to the mate's CIGAR.
        if to + patch.operations + (alignments.rows[mate].operations if mate >= 0 else 0) + 8 > len(buffers.words):
            return _NO_ROOM
        for at in range(patch.operations):
            buffers.words[to + at] = buffers.fitted[side, at]
        to += patch.operations
        if not has_extras:
            continue
        end = _append_mate_cigar(alignments, buffers, mate, 1 - side, to)
        if patch.actions & SETS_SA:
            start = template.middle if side else template.start
            stop = template.end if side else template.middle
            end = _append_sa(alignments, names, buffers, start, stop, i, last if side else first, end)
            if end == _NO_ROOM:
                return _NO_ROOM
        patch.extra_words = end - to
        to = end
    return to


@kernel
def _build(
    alignments: Alignments, found: Candidates, decisions: Decisions, params: PatchParams, buffers: _Buffers
) -> tuple[int, int, int, int]:
    rows = alignments.rows
    patches = buffers.patches
    filled = 0
    moved = 0
    without_bases = 0
    dropped_parts = 0
    for number in range(len(found.templates)):
        template = found.templates[number]
        for i in range(template.start, template.end):
            _start_patch(patches[i], rows[i])
        if template.state & notes.LEFT_WHOLE:
            continue
        first, first_events = _patch_mate(alignments, found, decisions, params, buffers, template, 0)
        last, last_events = _patch_mate(alignments, found, decisions, params, buffers, template, 1)
        events = first_events | last_events
        changed = events & _CHANGED != 0
        if first >= 0 and last >= 0:
            fix_mates(alignments, patches, first, last, changed, events & _WAS_PROPER != 0, params.limits)
            fix_supplementary(rows, patches, template.start, template.middle, first, last, changed)
            fix_supplementary(rows, patches, template.middle, template.end, last, first, changed)
        elif changed:
            leave_absent_mate(patches[max(first, last)], rows[max(first, last)])
        filled = _append_words(alignments, params.names, buffers, template, first, last, filled)
        if filled == _NO_ROOM:
            break
        moved += events & _MOVED != 0
        without_bases += events & _LACKS_SEQ != 0
        dropped_parts += events & _GAVE_UP_PART != 0
    return filled, moved, without_bases, dropped_parts
