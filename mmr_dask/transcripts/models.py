"""Transcript models as arrays, in spaced positions."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array, expand_ranges, offsets_of
from mmr_dask.features.annotation import Annotation
from mmr_dask.transcripts.chains import CONTIG_SHIFT

Exons = tuple[tuple[int, int], ...]


class Model(NamedTuple):
    """One transcript: the start and the end of each exon, and its strand."""

    exons: Exons
    strand: int


class Models(NamedTuple):
    """Transcript i has the exons offsets[i] to offsets[i + 1]: at least one, sorted, with an intron between any two."""

    offsets: Array
    exon_starts: Array
    exon_ends: Array
    strands: Array

    @classmethod
    def of(cls, models: Sequence[Model]) -> "Models":
        """Return these transcripts as arrays."""
        starts, ends = np.array([exon for model in models for exon in model.exons], np.int64).reshape(-1, 2).T.copy()
        sizes = np.array([len(model.exons) for model in models], np.int64)
        return cls(offsets_of(sizes), starts, ends, np.array([model.strand for model in models], np.int64))

    @classmethod
    def annotated(cls, genes: Annotation) -> "Models":
        """Return the transcripts of an annotation, with exons that touch joined."""
        starts, ends = genes.exons.along(np.arange(len(genes.contigs), dtype=np.int64) << CONTIG_SHIFT)
        opens = np.append(True, starts[1:] != ends[:-1])  # exons that touch are one to a read
        opens[genes.exons.offsets[:-1]] = True
        closes = np.append(opens[1:], True)
        return cls(
            offsets_of(opens)[genes.exons.offsets], starts[opens], ends[closes], genes.exons.strands.astype(np.int64)
        )

    @property
    def total(self) -> int:
        """The number of transcripts."""
        return len(self.strands)

    @property
    def starts(self) -> Array:
        """The first position of each transcript."""
        return self.exon_starts[self.offsets[:-1]]

    @property
    def ends(self) -> Array:
        """The position after each transcript."""
        return self.exon_ends[self.offsets[1:] - 1]

    @property
    def lengths(self) -> Array:
        """The bases in each transcript's exons."""
        return np.diff(offsets_of(self.exon_ends - self.exon_starts)[self.offsets])

    @property
    def owners(self) -> Array:
        """The transcript of each exon."""
        return np.repeat(np.arange(self.total), np.diff(self.offsets))

    @property
    def introns(self) -> tuple[Array, Array, Array]:
        """The start, the end and the transcript of each intron."""
        owners = self.owners
        before = np.flatnonzero(owners[:-1] == owners[1:])
        return self.exon_ends[before], self.exon_starts[before + 1], owners[before]

    def take(self, indices: Array) -> "Models":
        """Return the transcripts with these indices."""
        sizes = np.diff(self.offsets)[indices]
        exons = expand_ranges(self.offsets[indices], sizes)
        return Models(offsets_of(sizes), self.exon_starts[exons], self.exon_ends[exons], self.strands[indices])

    def each(self) -> Iterator[Model]:
        """Yield the transcripts one at a time."""
        exons = list(zip(self.exon_starts.tolist(), self.exon_ends.tolist()))
        offsets = self.offsets.tolist()
        for first, stop, strand in zip(offsets, offsets[1:], self.strands.tolist()):
            yield Model(tuple(exons[first:stop]), strand)
