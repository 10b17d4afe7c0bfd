"""Equivalence classes: fragments that fit the same features equally well, as one."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import (
    Array,
    offsets_of,
    sums_by,
    take_slices,
)
from mmr_dask.abundance.grouping import distinct_lists

# An entry's bits hold a transcript, the fragment's length on it (0 for a single read) and how many reads overhang.
TRANSCRIPT_SHIFT = 16
LENGTH_SHIFT = 2
DETAILS = (1 << TRANSCRIPT_SHIFT) - 1


class Classes(NamedTuple):
    """Equivalence classes: fragments that no transcript tells apart, as one.

    Class i has the entries offsets[i] to offsets[i + 1], one for each transcript that it fits.
    """

    entries: Array
    offsets: Array
    weights: Array

    @classmethod
    def of(cls, transcripts: Array, offsets: Array, weights: Array) -> "Classes":
        """Return classes that tell only which transcripts they fit."""
        return cls(transcripts.astype(np.int64) << TRANSCRIPT_SHIFT, offsets, weights)

    @property
    def transcripts(self) -> Array:
        """The transcript of each entry."""
        return self.entries >> TRANSCRIPT_SHIFT

    @property
    def lengths(self) -> Array:
        """Each entry's fragment length: 0 for single reads, and 1 for pairs whose length decides nothing."""
        return (self.entries & DETAILS) >> LENGTH_SHIFT

    @property
    def overhangs(self) -> Array:
        """For each entry, how many of the reads fit only without their ends."""
        return self.entries & ((1 << LENGTH_SHIFT) - 1)

    def take(self, indices: Array) -> "Classes":
        """Return the classes with these indices."""
        sizes = np.diff(self.offsets)[indices]
        return Classes(
            take_slices(self.entries, self.offsets[indices], sizes), offsets_of(sizes), self.weights[indices]
        )

    def collapsed(self) -> "Classes":
        """Return these classes with equal ones added up, and without those that fit no transcript."""
        firsts, _, classes = distinct_lists(self.entries, self.offsets)
        filled = np.diff(self.offsets)[firsts] > 0
        return self.take(firsts[filled])._replace(weights=sums_by(classes, self.weights, len(firsts))[filled])
