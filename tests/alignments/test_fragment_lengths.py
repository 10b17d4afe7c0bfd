"""What is learnt from a library's unique pairs, and how it bounds the pairs that resolving makes."""

from random import Random

import numpy as np
import pysam
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mmr_dask
from mmr_dask.alignments.fragment_lengths import learn_fragment_lengths
from mmr_dask.alignments.fragments import INWARD
from support import read_records, run, write_bam

CONTIGS = {"one": 2_000_000, "two": 2_000_000}


def pair(name, start, length, contig="one", flags=(99, 147), tags=("", ""), cigar="50M", span=None):
    span = span or length
    last = start + span - 50
    return [
        f"{name} {flags[0]} {contig} {start} 60 {cigar} = {last} {span} * * NM:i:0 {tags[0]}",
        f"{name} {flags[1]} {contig} {last} 60 50M = {start} {-span} * * NM:i:0 {tags[1]}",
    ]


def library(mean, spread, count=300, flags=(99, 147)):
    random = Random(1)
    lengths = [int(random.gauss(mean, spread)) for _ in range(count)]
    return [
        line for i, length in enumerate(lengths) for line in pair(f"u{i}", 1_000_000 + 3000 * i, length, flags=flags)
    ]


def gap_at(contig, position):
    return [f"gap{at} 0 {contig} {at} 60 50M * 0 0 * * NM:i:0" for at in (position - 50, position + 50)]


def tempted(length, own_length=250, flags=(99, 147)):
    """A pair whose last mate lists a hit in a gap of coverage, which would make the fragment this long."""
    position = 1001 + length - 50
    listing = f"XA:Z:one,{'-' if flags[1] & 16 else '+'}{position},50M,0;"
    return pair("m", 1001, own_length, flags=flags, tags=("", listing)) + gap_at("one", position)


@pytest.fixture
def resolve(tmp_path):
    """Gives the first mate of the read `m`, and the statistics."""

    def run_on(lines, **options):
        source = write_bam(tmp_path / "in.bam", lines, CONTIGS)
        stats = mmr_dask.resolve(source, tmp_path / "out.bam", best_only=True, **options)
        return next(r for r in read_records(tmp_path / "out.bam") if r.query_name == "m" and r.is_read1), stats

    return run_on


@pytest.mark.parametrize(
    ("lines", "options", "length"),
    [
        (tempted(900), {}, 900),
        (tempted(1100), {}, 250),
        (tempted(500_000), {"max_fragment_size": 600_000}, 500_000),
        (tempted(500_000), {"original_rules": True}, 500_000),
        (tempted(900) + library(250, 20), {}, 250),
        (tempted(900) + library(250, 20), {"max_fragment_size": 900}, 900),
        (tempted(400, 200) + library(300, 60), {}, 400),
        (tempted(2500) + library(2000, 300), {}, 2500),
        (tempted(3200, 3000, (83, 163)) + library(3000, 200, flags=(83, 163)), {}, 3200),
        (tempted(300, 3000, (83, 163)) + library(3000, 200, flags=(83, 163)), {}, 3000),
    ],
)
def test_built_pairs_stay_within_the_library(resolve, lines, options, length):
    read, _ = resolve(lines, **options)
    assert (read.template_length, read.is_proper_pair) == (length, True)


def test_mmr_keeps_its_megabase(tmp_path):
    source = write_bam(tmp_path / "in.bam", tempted(500_000) + library(250, 20), CONTIGS)
    assert run("-o", tmp_path / "out.bam", "-p", "-b", source, program="mmr").returncode == 0
    assert read_records(tmp_path / "out.bam")[0].template_length == 500_000


def test_introns_within_a_mate_are_no_part_of_the_fragment(resolve):
    lines = pair("m", 1001, 250, cigar="25M9000N25M", span=9250, tags=("", "XA:Z:one,-10231,50M,0;"))
    read, _ = resolve(lines + gap_at("one", 10231)[1:] + gap_at("one", 10231)[:1] + library(250, 20))
    assert (read.template_length, read.is_proper_pair) == (9280, True)


def test_introns_between_mates_widen_the_limits_but_a_stray_pair_does_not(resolve):
    long_ones = [line for i in range(30) for line in pair(f"long{i}", 500_000 + 100 * i, 20_000)]
    assert resolve(tempted(15_000) + library(250, 20) + long_ones)[0].template_length == 15_000
    assert resolve(tempted(15_000) + library(250, 20) + long_ones[:2])[0].template_length == 250


