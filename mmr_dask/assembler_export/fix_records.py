"""Fixing records for transcript assemblers: no indel at either end, a strand for each spliced one, a usable MAPQ."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.bam import layout
from mmr_conversion.bam.cigar import (
    ALIGNED,
    DELETION,
    HARD_CLIP,
    INSERTION,
    INTRON,
    ON_READ,
    ON_REFERENCE,
    SOFT_CLIP,
    real_cigar,
    total_length,
)
from mmr_conversion.bam.layout import Records, cigar_offset, seq_offset, tags_offset
from mmr_conversion.bam.sort_order import set_index_bin
from mmr_conversion.bam.tags import (
    CHARACTER,
    TEXT,
    TYPE,
    VALUE,
    begin_tag,
    integer_value,
    put_integer,
    tag_code,
    tag_end,
)
from mmr_conversion.compiled.arrays import Array, last_at_most
from mmr_conversion.compiled.intrinsics import (
    copy_bytes,
    load_i32,
    load_u8,
    load_u16,
    load_u32,
    store_8,
    store_16,
    store_32,
)
from mmr_conversion.compiled.jit import inner_kernel, kernel
from mmr_dask.alignments.hashing import hash_text, mix
from mmr_dask.reading.reference import A, C, G, Genome, T

# A paired record whose ends are trimmed, for its mate to look up: by how many reference bases, at each end.
TRIM = np.dtype([("key", "i8"), ("start", "i4"), ("end", "i4")])
CLIPPED, STRANDS_ADDED, WITHOUT_STRAND = range(3)

_CLIPS = 1 << SOFT_CLIP | 1 << HARD_CLIP
_NM, _MD, _XS, _MC = map(tag_code, ("NM", "MD", "XS", "MC"))
_PLUS, _MINUS, _NINE, _CARET = b"+-9^"
_GROWTH = 8


def _motifs(*texts: str) -> tuple[int, ...]:
    codes = dict(zip("ACGT", (A, C, G, T)))
    return tuple(sum(codes[base] << 4 * i for i, base in enumerate(text)) for text in texts)


_ON_PLUS = _motifs("GTAG", "GCAG", "ATAC")
_ON_MINUS = _motifs("CTAC", "CTGC", "GTAT")


class FixParams(NamedTuple):
    """What fixing a record needs besides the record itself."""

    genome: Genome
    trims: Array
    trim_keys: Array  # sorted
    replaces_mapq: bool


def find_trims(records: Records) -> tuple[Array, int]:
    """Return a TRIM row for each paired record to be clipped, and the highest MAPQ of an aligned record, or -1."""
    trims = np.empty(records.total, TRIM)
    count, mapq = _find_trims(records, trims)
    return trims[:count].copy(), mapq


def fixed_records(records: Records, params: FixParams, counts: Array) -> Records:
    """Return the records fixed for assemblers, and add what was done to `counts`."""
    out = Records(np.empty(len(records.content) + _GROWTH * records.total, np.uint8), np.zeros_like(records.offsets))
    _fix(records, params, out, counts)
    return out


@inner_kernel
def _is_aligned(data: Array, record: int) -> bool:
    placed = load_i32(data, record + layout.CONTIG) >= 0 and load_i32(data, record + layout.POSITION) >= 0
    return placed and not load_u16(data, record + layout.FLAG) & layout.UNMAPPED


@inner_kernel
def _core(data: Array, record: int) -> tuple[int, int]:
    """Return the range of operations from the first to the last that align bases; or all, if none needs fixing."""
    cigar = cigar_offset(data, record)
    count = load_u16(data, record + layout.CIGAR_LENGTH)
    first = 0
    end = count
    kinds = 0
    while first < end and not ALIGNED >> (load_u32(data, cigar + 4 * first) & 15) & 1:
        kinds |= 1 << (load_u32(data, cigar + 4 * first) & 15)
        first += 1
    while first < end and not ALIGNED >> (load_u32(data, cigar + 4 * end - 4) & 15) & 1:
        kinds |= 1 << (load_u32(data, cigar + 4 * end - 4) & 15)
        end -= 1
    if first < end and kinds & ~_CLIPS and _is_aligned(data, record):
        return first, end
    return 0, count


@inner_kernel
def _outside(data: Array, record: int, first: int, end: int, operations: int) -> tuple[int, int]:
    """Return the length of these operations before and after the core."""
    cigar = cigar_offset(data, record)
    count = load_u16(data, record + layout.CIGAR_LENGTH)
    return total_length(data, cigar, first, operations), total_length(data, cigar + 4 * end, count - end, operations)


@inner_kernel
def _key(data: Array, record: int, contig: int, position: int, is_last: bool) -> int:
    name = hash_text(data, record + layout.NAME, cigar_offset(data, record), int(is_last), 0)[0]
    return mix(mix(name, load_i32(data, record + contig)), load_i32(data, record + position))


@kernel
def _find_trims(records: Records, trims: Array) -> tuple[int, int]:
    data = records.data
    count = 0
    mapq = -1
    for i in range(len(trims)):
        record = records.offsets[i]
        flag = load_u16(data, record + layout.FLAG)
        first, end = _core(data, record)
        if _is_aligned(data, record):
            mapq = max(mapq, load_u8(data, record + layout.MAPQ))
        if flag & layout.PAIRED and end - first < load_u16(data, record + layout.CIGAR_LENGTH):
            trims[count].key = _key(data, record, layout.CONTIG, layout.POSITION, flag & layout.LAST != 0)
            trims[count].start, trims[count].end = _outside(data, record, first, end, ON_REFERENCE)
            count += 1
    return count, mapq


@inner_kernel
def _put_operation(out: Array, to: int, operation: int, length: int) -> int:
    store_32(out, to, length << 4 | operation)
    return to + 4 if length else to


@inner_kernel
def _put_md(data: Array, start: int, end: int, before: int, after: int, out: Array, to: int) -> int:
    """Copy the tag without the deletions at its ends, which have so many bases. Each is written 0^ACG or ^ACG0."""
    first = start + VALUE
    last = end - 1
    while before and first < last:
        letter = load_u8(data, first)
        first += 1
        if letter > _NINE and letter != _CARET:
            before -= 1
    while after and first < last:
        letter = load_u8(data, last - 1)
        last -= 1
        if letter > _NINE and letter != _CARET:
            after -= 1
    if first < last and load_u8(data, last - 1) == _CARET:
        last -= 1
    to = copy_bytes(out, begin_tag(out, to, _MD, TEXT), data, first, last - first)
    store_8(out, to, 0)
    return to + 1


@inner_kernel
def _strand(data: Array, record: int, genome: Genome) -> int:
    """Return the sign that the introns' ends agree on; else 0, or -1 if there is no intron."""
    cigar, count = real_cigar(data, record)
    contig = load_i32(data, record + layout.CONTIG)
    at = load_i32(data, record + layout.POSITION)
    spliced = plus = minus = False
    for i in range(count):
        word = load_u32(data, cigar + 4 * i)
        operation = word & 15
        length = word >> 4
        spliced |= operation == INTRON
        if operation == INTRON and length >= 4 and at + length <= genome.lengths[contig]:
            start = genome.starts[contig] + at
            motif = 0
            for step in range(4):
                motif |= genome.bases[start + step + (length - 4 if step > 1 else 0)] << 4 * step
            plus = plus or motif in _ON_PLUS
            minus = minus or motif in _ON_MINUS
        at += length * (ON_REFERENCE >> operation & 1)
    if not spliced:
        return -1
    if plus == minus:
        return 0
    return _PLUS if plus else _MINUS


