"""What an alignment's own record says against it, whatever its rivals are."""

import numpy as np

from mmr_conversion.bam.cigar import HARD_CLIP, SOFT_CLIP
from mmr_conversion.compiled.arrays import Array
from mmr_conversion.compiled.jit import inner_kernel, kernel
from mmr_dask.alignments.group_by_read import NO_MATE
from mmr_dask.alignments.rows import EDITS_COVER_PAIR, MISSING, Alignments, operation_at

UNKNOWN_EDITS = -1
# `clip` counts the bases clipped at whichever end of the read or its mate has most.
DEFECTS = np.dtype([("edits", "i4"), ("clip", "i4")])
_MOST = (1 << 31) - 1


def defects_of(alignments: Alignments, pairs: Array) -> Array:
    """Return the DEFECTS of each line of `pairs`."""
    defects = np.empty(len(pairs), DEFECTS)
    _defects(alignments, pairs, defects)
    return defects


@inner_kernel
def _clip(alignments: Alignments, i: int) -> int:
    most = 0
    clipped = 0
    for at in range(alignments.cigar_starts[i], alignments.cigar_starts[i + 1]):
        operation, length = operation_at(alignments, at)
        clipped = clipped + length if operation == SOFT_CLIP or operation == HARD_CLIP else 0
        most = max(most, clipped)
    return most


@kernel
def _defects(alignments: Alignments, pairs: Array, defects: Array) -> None:
    rows = alignments.rows
    for line in range(len(pairs)):
        first = pairs[line, 0]
        last = pairs[line, 1]
        edits = np.int64(rows[first].edits)
        clipped = _clip(alignments, first)
        is_known = edits != MISSING
        if last != NO_MATE:
            is_known &= rows[last].edits != MISSING
            counts_once = rows[first].row_flags & rows[last].row_flags & EDITS_COVER_PAIR != 0
            edits = max(edits, rows[last].edits) if counts_once else edits + rows[last].edits
            clipped = max(clipped, _clip(alignments, last))
        defects[line].edits = min(max(edits, 0), _MOST) if is_known else UNKNOWN_EDITS
        defects[line].clip = min(clipped, _MOST)
