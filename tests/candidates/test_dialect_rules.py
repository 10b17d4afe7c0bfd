"""Hand-made reads in each aligner's manner, through every route to an output."""

import gzip
import random

import pysam
import pytest

import mmr_dask
from candidates.dialect_cases import CONTIGS, FLANKS, FORWARD, SINGLE
from candidates.dialect_checks import check_mates_agree, check_sorted_and_indexed, primaries_of
from candidates.paired_dialect_cases import PAIRED, pair
from candidates.real_file_cases import REAL
from conversion.raw_bam import EOF, blocks
from support import header_text, read_lines, read_records, write_bam

CASES = SINGLE | PAIRED | REAL
SORTED_HEADER = header_text(CONTIGS, "@HD\tVN:1.6\tSO:coordinate\n")
both_outputs = pytest.mark.parametrize("best_only", [False, True], ids=["all", "best"])


def spaced(path):
    return [line.replace("\t", " ") for line in read_lines(path)]


def write_sorted(path, lines, block_size=0xFF00):
    """Chunks begin at blocks, so only small blocks let a small file be cut."""

    def key(line):
        _, _, contig, position, _ = line.split(" ", 4)
        return [*CONTIGS, "*"].index(contig), int(position)

    write_bam(path, sorted(lines, key=key), header=SORTED_HEADER)
    path.write_bytes(blocks(gzip.decompress(path.read_bytes()), block_size) + EOF)
    return path


def crowd(copies):
    """Every case many times over, under names of its own, with gaps deep enough to draw many of them."""
    reads = [case.given for case in CASES.values()] + [FLANKS] * len(CASES)
    return [f"{copy}.{number}{line}" for copy in range(copies) for number, lines in enumerate(reads) for line in lines]


@pytest.mark.parametrize("name", CASES)
def test_case(tmp_path, name):
    case = CASES[name]
    source, out, table = (
        write_bam(tmp_path / "in.bam", FLANKS + case.given, CONTIGS),
        tmp_path / "o.bam",
        tmp_path / "t",
    )
    mmr_dask.resolve(source, table=table, **case.options)
    for best_only, expected in ((False, case.expected), (True, case.best)):
        mmr_dask.resolve(source, out, best_only=best_only, **case.options)
        assert spaced(out) == FLANKS + expected
        mmr_dask.export(table, out, best_only=best_only)
        assert spaced(out) == FLANKS + expected

    mmr_dask.resolve(write_sorted(source, FLANKS + case.given, 100), out, chunk_size=200, **case.options)
    assert sorted(spaced(out)) == sorted(FLANKS + case.expected)
    check_sorted_and_indexed(out)


@both_outputs
def test_displaced_records_keep_a_file_sorted_however_it_is_cut(tmp_path, best_only):
    source, out, table = write_sorted(tmp_path / "in.bam", crowd(10), 1000), tmp_path / "out.bam", tmp_path / "table"
    mmr_dask.resolve(source, out, best_only=best_only)
    check_sorted_and_indexed(out)
    expected = read_lines(out)
    assert sum(r.is_unmapped and r.reference_name == "two" for r in read_records(out)) > 3
    assert best_only or len(expected) > len(read_lines(source)) + 30
    for chunk_size in (600, 7000):
        mmr_dask.resolve(source, out, table=table, best_only=best_only, chunk_size=chunk_size)
        assert read_lines(out) == expected
        check_sorted_and_indexed(out)
        mmr_dask.export(table, out, best_only=best_only, chunk_size=chunk_size)
        assert read_lines(out) == expected
        check_sorted_and_indexed(out)


@both_outputs
def test_the_order_of_the_input_changes_no_record(tmp_path, best_only):
    lines, outputs = crowd(10), []
    for seed in range(3):
        source = write_bam(tmp_path / "in.bam", lines, CONTIGS)
        mmr_dask.resolve(source, tmp_path / "out.bam", best_only=best_only, chunk_size=2000)
        outputs.append(sorted(read_lines(tmp_path / "out.bam")))
        random.Random(seed).shuffle(lines)
    assert outputs[1:] == outputs[:-1]


def test_a_resolved_table_is_resolved_again_from_the_aligners_records(tmp_path):
    source = write_sorted(tmp_path / "in.bam", crowd(3))
    mmr_dask.resolve(source, table=tmp_path / "table")
    mmr_dask.resolve(tmp_path / "table", tmp_path / "again.bam", iterations=0)
    mmr_dask.resolve(source, tmp_path / "direct.bam", iterations=0)
    assert read_lines(tmp_path / "again.bam") == read_lines(tmp_path / "direct.bam")


@pytest.mark.parametrize(
    "hit",
    ["three,+500,10M,0", "two,500,10M,0", "two,+0,10M,0", "two,+100001,10M,0", "two,+500,10Q,0", "two,+500,10M", "two"]
    + ["two,+500,9M,0", "two,+500,10M1H,0"],
)
def test_an_unusable_xa_hit_is_counted_and_the_others_are_used(tmp_path, caplog, hit):
    lines = [*FLANKS, f"r 0 one 100 0 10M * 0 0 {FORWARD} XA:Z:two,+700,10M,0;{hit};"]
    stats = mmr_dask.resolve(write_bam(tmp_path / "in.bam", lines), tmp_path / "out.bam", best_only=True)
    assert spaced(tmp_path / "out.bam")[-1] == f"r 0 two 700 0 10M * 0 0 {FORWARD} NH:i:1 zn:i:2"
    assert stats["counts"]["unreadable_hits"] == 1