@inner_kernel
def _follow_mate(data: Array, record: int, params: FixParams, own: tuple[int, int], out: Array, start: int) -> bool:
    """Keep the mate's position and the template's length true. Returns whether the mate was trimmed."""
    flag = load_u16(data, record + layout.FLAG)
    mate_start = 0
    mate_end = 0
    found = False
    if flag & layout.PAIRED and len(params.trims):
        key = _key(data, record, layout.MATE_CONTIG, layout.MATE_POSITION, flag & layout.LAST == 0)
        trim = params.trims[last_at_most(params.trim_keys, key)]
        if trim.key == key:
            mate_start = int(trim.start)
            mate_end = int(trim.end)
            found = True
    length = load_i32(data, record + layout.TEMPLATE_LENGTH)
    if length > 0:
        length -= own[0] + mate_end
    elif length < 0:
        length += mate_start + own[1]
    store_32(out, start + layout.TEMPLATE_LENGTH, length)
    store_32(out, start + layout.MATE_POSITION, load_i32(data, record + layout.MATE_POSITION) + mate_start)
    return found


@kernel
def _fix(records: Records, params: FixParams, out: Records, counts: Array) -> None:
    data = records.data
    target = out.data
    for i in range(len(records.offsets) - 1):
        record = records.offsets[i]
        start = out.offsets[i]
        cigar = cigar_offset(data, record)
        first, end = _core(data, record)
        hard = _outside(data, record, first, end, 1 << HARD_CLIP)
        soft = _outside(data, record, first, end, ON_READ)
        skipped = _outside(data, record, first, end, ON_REFERENCE)
        deleted = _outside(data, record, first, end, 1 << DELETION)
        inserted = _outside(data, record, first, end, 1 << INSERTION)
        is_clipped = end - first < load_u16(data, record + layout.CIGAR_LENGTH)

        to = copy_bytes(target, start, data, record, cigar - record)
        to = _put_operation(target, _put_operation(target, to, HARD_CLIP, hard[0]), SOFT_CLIP, soft[0])
        to = copy_bytes(target, to, data, cigar + 4 * first, 4 * (end - first))
        to = _put_operation(target, _put_operation(target, to, SOFT_CLIP, soft[1]), HARD_CLIP, hard[1])
        store_16(target, start + layout.CIGAR_LENGTH, (to - start - (cigar - record)) >> 2)
        store_32(target, start + layout.POSITION, load_i32(data, record + layout.POSITION) + skipped[0])
        mate_is_clipped = _follow_mate(data, record, params, skipped, target, start)
        strand = -1
        if _is_aligned(data, record):
            # A CIGAR too long for its field lies in a tag, and is never clipped.
            strand = _strand(target, start, params.genome) if is_clipped else _strand(data, record, params.genome)
            if params.replaces_mapq:
                store_8(target, start + layout.MAPQ, layout.UNKNOWN_MAPQ)

        tag = tags_offset(data, record)
        stop = records.offsets[i + 1]
        to = copy_bytes(target, to, data, seq_offset(data, record), tag - seq_offset(data, record))
        removed = deleted[0] + deleted[1] + inserted[0] + inserted[1]
        has_edit_distance = False
        while tag < stop:
            code = load_u16(data, tag)
            after = tag_end(data, tag, stop)
            is_strand = code == _XS and load_u8(data, tag + TYPE) == CHARACTER
            if is_strand and load_u8(data, tag + VALUE) in (_PLUS, _MINUS):
                strand = -1
            if code == _NM and not has_edit_distance and 0 < removed <= integer_value(data, tag, -1):
                to = put_integer(target, to, _NM, integer_value(data, tag, 0) - removed)
                has_edit_distance = True
            elif code == _MD and is_clipped and load_u8(data, tag + TYPE) == TEXT:
                to = _put_md(data, tag, after, deleted[0], deleted[1], target, to)
            elif not (code == _XS and strand > 0) and not (code == _MC and mate_is_clipped):
                to = copy_bytes(target, to, data, tag, after - tag)
            tag = after
        if strand > 0:
            store_8(target, begin_tag(target, to, _XS, CHARACTER), strand)
            to += VALUE + 1
        store_32(target, start, to - start - 4)
        if is_clipped:
            set_index_bin(target, start)
        out.offsets[i + 1] = to
        counts[CLIPPED] += is_clipped
        counts[STRANDS_ADDED] += strand > 0
        counts[WITHOUT_STRAND] += strand == 0
