"""An assembly as GTF, and as a segment file for the MiTie objective."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mmr_conversion.bam.header import Header
from mmr_conversion.compiled.arrays import Array, distinct_numbers, range_sums, sums_by
from mmr_dask.abundance.lengths import Lengths
from mmr_dask.abundance.tables import normalised
from mmr_dask.features.annotation import Annotation
from mmr_dask.transcripts.assembling.assembly import NOVEL, Assembled
from mmr_dask.transcripts.chains import CONTIG_SHIFT, ON_CONTIG
from mmr_dask.transcripts.models import Models
from mmr_dask.version import __version__

_SIGNS = ".+-"
_UNSAFE = re.compile(r'[\x00-\x1f";\\]')  # GTF has no way to escape these


class Report(NamedTuple):
    """The assembled transcripts of a whole sample, with their names and counts."""

    models: Models
    gene_ids: list[str]
    transcript_ids: list[str]
    guides: list[int]
    counts: Array
    lengths: Lengths

    @classmethod
    def of(cls, genes: list[list[Assembled]], lengths: Lengths) -> "Report":
        """Return the report of these genes, which are numbered in the order given."""
        numbers = [(gene, rank) for gene, own in enumerate(genes, 1) for rank in range(1, len(own) + 1)]
        transcripts = [each for own in genes for each in own]
        return cls(
            Models.of([each.model for each in transcripts]),
            [f"MMR.{gene}" for gene, _ in numbers],
            [f"MMR.{gene}.{rank}" for gene, rank in numbers],
            [each.guide for each in transcripts],
            np.array([each.count for each in transcripts]),
            lengths,
        )

    @property
    def coverage(self) -> Array:
        """The mean depth of each transcript."""
        return self.counts * self.lengths.bases / self.models.lengths


def gtf_lines(report: Report, header: Header, guides: Annotation | None) -> Iterator[str]:
    """Yield the transcripts and their exons as lines of GTF."""
    yield f"# mmr-dask {__version__} assemble\n"
    fpkm, tpm = normalised(report.counts, report.lengths.effective(report.models.lengths))
    amounts = {"count": report.counts, "cov": report.coverage, "FPKM": fpkm, "TPM": tpm}
    for i, (exons, strand) in enumerate(report.models.each()):
        details = {name: number_text(column[i]) for name, column in amounts.items()}
        guide = report.guides[i]
        if guides and guide != NOVEL:
            details |= {"reference_id": guides.transcript_ids[guide], "ref_gene_id": guides.gene_ids[guide]}
        features = [("transcript", (exons[0][0], exons[-1][1]), details)]
        features += [("exon", exon, {"exon_number": str(number)}) for number, exon in enumerate(exons, 1)]
        contig = header.names[exons[0][0] >> CONTIG_SHIFT]
        names = f'gene_id "{report.gene_ids[i]}"; transcript_id "{report.transcript_ids[i]}";'
        for kind, (start, end), attributes in features:
            rest = "".join(f' {name} "{_UNSAFE.sub("_", value)}";' for name, value in attributes.items())
            location = f"{(start & ON_CONTIG) + 1}\t{end & ON_CONTIG}\t.\t{_SIGNS[strand]}"
            yield f"{contig}\tmmr-dask\t{kind}\t{location}\t.\t{names}{rest}\n"


def segment_lines(report: Report, header: Header, by_strand: bool) -> Iterator[str]:
    """Yield the lines of a segment file.

    Each range between exon edges, and each intron, expects the summed coverage of the transcripts that have it.
    """
    yield "# kind\tcontig\tstrand\tstart\tend\texpectation\n"
    strands = report.models.strands if by_strand else np.zeros_like(report.models.strands)
    for strand in distinct_numbers(strands).tolist():
        own = np.flatnonzero(strands == strand)
        for kind, first, last, depth in _segments(report.models.take(own), report.coverage[own]):
            location = (
                f"{header.names[first >> CONTIG_SHIFT]}\t{_SIGNS[strand]}\t{first & ON_CONTIG}\t{last & ON_CONTIG}"
            )
            yield f"{kind}\t{location}\t{number_text(max(depth, 0.0))}\n"


def _segments(models: Models, coverage: Array) -> Iterator[tuple[str, int, int, float]]:
    cuts = distinct_numbers(models.exon_starts, models.exon_ends)
    firsts = np.searchsorted(cuts, models.exon_starts)
    stops = np.searchsorted(cuts, models.exon_ends)
    depths = range_sums(len(cuts), firsts, stops, coverage[models.owners])
    for i in np.flatnonzero(range_sums(len(cuts), firsts, stops, np.ones(len(firsts)))):
        yield "s", int(cuts[i]), int(cuts[i + 1]) - 1, float(depths[i])
    starts, ends, owners = models.introns
    introns, groups = np.unique(np.stack([starts - 1, ends], axis=1), axis=0, return_inverse=True)
    for (first, last), depth in zip(introns.tolist(), sums_by(groups.ravel(), coverage[owners], len(introns)).tolist()):
        yield "i", first, last, depth


def number_text(value: float) -> str:
    """Return a number with at most four decimals."""
    return f"{value:.4f}".rstrip("0").rstrip(".")
