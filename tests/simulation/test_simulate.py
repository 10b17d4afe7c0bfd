"""The simulator's files, checked against each other with pysam, and the score on cases worked out by hand."""

import csv
import inspect
import math
import re
import resource
import subprocess
import sys
from collections import Counter, defaultdict
from itertools import groupby, pairwise
from random import Random

import numpy as np
import pysam
import pytest
import typer
from typer.testing import CliRunner

from mmr_conversion.errors import DataError, UsageError
from mmr_dask.commands.simulate import simulate as simulate_command
from mmr_dask.simulation import Score, score, simulate
from mmr_dask.simulation.search import Match, SeedIndex
from mmr_dask.simulation.sequences import mutate, random_sequence

FRAGMENTS = 2500


def other_strand(bases):
    return "".join({"A": "T", "C": "G", "G": "C", "T": "A"}[base] for base in reversed(bases))


def sequences(path):
    with pysam.FastxFile(str(path)) as entries:
        return {entry.name: entry.sequence for entry in entries}


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines(), delimiter="\t"))


def groups(path):
    with pysam.AlignmentFile(path) as bam:
        return [list(group) for _, group in groupby(bam, lambda record: record.query_name)]


def mapped(path):
    return [record for group in groups(path) for record in group if record.is_mapped]


def annotation(path):
    """Contig, strand and 0-based exons of each transcript."""
    transcripts = {}
    for line in path.read_text().splitlines():
        contig, _, feature, start, end, _, strand, _, attributes = line.split("\t")
        if feature == "exon":
            name = re.search(r'transcript_id "(.+?)"', attributes)[1]
            transcripts.setdefault(name, (contig, strand, []))[2].append((int(start) - 1, int(end)))
    return transcripts


def true_positions(row):
    positions = []
    start = int(row["pos"]) - 1
    for length, operation in re.findall(r"(\d+)([MN])", row["cigar"]):
        if operation == "M":
            positions += range(start, start + int(length))
        start += int(length)
    return positions


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(scope="module")
def single(tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("single"), reads=FRAGMENTS)


@pytest.fixture(scope="module")
def paired(tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("paired"), reads=FRAGMENTS, paired=True, seed=2)


@pytest.fixture(params=["single", "paired"])
def files(request):
    return request.getfixturevalue(request.param)


def test_introns_are_canonical_on_both_strands(files):
    genome = sequences(files.genome)
    motifs = set()
    for contig, strand, exons in annotation(files.genes).values():
        for (_, start), (end, _) in pairwise(exons):
            motifs.add((strand, genome[contig][start : start + 2], genome[contig][end - 2 : end]))
    assert motifs == {("+", "GT", "AG"), ("-", "CT", "AC")}


@pytest.mark.parametrize(("read_length", "error_rate"), [(30, 0), (250, 0), (100, 0.05)])
def test_the_truth_reproduces_the_reads_but_for_errors(tmp_path, read_length, error_rate):
    files = simulate(tmp_path, reads=500, read_length=read_length, error_rate=error_rate, paired=True)
    genome = sequences(files.genome)
    transcripts = annotation(files.genes)
    reads = [sequences(path) for path in files.reads]
    errors = []
    for row in rows(files.truth):
        if row["contig"] != "*":
            positions = true_positions(row)
            contig, _, exons = transcripts[row["transcript"]]
            assert all(any(start <= position < end for start, end in exons) for position in positions)
            assert contig == row["contig"]
            bases = "".join(genome[contig][position] for position in positions)
            bases = other_strand(bases) if row["strand"] == "-" else bases
            errors += [a != b for a, b in zip(bases, reads[int(row["mate"]) - 1][row["read"]], strict=True)]
    assert np.mean(errors) == pytest.approx(error_rate, rel=0.1)


def test_expression_counts_the_fragments_of_the_truth(files):
    counts = Counter(row["transcript"] for row in rows(files.truth) if row["mate"] == "1")
    assert {row["transcript_id"]: (int(row["length"]), int(row["count"])) for row in rows(files.expression)} == {
        name: (sum(end - start for start, end in exons), counts[name])
        for name, (_, _, exons) in annotation(files.genes).items()
    }


def test_tags_agree_with_the_genome(files):
    genome = sequences(files.genome)
    strands = set()
    for record in mapped(files.alignments):
        contig = genome[record.reference_name]
        reference = "".join(contig[start:end] for start, end in record.get_blocks())
        assert record.get_reference_sequence().upper() == reference
        assert record.get_tag("NM") == sum(a != b for a, b in zip(reference, record.query_sequence, strict=True))
        assert record.has_tag("XS") == ("N" in record.cigarstring)
        if record.has_tag("XS"):
            intron_start = record.get_blocks()[0][1]
            strands.add((record.get_tag("XS"), contig[intron_start : intron_start + 2]))
    assert strands == {("+", "GT"), ("-", "CT")}


