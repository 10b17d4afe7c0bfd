"""Fragments with the share of each of their candidates: what counts and coverage tracks are made from."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mmr_conversion.bam import layout
from mmr_conversion.compiled.arrays import Array, concatenate, offsets_of
from mmr_dask.alignments.amendments import AMENDMENT, deletions_of
from mmr_dask.alignments.blocks import BLOCK, blocks_of
from mmr_dask.alignments.rows import HAS_TIES, WAS_RESOLVED, Alignments

WHOLE = 1 << 16  # shares are whole multiples of its inverse, so that their sums are the same in any order

# A read or a pair, with `count` placements, of which number `choice` was chosen. It stands for `weight` molecules.
# `doubt` is the chance that none of its placements is the true one.
# `is_half` marks a mate that was placed apart from the other: it covers its bases in full, but counts as a half.
# `is_last_mate` marks a last mate without the first, whose blocks have `mate` 0 all the same.
FRAGMENT = np.dtype(
    [
        ("count", "i4"),
        ("choice", "i4"),
        ("weight", "i4"),
        ("doubt", "f4"),
        ("is_unique", "i2"),
        ("is_half", "i1"),
        ("is_last_mate", "i1"),
    ]
)
# The shares of a fragment's placements add up to exactly WHOLE.
PLACEMENT = np.dtype([("blocks", "i4"), ("share", "i4")])


class Placements(NamedTuple):
    """Fragments, their placements and the blocks of those, each in order. A placement may have no block."""

    fragments: Array
    placements: Array
    blocks: Array
    amendments: Array = np.empty(0, AMENDMENT)  # in any order; only tracks heed them

    @classmethod
    def join(cls, parts: Sequence["Placements"]) -> "Placements":
        """Return the fragments of all the parts, in order."""
        joined = cls(*map(concatenate, zip(*parts), (FRAGMENT, PLACEMENT, BLOCK, AMENDMENT)))
        if len(parts) > 1:
            firsts = offsets_of(np.array([len(part.placements) for part in parts]))[:-1]
            joined.amendments["placement"] += np.repeat(firsts, [len(part.amendments) for part in parts])
        return joined

    @property
    def placement_offsets(self) -> Array:
        """The offsets of each fragment's placements."""
        return offsets_of(self.fragments["count"])

    @property
    def block_offsets(self) -> Array:
        """The offsets of each placement's blocks."""
        return offsets_of(self.placements["blocks"])


def fixed_placements(
    alignments: Alignments, pairs: Array, contig_starts: Array, weights: Array | int = 1
) -> Placements:
    """Return a fragment with one placement for each line of `pairs`."""
    blocks, block_counts = blocks_of(alignments, pairs, contig_starts)
    fragments = np.zeros(len(pairs), FRAGMENT)
    fragments["count"] = 1
    fragments["weight"] = weights
    fragments["is_unique"] = ~tell_of_other_hits(alignments.rows, pairs)
    fragments["doubt"] = 1 - fragments["is_unique"]
    fragments["is_last_mate"] = are_last_mates(alignments.rows, pairs)
    placements = np.empty(len(pairs), PLACEMENT)
    placements["blocks"] = block_counts
    placements["share"] = WHOLE
    return Placements(fragments, placements, blocks, deletions_of(alignments, pairs, contig_starts))


def are_last_mates(rows: Array, pairs: Array) -> Array:
    """Return whether each line has a last mate without the first."""
    return rows["flag"][pairs[:, 0]] & (layout.PAIRED | layout.LAST) == layout.PAIRED | layout.LAST


def tell_of_other_hits(rows: Array, pairs: Array) -> Array:
    """Return whether NH, XS or an earlier resolving says that the read of each line has other places."""
    of_rows = (rows["hits"] > 1) | (rows["row_flags"] & WAS_RESOLVED != 0)
    is_tied = rows["row_flags"] & HAS_TIES != 0
    firsts = pairs[:, 0]
    lasts = np.where(pairs[:, 1] < 0, firsts, pairs[:, 1])
    return of_rows[firsts] | of_rows[lasts] | is_tied[firsts] & is_tied[lasts]  # a mate without a tie anchors both
