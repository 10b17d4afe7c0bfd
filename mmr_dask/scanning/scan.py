"""BAM records to rows."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.bam import layout
from mmr_conversion.bam.cigar import edits_from_md, real_cigar
from mmr_conversion.bam.layout import Records, seq_offset, tags_offset
from mmr_conversion.bam.tags import CHARACTER, TEXT, TYPE, VALUE, integer_value, tag_code, tag_end
from mmr_conversion.compiled.arrays import Array
from mmr_conversion.compiled.intrinsics import copy_bytes, load_i32, load_u8, load_u16
from mmr_conversion.compiled.jit import inner_kernel, kernel
from mmr_dask.alignments.hashing import hash_seq, hash_text, mix
from mmr_dask.alignments.rows import (
    EDITS_COVER_PAIR,
    HAS_MATE_CIGAR,
    HAS_QUALITIES,
    HAS_SEQ,
    HAS_TAGS_OF_SEQ,
    HAS_TIES,
    HAS_TYPE_TAG,
    IS_RESCUED,
    IS_SPLIT,
    MANY_HITS,
    MINUS,
    MISSING,
    NAMELESS,
    NO_STRAND,
    OPERATION,
    PLUS,
    ROW,
    WAS_RESOLVED,
)
from mmr_dask.records import tag_kinds
from mmr_dask.scanning.mate_names import SuffixCounts, mate_suffix

IGNORE_STRAND, STRAND_FROM_TAGS, FIRST_MATE_IS_SENSE, FIRST_MATE_IS_ANTISENSE = range(4)

_NM, _MD, _XM, _XG, _HI, _AS, _NH = map(tag_code, ("NM", "MD", "XM", "XG", "HI", "AS", "NH"))
_XS, _SA, _XA, _RG, _MC, _X0, _MM, _OQ = map(tag_code, ("XS", "SA", "XA", "RG", "MC", "X0", "MM", "OQ"))
_STAR_MISMATCHES = tag_code("nM")
_READ_STRAND = tag_code("ts")
_TP = tag_code("tp")
_RESCUED = tag_code("mm")
_CANDIDATES = tag_code("zn")
_OLD_MM = tag_code("Mm")
_UB = tag_code("UB")
_XW = tag_code("XW")

_PLUS_SIGN, _MINUS_SIGN, _STAR = b"+-*"
_MOST_EDITS = 1 << 29
_NOT_PRIMARY = layout.UNMAPPED | layout.SECONDARY | layout.SUPPLEMENTARY
_HIGHEST_MAPQ_OF_A_TIE = 3


def _tag_marks() -> Array:
    """Return for each tag's code the number that it adds to a row's `tag_set`.

    The low four bits of a sum of these count the tags, so a record that lacks some never has the same sum.
    """
    marks = (np.arange(1 << 16) * 40503 >> 4 << 4 | 1).astype(np.uint16)
    marks[np.isin(tag_kinds.kinds_of_tags(), (tag_kinds.OF_PLACE, tag_kinds.OF_PAIR))] = 0
    return marks


_TAG_MARKS = _tag_marks()


class ScanParams(NamedTuple):
    """How records are read into rows."""

    trim_id: int
    use_variants: bool
    strand_rule: int
    strips_suffixes: bool = False


class ScannedRecords(NamedTuple):
    """The rows and CIGARs of some records, and what was noticed while reading them."""

    rows: Array
    cigars: Array
    xa_offsets: Array  # for each row the offset of its XA text, or 0
    suffixes: SuffixCounts
    nameless: int
    with_variants: int  # the records whose edits were counted from XM and XG
    with_ub: int  # and those with these tags
    with_xw: int
    with_strand: int
    with_forward_strand: int


def scan_records(records: Records, first_record: int, params: ScanParams) -> ScannedRecords:
    """Return a row for each record, numbered from `first_record`."""
    rows = np.empty(records.total, ROW)
    xa_offsets = np.zeros(records.total, np.int64)
    cigars = np.empty(len(records.content), np.uint8)
    size, counts, suffixes = _scan(records, first_record, params, rows, cigars, xa_offsets)
    operations = cigars[:size].copy().view(OPERATION)
    return ScannedRecords(rows, operations, xa_offsets, SuffixCounts(*suffixes), *counts)


@inner_kernel
def strand_by_rule(flag: int, rule: int, tagged: int) -> int:
    """Return the strand of the transcript for a record with this flag, whose tags name the strand `tagged`."""
    if rule == IGNORE_STRAND:
        return NO_STRAND
    if rule == STRAND_FROM_TAGS:
        return tagged
    is_last = flag & (layout.PAIRED | layout.LAST) == layout.PAIRED | layout.LAST
    return MINUS if (flag & layout.REVERSE != 0) ^ is_last ^ (rule == FIRST_MATE_IS_ANTISENSE) else PLUS


@kernel
def _scan(
    records: Records, first: int, params: ScanParams, rows: Array, cigars: Array, xa_offsets: Array
) -> tuple[int, tuple[int, int, int, int, int, int], tuple[int, int, int]]:
    """Fill the rows. Return the bytes of CIGARs written, then the counts of ScannedRecords and SuffixCounts."""
    data = records.data
    filled = 0
    nameless = 0
    with_variants = 0
    with_ub = 0
    with_xw = 0
    with_strand = 0
    with_forward_strand = 0
    paired = 0
    own_suffixes = 0
    other_suffixes = 0
    for i in range(len(rows)):
        record = records.offsets[i]
        end = records.offsets[i + 1]
        row = rows[i]
        flag = load_u16(data, record + layout.FLAG)
        mapq = load_u8(data, record + layout.MAPQ)
        bases = load_i32(data, record + layout.SEQ_LENGTH)
        cigar, operations = real_cigar(data, record)

        name = record + layout.NAME
        name_length = load_u8(data, record + layout.NAME_LENGTH) - 1
        kept = name_length - params.trim_id if name_length > params.trim_id else name_length
        if flag & layout.PAIRED:
            suffix = mate_suffix(data, name, name + kept, flag)
            paired += 1
            own_suffixes += suffix > 0
            other_suffixes += suffix < 0
            if params.strips_suffixes and suffix > 0:
                kept -= suffix
        high, low = hash_text(data, name, name + kept, 0, 0)

        tag = tags_offset(data, record)
        row_flags = HAS_SEQ if bases else 0
        if bases and load_u8(data, tag - bases) != layout.NO_QUALITY:
            row_flags |= HAS_QUALITIES
        edits = -1
        pair_edits = -1
        variants = -1
        md = -1
        hit = MISSING
        score = MISSING
        second_score = MISSING
        hits = 0
        tag_set = 0
        strand = NO_STRAND
        while tag < end:
            code = load_u16(data, tag)
            kind = load_u8(data, tag + TYPE)
            after = tag_end(data, tag, end)
            tag_set += _TAG_MARKS[code]
            if code == _NM:
                edits = integer_value(data, tag, -1)
            elif code == _MD:
                md = tag
            elif code == _NH:
                hits = integer_value(data, tag, 0)
            elif code == _HI:
                hit = integer_value(data, tag, MISSING)
            elif code == _AS:
                score = integer_value(data, tag, MISSING)
            elif code == _STAR_MISMATCHES:
                pair_edits = integer_value(data, tag, -1)
            elif code == _XM or code == _XG:
                if params.use_variants and integer_value(data, tag, -1) >= 0:
                    variants = max(variants, 0) + integer_value(data, tag, 0)
            elif kind == TEXT:
                if code == _RG:
                    high, low = hash_text(data, tag + VALUE, after - 1, high, low)
                elif code == _XA:
                    xa_offsets[i] = tag + VALUE
                elif code == _SA:
                    row_flags |= IS_SPLIT
                elif code == _MC:
                    row_flags |= HAS_MATE_CIGAR
                elif code in (_MM, _OLD_MM, _OQ):
                    row_flags |= HAS_TAGS_OF_SEQ
                elif code == _UB:
                    with_ub += 1
            elif kind == CHARACTER:
                sign = load_u8(data, tag + VALUE)
                if code == _TP:
                    row_flags |= HAS_TYPE_TAG
                elif code in (_XS, _READ_STRAND) and sign in (_PLUS_SIGN, _MINUS_SIGN):
                    flipped = code == _READ_STRAND and flag & layout.REVERSE != 0  # minimap2's is the read's own
                    strand = MINUS if (sign == _MINUS_SIGN) ^ flipped else PLUS
            elif code == _XS:
                second_score = integer_value(data, tag, MISSING)
            elif code == _XW:
                with_xw += 1
            elif code == _CANDIDATES:
                row_flags |= WAS_RESOLVED
            elif code == _X0 and integer_value(data, tag, 0) > 1:
                row_flags |= HAS_TIES
            elif code in (_RESCUED, _MM) and integer_value(data, tag, 0) == 1:
                row_flags |= IS_RESCUED
            tag = after

        if variants >= 0:
            edits = variants
            with_variants += 1
        elif edits < 0 and md >= 0:
            edits = edits_from_md(data, md, cigar, operations)
        if edits < 0 and pair_edits >= 0:
            edits = pair_edits
            row_flags |= EDITS_COVER_PAIR
        if MISSING < score <= second_score and mapq <= _HIGHEST_MAPQ_OF_A_TIE:
            row_flags |= HAS_TIES
        if strand != NO_STRAND and not flag & _NOT_PRIMARY:
            with_strand += 1
            with_forward_strand += strand == strand_by_rule(flag, FIRST_MATE_IS_SENSE, strand)
        if name_length == 0 or (name_length == 1 and load_u8(data, name) == _STAR):
            high = mix(0, first + i)
            low = NAMELESS
            xa_offsets[i] = 0
            nameless += 1

        row.name_high = high
        row.name_low = low
        row.record = first + i
        row.contig = load_i32(data, record + layout.CONTIG)
        row.position = load_i32(data, record + layout.POSITION)
        row.mate_contig = load_i32(data, record + layout.MATE_CONTIG)
        row.mate_position = load_i32(data, record + layout.MATE_POSITION)
        row.template_length = load_i32(data, record + layout.TEMPLATE_LENGTH)
        row.hit = hit
        row.score = score
        row.edits = edits if 0 <= edits < _MOST_EDITS else MISSING
        row.operations = operations
        row.bases = hash_seq(data, seq_offset(data, record), bases, flag & layout.REVERSE != 0)
        row.flag = flag
        row.row_flags = row_flags | strand_by_rule(flag, params.strand_rule, strand)
        row.tag_set = tag_set
        row.mapq = mapq
        row.hits = min(max(hits, 0), MANY_HITS)
        filled = copy_bytes(cigars, filled, data, cigar, 4 * operations)
    counts = (nameless, with_variants, with_ub, with_xw, with_strand, with_forward_strand)
    return filled, counts, (paired, own_suffixes, other_suffixes)
