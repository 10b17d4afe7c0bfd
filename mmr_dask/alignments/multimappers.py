"""The reads that are left to be placed, and the unique ones that are learnt from, as arrays."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array, offsets_of, take, take_slices
from mmr_dask.alignments.blocks import BLOCK

# One decision among `count` candidates. `origin` is where it came from, `choice` the first choice, and `edits` the
# fewest that a candidate has. That, `has_unlisted_tie` and a candidate's `clip` are set only for posteriors.
# The read stands for `weight` reads, and has added its footprint so many times.
MULTIMAPPER_SET = np.dtype(
    [(name, "i8") for name in ("seed", "origin", "home_bin")]
    + [(name, "i4") for name in ("count", "choice", "weight")]
    + [("edits", "i2"), ("is_half", "i1"), ("has_unlisted_tie", "i1")]
)
# A candidate's number of blocks; and its edits and unaligned bases, beyond the fewest in its choice set.
# Unaligned bases are 0 where the filter does not count them.
MULTIMAPPER_CANDIDATE = np.dtype([("blocks", "i4"), ("edits", "i4"), ("unaligned", "i4"), ("clip", "i4")])


class Multimappers(NamedTuple):
    """Choice sets, their candidates and those candidates' blocks, each in order."""

    choice_sets: Array
    candidates: Array
    blocks: Array

    @classmethod
    def none(cls) -> "Multimappers":
        """Return no reads."""
        return cls(np.empty(0, MULTIMAPPER_SET), np.empty(0, MULTIMAPPER_CANDIDATE), np.empty(0, BLOCK))

    @property
    def candidate_offsets(self) -> Array:
        """The offsets of each choice set's candidates."""
        return offsets_of(self.choice_sets["count"])

    @property
    def block_offsets(self) -> Array:
        """The offsets of each candidate's blocks."""
        return offsets_of(self.candidates["blocks"])

    @property
    def candidate_starts(self) -> Array:
        """The start of each candidate's first block. It means nothing for a candidate without blocks."""
        return np.append(self.blocks["start"], 0)[self.block_offsets[:-1]]

    @property
    def candidate_bases(self) -> Array:
        """The number of positions that each candidate covers."""
        return np.diff(offsets_of(self.blocks["length"])[self.block_offsets])

    @property
    def candidate_weights(self) -> Array:
        """For each candidate, the weight of its choice set."""
        return np.repeat(self.choice_sets["weight"], self.choice_sets["count"])

    @property
    def block_home_bins(self) -> Array:
        """For each block, the home bin of its choice set."""
        return np.repeat(self.choice_sets["home_bin"], np.diff(self.block_offsets[self.candidate_offsets]))

    def take(self, indices: Array) -> "Multimappers":
        """Return the choice sets with these indices."""
        firsts = self.candidate_offsets
        blocks_before = self.block_offsets[firsts]
        return Multimappers(
            take(self.choice_sets, indices),
            take_slices(self.candidates, firsts[indices], self.choice_sets["count"][indices]),
            take_slices(self.blocks, blocks_before[indices], np.diff(blocks_before)[indices]),
        )


class UniqueReads(NamedTuple):
    """Some of a sample's unique reads, in a random order."""

    blocks: Array
    block_counts: Array
    defects: Array

    @property
    def offsets(self) -> Array:
        """The offsets of each read's blocks."""
        return offsets_of(self.block_counts)

    @property
    def bases(self) -> Array:
        """The number of positions that each read covers."""
        return np.diff(offsets_of(self.blocks["length"])[self.offsets])
