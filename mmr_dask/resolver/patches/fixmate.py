"""Making the two chosen records of a pair agree about each other."""

from mmr_conversion.bam import layout
from mmr_conversion.compiled.arrays import Array
from mmr_conversion.compiled.jit import inner_kernel
from mmr_dask.alignments.fragments import PairLimits, could_be_pair, is_within, span_of
from mmr_dask.alignments.rows import FROM_XA, HAS_MATE_CIGAR, UNALIGNED, Alignments, Row, end_of, role_of
from mmr_dask.candidates.pairing import points_at
from mmr_dask.records.outcomes import REPOSITIONED, SELECTED
from mmr_dask.resolver.patches.format import INHERITS_TAGS, IS_BUILT_PAIR, SETS_MATE_CIGAR, SETS_MATE_MAPQ

_OF_THE_MATE = layout.MATE_REVERSE | layout.MATE_UNMAPPED
_LONGEST = (1 << 31) - 1


@inner_kernel
def _point(patch: Row, mate: Row) -> None:
    patch.mate_contig = mate.contig
    patch.mate_position = mate.position
    patch.flag = patch.flag & ~_OF_THE_MATE | (mate.flag & (layout.REVERSE | layout.UNMAPPED)) << 1


@inner_kernel
def _update_mate_tags(rows: Array, patches: Array, own: int, mate: int, changed: bool) -> None:
    patch = patches[own]
    if changed or patches[mate].mapq != rows[mate].mapq:
        patch.actions |= SETS_MATE_MAPQ
        patch.mate_mapq = patches[mate].mapq
    may_have_cigar = rows[own].row_flags & HAS_MATE_CIGAR or patch.actions & INHERITS_TAGS
    if (changed or patches[mate].operations) and may_have_cigar:
        patch.actions |= SETS_MATE_CIGAR


@inner_kernel
def _set_proper(patches: Array, first: int, last: int, is_proper: bool) -> None:
    for i in (first, last):
        patches[i].flag = patches[i].flag & ~layout.PROPER_PAIR | (layout.PROPER_PAIR if is_proper else 0)


@inner_kernel
def _measure(
    alignments: Alignments, patches: Array, first: int, last: int, was_proper: bool, limits: PairLimits
) -> None:
    """Set TLEN and the proper-pair flag of two records that the aligner did not report as a pair."""
    a = alignments.rows[first]
    b = alignments.rows[last]
    length = 0
    is_proper = False
    if role_of(a) != UNALIGNED and role_of(b) != UNALIGNED:
        patches[first].actions |= IS_BUILT_PAIR
        patches[last].actions |= IS_BUILT_PAIR
        if a.contig == b.contig:
            a_end = end_of(alignments, first)
            b_end = end_of(alignments, last)
            length = min(span_of(alignments, first, last, a_end, b_end), _LONGEST)
            if a.position > b.position or (a.position == b.position and a.flag & layout.REVERSE):
                length = -length
            is_proper = was_proper and could_be_pair(alignments, first, last, a_end, b_end, limits)
    patches[first].template_length = length
    patches[last].template_length = -length
    _set_proper(patches, first, last, is_proper)


@inner_kernel
def _follow(patch: Row, row: Row, mate: Row) -> None:
    """Move an unmapped mate that was filed at the old locus to the new one."""
    if role_of(row) != UNALIGNED or role_of(mate) == UNALIGNED or patch.contig < 0:
        return
    if patch.contig != mate.contig or patch.position != mate.position:
        patch.contig = mate.contig
        patch.position = mate.position
        patch.state |= REPOSITIONED


@inner_kernel
def fix_mates(
    alignments: Alignments, patches: Array, first: int, last: int, changed: bool, was_proper: bool, limits: PairLimits
) -> None:
    """Make the patches of a pair's chosen rows agree in their mate fields, flags and tags, as `samtools fixmate` does.

    `changed` says whether the two differ from the read's sole primaries in the input.
    """
    rows = alignments.rows
    _update_mate_tags(rows, patches, first, last, changed)
    _update_mate_tags(rows, patches, last, first, changed)
    if not changed:
        return
    a = rows[first]
    b = rows[last]
    _follow(patches[first], a, b)
    _follow(patches[last], b, a)
    is_reported = points_at(a, b) and points_at(b, a) and not (a.row_flags | b.row_flags) & FROM_XA
    if not is_reported or a.template_length != -b.template_length or (a.flag ^ b.flag) & layout.PROPER_PAIR:
        _measure(alignments, patches, first, last, was_proper, limits)
    elif limits.is_learnt:  # noqa: SIM102
        if not is_within(alignments, first, last, end_of(alignments, first), end_of(alignments, last), limits):
            _set_proper(patches, first, last, False)
    _point(patches[first], patches[last])
    _point(patches[last], patches[first])


@inner_kernel
def leave_absent_mate(patch: Row, row: Row) -> None:
    """Clear TLEN and the proper-pair flag of a chosen XA hit whose mate is not in the file.

    They are its XA parent's, and cannot be worked out anew without the mate.
    """
    if row.flag & layout.PAIRED and row.row_flags & FROM_XA:
        patch.template_length = 0
        patch.flag &= ~layout.PROPER_PAIR
        patch.actions |= IS_BUILT_PAIR


@inner_kernel
def fix_supplementary(rows: Array, patches: Array, start: int, end: int, own: int, mate: int, changed: bool) -> None:
    """Make the selected supplementary alignments among rows start:end describe the mate's primary, row `mate`."""
    for i in range(start, end):
        patch = patches[i]
        if i == own or not patch.state & SELECTED:
            continue
        _update_mate_tags(rows, patches, i, mate, changed)
        if changed:
            if not points_at(rows[i], rows[mate]):
                patch.template_length = 0  # unknown: aligners do not agree on it for a supplementary alignment
            patch.flag = patch.flag & ~layout.PROPER_PAIR | patches[own].flag & layout.PROPER_PAIR
            _point(patch, patches[mate])
