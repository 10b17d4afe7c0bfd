"""The placements of complex reads, from their candidates and what was chosen."""

import numpy as np

from mmr_conversion.bam import layout
from mmr_conversion.compiled.arrays import Array, concatenate, expand_ranges, offsets_of
from mmr_dask.alignments.amendments import AMENDMENT, deletions_of, parts_of
from mmr_dask.alignments.blocks import blocks_of
from mmr_dask.alignments.placements import (
    FRAGMENT,
    PLACEMENT,
    WHOLE,
    Placements,
    are_last_mates,
    fixed_placements,
    tell_of_other_hits,
)
from mmr_dask.alignments.rows import Alignments
from mmr_dask.candidates import notes
from mmr_dask.candidates.finding import AMBIGUOUS, NO_CHOICE_SET, Candidates, primaries_left_whole
from mmr_dask.candidates.weights import ComplexWeights


def complex_placements(
    alignments: Alignments,
    found: Candidates,
    choices: Array,
    posteriors: Array | None,
    contig_starts: Array,
    weights: ComplexWeights | None = None,
) -> Placements:
    """Take the choice of each choice set and any posteriors of the candidates, and return the complex reads."""
    choice_sets = found.choice_sets
    members = expand_ranges(choice_sets["first"], choice_sets["count"])
    pairs = np.take(found.pairs, members, axis=0)
    blocks, block_counts = blocks_of(alignments, pairs, contig_starts)
    fragments = np.zeros(len(choice_sets), FRAGMENT)
    fragments["count"] = choice_sets["count"]
    fragments["choice"] = choices
    fragments["weight"] = 1 if weights is None else weights.of_choice_sets
    chosen = offsets_of(choice_sets["count"])[:-1] + choices
    has_other_hits = tell_of_other_hits(alignments.rows, pairs[chosen])
    fragments["is_unique"] = (choice_sets["state"] & AMBIGUOUS == 0) & ~has_other_hits
    fragments["doubt"] = (choice_sets["state"] & AMBIGUOUS == 0) & has_other_hits
    fragments["is_last_mate"] = are_last_mates(alignments.rows, pairs[chosen])
    fragments["is_half"] = are_halves(found)
    placements = np.zeros(len(members), PLACEMENT)
    placements["blocks"] = block_counts
    if posteriors is not None:
        placements["share"], listed = _whole_shares(posteriors[members], choice_sets["count"])
        fragments["doubt"] = np.where(choice_sets["state"] & AMBIGUOUS, (1 - listed).clip(0), fragments["doubt"])
    # The chosen placement takes what rounding leaves, or all if there are no posteriors.
    placements["share"][chosen] += WHOLE - np.diff(offsets_of(placements["share"])[offsets_of(choice_sets["count"])])

    left_whole = primaries_left_whole(alignments, found, notes.LEFT_WHOLE)
    unresolved = fixed_placements(
        alignments, left_whole, contig_starts, 1 if weights is None else weights.of_left_whole
    )
    flags = alignments.rows["flag"][left_whole[:, 0]]
    unresolved.fragments["is_half"] = flags & (layout.PAIRED | layout.MATE_UNMAPPED) == layout.PAIRED
    resolved = Placements(fragments, placements, blocks, deletions_of(alignments, pairs, contig_starts))
    joined = Placements.join([resolved, unresolved])
    parts = parts_of(alignments, np.concatenate([pairs, left_whole]), contig_starts)
    return joined._replace(amendments=concatenate([joined.amendments, parts], AMENDMENT))


def are_halves(found: Candidates) -> Array:
    """Return whether each choice set is that of a mate which is placed apart from the other."""
    first = found.templates["first_set"]
    last = found.templates["last_set"]
    apart = (first != last) & (first != NO_CHOICE_SET) & (last != NO_CHOICE_SET)
    is_half = np.zeros(len(found.choice_sets), bool)
    is_half[first[apart]] = True
    is_half[last[apart]] = True
    return is_half


def _whole_shares(posteriors: Array, counts: Array) -> tuple[Array, Array]:
    """Scale each choice set's posteriors to WHOLE, rounding down, and return their sums too.

    Integers make the result the same in any order.
    """
    units = (posteriors.astype(np.float64) * (1 << 30)).astype(np.int64)
    totals = np.diff(offsets_of(units)[offsets_of(counts)])
    return units * WHOLE // np.repeat(np.maximum(totals, 1), counts), totals / (1 << 30)
