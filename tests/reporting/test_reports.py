import json
import os
import subprocess
from collections import Counter

import numpy as np
import pytest

import mmr_dask
from evaluation.slow_measures import exonic
from reporting.pages import Page, one_move
from support import needs, read_lines, read_records, run, write_bam

MARKUP = '<img src=x onerror=alert(1)>"&amp;{{7*7}}'
CONTIG = "<script>alert(2)</script>"


@pytest.mark.parametrize(("secondary", "options"), [(256, {}), (0, {"init": "input"})])
def test_one_move_worked_out(tmp_path, secondary, options):
    stats = mmr_dask.resolve(one_move(tmp_path / "s.bam", "one", secondary), report=tmp_path / "r.html", **options)
    (gained,) = stats["regions"]["gained"]
    (lost,) = stats["regions"]["lost"]
    assert [gained[key] for key in ("rname", "pos", "end_pos", "before", "after")] == ["one", 2001, 2202, 4, 5]
    assert gained["coverage"]["before"] == [0] * 15 + [1] * 10 + [0] * 5 + [1] * 10 + [0] * 11
    assert gained["coverage"]["after"] == [0] * 15 + [1] * 25 + [0] * 11
    assert (lost["pos"], lost["before"], lost["after"]) == (1, 1, 0)
    assert (sum(lost["coverage"]["before"]), sum(lost["coverage"]["after"])) == (5, 0)
    outcomes = {"Unique": 4, "Kept in place": 0, "Moved": 1, "Not resolved": 0, "Unmapped": 1}
    assert json.loads((tmp_path / "r_mqc.json").read_text())["data"] == {"s": outcomes}
    assert {"one:2,001-2,202", "+1", "-1"} <= set(Page((tmp_path / "r.html").read_text()).texts)