def test_every_record_holds_its_read_as_sequenced(files):
    reads = {}
    for mate, path in enumerate(files.reads):
        with pysam.FastxFile(str(path)) as entries:
            reads |= {(entry.name, mate): (entry.sequence, list(entry.get_quality_array())) for entry in entries}
    for group in groups(files.alignments):
        for record in group:
            stored = record.get_forward_sequence(), list(record.get_forward_qualities())
            assert stored == reads[record.query_name, record.is_read2]


def test_groups_look_like_those_of_star(files):
    by_name = groups(files.alignments)
    mates = len(files.reads)
    qualities = defaultdict(set)
    assert len(by_name) == FRAGMENTS
    assert 0 < sum(group[0].is_unmapped for group in by_name) < 0.02 * FRAGMENTS
    for group in (group for group in by_name if group[0].is_mapped):
        hits = [group[start : start + mates] for start in range(0, len(group), mates)]
        edits = [sum(record.get_tag("NM") for record in hit) for hit in hits]
        assert edits[0] == min(edits) >= max(edits) - 2
        for number, hit in enumerate(hits, 1):
            for record in hit:
                assert [record.get_tag(tag) for tag in ("NH", "HI", "nM")] == [len(hits), number, edits[number - 1]]
                assert record.is_secondary == (number > 1)
                qualities[min(len(hits), 5)].add(record.mapping_quality)
    assert qualities == {1: {255}, 2: {3}, 3: {1}, 4: {1}, 5: {0}}


def test_mates_point_at_each_other(paired):
    records = mapped(paired.alignments)
    for first, second in zip(records[::2], records[1::2], strict=True):
        assert (first.flag & ~0x100, second.flag & ~0x100) in {(99, 147), (83, 163)}
        for own, other in ((first, second), (second, first)):
            assert (own.next_reference_id, own.next_reference_start) == (other.reference_id, other.reference_start)
        left, right = (second, first) if first.is_reverse else (first, second)
        assert left.template_length == -right.template_length == right.reference_end - left.reference_start > 0


def test_the_origin_is_among_the_alignments(files):
    reported = {
        (record.query_name, 1 + record.is_read2, record.reference_name, record.reference_start + 1, record.cigarstring)
        for record in mapped(files.alignments)
    }
    origins = [row for row in rows(files.truth) if row["contig"] != "*"]
    found = [(row["read"], int(row["mate"]), row["contig"], int(row["pos"]), row["cigar"]) for row in origins]
    assert len(reported.intersection(found)) > 0.999 * len(found)


def test_the_primary_of_a_tie_favours_neither_the_truth_nor_a_contig(single):
    truth = {row["read"]: row["contig"] for row in rows(single.truth)}
    ties = [group for group in groups(single.alignments) if len(group) == 2]
    ties = [(one, two) for one, two in ties if one.get_tag("NM") == two.get_tag("NM") and one.tid != two.tid]
    assert np.mean([one.reference_name == truth[one.query_name] for one, _ in ties]) == pytest.approx(0.5, abs=0.08)
    assert np.mean([one.tid < two.tid for one, two in ties]) == pytest.approx(0.5, abs=0.08)


def test_the_search_finds_what_trying_every_offset_finds():
    random = Random(1)
    unit = random_sequence(random, 45)
    targets = [mutate(random, bases, 0.03) for bases in (unit * 3, unit[:20], unit[20:], other_strand(unit), unit)]
    reads = [mutate(random, (unit * 2)[start : start + 40], 0.03) for start in range(45)]
    for read, found in zip(reads, SeedIndex(targets, 40).search(reads), strict=True):
        everywhere = [
            Match(number, offset, reverse, sum(a != b for a, b in zip(bases, target[offset:])))
            for number, target in enumerate(targets)
            for offset in range(len(target) - 39)
            for reverse, bases in ((False, read), (True, other_strand(read)))
        ]
        assert sorted(found) == [match for match in everywhere if match.mismatches <= 3]


def smooth(source, target, iterations=3, window=20):
    """Move each single-end read to the candidate that adds the least variance to the windows of coverage."""
    with pysam.AlignmentFile(source) as bam:
        header = bam.header
        coverage = [np.zeros(length) for length in bam.lengths]
    box = np.ones(window)

    def cover(record, change):
        for start, end in record.get_blocks():
            coverage[record.reference_id][start:end] += change

    def roughness(record):
        near = coverage[record.reference_id][record.reference_start - window : record.reference_end + window]
        return window * np.convolve(near**2, box, "valid").sum() - (np.convolve(near, box, "valid") ** 2).sum()

    def cost(record):
        before = roughness(record)
        cover(record, 1)
        after = roughness(record)
        cover(record, -1)
        return after - before

    reads = [group for group in groups(source) if group[0].is_mapped]
    reads = [[record for record in group if record.get_tag("NM") <= group[0].get_tag("NM") + 1] for group in reads]
    for candidates in reads:
        cover(candidates[0], 1)
    for candidates in [candidates for candidates in reads if len(candidates) > 1] * iterations:
        cover(candidates[0], -1)
        candidates.sort(key=cost)
        cover(candidates[0], 1)
    with pysam.AlignmentFile(target, "wb", header=header) as bam:
        for best, *_ in reads:
            best.is_secondary = False
            bam.write(best)


