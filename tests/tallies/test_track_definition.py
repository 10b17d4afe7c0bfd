"""Tracks against a slow definition, and against bedtools."""

import subprocess
from collections import defaultdict
from fractions import Fraction
from random import Random

import numpy as np
import pysam
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mmr_dask
from mmr_conversion.bam.header import Header
from mmr_dask.alignments.blocks import BLOCK
from mmr_dask.alignments.counts import ReadCounts
from mmr_dask.alignments.placements import FRAGMENT, PLACEMENT, WHOLE, Placements
from mmr_dask.options import Drawing, Execution, Resolving
from mmr_dask.outputs.targets import Outputs
from mmr_dask.session import open_session
from mmr_dask.tallies.tracks.tally import TrackTally, lock_tracks
from support import needs, read_records, write_bam
from tallies.slow_coverage import assert_same_depths, read_depths, read_runs, slow_depths

CONTIGS = {"bare": 50, "one": 1500, "short": 61, "unused": 900, "two": 700, "last": 10}
CIGARS = ["20M", "3S17M", "5M2D15M", "8M40N12M", "4=1X3I12M", "6M1D4M25N5M3D5M", "2D20M", "5M9N5M9N10M", "10M5N2D10M"]


def unique_lines(random, count, overhang=0):
    """Single reads and pairs of all kinds, with one place each."""

    def place(contig=None, near=None):
        contig = contig or random.choice(["one", "one", "short", "two"])
        last = CONTIGS[contig] - 60 + overhang
        start = random.choice([1, last, random.randint(1, last)]) if near is None else near + random.randint(-60, 130)
        return contig, min(max(start, 1), last)

    lines = []
    for number in range(count):
        kind = random.choice(["single", "split", "pair", "pair", "pair", "far", "lone", "unmapped"])
        marks = random.choice([0, 0, 0x200, 0x400])
        contig, start = place()
        flag = marks | random.choice([0, 16])
        records = [(flag, contig, start, random.choice(CIGARS), "* 0")]
        if kind == "unmapped":
            records = [(4, "*", 0, "*", "* 0")]
        elif kind == "split":
            records = [
                (flag, contig, start, "20M20S", "* 0"),
                (0x800 | random.choice([0, 16]), *place(), "20H9M2D11M", "* 0"),
            ]
        elif kind == "lone":
            records = [(flag | 9 | random.choice([64, 128]), *records[0][1:])]
        elif kind in ("pair", "far"):
            other = place(contig, start) if kind == "pair" else place()
            turned = random.choice([16, 16, 16, 0]) ^ flag & 16
            records = [
                (flag | 65 | turned << 1, contig, start, random.choice(CIGARS), "{} {}".format(*other)),
                (marks | turned | 129 | (flag & 16) << 1, *other, random.choice(CIGARS), f"{contig} {start}"),
            ]
            if random.random() < 0.2:
                records.append((0x800 | 129, *place(), "20H15M", f"{contig} {start}"))
        lines += ["r{} {} {} {} 60 {} {} 0 * *".format(number, *record) for record in records]
    return lines


def placements_in(path):
    """The fragments of a file that has only the chosen records."""
    reads = defaultdict(list)
    for record in read_records(path):
        if not record.is_unmapped:
            reads[record.query_name].append(record)
    return [(1, records) for records in reads.values()]


@settings(max_examples=30)
@given(
    seed=st.integers(0, 1000),
    count=st.sampled_from([1, 5, 60]),
    suffix=st.sampled_from([".bw", ".bg", ".bg.gz"]),
    bin_size=st.sampled_from([1, 1, 7, 50, 1000]),
    extend=st.sampled_from([None, None, 10, 25, 200]),
    library=st.sampled_from(["", "unstranded", "forward", "reverse"]),
    per_million=st.booleans(),
)
def test_unique_reads(tmp_path_factory, seed, count, suffix, bin_size, extend, library, per_million):
    folder = tmp_path_factory.mktemp("unique")
    lines = unique_lines(Random(seed), count, overhang=0 if extend else 55)
    source = write_bam(folder / "in.bam", lines, CONTIGS)
    options = {"track_bin_size": bin_size, "extend": extend, "per_million": per_million, "chunk_size": 400}
    options |= {"by_strand": True, "library_type": library} if library else {}
    summary = mmr_dask.coverage(source, folder / f"out{suffix}", objective="uniform", threads=2, **options)
    placements = placements_in(source)
    assert summary["fragments"] == len(placements)
    scale = Fraction(10**6, len(placements) or 1) if per_million else 1
    names = {".plus": "plus", ".minus": "minus"} if library else {"": None}
    if library == "reverse":
        names = {".plus": "minus", ".minus": "plus"}
    for name, strand in names.items():
        expected = slow_depths(placements, CONTIGS, extend, strand, bin_size, scale)
        assert_same_depths(read_depths(folder / f"out{name}{suffix}"), expected)


