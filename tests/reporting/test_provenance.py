"""A report says what was run, what it warned of and what it learnt."""

import json
import logging
import os
from pathlib import Path

import fsspec
import pyarrow.parquet as pq
import pytest

import mmr_dask
from mmr_dask.reporting.files import report_texts
from mmr_dask.reporting.warnings_section import group_warnings
from mmr_dask.run_warnings import RunWarning
from reporting.pages import Page, one_move

VERSION = f"mmr-dask {mmr_dask.__version__}"
GENES = "one\t2000\t2200\tkept\nabsent\t0\t9\tlost\n"
ABSENT = "contigs that are not in the alignments: 1 of 2 ('absent')"


def page_of(path):
    return Page(Path(path).read_text())


def warnings_on(page):
    return [row[1:] for row in page.rows if row[0].isdigit() and len(row) <= 3]


@pytest.fixture
def bam(tmp_path):
    (tmp_path / "genes.bed").write_text(GENES)
    return one_move(tmp_path / "s.bam")


def test_the_run_is_named_and_has_each_warning_that_was_logged(bam, tmp_path, caplog):
    genes = tmp_path / "genes.bed"
    options = {"annotation": genes, "read_len": 9, "use_variants": True, "best_only": True, "tag_columns": ["CB", "UB"]}
    for _ in range(2):  # the second run finds the annotation read already
        caplog.clear()
        mmr_dask.resolve(bam, tmp_path / "o.bam", report=tmp_path / "r.html", **options)
        page = page_of(tmp_path / "r.html")
        assert warnings_on(page) == [[message] for message in caplog.messages]
        assert len(caplog.messages) == 4
        assert ABSENT in caplog.text
    words = f"--annotation {genes} --use-variants --read-len 9 --best-only --tag-columns CB,UB"
    expected = {"Input": str(bam), "Preset": "none", "Objective": "variance", "Options": words, "Version": VERSION}
    assert {name: page.row(name)[0] for name in expected} == expected


def test_a_warning_from_publishing_is_reported_too(bam, tmp_path):
    mmr_dask.convert(bam, tmp_path / "table", sample="other", tag_columns="CB:Z")
    stats = mmr_dask.resolve(bam, table=tmp_path / "table", report=tmp_path / "r.html", stats=tmp_path / "s.json")
    ((warning,),) = warnings_on(page_of(tmp_path / "r.html"))
    assert "different tag columns" in warning
    assert json.loads((tmp_path / "s.json").read_text()) == stats


def test_warnings_that_were_switched_off_are_not_said_to_be_absent(bam, tmp_path, caplog):
    caplog.set_level(logging.ERROR, "mmr_dask")
    mmr_dask.resolve(bam, report=tmp_path / "r.html", read_len=9)
    texts = page_of(tmp_path / "r.html").texts
    assert "The warnings of s were not recorded." in texts
    assert "There were no warnings." not in texts


def test_what_was_learnt_is_shown(paired_reads, tmp_path):
    stats = mmr_dask.resolve(paired_reads.alignments, report=tmp_path / "r.html", preset="rna")
    page = page_of(tmp_path / "r.html")
    assert (page.row("Preset"), page.row("Objective")) == (["rna"], ["likelihood"])
    assert page.row("Median length")[0] == f"{stats['fragment_lengths']['median']} bases"
    assert page.row("Mismatches and indels")[0] == f"{stats['learnt']['edit_rate']:.2%}"
    assert page.row("Reads without neighbours")[0] == f"{stats['learnt']['window_weights']['genome']:.1%}"