def test_smoothing_coverage_beats_the_random_primary(tmp_path):
    files = simulate(tmp_path, reads=8000)
    smooth(files.alignments, tmp_path / "smooth.bam")
    before = score(tmp_path, files.alignments)
    after = score(tmp_path, tmp_path / "smooth.bam")
    assert 0.25 < before.multimappers / 8000 < 0.75
    assert after.placed > before.placed + 0.08
    assert after.misplaced < before.misplaced / 2


def test_the_seed_decides_the_bytes(tmp_path):
    for name, seed in (("first", 5), ("other", 6)):
        simulate(tmp_path / name, reads=200, seed=seed)
    # Another process hashes strings differently, which would expose any reliance on the order of a set.
    script = "import sys; from mmr_dask.simulation import simulate; simulate(sys.argv[1], reads=200, seed=5)"
    subprocess.run([sys.executable, "-c", script, tmp_path / "again"], check=True)
    first = contents(tmp_path / "first")
    other = contents(tmp_path / "other")
    assert first == contents(tmp_path / "again")
    assert all(first[name] != other[name] for name in first)


@pytest.mark.parametrize(
    ("option", "value"),
    [("reads", 0), ("reads", 10**9), ("read_length", 29), ("read_length", 251), ("error_rate", math.nan)],
)
def test_options_out_of_range_are_refused_before_any_writing(tmp_path, option, value):
    with pytest.raises(UsageError, match=f"--{option.replace('_', '-')} must be between"):
        simulate(tmp_path / "out", **{option: value})
    assert not (tmp_path / "out").exists()


def test_a_url_is_refused():
    with pytest.raises(UsageError, match="local folder"):
        simulate("memory://simulation")


def test_an_earlier_simulation_is_replaced_whole(tmp_path):
    simulate(tmp_path, reads=10)
    files = simulate(tmp_path, reads=1, paired=True)
    assert set(tmp_path.iterdir()) == set(files.paths)
    assert len(rows(files.truth)) == 2


def test_other_data_is_not_overwritten(tmp_path):
    (tmp_path / "genome.fa").write_text(">mine\n")
    with pytest.raises(DataError, match="genome.fa: exists"):
        simulate(tmp_path, reads=10)
    assert contents(tmp_path) == {"genome.fa": b">mine\n"}


def test_a_failed_write_leaves_the_folder_as_it_was(tmp_path):
    simulate(tmp_path, reads=10)
    before = contents(tmp_path)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    script = (
        "import resource, sys; from mmr_dask.simulation import simulate;"
        f"resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, {limits[1]})); simulate(sys.argv[1], reads=20, seed=2)"
    )
    result = subprocess.run([sys.executable, "-c", script, tmp_path], capture_output=True, text=True)
    assert result.stderr.endswith(f"DataError: {tmp_path}: cannot write: File too large\n")
    assert contents(tmp_path) == before


def test_the_command_is_the_function(tmp_path):
    app = typer.Typer()
    app.command()(simulate_command)
    options = ["--reads", "50", "--read-length", "36", "--paired", "--error-rate", "0.02", "--seed", "9"]
    assert CliRunner().invoke(app, [str(tmp_path / "command"), *options]).exit_code == 0
    simulate(tmp_path / "function", reads=50, read_length=36, paired=True, error_rate=0.02, seed=9)
    assert contents(tmp_path / "command") == contents(tmp_path / "function")
    command, function = (inspect.signature(each).parameters for each in (simulate_command, simulate))
    assert {name: command[name].default for name in command} == {name: function[name].default for name in function}


def write_bam(path, records):
    header = pysam.AlignmentHeader.from_references(["one", "two"], [10_000, 10_000])
    with pysam.AlignmentFile(path, "wb", header=header) as bam:
        for record in records:
            fields = record.split()
            fields[4:4] = ["0", "10M", "*", "0", "0", "*", "*"]
            bam.write(pysam.AlignedSegment.fromstring("\t".join(fields), header))
    return path


