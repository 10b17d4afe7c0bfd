"""The simulated genome and loci on it. Coordinates are 0-based and half-open until they are written."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

from mmr_dask.simulation.sequences import reverse_complement

Blocks = tuple[tuple[int, int], ...]


class Placement(NamedTuple):
    """Where one read lies. The gaps between its ascending blocks are introns."""

    contig: str
    blocks: Blocks
    reverse: bool

    @property
    def start(self) -> int:
        """Return the position of the leftmost base."""
        return self.blocks[0][0]

    @property
    def end(self) -> int:
        """Return the position after the rightmost base."""
        return self.blocks[-1][1]

    @property
    def cigar(self) -> str:
        """Return the CIGAR, with M for each block and N for each intron."""
        later = [f"{start - before}N{end - start}M" for (_, before), (start, end) in pairwise(self.blocks)]
        return f"{self.blocks[0][1] - self.start}M" + "".join(later)


@dataclass(frozen=True)
class Transcript:
    """One isoform of a gene, and how strongly it is expressed."""

    name: str
    contig: str
    strand: str
    exons: Blocks  # ascending, on either strand
    abundance: float = 0.0  # molecules, relative to other transcripts

    @cached_property
    def length(self) -> int:
        """Return the number of bases in the exons."""
        return sum(end - start for start, end in self.exons)

    def place(self, offset: int, length: int, reverse: bool) -> Placement:
        """Return where a range of the transcript lies on the genome.

        `offset` counts from the leftmost exon, whatever the strand.
        """
        blocks = []
        for start, end in self.exons:
            first = max(start, start + offset)
            last = min(end, start + offset + length)
            if first < last:
                blocks.append((first, last))
            offset -= end - start
        return Placement(self.contig, tuple(blocks), reverse)


@dataclass(frozen=True)
class Gene:
    """A gene's name and its transcripts."""

    name: str
    transcripts: list[Transcript]

    @property
    def unspliced(self) -> Transcript:
        """Return the gene's RNA before splicing, as abundant as all its transcripts together."""
        first = self.transcripts[0]
        start = min(transcript.exons[0][0] for transcript in self.transcripts)
        end = max(transcript.exons[-1][1] for transcript in self.transcripts)
        abundance = sum(transcript.abundance for transcript in self.transcripts)
        return Transcript(f"{self.name}.unspliced", first.contig, first.strand, ((start, end),), abundance)


@dataclass(frozen=True)
class Genome:
    """The sequence of each contig, by name, and the genes on them."""

    contigs: dict[str, str]
    genes: list[Gene]

    @property
    def transcripts(self) -> list[Transcript]:
        """Return the transcripts of all genes."""
        return [transcript for gene in self.genes for transcript in gene.transcripts]

    @property
    def unspliced(self) -> list[Transcript]:
        """Return each gene's RNA before splicing."""
        return [gene.unspliced for gene in self.genes]

    def spliced(self, contig: str, blocks: Blocks) -> str:
        """Return the sequence of the forward strand under these blocks."""
        sequence = self.contigs[contig]
        return "".join([sequence[start:end] for start, end in blocks])

    def read_at(self, placement: Placement) -> str:
        """Return what a sequencer that makes no errors would read at this placement."""
        bases = self.spliced(placement.contig, placement.blocks)
        return reverse_complement(bases) if placement.reverse else bases