def test_a_reported_pair_outside_the_library_is_not_proper(resolve):
    lines = pair("m", 1001, 250) + pair("m", 5001, 9000, "two", (355, 403)) + gap_at("two", 5001)
    assert resolve(lines)[0].is_proper_pair
    read, _ = resolve(lines + library(250, 20))
    assert (read.template_length, read.is_proper_pair) == (9000, False)


@pytest.mark.parametrize("near", [1201, 800_001])
def test_mates_that_the_aligner_left_apart_are_resolved_singly(resolve, near):
    lines = [
        "m 97 one 1001 60 50M two 50001 0 * * NM:i:0",
        f"m 145 two 50001 0 50M one 1001 0 * * NM:i:0 XA:Z:two,+1001,50M,0;one,-{near},50M,0;",
    ]
    read, stats = resolve(lines + gap_at("two", 1001))
    assert (read.next_reference_name, read.next_reference_start, read.is_proper_pair) == ("two", 1000, False)
    assert stats["counts"]["without_valid_pair"] == 1


@pytest.mark.parametrize(("mean", "length"), [(250, 250), (800, 800)])
def test_the_likelihood_prefers_the_length_that_the_library_has(resolve, mean, length):
    lines = pair("m", 1001, 250) + pair("m", 5001, 800, "two", (355, 403)) + library(mean, 30)
    read, _ = resolve(lines, objective="likelihood")
    assert read.template_length == length
    (other,) = {250, 800} - {length}
    assert resolve(lines[:4] + library(other, 30), objective="likelihood")[0].template_length == other


def test_statistics_describe_the_unique_proper_pairs_whatever_the_order_and_chunks(resolve, monkeypatch):
    others = pair("improper", 7000, 5000, flags=(97, 145)) + pair("lone", 9000, 5000, tags=("NH:i:2", "NH:i:2"))
    lines = tempted(900) + library(300, 40, 301) + others
    lengths = sorted(int(line.split()[8]) for line in library(300, 40, 301)[::2])
    found = resolve(lines)[1]["fragment_lengths"]
    assert (found["pairs"], found["median"], found["orientations"]) == (301, lengths[150], ["inward"])
    assert lengths[-1] <= found["longest"] <= 1.5 * lengths[-1]

    monkeypatch.setattr("mmr_dask.scanning.read_rows.SAMPLED_ROWS", 200)
    sampled = resolve(lines, threads=1)[1]["fragment_lengths"]
    assert 50 < sampled["pairs"] < 150
    assert resolve(Random(2).sample(lines, len(lines)), threads=7, chunk_size=500)[1]["fragment_lengths"] == sampled


@given(st.lists(st.integers(30, 100_000), min_size=20, max_size=200))
def test_the_limits_hold_the_quartiles(lengths):
    learnt = learn_fragment_lengths(np.array(lengths), np.full(len(lengths), INWARD), 0)
    assert learnt.limits.shortest <= learnt.quartiles[0] <= learnt.quartiles[2] <= learnt.limits.longest


cigars = st.sampled_from(["50M", "20M300N30M", "5S20M40N10M900N15M", "30M2D20M"])


@given(cigars, cigars, st.integers(0, 1500))
def test_a_fragment_is_the_span_without_the_introns_of_the_mates(tmp_path_factory, left, right, offset):
    lines = []
    for i in range(20):
        lines += [
            f"u{i} 99 one 100 60 {left} = {100 + offset} 0 * *",
            f"u{i} 147 one {100 + offset} 60 {right} = 100 0 * *",
        ]
    folder = tmp_path_factory.mktemp("fragment")
    source = write_bam(folder / "in.bam", lines, CONTIGS)

    def introns(record):
        position = record.reference_start
        for operation, length in record.cigartuples:
            if operation == pysam.CREF_SKIP:
                yield from range(position, position + length)
            position += length * (operation in (pysam.CMATCH, pysam.CDEL, pysam.CREF_SKIP))

    first, last = read_records(source)[:2]
    skipped = {*introns(first), *(position for position in introns(last) if position >= first.reference_end)}
    expected = max(first.reference_end, last.reference_end) - first.reference_start - len(skipped)
    assert mmr_dask.resolve(source, stats=folder / "stats.json")["fragment_lengths"]["median"] == expected
