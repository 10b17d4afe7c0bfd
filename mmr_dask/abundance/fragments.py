"""The fragments whose places are known, in the form that the likelihood takes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array, concatenate, offsets_of, take_slices
from mmr_dask.alignments.blocks import BLOCK
from mmr_dask.alignments.placements import Placements
from mmr_dask.coverage_kernels.lookup import pieces_at

MAX_MATE_DISTANCE = 1_000_000


class Placed(NamedTuple):
    """Fragment i has the next sizes[i] blocks, which are at least one."""

    blocks: Array
    sizes: Array
    amounts: Array  # in UNIT

    @classmethod
    def of(cls, placed: Placements, contig_starts: Array) -> "Placed":
        """Return a fragment for each placement that has a share, or one for each mate if they lie far apart."""
        fragments = placed.fragments
        halves = fragments["weight"].astype(np.int64) * (2 - fragments["is_half"])
        amounts = np.repeat(halves, fragments["count"]) * placed.placements["share"]
        return cls.of_blocks(placed.blocks, placed.placements["blocks"], amounts, contig_starts)

    @classmethod
    def of_blocks(cls, blocks: Array, sizes: Array, amounts: Array, contig_starts: Array) -> "Placed":
        """Do as `of`, given the blocks, how many each placement has, and its amount."""
        own = cls(blocks, np.ascontiguousarray(sizes), amounts)
        if not (sizes.all() and amounts.all()):
            own = own.take(np.flatnonzero((sizes > 0) & (amounts > 0)))
        offsets = own.offsets
        firsts = own.blocks["start"][offsets[:-1]]
        lasts = own.blocks["start"][offsets[1:] - 1]
        contig_ends = contig_starts[pieces_at(contig_starts, np.minimum(firsts, lasts)) + 1]
        is_far = (np.abs(lasts - firsts) > MAX_MATE_DISTANCE) | (np.maximum(firsts, lasts) >= contig_ends)
        is_far &= own.blocks["mate"][offsets[:-1]] != own.blocks["mate"][offsets[1:] - 1]
        if not is_far.any():
            return own
        cuts = np.flatnonzero(np.repeat(is_far, own.sizes)[1:] & (np.diff(own.blocks["mate"]) > 0)) + 1
        sizes = np.diff(np.union1d(offsets, cuts)).astype(np.int32)
        return cls(own.blocks, sizes, np.repeat(own.amounts >> is_far, 1 + is_far))

    @classmethod
    def join(cls, parts: Sequence["Placed"]) -> "Placed":
        """Return the fragments of all the parts, in order."""
        return cls(*map(concatenate, zip(*parts), (BLOCK, np.dtype(np.int32), np.dtype(np.int64))))

    @property
    def offsets(self) -> Array:
        """The offsets of each fragment's blocks."""
        return offsets_of(self.sizes)

    @property
    def starts(self) -> Array:
        """Where each fragment's first block starts."""
        return self.blocks["start"][self.offsets[:-1]]

    def take(self, indices: Array) -> "Placed":
        """Return the fragments with these indices."""
        sizes = self.sizes[indices]
        return Placed(take_slices(self.blocks, self.offsets[indices], sizes), sizes, self.amounts[indices])
