"""Small samples for the likelihood, written hit by hit, and what resolving makes of them."""

from collections import Counter
from typing import NamedTuple

import duckdb

import mmr_dask
from support import choices_in, write_bam


class Hit(NamedTuple):
    contig: str
    start: int
    cigar: str = "50M"
    reverse: int = 0
    edits: int = 0


class Outcome(NamedTuple):
    """`choices` and `posteriors` are by the number of the read, and the latter then by contig and start."""

    learnt: dict
    choices: dict
    posteriors: dict

    def contigs_of(self, numbers):
        return Counter(self.choices[number][0] for number in numbers)

    def shares_on(self, contig, numbers):
        """The part of each read's listed posterior that falls to the contig."""
        reads = [self.posteriors[number] for number in numbers]
        return [sum(read[place] for place in read if place[0] == contig) / sum(read.values()) for read in reads]

    def shares_on_start(self, number, start):
        read = self.posteriors[number]
        return sum(read[place] for place in read if place[1] == start) / sum(read.values())


def lines_of(reads):
    return [
        f"r{number} {256 * (index > 0) + 16 * hit.reverse} {hit.contig} {hit.start + 1} 1 {hit.cigar} * 0 0 * *"
        f" NM:i:{hit.edits}"
        for number, read in enumerate(reads)
        for index, hit in enumerate(read)
    ]


def write_genes(path, genes):
    """Each gene is a list of exons: contig, start and end."""
    lines = [
        f'{contig}\t.\texon\t{start + 1}\t{end}\t.\t+\t.\tgene_id "g{number}"; transcript_id "t{number}";\n'
        for number, exons in enumerate(genes)
        for contig, start, end in exons
    ]
    path.write_text("".join(lines))
    return path


def resolve_reads(folder, reads, genes=(), contigs=None, **options):
    """Each read is a list of hits."""
    folder.mkdir(exist_ok=True)
    source = write_bam(folder / "in.bam", lines_of(reads), contigs)
    if genes:
        options["annotation"] = write_genes(folder / "genes.gtf", genes)
    options = {"objective": "likelihood", "threads": 1} | options
    stats = mmr_dask.resolve(source, folder / "out.bam", table=folder / "table", **options)
    posteriors = {}
    query = f"SELECT qname, rname, pos - 1, posterior FROM '{folder}/table/*/*/*.parquet'"
    for name, contig, start, posterior in duckdb.sql(query).fetchall():
        posteriors.setdefault(int(name[1:]), {})[contig, start] = posterior
    choices = {int(name[1:]): place[:2] for (name, _), place in choices_in(folder / "out.bam").items()}
    return Outcome(stats["learnt"], choices, posteriors)


def scattered(random, count, start, end, contigs=("one",)):
    """Reads at random places and on random strands, each with a hit at the same place of every contig."""
    places = [(random.randrange(start, end), random.randrange(2)) for _ in range(count)]
    return [[Hit(contig, at, reverse=reverse) for contig in contigs] for at, reverse in places]
