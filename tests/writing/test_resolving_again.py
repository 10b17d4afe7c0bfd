"""A resolved table is resolved again without the files of its unique reads, and with the result that its BAM gives."""

import json
import shutil

import duckdb
import fsspec
import polars
import pyarrow.dataset
import pytest

import mmr_dask
from mmr_conversion.table.manifest import read_manifest
from mmr_dask import DataError
from mmr_dask.scanning import read_rows
from resolver.awkward_cases import CROWDED_CONTIGS, by_coordinate, crowded_lines
from support import cohort_results, files_under, header_text, read_header, read_lines, write_bam

FIRST = {"objective": "likelihood", "bin_size": 100}
CONTIG = next(iter(CROWDED_CONTIGS))
NAMESAKES = [f"twin 0 {CONTIG} 5 9 4M * 0 0 AAAA *", f"twin 0 {CONTIG} 9 0 4M * 0 0 CCCC *"]
NAMESAKES.append(f"twin 256 {CONTIG} 50 0 4M * 0 0 CCCC *")


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    monkeypatch.setattr(read_rows, "SAMPLED_ROWS", 400)


@pytest.fixture(scope="module", params=["unsorted", "coordinate"])
def source(request, tmp_path_factory):
    lines = ["\t".join(line.split()) for line in (*crowded_lines("mixed", 800), *NAMESAKES)]
    header = header_text(CROWDED_CONTIGS, f"@HD\tVN:1.6\tSO:{request.param}\n")
    lines = by_coordinate(lines, CROWDED_CONTIGS) if request.param == "coordinate" else lines
    return write_bam(tmp_path_factory.mktemp("again") / "in.bam", lines, header=header)


def rows_of(table):
    return mmr_dask.query(table, "FROM alignments ORDER BY record_id, flag, pos").to_pylist()


def fixed_files(table):
    return {path: (path.stat().st_ino, path.stat().st_mtime_ns) for path in table.glob("*/*/*-unique.parquet")}


def without_times(stats):
    return {name: value for name, value in stats.items() if name not in ("seconds", "provenance")}


@pytest.mark.parametrize(
    ("options", "reads_them", "keeps_them"),
    [
        ({"preset": "rna", "pick": "best", "mapq": "posterior"}, False, True),
        ({"objective": "likelihood", "library_type": "reverse", "seed": 3}, False, True),
        ({"objective": "likelihood", "strand_specific": True}, True, True),
        ({"objective": "likelihood", "umi_tag": "name"}, True, True),
        ({"objective": "likelihood", "trim_id": 1}, True, False),
        ({"objective": "variance"}, True, False),
    ],
)
def test_the_result_is_that_of_the_bam(source, tmp_path, options, reads_them, keeps_them):
    table = tmp_path / "table"
    mmr_dask.resolve(source, table=table, chunk_size=5000, **FIRST)
    before = fixed_files(table)
    outputs = {"report": tmp_path / "report.html", "coverage": tmp_path / "track.bg"}
    direct = mmr_dask.resolve(source, tmp_path / "a.bam", table=tmp_path / "direct", bin_size=100, **outputs, **options)
    track = outputs["coverage"].read_text()
    again = mmr_dask.resolve(table, tmp_path / "b.bam", table=table, chunk_size=5000, **outputs, **options)
    assert ("Storing the unique reads" in again["seconds"]) == reads_them
    assert before and (fixed_files(table) == before) == keeps_them
    assert without_times(again) == without_times(direct)
    assert rows_of(table) == rows_of(tmp_path / "direct")
    assert read_lines(tmp_path / "b.bam") == read_lines(tmp_path / "a.bam")
    assert read_header(tmp_path / "b.bam").split("@PG")[0] == read_header(tmp_path / "a.bam").split("@PG")[0]
    assert outputs["coverage"].read_text() == track
    assert set(files_under(table / "sample=in")) == {"bin=-1/manifest.parquet", *read_manifest(str(table), "in").paths}


def test_the_files_of_unique_reads_are_not_even_opened(source, tmp_path):
    table = tmp_path / "table"
    mmr_dask.resolve(source, tmp_path / "out.bam", table=table, **FIRST)
    for path in fixed_files(table):
        path.write_bytes(b"not Parquet")
    mmr_dask.coverage(table, tmp_path / "table.bg")
    mmr_dask.coverage(tmp_path / "out.bam", tmp_path / "bam.bg")
    assert (tmp_path / "table.bg").read_text() == (tmp_path / "bam.bg").read_text()
    assert mmr_dask.resolve(table, objective="likelihood", seed=5)["counts"]["moved"] > 50


