"""Sequence a library."""

from collections.abc import Iterator
from itertools import accumulate
from random import Random
from typing import NamedTuple

from mmr_dask.simulation.model import Genome, Placement, Transcript
from mmr_dask.simulation.sequences import mutate, random_sequence

FRAGMENT_EXCESS = (30, 170)  # by how much a paired fragment is longer than one read
CONTAMINATION = 0.005
BEST_QUALITY = 40
WORST_QUALITY = 25


class Fragment(NamedTuple):
    """One sequenced molecule.

    `reads` and `origins` have an entry for each mate. A contaminant has no transcript and no origins.
    """

    name: str
    reads: tuple[str, ...]
    transcript: Transcript | None
    origins: tuple[Placement, ...]


class Protocol(NamedTuple):
    """How the library is made and read."""

    read_length: int
    paired: bool
    error_rate: float
    first_mate_is_sense: bool | None = None  # None if it is unstranded
    stray_share: float = 0.0  # of the fragments, which are read from the wrong strand
    unspliced_share: float = 0.0  # of the fragments, which come from RNA that still has its introns


def qualities(length: int) -> str:
    """Return the quality string of a read of this length.

    It falls towards the 3' end, so that one written the wrong way round can be noticed.
    """
    drop = BEST_QUALITY - WORST_QUALITY
    return "".join(chr(33 + BEST_QUALITY - drop * cycle // (length - 1)) for cycle in range(length))


def sequence_fragments(random: Random, genome: Genome, count: int, protocol: Protocol) -> Iterator[Fragment]:
    """Yield `count` fragments drawn from the transcripts by abundance and length, with a few contaminants."""
    mature = _Pool.of(genome.transcripts)
    unspliced = _Pool.of(genome.unspliced)
    mates = 2 if protocol.paired else 1
    for serial in range(1, count + 1):
        name = f"r{serial:07d}"
        if random.random() < CONTAMINATION:
            yield Fragment(name, tuple(random_sequence(random, protocol.read_length) for _ in range(mates)), None, ())
            continue
        # No number is drawn for a share of 0, so that a seed gives the same reads in every release.
        pool = unspliced if protocol.unspliced_share and random.random() < protocol.unspliced_share else mature
        (transcript,) = random.choices(pool.transcripts, cum_weights=pool.cumulative)
        origins = _draw_origins(random, transcript, protocol)[:mates]
        reads = tuple(mutate(random, genome.read_at(origin), protocol.error_rate) for origin in origins)
        yield Fragment(name, reads, transcript, origins)


class _Pool(NamedTuple):
    transcripts: list[Transcript]
    cumulative: list[float]

    @classmethod
    def of(cls, transcripts: list[Transcript]) -> "_Pool":
        return cls(transcripts, list(accumulate(each.abundance * each.length for each in transcripts)))


def _draw_origins(random: Random, transcript: Transcript, protocol: Protocol) -> tuple[Placement, ...]:
    """Return where the first mate and the last lie."""
    length = protocol.read_length
    excess = round(random.triangular(*FRAGMENT_EXCESS)) if protocol.paired else 0
    offset = random.randint(0, transcript.length - length - excess)
    ends = [transcript.place(offset, length, False), transcript.place(offset + excess, length, True)]
    if protocol.first_mate_is_sense is None:
        random.shuffle(ends)
        return tuple(ends)
    is_sense = protocol.first_mate_is_sense != (random.random() < protocol.stray_share)
    return tuple(ends if is_sense == (transcript.strand == "+") else reversed(ends))