@both_outputs
@pytest.mark.parametrize("listed", [False, True], ids=["secondary", "XA"])
@pytest.mark.parametrize("operations", [65_533, 65_535, 70_001])
def test_cigars_too_long_for_a_record(tmp_path, operations, listed, best_only):
    cigar, length = "1M1I" * (operations // 2) + "1M", operations + 5
    bases = "".join(random.Random(1).choices("ACGT", k=length))
    qualities = "".join(random.Random(2).choices("ABCDE", k=length))
    lines = [f"r 0 one 100 0 5S{cigar} * 0 0 {bases} {qualities} NM:i:9"]
    if listed:
        lines[0] += f" XA:Z:two,-500,2S{cigar}3S,0;"
    else:
        lines.append(f"r 272 two 500 0 2H{cigar}3H * 0 0 * * NM:i:0")
    source, out = write_sorted(tmp_path / "in.bam", lines), tmp_path / "out.bam"
    mmr_dask.resolve(source, out, table=tmp_path / "table", best_only=best_only)
    *losers, chosen = read_records(out)
    assert (chosen.flag, chosen.reference_name, chosen.cigarstring) == (16, "two", f"2S{cigar}3S")
    assert (chosen.get_forward_sequence(), chosen.qual[::-1]) == (bases, qualities)
    assert [(loser.flag, loser.cigarstring) for loser in losers] == ([] if best_only else [(256, f"5S{cigar}")])
    assert not chosen.has_tag("CG")
    check_sorted_and_indexed(out)
    mmr_dask.export(tmp_path / "table", tmp_path / "exported.bam", best_only=best_only)
    assert read_lines(tmp_path / "exported.bam") == read_lines(out)


def test_a_pair_list_over_the_limit_is_never_built(tmp_path):
    """All 3.6 billion pairs are valid: listing them would take 58 GB."""
    lines = [f"r {flag} one {at} 0 10M * 0 0 * *" for flag in (321, 401) for at in range(1, 60_001)]
    stats = mmr_dask.resolve(write_bam(tmp_path / "in.bam", lines), tmp_path / "out.bam", best_only=True)
    assert stats["counts"]["over_pair_limit"] == 1
    records = read_records(tmp_path / "out.bam")
    assert [record.get_tag("zn") for record in records] == [60_000, 60_000]
    check_mates_agree(primaries_of(records))


# What users of the original MMR have reported.


@both_outputs
def test_a_coordinate_sorted_file_gives_the_same_records(tmp_path, paired_reads, best_only):
    pysam.sort("-o", str(tmp_path / "sorted.bam"), str(paired_reads.alignments))
    stats = mmr_dask.resolve(tmp_path / "sorted.bam", tmp_path / "a.bam", best_only=best_only)
    mmr_dask.resolve(paired_reads.alignments, tmp_path / "b.bam", best_only=best_only)
    assert stats["counts"]["moved"] > 0
    assert sorted(read_lines(tmp_path / "a.bam")) == sorted(read_lines(tmp_path / "b.bam"))
    check_sorted_and_indexed(tmp_path / "a.bam")


@pytest.mark.parametrize("name", ["r", "s"])
def test_single_and_paired_reads_whose_primaries_fail_the_filter(tmp_path, name):
    lines = [f"{name} 0 one 50 1 10M * 0 0 {FORWARD} NM:i:3", f"{name} 256 one 70 1 10M * 0 0 {FORWARD} NM:i:0"]
    lines += pair("one", 100, 300, 0, "NM:i:2") + pair("two", 500, 700, 256, "NM:i:0")
    mmr_dask.resolve(write_bam(tmp_path / "in.bam", lines), tmp_path / "out.bam")
    assert [record.flag for record in read_records(tmp_path / "out.bam")] == [256, 0, 355, 403, 99, 147]


@pytest.mark.parametrize("tags", ["HI:i:{}", ""], ids=["HI", "mate fields"])
def test_in_a_tandem_repeat_both_mates_come_from_one_pair(tmp_path, tags):
    """Alone, the mates would take the two gaps, which belong to different pairs."""
    starts = (300, 400, 500, 600)
    lines = [line for n, at in enumerate(starts) for line in pair("two", at, at + 100, 256 * (n > 0), tags.format(n))]
    mmr_dask.resolve(write_bam(tmp_path / "in.bam", FLANKS + lines), tmp_path / "out.bam", best_only=True)
    first, last = records = read_records(tmp_path / "out.bam")[len(FLANKS) :]
    assert (first.reference_start + 1, last.reference_start + 1) in ((500, 600), (600, 700))
    assert (first.template_length, first.get_tag("zn")) == (110, 4)
    check_mates_agree(primaries_of(records))
