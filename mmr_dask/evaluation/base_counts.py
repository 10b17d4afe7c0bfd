"""Counting bases by their position in the read as sequenced, by their quality and by how they align."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.bam import layout
from mmr_conversion.bam.cigar import (
    ALIGNED,
    DELETION,
    DIFFERENT,
    HARD_CLIP,
    INSERTION,
    INTRON,
    MATCH,
    ON_READ,
    ON_REFERENCE,
    SOFT_CLIP,
    real_cigar,
    total_length,
)
from mmr_conversion.bam.layout import Records, record_end, seq_offset, tags_offset
from mmr_conversion.bam.tags import TEXT, TYPE, VALUE, find_tag, tag_code
from mmr_conversion.compiled.arrays import Array
from mmr_conversion.compiled.intrinsics import load_i32, load_u8, load_u32
from mmr_conversion.compiled.jit import inner_kernel, kernel
from mmr_dask.alignments.rows import EDITS_COVER_PAIR, HAS_QUALITIES, HAS_SEQ, MISSING, UNALIGNED, Row, role_of
from mmr_dask.reading.reference import SAME_BASE, Genome, N

MAX_POSITIONS = 1000  # later positions share one more row
TOP_QUALITY = 93
NO_QUALITY = 94
# Each base is one of the first four kinds. Some of the compared ones are mismatched too.
CLIPPED, INSERTED, UNCOMPARED, COMPARED, MISMATCHED = range(5)
DELETED, SPLITS = range(2)
INSERTIONS, DELETIONS, WITHOUT_MISMATCHES, UNFIT_MD, LONGEST = range(5)

_NOWHERE, _FROM_CIGAR, _FROM_MD, _FROM_GENOME = range(4)
_MD = tag_code("MD")
_ZERO, _NINE, _CARET = b"09^"
_MOST_EDITS = 1 << 29


class Tally(NamedTuple):
    """Counts of the bases and the gaps in some alignments."""

    bases: Array  # by kind, position and quality
    gaps: Array  # DELETED and SPLITS, by the position before them
    totals: Array


class _Read(NamedTuple):
    """Base i of the record has the position origin + step * i."""

    origin: int
    step: int
    qualities: int  # their offset, or -1


def new_tally() -> Tally:
    """Return a tally in which every count is zero."""
    positions = MAX_POSITIONS + 1
    return Tally(
        np.zeros((MISMATCHED + 1, positions, NO_QUALITY + 1), np.int64),
        np.zeros((SPLITS + 1, positions), np.int64),
        np.zeros(LONGEST + 1, np.int64),
    )


def count_bases(records: Records, rows: Array, counted: Array, genome: Genome, tally: Tally) -> None:
    """Add the `counted` records to the tally, and set each aligned row's edit distance to its own, or MISSING."""
    _count(records, rows, counted, genome, tally, np.empty(int(records.sizes.max(initial=0)), np.int64))


@inner_kernel
def _add(bases: Array, kind: int, data: Array, read: _Read, first: int, length: int) -> None:
    if read.qualities >= 0:
        for i in range(first, first + length):
            position = min(read.origin + read.step * i, MAX_POSITIONS)
            bases[kind, position, min(load_u8(data, read.qualities + i), TOP_QUALITY)] += 1
        return
    low = read.origin + first if read.step > 0 else read.origin - first - length + 1
    for position in range(low, min(low + length, MAX_POSITIONS)):
        bases[kind, position, NO_QUALITY] += 1
    bases[kind, MAX_POSITIONS, NO_QUALITY] += max(low + length - max(low, MAX_POSITIONS), 0)


@inner_kernel
def _read_md(data: Array, at: int, aligned: int, found: Array) -> int:
    """List which of the aligned bases are mismatched. Returns how many, or -1 if the text does not fit the CIGAR."""
    count = passed = matches = 0
    deleted = False
    while load_u8(data, at) and matches <= aligned:
        letter = load_u8(data, at)
        if _ZERO <= letter <= _NINE:
            matches = 10 * matches + letter - _ZERO
            deleted = False
        else:
            passed += matches
            matches = 0
            deleted = deleted or letter == _CARET
            if not deleted:
                found[count] = passed
                count += 1
                passed += 1
        at += 1
    return count if passed + matches == aligned else -1


@inner_kernel
def _differs(data: Array, seq: int, i: int, expected: int) -> bool:
    base = load_u8(data, seq + (i >> 1)) >> 4 * (~i & 1) & 15
    return base != SAME_BASE and (base != expected or base == N)