@needs("bedtools")
@pytest.mark.parametrize("strand", [None, "+", "-"])
def test_equals_bedtools(tmp_path, strand):
    # At a contig's first base, bedtools takes a leading deletion to cover the whole contig.
    lines = [line.replace(" 1 60 2D20M", " 1 60 20M") for line in unique_lines(Random(1), 400)]
    if strand:  # -du does not turn a last mate whose first mate is unmapped
        lines = [line for line in lines if int(line.split()[1]) & 0x88 != 0x88]
    source = write_bam(tmp_path / "in.bam", lines, CONTIGS)
    pysam.sort("-o", str(tmp_path / "sorted.bam"), str(source))
    command = ["bedtools", "genomecov", "-bg", "-split", "-ibam", tmp_path / "sorted.bam"]
    expected = subprocess.check_output(command + (["-du", "-strand", strand] if strand else []))
    mmr_dask.coverage(source, tmp_path / "out.bg", by_strand=bool(strand))
    assert (tmp_path / {None: "out.bg", "+": "out.plus.bg", "-": "out.minus.bg"}[strand]).read_bytes() == expected


@pytest.mark.parametrize("chosen_only", [False, True])
@pytest.mark.parametrize(("bin_size", "extend"), [(1, None), (9, 45)])
def test_shares_and_heavy_weights(tmp_path, chosen_only, bin_size, extend):
    random = Random(2)
    header = Header("", tuple(CONTIGS), tuple(CONTIGS.values()))
    template = pysam.AlignmentHeader.from_references(header.names, header.lengths)
    fragments = np.zeros(80, FRAGMENT)
    fragments["count"] = 3
    fragments["choice"] = random.choices(range(3), k=80)
    fragments["weight"] = random.choices([0, 1, 2, 2_000_000_000], [1, 9, 9, 1], k=80)
    places = np.ones(240, PLACEMENT)
    blocks = np.zeros(240, BLOCK)
    blocks["length"] = 20
    expected = []
    for number, fragment in enumerate(fragments):
        cuts = sorted(random.choices([0, 1, 999, WHOLE // 2, WHOLE], k=2))
        for own, share in enumerate(np.diff([0, *cuts, WHOLE]).tolist()):
            start = random.randrange(1480)
            places["share"][3 * number + own] = share
            blocks["start"][3 * number + own] = CONTIGS["bare"] + start
            record = pysam.AlignedSegment.fromstring(f"r\t0\tone\t{start + 1}\t9\t20M\t*\t0\t0\t*\t*", template)
            part = int(own == fragment["choice"]) if chosen_only else Fraction(share, WHOLE)
            expected.append((part * int(fragment["weight"]), [record]))
    drawing = Drawing(chosen_only=chosen_only, track_bin_size=bin_size, extend=extend)
    with Outputs([]) as outputs:
        tally = TrackTally.of(lock_tracks(outputs, tmp_path / "out.bg", drawing), header, drawing, Resolving())
        with open_session(outputs, Execution(threads=1)) as context:
            part = tally.task()(context.scratch, Placements(fragments, places, blocks))
            tallied = tally.finish(context, [part], ReadCounts())
            tallied.publish()
    assert tallied.summary["fragments"] == sum(fragments["weight"].tolist())
    assert_same_depths(read_depths(tmp_path / "out.bg"), slow_depths(expected, CONTIGS, extend, None, bin_size))


def test_multimappers_follow_their_posteriors(tmp_path):
    lines = [f"u{i} 0 one {100 + i} 60 20M * 0 0 * * NM:i:0" for i in range(9)]
    lines += [f"v{i} 0 two {100 + i} 60 20M * 0 0 * * NM:i:0" for i in range(3)]
    for i in range(6):
        lines += [f"m{i} 0 two {103 + i} 1 9M1D11M * 0 0 * * NM:i:1", f"m{i} 256 one {103 + i} 1 20M * 0 0 * * NM:i:1"]
    source = write_bam(tmp_path / "in.bam", lines, CONTIGS)
    mmr_dask.resolve(source, tmp_path / "out.bam", coverage=tmp_path / "out.bg", objective="likelihood")
    records = read_records(tmp_path / "out.bam")
    chosen = {record.query_name: record.get_tag("zp") for record in records if record.has_tag("zp")}
    placements = [(abs(record.is_secondary - chosen.get(record.query_name, 1)), [record]) for record in records]
    assert sum(0.01 < weight < 0.99 for weight, _ in placements) == 12
    # zp leaves a little for places that are not listed, and a track does not.
    assert_same_depths(read_depths(tmp_path / "out.bg"), slow_depths(placements, CONTIGS), slack=0.05)


def test_supplementary_alignments_go_with_the_choice(tmp_path):
    lines = [f"u{i} 0 two {95 + i} 60 20M * 0 0 * * NM:i:0" for i in range(20)]
    lines += [
        "kept 0 one 100 1 20M20S * 0 0 * * NM:i:0 SA:Z:one,500,+,20S20M,60,0;",
        "kept 2048 one 500 60 20H20M * 0 0 * * NM:i:0 SA:Z:one,100,+,20M20S,1,0;",
        "kept 256 two 100 1 20M20S * 0 0 * * NM:i:0",
        "lost 0 one 800 1 20M20S * 0 0 * * NM:i:0 SA:Z:one,1200,+,20S20M,60,0;",
        "lost 2048 one 1200 60 20H20M * 0 0 * * NM:i:0 SA:Z:one,800,+,20M20S,1,0;",
        "lost 256 two 101 1 40M * 0 0 * * NM:i:0",
    ]
    source = write_bam(tmp_path / "in.bam", lines, CONTIGS)
    options = {"objective": "likelihood", "best_only": True, "chosen_only": True}
    mmr_dask.resolve(source, tmp_path / "out.bam", coverage=tmp_path / "out.bg", **options)
    assert [run for run in read_runs(tmp_path / "out.bg") if run[0] == "one"] == [("one", 499, 519, 1)]
    assert read_depths(tmp_path / "out.bg") == slow_depths(placements_in(tmp_path / "out.bam"), CONTIGS)


@pytest.mark.parametrize("suffix", [".bw", ".bedgraph"])
def test_many_contigs_covered_from_end_to_end(tmp_path, suffix):
    contigs = {f"c{number}": 20 for number in range(3000, 0, -1)}
    used = [name for name in contigs if not name.endswith("7")]
    source = write_bam(tmp_path / "in.bam", [f"r{name} 0 {name} 1 60 20M * 0 0 * *" for name in used], contigs)
    mmr_dask.coverage(source, tmp_path / f"out{suffix}", objective="uniform", chunk_size=3000)
    assert sorted(read_runs(tmp_path / f"out{suffix}")) == sorted((name, 0, 20, 1) for name in used)


@pytest.mark.parametrize("suffix", [".bw", ".bedgraph"])
def test_genome_beyond_32_bits(tmp_path, suffix):
    contigs = dict.fromkeys("abc", 2_000_000_000)
    lines = [f"r{name} 0 {name} 1999999981 60 20M * 0 0 * *" for name in contigs]
    mmr_dask.coverage(write_bam(tmp_path / "in.bam", lines, contigs), tmp_path / f"out{suffix}", extend=100)
    assert read_runs(tmp_path / f"out{suffix}") == [(name, 1_999_999_980, 2_000_000_000, 1) for name in contigs]
