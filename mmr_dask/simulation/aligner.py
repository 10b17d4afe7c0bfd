"""Stand in for a spliced aligner that knows the annotation. It sees the bases of a read, never its origin."""

from collections.abc import Iterator, Sequence
from itertools import product
from random import Random
from typing import NamedTuple

from mmr_dask.simulation.model import Genome, Placement, Transcript
from mmr_dask.simulation.search import Match, SeedIndex

EXTRA_MISMATCHES = 2  # beyond the best hit, over both mates
MAX_MATE_DISTANCE = 500  # between the starts of the mates, introns aside


class Hit(NamedTuple):
    """One alignment of a whole fragment."""

    mates: tuple[Placement, ...]
    mismatches: int
    transcript_strand: str


class Aligner:
    """Aligns reads of one length to a genome's transcripts and to the sequence between its exons."""

    def __init__(self, random: Random, genome: Genome, read_length: int, has_unspliced: bool = False) -> None:
        """With `has_unspliced`, a read may also run from an exon into an intron."""
        self._random = random
        self._read_length = read_length
        self._targets = [*genome.transcripts, *_between_exons(genome), *(genome.unspliced if has_unspliced else ())]
        self._index = SeedIndex([genome.spliced(target.contig, target.exons) for target in self._targets], read_length)

    def align(self, fragments: Sequence[tuple[str, ...]]) -> list[list[Hit]]:
        """Return the hits of each fragment, given as the reads of its mates, with the primary first."""
        matches_by_mate = [self._index.search(reads) for reads in zip(*fragments)]
        return [self._hits(matches) for matches in zip(*matches_by_mate)]

    def _hits(self, matches_by_mate: Sequence[list[Match]]) -> list[Hit]:
        found = [
            (sum(match.mismatches for match in matches), matches)
            for matches in product(*matches_by_mate)
            if len(matches) == 1 or _concordant(*matches)
        ]
        limit = min((mismatches for mismatches, _ in found), default=0) + EXTRA_MISMATCHES
        distinct = {}  # transcripts that share an exon give the same hit
        for mismatches, matches in found:
            if mismatches <= limit:
                target = self._targets[matches[0].target]
                mates = tuple(target.place(match.offset, self._read_length, match.reverse) for match in matches)
                distinct[mates] = Hit(mates, mismatches, target.strand)
        return sorted(distinct.values(), key=lambda hit: (hit.mismatches, self._random.random()))


def _concordant(first: Match, second: Match) -> bool:
    distance = first.offset - second.offset if first.reverse else second.offset - first.offset
    return first.target == second.target and first.reverse != second.reverse and 0 <= distance <= MAX_MATE_DISTANCE


def _between_exons(genome: Genome) -> Iterator[Transcript]:
    """Yield the introns and the space between genes, each as a silent transcript of one exon."""
    for contig, sequence in genome.contigs.items():
        exons = [exon for transcript in genome.transcripts if transcript.contig == contig for exon in transcript.exons]
        reached = 0
        for start, end in [*sorted(exons), (len(sequence), len(sequence))]:
            if start > reached:
                yield Transcript("", contig, ".", ((reached, start),))
            reached = max(reached, end)
