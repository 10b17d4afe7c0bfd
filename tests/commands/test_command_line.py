import contextlib
import gzip
import json
import os
import pty
import subprocess

import numpy as np
import pytest

import mmr_dask
from mmr_dask.simulation import score
from support import PROGRAMS, needs, read_records, run


def test_help_imports_nothing_heavy():
    imported = run("-X", "importtime", "-m", "mmr_dask", "resolve", "--help", program="python")
    modules = {line.rpartition("|")[2].strip() for line in imported.stderr.splitlines()}
    assert "--best-only" in imported.stdout
    assert "typer" in modules
    assert not modules & {"numpy", "numba", "dask", "pyarrow", "pysam", "fsspec", "rich"}


@pytest.mark.parametrize("program", ["mmr-dask", "mmr"])
def test_version(program):
    done = run("--version", program=program)
    assert (done.returncode, done.stdout) == (0, f"mmr-dask {mmr_dask.__version__}\n")


def test_numpy_numbers_serve_as_options(single_reads, tmp_path):
    mmr_dask.resolve(single_reads.alignments, stats=tmp_path / "stats.json", window_size=np.int64(5))
    assert json.loads((tmp_path / "stats.json").read_text())["options"]["window_size"] == 5


def test_resolving_improves_placement_and_says_what_it_did(single_reads, tmp_path):
    done = run("resolve", single_reads.alignments, "-o", tmp_path / "out.bam", "-b", "--stats", tmp_path / "stats.json")
    counts = json.loads((tmp_path / "stats.json").read_text())["counts"]
    folder = single_reads.alignments.parent
    before = score(folder, single_reads.alignments)
    after = score(folder, tmp_path / "out.bam")
    assert (done.returncode, done.stdout) == (0, "")
    assert "Reading\n" in done.stderr and "\x1b" not in done.stderr
    assert f"{before.multimappers:,} multimappers" in done.stderr
    assert counts["reads"] == counts["records_written"] == 6000
    assert after.misplaced < 0.7 * before.misplaced
    assert sorted(os.listdir(tmp_path)) == ["out.bam", "stats.json"]


def test_a_terminal_gets_bars(single_reads, tmp_path):
    screen, terminal = pty.openpty()
    command = [PROGRAMS / "mmr-dask", "resolve", single_reads.alignments, "-o", tmp_path / "out.bam"]
    with subprocess.Popen(command, stderr=terminal, env=os.environ | {"TERM": "xterm"}) as process:
        os.close(terminal)
        shown = b""
        with contextlib.suppress(OSError):  # how Linux says that the other end has closed
            while part := os.read(screen, 4096):
                shown += part
    assert process.returncode == 0
    assert b"100%" in shown and b"multimappers" in shown


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["-o", "out.bam", "-w", "1"], "--window-size must be a number from 2 to 2,000, not 1"),
        (["-o", "out.bam", "--init", "best"], "--init must be one of primary, score, input, random"),
        (["-o", "out.bam", "--memory", "lots"], "--memory: 'lots' is not a size"),
        (["-o", "out.bam", "--no-such-flag"], "--no-such-flag"),
        (["-o", "out.bam", "--stats", "out.bam"], "two outputs"),
        ([], "nothing to write"),
    ],
)
def test_wrong_options_get_one_line(single_reads, tmp_path, arguments, cause):
    done = run("resolve", single_reads.alignments, *arguments, cwd=tmp_path)
    assert done.returncode == 2
    assert len(done.stderr.splitlines()) == 1 and cause in done.stderr
    assert not os.listdir(tmp_path)


def test_a_misspelt_keyword_is_refused(single_reads, tmp_path):
    with pytest.raises(TypeError, match="best_onyl"):
        mmr_dask.resolve(single_reads.alignments, tmp_path / "out.bam", best_onyl=True)


@needs("featureCounts")
def test_featurecounts_calls_no_resolved_read_multimapping(single_reads, tmp_path):
    def multimapping(bam):
        subprocess.run(["featureCounts", "-a", single_reads.genes, "-o", tmp_path / "counts", bam], capture_output=True)
        summary = dict(line.split("\t") for line in (tmp_path / "counts.summary").read_text().splitlines())
        return int(summary["Unassigned_MultiMapping"])

    mmr_dask.resolve(single_reads.alignments, tmp_path / "out.bam", best_only=True)
    assert multimapping(single_reads.alignments) > 1000
    assert multimapping(tmp_path / "out.bam") == 0
    assert len(read_records(tmp_path / "out.bam")) == 6000


@pytest.mark.parametrize(("name", "cause"), [("", "name is empty"), ("-", "cannot go to standard output")])
def test_an_empty_name_or_a_dash_is_no_folder(single_reads, tmp_path, monkeypatch, name, cause):
    bam = single_reads.alignments
    (tmp_path / "sheet.csv").write_text(f"sample,bam\na,{bam}\n")
    monkeypatch.chdir(tmp_path)
    for job in (
        lambda: mmr_dask.resolve(bam, table=name),
        lambda: mmr_dask.convert(bam, name),
        lambda: mmr_dask.batch("sheet.csv", name),
        lambda: mmr_dask.evaluate(bam, name),
        lambda: mmr_dask.simulate(name),
    ):
        with pytest.raises(mmr_dask.UsageError, match=cause):
            job()
    assert os.listdir(tmp_path) == ["sheet.csv"]


def test_what_is_nearly_a_table_is_named(single_reads, tmp_path):
    mmr_dask.convert(single_reads.alignments, tmp_path / "table", sample="a")
    causes = {single_reads.alignments: "but a file", tmp_path / "table/sample=a": "--sample", tmp_path: "/table\\?"}
    for path, cause in causes.items():
        with pytest.raises(mmr_dask.DataError, match=cause):
            mmr_dask.export(path, tmp_path / "out.bam")


def test_a_name_that_says_gzipped_sam_gets_it(single_reads, tmp_path):
    for name in ("out.sam", "out.sam.gz"):
        mmr_dask.resolve(single_reads.alignments, tmp_path / name)
    assert gzip.decompress((tmp_path / "out.sam.gz").read_bytes()) == (tmp_path / "out.sam").read_bytes()


def test_simulate_can_be_quiet(tmp_path):
    assert "Simulated 5 reads" in run("simulate", tmp_path, "--reads", 5).stderr
    assert run("simulate", tmp_path, "--reads", 5, "-q").stderr == ""


def test_replacing_a_sample_is_announced(single_reads, tmp_path):
    first, second = (run("convert", single_reads.alignments, "table", cwd=tmp_path).stderr for _ in range(2))
    assert "replacing" not in first and "table: replacing its sample 'alignments'" in second


def test_query_writes_utf8_in_any_locale_and_names_a_full_output(single_reads, tmp_path):
    mmr_dask.convert(single_reads.alignments, tmp_path, sample="Léber")
    command = [PROGRAMS / "mmr-dask", "query", tmp_path, "SELECT DISTINCT sample FROM alignments"]
    assert (
        subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": "ascii"}).decode() == "sample\nLéber\n"
    )
    with open("/dev/full", "w") as full:
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 1
    assert done.stderr == "mmr-dask: error: standard output: cannot write: No space left on device\n"


def test_a_query_with_a_closed_standard_output_says_so(single_reads, tmp_path):
    mmr_dask.convert(single_reads.alignments, tmp_path / "table")
    done = run("query", tmp_path / "table", "SELECT 1", preexec_fn=lambda: os.close(1))
    assert (done.returncode, done.stderr) == (1, "mmr-dask: error: standard output: cannot write: it is closed\n")
