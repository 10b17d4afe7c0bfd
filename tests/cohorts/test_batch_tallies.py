import csv
import gzip

import pandas as pd
import pytest

import mmr_dask
from mmr_conversion.errors import UsageError
from mmr_dask.cohorts import matrices
from support import write_bam

GENES = {"NA": 1000, 'a "b"': 3000, "silent": 5000}
COPIES = {"L1_a": 7000, "L1_b": 9000}
STARTS = {"001": [1100] * 3 + [3100] + [7100] * 2, "id": [1100] + [3100] * 4}


def rows_of(path):
    return list(csv.reader(path.read_text().splitlines(), delimiter="\t"))


@pytest.fixture
def cohort(tmp_path):
    for sample, starts in STARTS.items():
        lines = [f"r{number} 0 one {start} 60 50M * 0 0 * *" for number, start in enumerate(starts)]
        write_bam(tmp_path / f"{sample}.bam", lines, {"one": 20_000})
    (tmp_path / "sheet.csv").write_text("sample,bam\n" + "".join(f"{sample},{sample}.bam\n" for sample in STARTS))
    for name, features in (("genes.bed", GENES), ("repeats.bed", COPIES)):
        lines = [f"one\t{start}\t{start + 500}\t{feature}\t0\t+\n" for feature, start in features.items()]
        (tmp_path / name).write_text("".join(lines))

    def run(**options):
        files = {"annotation": tmp_path / "genes.bed", "repeats": tmp_path / "repeats.bed"}
        rows = mmr_dask.batch(tmp_path / "sheet.csv", tmp_path / "out", preset="rna", **(files | options))
        return [row["status"] for row in rows]

    return run


@pytest.mark.parametrize("cells_at_once", [2, 1000])
def test_matrices_have_whole_counts_and_keep_names_as_text(cohort, tmp_path, monkeypatch, cells_at_once):
    monkeypatch.setattr(matrices, "_CELLS_AT_ONCE", cells_at_once)
    cohort(counts="counts")
    folder = tmp_path / "out/counts"
    genes = pd.read_csv(folder / "genes.tsv", sep="\t", index_col=0, keep_default_na=False)
    assert genes.to_dict() == {"001": {"NA": 3, 'a "b"': 1, "silent": 0}, "id": {"NA": 1, 'a "b"': 4, "silent": 0}}
    assert set(map(str, genes.dtypes)) == {"int64"}
    assert [row[1:] for row in rows_of(folder / "repeats.tsv")] == [["001", "id"], ["2", "0"]]
    assert rows_of(folder / "repeat_families.tsv")[1:] == [["L1_a", "2", "0"], ["L1_b", "0", "0"]]
    assert "Counts of genes and repeats" in (tmp_path / "out/report.html").read_text()


def test_no_name_reaches_a_table_as_a_formula_or_is_marked_twice(tmp_path):
    names = ["=1+1", "+x", "-x", "@x", "'=1+1"]
    marked = ["'" + name for name in names]
    write_bam(tmp_path / "in.bam", [f"r{i} 0 @one {1000 * i + 1} 60 50M * 0 0 * *" for i in range(5)], {"@one": 9000})
    (tmp_path / "sheet.csv").write_text("sample,bam\n=1+1,in.bam\n-x,in.bam\n")
    bed = tmp_path / "features.bed"
    bed.write_text("".join(f"@one\t{1000 * i}\t{1000 * i + 500}\t{name}\t0\t-\n" for i, name in enumerate(names)))
    folder = tmp_path / "out/counts"
    for option, tables in (("annotation", ["genes.tsv"]), ("repeats", ["repeats.tsv", "repeat_families.tsv"])):
        mmr_dask.batch(tmp_path / "sheet.csv", tmp_path / "out", preset="rna", counts="counts", **{option: bed})
        for table in tables:
            heading, *rows = rows_of(folder / table)
            assert heading == ["id", "'=1+1", "'-x"]
            assert sorted(rows) == sorted([name, "1", "1"] for name in marked)
            assert sorted(row[0] for row in rows_of(folder / "samples/-x" / table)[1:]) == sorted(marked)
    first = rows_of(folder / "samples/-x/repeats.tsv")[1]
    assert first[:8] == ["'=1+1", "'=1+1", "", "", "'@one", "1", "500", "-"]


def test_a_sample_gets_what_count_and_coverage_write(cohort, tmp_path):
    cohort(counts="counts", coverage="bedgraph.gz")
    files = {"annotation": tmp_path / "genes.bed", "repeats": tmp_path / "repeats.bed"}
    mmr_dask.count(tmp_path / "001.bam", tmp_path / "alone", **files)
    for name in ("genes.tsv", "repeats.tsv", "repeat_families.tsv", "summary.tsv"):
        assert rows_of(tmp_path / "out/counts/samples/001" / name) == rows_of(tmp_path / "alone" / name)
    track = gzip.decompress((tmp_path / "out/coverage/id.bedgraph.gz").read_bytes())
    assert track == b"one\t1099\t1149\t1\none\t3099\t3149\t4\n"


def test_only_samples_whose_counts_or_tracks_are_missing_are_redone(cohort, tmp_path):
    assert cohort() == ["done", "done"]
    assert cohort(counts="counts", coverage="bw") == ["done", "done"]
    assert cohort(counts="counts", coverage="bw") == ["unchanged", "unchanged"]
    (tmp_path / "out/coverage/id.bw").unlink()
    (tmp_path / "out/counts/genes.tsv").unlink()
    assert cohort(counts="counts", coverage="bw") == ["unchanged", "done"]
    assert rows_of(tmp_path / "out/counts/genes.tsv")[1] == ["NA", "3", "1"]
    assert cohort(counts="counts", coverage="bw", per_million=True) == ["done", "done"]
    cohort(counts="counts", repeats=None)
    assert not (tmp_path / "out/counts/repeats.tsv").exists()


def test_a_failed_sample_has_no_column(cohort, tmp_path):
    (tmp_path / "id.bam").write_bytes((tmp_path / "id.bam").read_bytes()[:-40])
    assert cohort(counts="counts") == ["done", "failed"]
    assert rows_of(tmp_path / "out/counts/genes.tsv")[:2] == [["id", "001"], ["NA", "3"]]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"coverage": "tracks/x.bw"}, "only the end of the name"),
        ({"coverage": "wig"}, "must end in"),
        ({"counts": "table"}, "lies in the cohort's table"),
        ({"counts": "counts", "annotation": None, "repeats": None}, "nothing to count"),
    ],
)
def test_bad_destinations_are_refused_before_any_work(cohort, tmp_path, options, cause):
    with pytest.raises(UsageError, match=cause):
        cohort(**options)
    assert not (tmp_path / "out").exists()
