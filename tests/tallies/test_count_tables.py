"""`count` from its input to its tables."""

import csv
import io
import subprocess

import numpy as np
import pandas as pd
import pytest

import mmr_dask
from mmr_conversion.errors import MmrError
from mmr_dask.outputs.tsv import names_of, tsv_lines
from support import files_under, needs, run, write_bam


def gtf(path, exons):
    """Each exon is a gene, a transcript, a start and an end counted from 0, and a strand."""
    line = 'one\tx\texon\t{2}\t{3}\t.\t{4}\t.\tgene_id "{0}"; transcript_id "{1}"; family_id "L1"; class_id "LINE";\n'
    path.write_text("".join(line.format(gene, name, start + 1, *rest) for gene, name, start, *rest in exons))
    return path


def reads(name, starts, shifts=(0,)):
    """Reads of 50 bases, each with an alignment at each shift from its start."""
    return [
        f"{name}{number} {256 * bool(hit)} one {start + shift + 1} 30 50M * 0 0 * * NM:i:0 NH:i:{len(shifts)}"
        for number, start in enumerate(starts)
        for hit, shift in enumerate(shifts)
    ]


def table(path):
    with open(path, newline="") as file:
        return {row["id"]: row for row in csv.DictReader(file, delimiter="\t")}


def numbers(row, *names):
    return [float(row[name]) for name in names]


