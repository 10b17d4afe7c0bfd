"""Coverage base by base, from records that pysam reads, and readers of tracks that share no code with the product."""

import gzip
from collections import Counter
from fractions import Fraction

import pybigtools
import pytest


def read_runs(path):
    if path.suffix.lower() in (".bw", ".bigwig"):
        with pybigtools.open(str(path)) as file:
            return [(contig, *run) for contig in file.chroms() for run in file.records(contig)]
    text = gzip.decompress(path.read_bytes()).decode() if path.suffix.lower() == ".gz" else path.read_text()
    lines = [line.split("\t") for line in text.splitlines()]
    return [(contig, int(start), int(end), float(value)) for contig, start, end, value in lines]


def read_depths(path):
    runs = read_runs(path)
    depths = {(contig, at): value for contig, start, end, value in runs for at in range(start, end)}
    assert len(depths) == sum(end - start for _, start, end, _ in runs), "runs overlap"
    return depths


def aligned_bases(record):
    return {(record.reference_name, at) for at in record.get_reference_positions()}


def spanned_bases(record):
    """With deletions, but without introns."""
    bases = set()
    at = record.reference_start
    for operation, length in record.cigartuples:
        if "MIDNSHP=X"[operation] in "MD=X":
            bases |= {(record.reference_name, each) for each in range(at, at + length)}
        if "MIDNSHP=X"[operation] in "MDN=X":
            at += length
    return bases


def strand_of(record):
    return "minus" if record.is_reverse != record.is_read2 else "plus"


def extended_read(record, extend):
    bases = spanned_bases(record)
    lacking = max(extend - len(bases), 0)
    start = record.reference_start - lacking if record.is_reverse else record.reference_end
    return bases | {(record.reference_name, at) for at in range(start, start + lacking)}


def pieces_of(records, extend):
    """The strand and the bases of each thing that one placement draws."""
    if extend is None:
        return [(strand_of(record), aligned_bases(record)) for record in records]
    mates = sorted((record for record in records if not record.is_supplementary), key=lambda mate: mate.is_reverse)
    if [mate.is_reverse for mate in mates] == [False, True] and mates[0].reference_id == mates[1].reference_id:
        forward, reverse = mates
        gap = range(forward.reference_end, reverse.reference_start)
        if forward.reference_start < reverse.reference_end and len(gap) <= 4 * extend:
            between = {(forward.reference_name, at) for at in gap}
            return [(strand_of(forward), spanned_bases(forward) | spanned_bases(reverse) | between)]
    return [(strand_of(mate), extended_read(mate, extend)) for mate in mates]


def slow_depths(placements, contigs, extend=None, strand=None, bin_size=1, scale=1):
    """`placements` are pairs of a weight and the records of one place of a fragment."""
    sums = Counter()
    for weight, records in placements:
        for own, bases in pieces_of(records, extend):
            for contig, at in bases:
                if strand in (None, own) and 0 <= at < contigs[contig]:
                    sums[contig, at // bin_size] += Fraction(weight)
    depths = {}
    for (contig, number), total in (+sums).items():
        bases = range(number * bin_size, min((number + 1) * bin_size, contigs[contig]))
        depths |= {(contig, at): float(total / len(bases) * scale) for at in bases}
    return depths


def assert_same_depths(found, expected, slack=0.0):
    for base in found.keys() | expected.keys():
        wanted = expected.get(base, 0)
        if abs(found.get(base, 0) - wanted) > 1e-6 * wanted + slack:
            pytest.fail(f"at {base}: {found.get(base, 0)}, not {wanted}")