def check_regions(regions, before, after):
    primaries = [[r for r in read_records(path) if not r.flag & 0x904] for path in (before, after)]
    tiles = [Counter((r.reference_name, r.reference_start // 2000 * 2000 + 1) for r in own) for own in primaries]
    depths = [Counter(place for r in own for place in exonic(r)) for own in primaries]
    for direction, changes in (("gained", tiles[1] - tiles[0]), ("lost", tiles[0] - tiles[1])):
        listed = regions[direction]
        assert [abs(r["after"] - r["before"]) for r in listed] == sorted(changes.values(), reverse=True)[:10] != []
        assert ["coverage" in region for region in listed] == [i < 3 for i in range(len(listed))]
        for region in listed:
            assert [region["before"], region["after"]] == [own[region["rname"], region["pos"]] for own in tiles]
        for region in listed[:3]:
            for state, depth in zip(("before", "after"), depths):
                bases = [depth[region["rname"], at] for at in range(region["pos"] - 1, region["end_pos"])]
                means = [np.mean(bases[at : at + 4]) for at in range(0, len(bases), 4)]
                assert region["coverage"][state] == pytest.approx(means, abs=0.005)


@pytest.mark.parametrize(
    "options", [{}, {"init": "random", "objective": "likelihood", "chunk_size": "20kB", "threads": 3}]
)
def test_regions_are_those_of_input_and_output_and_choices_stay(paired_reads, tmp_path, options):
    stats = mmr_dask.resolve(paired_reads.alignments, tmp_path / "a.bam", report=tmp_path / "r.html", **options)
    check_regions(stats["regions"], paired_reads.alignments, tmp_path / "a.bam")
    assert "regions" not in mmr_dask.resolve(paired_reads.alignments, tmp_path / "b.bam", **options)
    assert read_lines(tmp_path / "a.bam") == read_lines(tmp_path / "b.bam")


def test_a_chosen_xa_hit_counts_and_processes_can_report(tmp_path, cluster_address):
    lines = [f"u{at} 0 two {at} 9 20M * 0 0 * *" for at in (81, 121)]
    bam = write_bam(tmp_path / "s.bam", [*lines, "m 0 one 101 0 20M * 0 0 * * NM:i:0 XA:Z:two,+101,20M,0;"])
    outputs = ["-o", tmp_path / "o.bam", "--report", tmp_path / "r.html", "--stats", tmp_path / "s.json"]
    assert run("resolve", bam, *outputs, "--scheduler", cluster_address).returncode == 0
    check_regions(json.loads((tmp_path / "s.json").read_text())["regions"], bam, tmp_path / "o.bam")


@pytest.mark.parametrize("lines", [[], ["u 0 one 5 9 4M * 0 0 * *"]])
def test_a_sample_with_nothing_to_move(tmp_path, lines):
    mmr_dask.resolve(write_bam(tmp_path / "s.bam", lines), report=tmp_path / "r.html")
    assert {"No multimappers.", "No region gained alignments."} <= set(Page((tmp_path / "r.html").read_text()).texts)


def test_a_report_that_cannot_be_written_stops_the_run_first(tmp_path):
    with pytest.raises(mmr_dask.DataError, match="r.html: cannot write"):
        mmr_dask.resolve(one_move(tmp_path / "s.bam"), tmp_path / "o.bam", report=tmp_path / "missing/r.html")
    assert os.listdir(tmp_path) == ["s.bam"]


@pytest.fixture(scope="module")
def marked_up(tmp_path_factory):
    """All three reports, with markup for names."""
    folder = tmp_path_factory.mktemp("markup")
    bam = one_move(folder / "s.bam", CONTIG)
    mmr_dask.resolve(bam, report=folder / "one.html", sample=MARKUP)
    mmr_dask.evaluate([bam, bam], folder / "evaluated", names=[MARKUP, "b\udcff"])
    (folder / "bad.bam").write_text("<b>")
    (folder / "sheet.csv").write_text(f"sample\tbam\nx{MARKUP}\ts.bam\nplain\ts.bam\n<b>bad\tbad.bam\n")
    mmr_dask.batch(folder / "sheet.csv", folder / "cohort")
    return folder


@pytest.mark.parametrize("name", ["one.html", "evaluated/report.html", "cohort/report.html"])
def test_names_with_markup_stay_text(marked_up, name):
    page = Page((marked_up / name).read_text())
    page.check_inert()
    assert {MARKUP, "x" + MARKUP} & set(page.texts)
    assert name.startswith("evaluated") or f"{CONTIG}:2,001-2,202" in page.texts


def test_the_batch_report_has_failed_and_unchanged_samples(marked_up):
    first = (marked_up / "cohort/report.html").read_text()
    assert {"Samples: 2 resolved, 1 failed", "<b>bad", "plain"} <= set(Page(first).texts)
    (marked_up / "cohort/report.html").unlink()
    rows = mmr_dask.batch(marked_up / "sheet.csv", marked_up / "cohort")
    assert [row["status"] for row in rows] == ["unchanged", "unchanged", "failed"]
    assert (marked_up / "cohort/report.html").read_text() == first


@needs("chromium")
def test_a_browser_finds_the_same_elements(marked_up, tmp_path):
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --dump-dom" + " --no-sandbox" * (os.geteuid() == 0)
    report = marked_up / "cohort/report.html"
    command = ["chromium", *flags.split(), f"--user-data-dir={tmp_path}", report.as_uri()]
    shown = Page(subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout)
    assert shown.tags == Page(report.read_text()).tags
    assert "x" + MARKUP in shown.texts


@needs("multiqc")
def test_multiqc_joins_the_sections(marked_up, tmp_path):
    subprocess.run(["multiqc", "--no-version-check", "-q", "-o", tmp_path, marked_up], check=True)
    page = Page((tmp_path / "multiqc_report.html").read_text())
    assert {"mmr-dask", "Fate of reads", "Evaluation"} <= {text.strip() for text in page.texts}
    assert ("onerror", "alert(1)") not in page.attributes
    assert len((tmp_path / "multiqc_data/multiqc_mmr_dask_fates_plot.txt").read_text().splitlines()) == 1 + 3