@pytest.fixture(scope="module")
def sample(tmp_path_factory):
    folder = tmp_path_factory.mktemp("counts")
    genes = [
        ("host", "h", 1000, 2000, "+"),
        ("host", "h", 9000, 10_000, "+"),
        ("nested", "n", 1000, 2000, "-"),
        ("NA", "a", 20_000, 21_000, "+"),
        ("=1+1", "b", 30_000, 31_000, "+"),
    ]
    copies = [
        ("L1A", "exonic", 9000, 9500, "+"),
        ("L1A", "intronic", 5000, 6000, "+"),
        ("L1B", "left", 40_000, 41_000, "+"),
        ("L1B", "right", 50_000, 51_000, "+"),
        ("L1C", "piled", 60_000, 66_000, "+"),
    ]
    lines = reads("own", range(9000, 9950, 10)) + reads("tied", np.arange(380) * 5 // 2 + 1000)
    lines += reads("twin", range(20_000, 20_950, 5), (0, 10_000)) + reads("through", range(4700, 6300, 10))
    lines += reads("copy", range(40_000, 40_950, 5), (0, 10_000)) + reads("stray", [61_000] * 30, (0, 3))
    lines += ["lost 4 * 0 0 * * 0 0 * *"]
    options = {"annotation": gtf(folder / "genes.gtf", genes), "repeats": gtf(folder / "copies.gtf", copies)}
    bam = write_bam(folder / "in.bam", lines)
    return bam, options, folder / "out", mmr_dask.count(bam, folder / "out", **options)


def test_a_tie_is_shared_by_abundance_and_an_exon_beats_a_repeat(sample):
    genes = table(sample[2] / "genes.tsv")
    assert [genes["host"][name] for name in ("contig", "start", "end", "strand")] == ["one", "1001", "10000", "+"]
    assert numbers(genes["host"], "unique", "count") == pytest.approx([95, 188], abs=5)
    assert numbers(genes["nested"], "unique", "count") == pytest.approx([0, 287], abs=5)
    assert table(sample[2] / "repeats.tsv")["exonic"]["count"] == "0"


def test_features_that_no_read_tells_apart_form_a_group_with_wide_ranges(sample):
    genes = table(sample[2] / "genes.tsv")
    assert {name: row["group"] for name, row in genes.items()} == {"host": "", "nested": "", "NA": "NA", "'=1+1": "NA"}
    copies = table(sample[2] / "repeats.tsv")
    for row in (genes["NA"], genes["'=1+1"], copies["left"], copies["right"]):
        assert numbers(row, "low", "count", "high") == pytest.approx([0, 95, 200], abs=9)
    subfamily = table(sample[2] / "repeat_families.tsv")["L1B"]
    assert numbers(subfamily, "copies", "count") == [2, 190]
    assert numbers(subfamily, "low", "high") == pytest.approx([190, 190], abs=10)


def test_a_copy_shows_its_host_and_its_flanks(sample):
    copies = table(sample[2] / "repeats.tsv")
    assert [copies[name]["host_gene"] for name in ("intronic", "left")] == ["host", ""]
    assert numbers(copies["intronic"], "depth", "flank_ratio") == [5, 1]
    assert copies["left"]["flank_ratio"] == "0"


def test_the_summary_accounts_for_every_fragment(sample):
    summary = {name: float(row["count"]) for name, row in table(sample[2] / "summary.tsv").items()}
    expected = {"genes": 665, "repeats": 324, "piled_up": 0, "no_feature": 56, "unmapped": 1}
    assert summary == pytest.approx({"fragments": 1046, "assigned": 989} | expected, abs=0.2)
    assert summary.items() <= sample[3].items()


def test_the_tables_are_the_same_however_the_work_is_divided(sample, tmp_path):
    bam, options, out, _ = sample
    mmr_dask.count(bam, tmp_path, **options, chunk_size=2000, threads=2)
    assert files_under(tmp_path) == files_under(out)


def test_the_tables_are_the_same_on_a_cluster(sample, tmp_path, cluster_address):
    bam, options, out, _ = sample
    mmr_dask.count(bam, tmp_path / "out", **options, scheduler=cluster_address, chunk_size=5000)
    assert files_under(tmp_path / "out") == files_under(out)


def test_the_range_of_resolved_input_rests_on_no_choice(sample, tmp_path):
    bam, options, _, _ = sample
    mmr_dask.resolve(bam, tmp_path / "resolved.bam", preset="rna")
    mmr_dask.count(tmp_path / "resolved.bam", tmp_path, **options)
    row = table(tmp_path / "genes.tsv")["NA"]
    assert row["low"] == "0"
    assert 50 < float(row["count"]) < 190 <= float(row["high"])


def test_unmapped_reads_raise_the_range_of_multimappers_most(sample, tmp_path):
    lines = reads("own", range(9000, 9950, 5)) + reads("copy", range(40_000, 40_950, 5), (0, 10_000))
    lines += [f"lost{number} 4 * 0 0 * * 0 0 * *" for number in range(100)]
    mmr_dask.count(write_bam(tmp_path / "in.bam", lines), tmp_path, **sample[1])
    assert float(table(tmp_path / "repeat_families.tsv")["L1B"]["high"]) >= 290
    assert float(table(tmp_path / "genes.tsv")["host"]["high"]) < 260


def test_a_gene_with_only_unique_reads_has_a_range_as_wide_as_its_part_of_the_unmapped(sample, tmp_path):
    lines = reads("own", np.arange(510) + 9000) + reads("copy", np.arange(5000) % 950 + 40_000, (0, 10_000))
    for unmapped, high in (0, 510), (55, 520):
        lost = [f"lost{number} 4 * 0 0 * * 0 0 * *" for number in range(unmapped)]
        bam = write_bam(tmp_path / "in.bam", lines + lost, {"one": 100_000_000})
        mmr_dask.count(bam, tmp_path, **sample[1])
        assert numbers(table(tmp_path / "genes.tsv")["host"], "low", "count", "high") == [509, 510, high]


def test_count_and_quantify_agree(paired_reads, tmp_path):
    options = {"annotation": paired_reads.genes}
    mmr_dask.count(paired_reads.alignments, tmp_path, **options)
    mmr_dask.quantify(paired_reads.alignments, tmp_path / "quantified.tsv", **options)
    counted, quantified = (pd.read_csv(tmp_path / name, sep="\t") for name in ("transcripts.tsv", "quantified.tsv"))
    assert counted.transcript_id.tolist() == quantified.transcript_id.tolist()
    assert counted["count"].tolist() == pytest.approx(quantified["count"].tolist(), abs=0.001)
    genes = pd.read_csv(tmp_path / "genes.tsv", sep="\t", index_col="id")
    assert (counted.groupby("gene_id")["count"].sum() - genes.mature).abs().sum() < 0.02 * genes.mature.sum()
    assert (genes["count"] - genes.mature).abs().sum() < 0.02 * genes.mature.sum()


def test_unspliced_reads_are_nascent_on_the_exons_too(sample, tmp_path):
    lines = reads("nascent", range(1000, 9950, 10)) + reads("mature", range(9000, 9950))
    lines += reads("first", range(1000, 1950))
    mmr_dask.count(write_bam(tmp_path / "in.bam", lines), tmp_path, **sample[1], library_type="forward")
    row = table(tmp_path / "genes.tsv")["host"]
    assert numbers(row, "count", "mature", "nascent") == pytest.approx([2100, 1900, 895], rel=0.02)


def test_a_file_without_reads_gives_zeros(sample, tmp_path):
    assert mmr_dask.count(write_bam(tmp_path / "in.bam", []), tmp_path, **sample[1])["fragments"] == 0
    assert {row["high"] for row in table(tmp_path / "repeats.tsv").values()} == {"0"}


def test_tables_of_an_earlier_run_go_only_when_the_new_run_succeeds(sample, tmp_path):
    bam, options, _, _ = sample
    mmr_dask.count(bam, tmp_path / "out", **options)
    before = files_under(tmp_path / "out")
    (tmp_path / "bad.gtf").write_text("one\tx\texon\tfive\n")
    for folder in ("out", "new/inner"):
        with pytest.raises(MmrError, match="bad.gtf"):
            mmr_dask.count(bam, tmp_path / folder, annotation=tmp_path / "bad.gtf")
    assert files_under(tmp_path / "out") == before
    assert not (tmp_path / "new").exists()
    mmr_dask.count(bam, tmp_path / "out", annotation=options["annotation"])
    assert list(files_under(tmp_path / "out")) == ["genes.tsv", "summary.tsv", "transcripts.tsv"]


def test_counting_nothing_is_refused(sample, tmp_path):
    result = run("count", sample[0], "-o", tmp_path / "out")
    assert result.returncode and "nothing to count" in result.stderr
    assert not list(tmp_path.iterdir())


def test_names_stay_text():
    names = ["a\tb", 'say "x"', "=1+1", "NA", "two\nlines", "\udcff\t", "007"]
    text = "".join(tsv_lines([{"id": names_of(names), "a\tb": np.array([0, 1.5, np.nan, 1 / 3, 1e7, 2, 3])}]))
    rows = list(csv.reader(io.StringIO(text), delimiter="\t"))
    names[2] = "'=1+1"
    assert rows == [["id", "a\tb"], *map(list, zip(names, ["0", "1.5", "NA", "0.333", "10000000", "2", "3"]))]


@needs("featureCounts")
@pytest.mark.parametrize("strandedness, library_type", [(0, "unstranded"), (1, "forward"), (2, "reverse")])
def test_unique_pairs_are_counted_as_by_featurecounts(tmp_path, strandedness, library_type):
    random = np.random.default_rng(1)
    starts = random.integers(0, 400, 60) + np.tile([0, 700, 1400], 20) + np.repeat(np.arange(20) * 900, 3)
    exons = [(f"g{i // 3}", f"t{i // 3}", start, start + 250, "+-"[i // 3 % 2]) for i, start in enumerate(starts)]
    lines = []
    for number, start in enumerate(random.integers(1, 19_000, 1500)):
        mate = start + random.integers(0, 200)
        flags = [(99, 147), (163, 83)][random.integers(2)]
        for flag, own, other in zip(flags, (start, mate), (mate, start)):
            cigar = random.choice(["50M", "20M500N30M", "10S40M"])
            lines.append(f"r{number} {flag} one {own} 60 {cigar} = {other} 0 * * NM:i:0 NH:i:1")
    bam = write_bam(tmp_path / "in.bam", lines)
    genes = gtf(tmp_path / "genes.gtf", exons)
    mmr_dask.count(bam, tmp_path, annotation=genes, library_type=library_type)
    flags = ["--largestOverlap", "-p", "--countReadPairs", "-s", str(strandedness)]
    subprocess.run(["featureCounts", *flags, "-a", genes, "-o", "theirs", bam], cwd=tmp_path, check=True)
    theirs = [line.split("\t") for line in (tmp_path / "theirs").read_text().splitlines()[2:]]
    ours = table(tmp_path / "genes.tsv")
    assert {name: row["unique"] for name, row in ours.items()} == {row[0]: row[-1] for row in theirs}
