"""Turning a sample's genome positions into those of the index."""

from typing import NamedTuple

from mmr_conversion.compiled.arrays import Array
from mmr_dask.coverage_kernels.lookup import pieces_at


class Axis(NamedTuple):
    """For each of the sample's contigs: where it starts, and what to add to its positions."""

    contig_starts: Array
    shifts: Array

    def contigs_of(self, blocks: Array) -> Array:
        """Return the sample's contig of each block."""
        return pieces_at(self.contig_starts, blocks["start"])

    def moved(self, blocks: Array) -> Array:
        """Return the blocks in the positions of the index."""
        moved = blocks.view(f"V{blocks.itemsize}").copy().view(blocks.dtype)  # NumPy would copy field by field
        moved["start"] += self.shifts[self.contigs_of(blocks)]
        return moved