def test_other_programs_see_only_the_rows(source, tmp_path):
    mmr_dask.resolve(source, table=tmp_path, **FIRST)
    mmr_dask.resolve(tmp_path, objective="likelihood", seed=5)
    assert list(tmp_path.glob("*/*/attached-*"))
    expected = sorted(row["record_id"] for row in rows_of(tmp_path))
    by_duckdb = duckdb.sql(f"FROM read_parquet('{tmp_path}/*/*/*.parquet', hive_partitioning=true)").to_arrow_table()
    by_polars = polars.scan_parquet(tmp_path, hive_partitioning=True).collect().to_arrow()
    for found in (by_duckdb, by_polars, pyarrow.dataset.dataset(tmp_path, partitioning="hive").to_table()):
        assert sorted(found["record_id"].to_pylist()) == expected
        assert set(found.column_names) == set(rows_of(tmp_path)[0])


def test_a_damaged_attachment_is_refused(source, tmp_path):
    mmr_dask.resolve(source, table=tmp_path, **FIRST)
    path = max(tmp_path.glob("*/*/attached-*"), key=lambda path: path.stat().st_size)
    content = path.read_bytes()
    path.write_bytes(content[:20] + bytes([content[20] ^ 1]) + content[21:])
    before = files_under(tmp_path)
    with pytest.raises(DataError, match=r"attached-\w+.parquet: damaged"):
        mmr_dask.resolve(tmp_path, objective="likelihood")
    assert files_under(tmp_path) == before


def test_in_place_at_a_url_and_into_another_table(source, tmp_path):
    url = f"memory://{tmp_path.name}/table"
    mmr_dask.resolve(source, table=url, **FIRST)
    before = fsspec.filesystem("memory").glob(f"{url}/*/*/*-unique.parquet")
    mmr_dask.resolve(url, objective="likelihood", seed=5)
    assert fsspec.filesystem("memory").glob(f"{url}/*/*/*-unique.parquet") == before
    mmr_dask.resolve(url, table=tmp_path / "copy", objective="likelihood", seed=5)
    mmr_dask.resolve(source, table=tmp_path / "direct", seed=5, **FIRST)
    assert rows_of(url) == rows_of(tmp_path / "copy") == rows_of(tmp_path / "direct")


def test_batch_reprocesses_a_cohort_without_its_bams(source, tmp_path):
    bam = shutil.copy(source, tmp_path / "second.bam")
    (tmp_path / "sheet.csv").write_text(f"sample,bam\none,{source}\nmerged,{source}\nmerged,{bam}\n")
    mmr_dask.batch(tmp_path / "sheet.csv", tmp_path / "direct", preset="rna", seed=5)
    mmr_dask.batch(tmp_path / "sheet.csv", tmp_path / "first", preset="chip")
    bam.unlink()
    table = tmp_path / "first/table"
    before = fixed_files(table)
    for out in ("other", "first"):
        for status in ("done", "unchanged"):
            rows = mmr_dask.batch(table, tmp_path / out, preset="rna", seed=5)
            assert [row["status"] for row in rows] == [status] * 2
        assert cohort_results(tmp_path / out) == cohort_results(tmp_path / "direct")
        for sample in ("one", "merged"):
            stats = [json.loads((tmp_path / name / f"stats/{sample}.json").read_text()) for name in (out, "direct")]
            assert (stats[0]["counts"], stats[0]["regions"]) == (stats[1]["counts"], stats[1]["regions"])
    assert fixed_files(table) == before


def test_batch_without_alignments(source, tmp_path, caplog):
    mmr_dask.resolve(source, table=tmp_path / "table", **FIRST)
    for status in ("done", "unchanged"):
        assert mmr_dask.batch(tmp_path / "table", tmp_path, preset="rna", no_alignments=True)[0]["status"] == status
    assert not (tmp_path / "bam").exists()
    assert mmr_dask.batch(tmp_path / "table", tmp_path, preset="rna")[0]["status"] == "done"
    assert "earlier run" not in caplog.text
    mmr_dask.batch(tmp_path / "table", tmp_path, preset="chip", no_alignments=True)
    assert "no longer agree with the table" in caplog.text
