"""For a report: the names of the genes and the repeats in a region."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mmr_conversion import storage
from mmr_conversion.bam.header import Header
from mmr_conversion.compiled.arrays import Array
from mmr_dask.options import Resolving

if TYPE_CHECKING:
    from mmr_dask.formats.annotation import Annotation
    from mmr_dask.formats.repeats import Repeats


class RegionNames(NamedTuple):
    """The genes of -a and the copies of --repeats, as far as they were given."""

    genes: "Annotation | None"
    repeats: "Repeats | None"

    @classmethod
    def of(cls, options: Resolving, header: Header) -> "RegionNames":
        """Read the files now, so that a bad one is refused before any work."""
        genes = None
        if options.annotation is not None:
            from mmr_dask.formats.annotation import read_annotation

            genes = read_annotation(storage.locate(options.annotation), header)
        repeats = None
        if options.repeats is not None:
            from mmr_dask.formats.repeats import read_repeats

            repeats = read_repeats(storage.locate(options.repeats), header)
        return cls(genes, repeats)

    def within(self, contig: int, start: int, end: int) -> dict[str, list[str]]:
        """Return the distinct names of the `genes` and the `repeats` there, the one that covers most first.

        A gene counts with its introns, but only its exons cover anything.
        """
        names = {}
        if self.genes is not None:
            transcripts, _ = _overlapping(self.genes, self.genes.transcript_contigs == contig, start, end)
            names["genes"] = [self.genes.gene_names[number] for number in transcripts]
        if self.repeats is not None:
            copies, bases = _overlapping(self.repeats, self.repeats.contigs == contig, start, end)
            subfamilies = self.repeats.subfamilies
            ids = self.repeats.ids
            names["repeats"] = [subfamilies[copy].as_py() or ids[copy].as_py() for copy in copies[bases > 0]]
        return {kind: list(dict.fromkeys(found)) for kind, found in names.items()}


def _overlapping(features: "Annotation | Repeats", is_on_contig: Array, start: int, end: int) -> tuple[Array, Array]:
    """Return the features whose span meets the range, and the bases that their exons have in it, the most first."""
    offsets = features.exon_offsets
    numbers = np.flatnonzero(is_on_contig)
    numbers = numbers[features.exon_starts[offsets[numbers]] < end]
    numbers = numbers[features.exon_ends[offsets[numbers + 1] - 1] > start]
    bases = np.zeros(len(numbers), np.int64)
    for i, number in enumerate(numbers):
        exons = slice(offsets[number], offsets[number + 1])
        bases[i] = np.sum(features.exon_ends[exons].clip(start, end) - features.exon_starts[exons].clip(start, end))
    order = np.argsort(-bases, kind="stable")
    return numbers[order], bases[order]
