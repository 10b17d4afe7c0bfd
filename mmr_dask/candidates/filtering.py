"""The filter: only candidates that explain the read nearly as well as the best are left to the objective."""

from typing import NamedTuple

from mmr_conversion.compiled.arrays import Array
from mmr_conversion.compiled.jit import inner_kernel
from mmr_dask.alignments.group_by_read import NO_MATE
from mmr_dask.alignments.rows import EDITS_COVER_PAIR, MISSING, ON_ALT
from mmr_dask.candidates.loci import Workspace

NO_FILTER = 1 << 40
# An aligner clips an end rather than take an edit there, at about this rate: in STAR's score it is exact.
UNALIGNED_BASES_AN_EDIT = 2
_MOST = (1 << 31) - 1


class FilterParams(NamedTuple):
    """How much worse than the best a candidate may be."""

    edits: int  # the edit distance allowed beyond the best candidate's
    rate: float  # or this many for each base of the read, if that is more
    counts_unaligned: bool


class CandidateArrays(NamedTuple):
    """The arrays of candidates.Candidates that have an entry for each candidate."""

    pairs: Array
    edits: Array
    unaligned: Array


@inner_kernel
def distance_of(candidates: CandidateArrays, i: int, params: FilterParams) -> int:
    """Return how badly a candidate explains the read, in unaligned bases."""
    return UNALIGNED_BASES_AN_EDIT * candidates.edits[i] + (candidates.unaligned[i] if params.counts_unaligned else 0)


@inner_kernel
def _describe(rows: Array, work: Workspace, candidates: CandidateArrays, first: int, end: int) -> tuple[int, bool]:
    """Fill in edit distances and unaligned bases. Return the most aligned bases, and whether all have a distance."""
    longest = 0
    has_edits = True
    for i in range(first, end):
        a = candidates.pairs[i, 0]
        b = candidates.pairs[i, 1]
        edits = work.edits[a]
        unaligned = work.unaligned[a]
        aligned = work.highs[a] - work.lows[a]
        has_edits &= edits != MISSING
        if b != NO_MATE:
            counts_once = rows[a].row_flags & rows[b].row_flags & EDITS_COVER_PAIR != 0
            edits = max(edits, work.edits[b]) if counts_once else edits + work.edits[b]
            unaligned += work.unaligned[b]
            aligned += work.highs[b] - work.lows[b]
            has_edits &= work.edits[b] != MISSING
        candidates.edits[i] = min(edits, _MOST)
        candidates.unaligned[i] = min(unaligned, _MOST)
        longest = max(longest, aligned)
    if not has_edits:
        for i in range(first, end):
            candidates.edits[i] = 0
    return longest, has_edits


@inner_kernel
def _is_on_alt(rows: Array, pairs: Array, i: int) -> bool:
    return (rows[pairs[i, 0]].row_flags | rows[max(pairs[i, 0], pairs[i, 1])].row_flags) & ON_ALT != 0


@inner_kernel
def filter_candidates(
    rows: Array, work: Workspace, candidates: CandidateArrays, first: int, end: int, params: FilterParams
) -> tuple[int, bool]:
    """Keep the good candidates among first:end. Return where they end, and whether their edit distances were known."""
    length, has_edits = _describe(rows, work, candidates, first, end)
    best = NO_FILTER << 4
    best_on_assembly = NO_FILTER << 4
    for i in range(first, end):
        best = min(best, distance_of(candidates, i, params))
        if not _is_on_alt(rows, candidates.pairs, i):
            best_on_assembly = min(best_on_assembly, distance_of(candidates, i, params))
    worst = best + int(UNALIGNED_BASES_AN_EDIT * max(params.edits, params.rate * length))

    to = first
    fewest_edits = _MOST
    fewest_unaligned = _MOST
    for i in range(first, end):
        if distance_of(candidates, i, params) > worst or (
            best_on_assembly <= worst and _is_on_alt(rows, candidates.pairs, i)
        ):
            continue
        candidates.pairs[to, 0] = candidates.pairs[i, 0]
        candidates.pairs[to, 1] = candidates.pairs[i, 1]
        candidates.edits[to] = candidates.edits[i]
        candidates.unaligned[to] = candidates.unaligned[i]
        fewest_edits = min(fewest_edits, candidates.edits[i])
        fewest_unaligned = min(fewest_unaligned, candidates.unaligned[i])
        to += 1
    for i in range(first, to):
        candidates.edits[i] -= fewest_edits
        candidates.unaligned[i] -= fewest_unaligned
    return to, has_edits
