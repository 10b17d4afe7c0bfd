"""Making the chosen record its mate's one primary: flags, MAPQ, supplementary alignments and the read's tags."""

from mmr_conversion.bam import layout
from mmr_conversion.compiled.arrays import Array
from mmr_conversion.compiled.jit import inner_kernel
from mmr_dask.alignments.group_by_read import is_same_locus
from mmr_dask.alignments.rows import (
    FROM_XA,
    HAS_TYPE_TAG,
    IS_SPLIT,
    PLACEMENT,
    Alignments,
    is_part,
    is_primary,
    role_of,
)
from mmr_dask.alignments.split_reads import cover_other_bases, has_own_parts, is_part_of_alternative, part_stays
from mmr_dask.records.outcomes import ADDED, REPOSITIONED, SELECTED
from mmr_dask.resolver.patches.format import DONATES_TAGS, INHERITS_TAGS, SETS_SA, SETS_TYPE

HIGHEST_INHERITED_MAPQ = 3  # an even chance, which is what STAR gives a read with two loci
_OF_THE_READ = layout.FAILED | layout.DUPLICATE


@inner_kernel
def _inherit(alignments: Alignments, patches: Array, chosen: int, old: int) -> None:
    """Give a promoted record what only the old primary knew of the read."""
    rows = alignments.rows
    winner = patches[chosen]
    winner.flag |= rows[old].flag & _OF_THE_READ
    if winner.mapq == layout.UNKNOWN_MAPQ or winner.mapq == rows[old].mapq:
        winner.mapq = rows[old].mapq
        if role_of(rows[chosen]) == PLACEMENT and not is_same_locus(alignments, chosen, old):
            winner.mapq = min(winner.mapq, HIGHEST_INHERITED_MAPQ)
    if rows[chosen].tag_set != rows[old].tag_set:
        winner.actions |= INHERITS_TAGS
        patches[old].actions |= DONATES_TAGS
        patches[old].recipient = rows[chosen].record


@inner_kernel
def _select_supplementary(
    alignments: Alignments, patches: Array, start: int, end: int, chosen: int, is_new: bool
) -> bool:
    """Select the chosen record's supplementary alignments. Return whether one of the old primary's was given up."""
    rows = alignments.rows
    has_parts = has_own_parts(rows, start, end, chosen)
    takes_over = False
    gives_up = False
    for i in range(start, end):
        if not is_part(rows[i]):
            continue
        patch = patches[i]
        was_current = not is_part_of_alternative(rows[i])
        stays = was_current
        if is_new:
            stays = part_stays(rows[i], rows[chosen], has_parts, cover_other_bases(alignments, i, chosen))
        patch.state = SELECTED if stays else 0
        if rows[i].flag & layout.SUPPLEMENTARY:
            patch.flag = patch.flag & ~layout.SECONDARY | (0 if stays else layout.SECONDARY)
        takes_over |= stays and is_new and not has_parts and rows[i].row_flags & IS_SPLIT != 0
        gives_up |= was_current and not stays and not has_parts
    if takes_over:
        for i in range(start, end):
            # The old primary has lost its supplementary alignments, so its SA becomes empty and goes.
            if patches[i].state & SELECTED or is_primary(rows[i]):
                patches[i].actions |= SETS_SA
    return gives_up


@inner_kernel
def set_primary(alignments: Alignments, patches: Array, start: int, end: int, chosen: int) -> tuple[int, int, bool]:
    """Patch the rows start:end of one mate so that `chosen` is its only primary.

    Return how many primaries it had, the first of them or -1, and whether a supplementary alignment was given up.
    """
    rows = alignments.rows
    primaries = 0
    old = -1
    has_parts = False
    for i in range(start, end):
        patch = patches[i]
        if is_primary(rows[i]):
            primaries += 1
            if old < 0:
                old = i
        if is_part(rows[i]):
            has_parts = True
            continue
        patch.flag = patch.flag & ~layout.SECONDARY | (0 if i == chosen else layout.SECONDARY)
        patch.state = SELECTED if i == chosen else 0
        if rows[i].row_flags & HAS_TYPE_TAG and patch.flag != rows[i].flag:
            patch.actions |= SETS_TYPE

    is_promoted = not is_primary(rows[chosen])
    if is_promoted and old >= 0:
        _inherit(alignments, patches, chosen, old)
    if rows[chosen].row_flags & FROM_XA:
        patches[chosen].record = rows[chosen].record
        patches[chosen].state |= ADDED | REPOSITIONED
    is_new = (is_promoted or primaries > 1) and role_of(rows[chosen]) == PLACEMENT
    gives_up_part = has_parts and _select_supplementary(alignments, patches, start, end, chosen, is_new)
    return primaries, old, gives_up_part


@inner_kernel
def update_supplementary_mapq(rows: Array, patches: Array, start: int, end: int, chosen: int) -> None:
    """Have the SA of a mate's supplementary alignments rewritten if the primary's MAPQ, which it repeats, changed."""
    if patches[chosen].mapq == rows[chosen].mapq:
        return
    for i in range(start, end):
        if i != chosen and patches[i].state & SELECTED and rows[i].row_flags & IS_SPLIT:
            patches[i].actions |= SETS_SA