@pytest.fixture
def worked_example(tmp_path):
    """Five multimappers with six mates between them, and a split read that is none."""
    truth = ["near 1 one 100", "far 1 one 100", "swap 1 one 1000", "swapped 1 two 1000"]
    truth += ["pair 1 one 2000", "pair 2 one 2100", "split 1 one 5000"]
    lines = ["read mate contig pos strand cigar transcript", *(f"{row} + 10M t" for row in truth)]
    (tmp_path / "truth.tsv").write_text("".join(line.replace(" ", "\t") + "\n" for line in lines))
    records = ["near 256 two 100", "near 0 one 120", "far 0 one 121", "far 256 one 100"]
    records += ["swap 0 two 1000", "swap 256 one 1000", "swapped 0 one 1000 XA:Z:two,+1000,10M,0;"]
    records += ["pair 65 one 2000", "pair 129 one 7000", "pair 385 one 2100"]
    records += ["split 0 two 5000 XA:i:0", "split 2048 one 5000"]
    write_bam(tmp_path / "alignments.bam", records)
    return tmp_path


def test_score_of_a_worked_example(worked_example):
    # Only `near` is placed. `far` stays in its bin and the swap cancels, so only one mate of `pair` must move.
    assert score(worked_example, worked_example / "alignments.bam") == Score(5, 1 / 5, 1 / 6)


def test_dropping_multimappers_earns_nothing(worked_example):
    best = write_bam(worked_example / "best.bam", ["near 0 one 100", "far 0 one 100", "pair 65 one 2000"])
    assert score(worked_example, best) == Score(5, 2 / 5, 3 / 6)
    assert score(worked_example, best, source=best).multimappers == 0


def test_score_names_what_it_cannot_use(worked_example):
    with pytest.raises(DataError, match="foreign.bam: read stranger"):
        score(worked_example, write_bam(worked_example / "foreign.bam", ["stranger 0 one 1"]))
    with pytest.raises(DataError, match="truth.tsv: cannot read: not a BAM"):
        score(worked_example, worked_example / "truth.tsv")
    with (worked_example / "truth.tsv").open("a") as truth:
        truth.write("cut\t1\n")
    with pytest.raises(DataError, match="truth.tsv: line 9"):
        score(worked_example, worked_example / "alignments.bam")


def test_the_module_prints_a_table_or_one_line_of_error(worked_example):
    command = [sys.executable, "-m", "mmr_dask.simulation", ".", "alignments.bam"]
    table = subprocess.run(command, cwd=worked_example, capture_output=True, text=True)
    assert table.stdout.splitlines() == [
        "BAM             multimappers  placed  misplaced",
        "alignments.bam             5   20.0%      16.7%",
    ]
    assert table.stderr.splitlines() == [
        "",
        "placed: the share of multimappers within 20 bases of their true origin. More is better.",
        "misplaced: the share that must move for counts in 500-base bins to be right. Less is better.",
    ]
    failure = subprocess.run([*command, "lost.bam"], cwd=worked_example, capture_output=True, text=True)
    assert (failure.returncode, failure.stderr) == (1, "error: lost.bam: cannot read: No such file or directory\n")


@pytest.mark.parametrize(("library_type", "paired", "sense"), [("forward", False, 0.9), ("FR-firststrand", True, 0.1)])
def test_a_library_may_have_stray_strands_and_unspliced_rna(tmp_path, library_type, paired, sense):
    options = {"library_type": library_type, "stray_share": 0.1, "unspliced_share": 0.3}
    files = simulate(tmp_path, reads=1500, paired=paired, error_rate=0, **options)
    lines = [line.split("\t") for line in files.genes.read_text().splitlines()]
    strands = {line[8].split('"')[1]: line[6] for line in lines}
    truth = [row for row in rows(files.truth) if row["mate"] == "1" and row["pos"] != "0"]
    is_sense = [row["strand"] == strands[row["transcript"].partition(".")[0]] for row in truth]
    assert np.mean(is_sense) == pytest.approx(sense, abs=0.03)
    unspliced = [row for row in truth if row["transcript"].endswith(".unspliced")]
    assert len(unspliced) / len(truth) == pytest.approx(0.3, abs=0.04)
    hits = {(record.query_name, record.reference_start + 1, record.cigarstring) for record in mapped(files.alignments)}
    assert all((row["read"], int(row["pos"]), "50M") in hits for row in unspliced)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"stray_share": 0.1}, "--stray-share needs a stranded library"),
        ({"library_type": "auto"}, "--library-type must be one of unstranded, "),
        ({"unspliced_share": 1}, "--unspliced-share must be between 0 and 0.9"),
    ],
)
def test_a_library_that_cannot_be_made_is_refused(tmp_path, options, cause):
    with pytest.raises(UsageError, match=cause):
        simulate(tmp_path / "new", **options)
    assert not (tmp_path / "new").exists()