@inner_kernel
def _find_source(data: Array, record: int, row: Row, genome: Genome, found: Array) -> tuple[int, int]:
    """Return what tells the record's mismatches, and what `_read_md` returned, or 0."""
    cigar, operations = real_cigar(data, record)
    if total_length(data, cigar, operations, 1 << MATCH) == 0:
        return _FROM_CIGAR if operations else _NOWHERE, 0
    listed = 0
    md = find_tag(data, tags_offset(data, record), record_end(data, record), _MD)
    if md >= 0 and load_u8(data, md + TYPE) == TEXT:
        listed = _read_md(data, md + VALUE, total_length(data, cigar, operations, ALIGNED), found)
        if listed >= 0:
            return _FROM_MD, listed
    fits = row.position + total_length(data, cigar, operations, ON_REFERENCE) <= genome.lengths[row.contig]
    return _FROM_GENOME if fits and row.row_flags & HAS_SEQ else _NOWHERE, listed


@inner_kernel
def _read_of(data: Array, record: int, row: Row) -> tuple[_Read, int]:
    """Return how the record's bases lie in the read as sequenced, and the length of the whole read."""
    cigar, operations = real_cigar(data, record)
    whole = total_length(data, cigar, operations, ON_READ | 1 << HARD_CLIP)
    before = total_length(data, cigar, min(operations, 1), 1 << HARD_CLIP)
    qualities = tags_offset(data, record) - load_i32(data, record + layout.SEQ_LENGTH)
    reverse = row.flag & layout.REVERSE != 0
    origin = whole - 1 - before if reverse else before
    step = -1 if reverse else 1
    return _Read(origin, step, qualities if row.row_flags & HAS_QUALITIES else -1), whole


@inner_kernel
def _own_edits(row: Row, source: int, mismatches: int, indels: int) -> int:
    if source != _NOWHERE:
        return min(mismatches + indels, _MOST_EDITS)
    if not row.row_flags & EDITS_COVER_PAIR:
        return row.edits
    # STAR's nM has the mismatches of both mates, and no indels.
    return MISSING if row.flag & layout.PAIRED or row.edits < 0 else min(row.edits + indels, _MOST_EDITS)


@kernel
def _count(records: Records, rows: Array, counted: Array, genome: Genome, tally: Tally, found: Array) -> None:
    data = records.data
    bases = tally.bases
    totals = tally.totals
    for number in range(len(rows)):
        record = records.offsets[number]
        row = rows[number]
        is_counted = counted[number]
        if role_of(row) == UNALIGNED:
            continue
        source, listed = _find_source(data, record, row, genome, found)
        read, whole = _read_of(data, record, row)
        cigar, operations = real_cigar(data, record)
        seq = seq_offset(data, record)
        position = genome.starts[row.contig] + row.position
        at = aligned = mismatches = indels = 0
        for step in range(operations):
            word = load_u32(data, cigar + 4 * step)
            operation = word & 15
            length = word >> 4
            kind = -1
            if ALIGNED >> operation & 1:
                kind = UNCOMPARED if source == _NOWHERE else COMPARED
                if source == _FROM_CIGAR and operation == DIFFERENT:
                    mismatches += length
                    _add(bases, MISMATCHED, data, read, at, length * is_counted)
                while source == _FROM_MD and mismatches < listed and found[mismatches] < aligned + length:
                    _add(bases, MISMATCHED, data, read, at + found[mismatches] - aligned, int(is_counted))
                    mismatches += 1
                if source == _FROM_GENOME:
                    for i in range(length):
                        if _differs(data, seq, at + i, genome.bases[position + i]):
                            mismatches += 1
                            _add(bases, MISMATCHED, data, read, at + i, int(is_counted))
                aligned += length
            elif operation == INSERTION or operation == SOFT_CLIP:
                kind = INSERTED if operation == INSERTION else CLIPPED
            if operation == INSERTION or operation == DELETION:
                indels += length
                totals[INSERTIONS if operation == INSERTION else DELETIONS] += is_counted and length > 0
            if is_counted and kind >= 0:
                _add(bases, kind, data, read, at, length)
            elif is_counted and length and (operation == DELETION or operation == INTRON):
                before = min(max(read.origin + at - 1 if read.step > 0 else read.origin - at, 0), MAX_POSITIONS)
                if operation == INTRON:
                    tally.gaps[SPLITS, before] += 1
                else:
                    tally.gaps[DELETED, before] += length
            at += length * (ON_READ >> operation & 1)
            position += length * (ON_REFERENCE >> operation & 1)
        row.edits = _own_edits(row, source, mismatches, indels)
        if is_counted:
            totals[WITHOUT_MISMATCHES] += source == _NOWHERE
            totals[UNFIT_MD] += listed < 0
            totals[LONGEST] = max(totals[LONGEST], whole, int(operations > 0))