def test_a_resumed_batch_tells_of_the_run_that_resolved_each_sample(bam, tmp_path, caplog):
    one_move(tmp_path / "orphan.bam", primary=256)
    sheet = tmp_path / "sheet.csv"
    sheet.write_text("sample,bam\na,s.bam\nb,orphan.bam\n")
    options = {"repeats": tmp_path / "genes.bed", "read_len": 9}
    mmr_dask.batch(sheet, tmp_path / "out", **options)
    assert caplog.text.count(ABSENT) == caplog.text.count("-R has no effect") == 1
    stored = tmp_path / "out/stats/b.json"
    stored.write_text(json.dumps(json.loads(stored.read_text()) | {"version": "0.1.5"}))
    sheet.write_text(sheet.read_text() + "c,s.bam\n")
    rows = mmr_dask.batch(sheet, tmp_path / "out", **options)
    assert [row["status"] for row in rows] == ["unchanged", "unchanged", "done"]
    page = page_of(tmp_path / "out/report.html")
    idle, absent, orphans = warnings_on(page)
    assert idle == ["-R has no effect without -m", "all 3"]
    assert (ABSENT in absent[0], absent[1]) == (True, "all 3")
    assert ("no primary" in orphans[0], orphans[1]) == (True, "b")
    assert [(row[1], row[5]) for row in page.rows[1:3]] == [("a, c", VERSION), ("b", "mmr-dask 0.1.5")]
    assert page.row("a") == page.row("c") == [str(bam), "1, 2", "1"]
    assert page.row("b") == [str(tmp_path / "orphan.bam"), "1, 2, 3", "2"]


def test_the_statistics_of_the_earlier_release_give_a_report(bam):
    manifest = Path(__file__).parents[1] / "released/format1/sample=resolved/bin=-1/manifest.parquet"
    released = json.loads(pq.read_schema(manifest).metadata[b"mmr_dask"])["results"]["stats"]
    alone = Page(report_texts([released], {})[0])
    assert alone.row("Input") == ["not recorded"]
    assert alone.row("Options") == ["--objective likelihood --max-fragment-size 1000000 --bin-size 1000"]
    mixed = Page(report_texts([released, mmr_dask.resolve(bam, stats=os.devnull)], {})[0])
    assert mixed.row("resolved") == ["not recorded", "not recorded", "1"]
    assert "The samples differ in their settings, or in which of them were recorded." in mixed.texts
    assert mixed.row("s") == [str(bam), "none", "2"]


def test_the_secrets_of_urls_reach_no_report(bam, tmp_path):
    bam_url = "memory://me:hush@reports/s.bam?signature=hush"
    genes_url = "memory://me:hush@reports/genes.bed?token=hush"
    fsspec.filesystem("memory").pipe({bam_url: Path(bam).read_bytes(), genes_url: GENES.encode()})
    out = tmp_path / "out"
    out.mkdir()
    stats = mmr_dask.resolve(bam_url, report=out / "r.html", annotation=genes_url, sample=bam_url)
    mmr_dask.evaluate([bam_url], out, annotation=genes_url, names=[bam_url])
    assert "hush" not in json.dumps(stats["provenance"])
    for name in ("r.html", "r_mqc.json", "report.html", "evaluation_mqc.json"):
        text = (out / name).read_text()
        assert "hush" not in text
        assert "memory://reports/s.bam" in text
    page = page_of(out / "report.html")
    assert page.row("Options") == ["--annotation memory://reports/genes.bed"]
    assert any(ABSENT in text for (text,) in warnings_on(page))


@pytest.mark.parametrize(
    ("texts", "merged"),
    [
        (
            ["1 read left; see -k 5", "1,200 reads left; see -k 5", "30 reads left; see -k 5"],
            ["1 to 1,200 reads left; see -k 5"],
        ),
        (["only 9.5% lie on a gene", "only 12.0% lie on a gene"], ["only 9.5 to 12.0% lie on a gene"]),
        (["read group 'a' isn't new", "read group 'b' isn't new"], ["read group 'a' (or another) isn't new"]),
        (["v1/2.gtf: bad", "v1/3.gtf: bad"], ["v1/2.gtf: bad", "v1/3.gtf: bad"]),
        (["-s has no effect", "-S has no effect"], ["-s has no effect", "-S has no effect"]),
    ],
)
def test_warnings_of_one_kind_share_a_row(texts, merged):
    warnings = [(f"s{i}", RunWarning(f"s{i}.bam" * (len(merged) == 1), text)) for i, text in enumerate(texts)]
    assert [group.text for group in group_warnings(warnings, merges=True)] == merged
