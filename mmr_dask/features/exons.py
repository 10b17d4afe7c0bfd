"""Where transcripts or repeat copies lie, as arrays. The pieces of a copy count as its exons."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.bam.header import MAX_CONTIG
from mmr_conversion.compiled.arrays import Array, expand_ranges, offsets_of


class Exons(NamedTuple):
    """Feature i has the exons offsets[i] to offsets[i + 1]: at least one, sorted, not overlapping."""

    contigs: Array
    strands: Array  # 0 unknown, 1 plus, 2 minus
    offsets: Array
    starts: Array  # 0-based and half-open, on the contig
    ends: Array

    @classmethod
    def none(cls) -> "Exons":
        """Return the exons of no features."""
        nothing = np.empty(0, np.uint32)
        return cls(np.empty(0, np.int32), np.empty(0, np.int8), np.zeros(1, np.int64), nothing, nothing)

    @property
    def total(self) -> int:
        """The number of features."""
        return len(self.contigs)

    @property
    def sizes(self) -> Array:
        """The number of each feature's exons."""
        return np.diff(self.offsets)

    @property
    def firsts(self) -> Array:
        """The start of each feature."""
        return self.starts[self.offsets[:-1]]

    @property
    def lasts(self) -> Array:
        """The end of each feature."""
        return self.ends[self.offsets[1:] - 1]

    @property
    def lengths(self) -> Array:
        """The bases in each feature's exons."""
        return np.diff(offsets_of(self.ends - self.starts)[self.offsets])

    def take(self, numbers: Array) -> "Exons":
        """Return the exons of these features, with positions of 64 bits."""
        firsts = self.offsets[numbers].astype(np.int64)
        sizes = self.offsets[numbers + 1] - firsts
        own = expand_ranges(firsts, sizes)
        starts = self.starts[own].astype(np.int64)
        ends = self.ends[own].astype(np.int64)
        return Exons(self.contigs[numbers], self.strands[numbers], offsets_of(sizes), starts, ends)

    def along(self, contig_starts: Array) -> tuple[Array, Array]:
        """Return the starts and the ends of the exons, along contigs that begin at `contig_starts`."""
        shifts = np.repeat(contig_starts[self.contigs], self.sizes)
        return shifts + self.starts, shifts + self.ends

    def clipped(self, contig_lengths: Array, elsewhere: int) -> "Exons":
        """Return what lies within the contigs. A feature that lies wholly beyond moves to the contig `elsewhere`."""
        limits = contig_lengths.astype(np.uint32)[self.contigs]
        is_beyond = self.firsts >= limits
        limits[is_beyond] = np.iinfo(np.uint32).max
        limits = np.repeat(limits, self.sizes)
        is_kept = self.starts < limits
        contigs = np.where(is_beyond, np.int32(elsewhere), self.contigs)
        ends = np.minimum(self.ends, limits)
        return Exons(contigs, self.strands, offsets_of(is_kept)[self.offsets], self.starts[is_kept], ends[is_kept])


def narrowed(starts: Array, ends: Array) -> tuple[Array, Array]:
    """Return the starts and the ends of ranges in 32 bits. Those past the longest possible contig stay past it."""
    return np.minimum(starts, MAX_CONTIG).astype(np.uint32), np.minimum(ends, MAX_CONTIG + 1).astype(np.uint32)
