"""The choice sets that are left to an objective, with their candidates' blocks."""

import contextlib
from collections.abc import Iterator

import numpy as np

from mmr_conversion.bam.header import Header
from mmr_conversion.compiled.arrays import Array, expand_ranges, offsets_of, take
from mmr_conversion.errors import DataError, MmrError
from mmr_dask.alignments.blocks import blocks_of
from mmr_dask.alignments.defects import defects_of
from mmr_dask.alignments.group_by_read import NO_MATE
from mmr_dask.alignments.multimappers import MULTIMAPPER_CANDIDATE, MULTIMAPPER_SET, Multimappers
from mmr_dask.alignments.rows import HAS_TIES, Alignments
from mmr_dask.candidates.finding import AMBIGUOUS, CandidateParams, Candidates, is_left_to_objective
from mmr_dask.candidates.placing import are_halves
from mmr_dask.candidates.weights import ComplexWeights

MAX_COVERED = 10_000_000  # the longest reads ever sequenced have less than half as many bases


class _VastCandidate(MmrError):
    """Each base under a candidate takes memory, so one absurd CIGAR could take all there is. Has start and length."""


@contextlib.contextmanager
def naming_vast_candidates(header: Header, label: str) -> Iterator[None]:
    """Say in which file and where a task has met a candidate that covers too much."""
    try:
        yield
    except _VastCandidate as vast:
        start, length = vast.args
        contig = int(np.searchsorted(header.contig_starts, start, "right")) - 1
        place = f"{header.names[contig]}:{start - header.contig_starts[contig] + 1:,}"
        cause = f"a multimapper covers {length:,} bases, introns aside; the limit is {MAX_COVERED:,}"
        raise DataError(f"{label}: at {place}: {cause}") from None


def open_choice_sets(found: Candidates, weights: ComplexWeights | None, has_posteriors: bool) -> Array:
    """Return the indices of the choice sets that an objective gets."""
    is_open = is_left_to_objective(found.choice_sets)
    if has_posteriors:  # the one candidate that the filter left may be wrong too
        is_open |= found.choice_sets["state"] == AMBIGUOUS
    if weights is not None:  # a duplicate follows its leader afterwards
        is_open &= weights.of_choice_sets > 0
    return np.flatnonzero(is_open)


def multimappers_of(
    alignments: Alignments,
    found: Candidates,
    weights: ComplexWeights | None,
    indices: Array,
    params: CandidateParams,
    contig_starts: Array,
    has_posteriors: bool,
) -> Multimappers:
    """Return the choice sets with these indices, which become their `origin`."""
    own = take(found.choice_sets, indices)
    choice_sets = np.zeros(len(indices), MULTIMAPPER_SET)
    for name in ("seed", "count", "choice"):
        choice_sets[name] = own[name]
    choice_sets["origin"] = indices
    choice_sets["weight"] = 1 if weights is None else weights.of_choice_sets[indices]
    choice_sets["is_half"] = are_halves(found)[indices]
    members = expand_ranges(own["first"], own["count"])
    pairs = np.take(found.pairs, members, axis=0)
    candidates = np.zeros(len(members), MULTIMAPPER_CANDIDATE)
    blocks, candidates["blocks"] = blocks_of(alignments, pairs, contig_starts)
    candidates["edits"] = found.edits[members]
    candidates["unaligned"] = found.unaligned[members] * params.filter.counts_unaligned
    if has_posteriors:
        defects = defects_of(alignments, pairs)
        candidates["clip"] = defects["clip"]
        fewest = np.minimum.reduceat(defects["edits"], offsets_of(own["count"])[:-1])
        choice_sets["edits"] = np.minimum(fewest, np.iinfo(np.int16).max)
        lone = np.flatnonzero(own["count"] == 1)
        choice_sets["has_unlisted_tie"][lone] = _are_tied(alignments.rows, found.pairs[own["first"][lone]])
    reads = Multimappers(choice_sets, candidates, blocks)
    covered = reads.candidate_bases
    if covered.max(initial=0) > MAX_COVERED:
        raise _VastCandidate(int(blocks["start"][reads.block_offsets[covered.argmax()]]), int(covered.max()))
    return reads


def _are_tied(rows: Array, pairs: Array) -> Array:
    """Return whether the aligner saw a place as good. BWA lists none for a mate that has very many."""
    mates = np.where(pairs == NO_MATE, pairs[:, :1], pairs)
    return ((rows["row_flags"][mates] & HAS_TIES != 0) & (rows["mapq"][mates] == 0)).all(axis=1)
