"""The facts that a run learns from a sample, in a reader's words. A new one needs only an entry in FACTS."""

from collections.abc import Callable
from typing import Any, NamedTuple

from mmr_dask.reporting.page import Stats, count, percent
from mmr_dask.wording import counted


class Fact(NamedTuple):
    """A value in the statistics, and what a report says of it."""

    name: str
    keys: str  # the path to it, as in "learnt.edit_rate"
    show: Callable[[Any], str]
    meaning: str
    part: Callable[[Any], Any] = lambda value: value  # picks it out of what the path leads to

    def value_in(self, stats: Stats) -> Any:
        """Return a sample's value, or None if its run did not learn it."""
        value: Any = stats
        for key in self.keys.split("."):
            value = value.get(key)
            if value is None:
                return None
        return self.part(value)


def _bases(length: int) -> str:
    return counted(length, "base")


def _yes_or_no(value: bool) -> str:
    return "yes" if value else "no"


_SOURCES_OF_LIMITS = {"library": "this sample", "default": "the default", "option": "-i"}

# By the heading of their table.
FACTS = {
    "Strands": (
        Fact("Library type that fits", "library.fitting_type", str, "It is stranded if 80% of the reads fit one type."),
        Fact(
            "Reads that fit forward",
            "library.forward_share",
            percent,
            "Their first mate is on the transcript's strand. The rest fit reverse.",
        ),
        Fact(
            "Strands known from",
            "library.basis",
            {"annotation": "the annotation", "tags": "XS:A tags"}.__getitem__,
            "The annotation is used if enough reads lie in its exons.",
        ),
    ),
    "Fragments": (
        Fact("Pairs measured", "fragment_lengths.pairs", count, "The unique, properly paired reads that were sampled."),
        Fact(
            "Median length",
            "fragment_lengths.median",
            _bases,
            "A pair's span on the genome, less the introns within its mates.",
        ),
        Fact("Lower quartile", "fragment_lengths.lower_quartile", _bases, "A quarter of the fragments are shorter."),
        Fact("Upper quartile", "fragment_lengths.upper_quartile", _bases, "A quarter of the fragments are longer."),
        Fact("Spliced pairs", "fragment_lengths.spliced", _yes_or_no, "Whether at least 1% of them have an intron."),
        Fact("Shortest allowed", "fragment_lengths.shortest", _bases, "Closer mates are not joined into a new pair."),
        Fact("Longest allowed", "fragment_lengths.longest", _bases, "More distant mates are not joined either."),
        Fact(
            "Orientation",
            "fragment_lengths.orientations",
            str,
            "How the mates of a new pair must lie. Inward mates face each other.",
            " or ".join,
        ),
        Fact(
            "Limits set by",
            "fragment_lengths.limits_from",
            _SOURCES_OF_LIMITS.__getitem__,
            "The default applies if there are too few pairs to measure.",
        ),
    ),
    "Reads": (
        Fact("Reads measured", "learnt.unique_reads", count, "The unique reads that were sampled to learn from."),
        Fact("Spliced reads", "learnt.spliced", _yes_or_no, "Whether over 1% of them cross an intron, as in RNA-seq."),
        Fact(
            "Mismatches and indels",
            "learnt.edit_rate",
            lambda rate: percent(rate, digits=2),
            "Their rate among the aligned bases. The lower it is, the more a mismatch counts against a place.",
        ),
        Fact(
            "Typical coverage",
            "learnt.typical_coverage",
            lambda depth: f"{depth:z,.2f}",
            "The median depth of other reads around a unique read.",
        ),
        Fact(
            "Reads without neighbours",
            "learnt.window_weights.genome",
            percent,
            "The share of the unique reads with no other nearby. It is high in shallow genomic DNA.",
        ),
    ),
    "What was read of the annotation": (
        Fact("Genes read", "annotation.genes", count, "The different ids of genes in the file of -a."),
        Fact("Transcripts read", "annotation.transcripts", count, "A gene without exons has one."),
        Fact("Repeat copies read", "annotation.copies", count, "The copies in the file of --repeats."),
        Fact("Transcripts left out", "annotation.absent_transcripts", count, "The alignments lack their contigs."),
        Fact("Copies left out", "annotation.absent_copies", count, "The alignments lack their contigs."),
        Fact(
            "Lines ignored",
            "annotation.ignored_lines",
            count,
            "Their types are neither exons nor repeats. The statistics list them.",
            lambda files: sum(sum(types.values()) for types in files.values()),
        ),
    ),
    "Fit of the annotation": (
        Fact(
            "Missing from it",
            "learnt.annotation.unannotated",
            percent,
            "The share of the splice junctions that it lacks, or with few of those, of the fragments.",
        ),
        Fact(
            "Silent features",
            "learnt.annotation.silent",
            percent,
            "The share of its genes and repeat copies with fewer than two fragments.",
        ),
        Fact(
            "Uneven coverage",
            "learnt.unevenness",
            percent,
            "How far the depth along a transcript strays from its mean, beyond the 3' bias and chance.",
        ),
    ),
}
