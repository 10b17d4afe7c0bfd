import csv
import shutil
import threading

import dask
import pysam
import pytest

import mmr_dask
from mmr_conversion.errors import DataError, UsageError
from mmr_dask.cohorts import batch
from support import (
    choices_in,
    cohort_results,
    files_under,
    header_text,
    hidden_under,
    read_header,
    read_lines,
    read_records,
    run,
    write_bam,
)


def redone(sheet, out, **options):
    rows = mmr_dask.batch(sheet, out, **options)
    assert {row["status"] for row in rows} <= {"done", "unchanged"}
    return [row["sample"] for row in rows if row["status"] == "done"]


def test_each_sample_is_as_resolve_writes_it(sheet, tmp_path, clean_results):
    mmr_dask.resolve(sheet.parent / "b.bam", tmp_path / "b.bam")
    assert clean_results[0]["001.bam"] == read_lines(tmp_path / "b.bam") != read_lines(sheet.parent / "b.bam")


def test_a_corrupt_file_fails_only_its_sample(sheet, tmp_path, clean_results):
    content = bytearray((sheet.parent / "c.bam").read_bytes())
    content[len(content) // 2] ^= 0xFF
    (sheet.parent / "bad.bam").write_bytes(content)
    sheet.write_text(sheet.read_text().replace("bam\n", "bam\nbad,bad.bam\n", 1))
    done = run("batch", sheet, "--out", tmp_path / "out")
    assert done.returncode == 1
    assert "error: sample bad: " in done.stderr and "3 done, 0 unchanged, 1 failed" in done.stderr
    rows = list(csv.DictReader((tmp_path / "out/summary.tsv").read_text().splitlines(), delimiter="\t"))
    assert [(row["sample"], row["status"], row["runs"]) for row in rows] == [
        ("bad", "failed", "1"),
        ("a", "done", "1"),
        ("001", "done", "1"),
        ("both", "done", "2"),
    ]
    assert "bad.bam: damaged at byte" in rows[0]["error"] and rows[1]["reads"] == "900"
    assert cohort_results(tmp_path / "out") == clean_results
    assert not hidden_under(tmp_path)


def test_a_second_run_does_only_what_is_missing_or_changed(sheet, tmp_path, clean_results):
    out = tmp_path / "out"
    assert redone(sheet, out) == ["a", "001", "both"]
    before = files_under(out)
    assert redone(sheet, out, threads=1, in_flight=1) == []
    assert files_under(out) | {"summary.tsv": b""} == before | {"summary.tsv": b""}
    for pattern in ("bam/a.bam", "bam/a.bam.bai", "stats/a.json", "table/sample=a/*/part*", "table/sample=a/*/manif*"):
        next(out.glob(pattern)).unlink()
        assert redone(sheet, out) == ["a"], pattern
    shutil.rmtree(out / "table/sample=001")
    assert redone(sheet, out) == ["001"]
    (sheet.parent / "c.bam").touch()
    assert redone(sheet, out) == ["both"]
    assert cohort_results(out) == clean_results
    sheet.write_text("sample,bam\na,a.bam\nboth,a.bam\nnew,c.bam\n")
    assert redone(sheet, out) == ["both", "new"]
    assert redone(sheet, out, best_only=True) == ["a", "both", "new"]


def test_a_changed_annotation_is_a_changed_option(sheet, tmp_path, single_reads):
    genes = shutil.copy(single_reads.genes, tmp_path / "genes.gtf")
    assert [len(redone(sheet, tmp_path / "out", annotation=genes)) for _ in range(2)] == [3, 0]
    genes.write_text("".join(genes.read_text().splitlines(keepends=True)[:-3]))
    assert len(redone(sheet, tmp_path / "out", annotation=genes)) == 3


def test_samples_in_flight_are_bounded(sheet, tmp_path, monkeypatch):
    sheet.write_text("sample,bam\n" + "".join(f"s{number},a.bam\n" for number in range(9)))
    attempt = batch._attempt
    together = threading.Barrier(3, timeout=60)
    active = set()
    seen = []

    def watched(*arguments):
        active.add(sample := arguments[-1][0].sample)
        together.wait()
        seen.append(len(active))
        row = attempt(*arguments)
        active.remove(sample)
        return row

    monkeypatch.setattr(batch, "_attempt", watched)
    assert len(redone(sheet, tmp_path / "out", in_flight=3)) == 9
    assert max(seen) == 3


def test_an_input_is_never_replaced(sheet, tmp_path):
    (tmp_path / "bam").symlink_to(sheet.parent)
    with pytest.raises(UsageError, match="would replace this input"):
        mmr_dask.batch(sheet, tmp_path)


def test_sorted_runs_merge_as_samtools_merges_them(sheet, tmp_path):
    """With read names kept apart, the merged sample must be what resolving one merged file gives."""
    for name in "ac":
        source = sheet.parent / f"{name}.bam"
        write_bam(source, [name + line for line in read_lines(source)], header=read_header(source))
    pysam.merge("-o", *(str(sheet.parent / name) for name in ("m.bam", "a.bam", "c.bam")))
    stats = mmr_dask.resolve(sheet.parent / "m.bam", tmp_path / "m.bam")
    row = mmr_dask.batch(sheet, tmp_path / "out", chunk_size=20_000, bin_size=10_000_000)[2]
    assert (row["reads"], row["moved"]) == (2100, stats["counts"]["moved"])
    merged = tmp_path / "out/bam/both.bam"
    assert choices_in(merged) == choices_in(tmp_path / "m.bam")
    places = [(record.reference_id % 2**32, record.reference_start) for record in read_records(merged)]
    assert places == sorted(places) and "SO:coordinate" in read_header(merged)
    with pysam.AlignmentFile(str(merged)) as file:
        assert sum(file.count(name) for name in file.references) == sum(place[0] < 2**31 for place in places)
    mmr_dask.export(tmp_path / "out/table", tmp_path / "exported.bam", sample="both")
    assert read_lines(tmp_path / "exported.bam") == read_lines(merged)


@pytest.mark.parametrize("order", ["coordinate", "unsorted"])
def test_equal_names_in_two_runs_stay_two_reads(tmp_path, order, caplog):
    contigs = header_text({"one": 1000}, f"@HD\tVN:1.6\tSO:{order}\n")
    for number, position in ((1, 500), (2, 100)):
        header = f"{contigs}@PG\tID:aligner\tCL:run{number}\n"
        write_bam(tmp_path / f"{number}.bam", [f"read 0 one {position} 60 10M * 0 0 * *"], header=header)
    (tmp_path / "sheet.csv").write_text("sample,bam\nx,1.bam\nx,2.bam\n")
    (row,) = mmr_dask.batch(tmp_path / "sheet.csv", tmp_path / "out", best_only=True)
    assert (row["unique"], row["multimappers"]) == (2, 0)
    assert "1 read named like a read in another run" in caplog.text
    expected = [100, 500] if order == "coordinate" else [500, 100]
    assert [record.reference_start + 1 for record in read_records(tmp_path / "out/bam/x.bam")] == expected
    assert "ID:aligner\tCL:run1\n@PG\tID:aligner-run2\tCL:run2" in read_header(tmp_path / "out/bam/x.bam")


def test_a_merged_sample_resolved_again_keeps_its_runs_apart(sheet, tmp_path, clean_results):
    mmr_dask.batch(sheet, tmp_path / "out")
    for _ in range(2):
        assert mmr_dask.resolve(tmp_path / "out/table", sample="both")["counts"]["reads"] == 2100
    mmr_dask.resolve(tmp_path / "out/table", tmp_path / "again.bam", sample="both")
    assert read_lines(tmp_path / "again.bam") == clean_results[0]["both.bam"]


def test_runs_need_one_reference(sheet, tmp_path):
    write_bam(sheet.parent / "c.bam", [])
    rows = mmr_dask.batch(sheet, tmp_path / "out")
    assert [row["status"] for row in rows] == ["done", "done", "failed"]
    assert "c.bam: its contigs are not those of" in rows[2]["error"]


@pytest.mark.slow
def test_a_cohort_on_workers_leaves_dasks_settings_as_they_were(single_reads, tmp_path):
    (tmp_path / "sheet.csv").write_text("sample,bam\n" + "".join(f"s{n},{single_reads.alignments}\n" for n in range(8)))
    mmr_dask.batch(tmp_path / "sheet.csv", tmp_path / "out", workers=1, in_flight=8)
    assert dask.config.get("scheduler", None) is None
    assert len(mmr_dask.read_alignments(tmp_path / "out/table", sample="s0")) > 6000


def test_the_whole_sheet_is_checked_before_any_work(sheet, tmp_path):
    sheet.write_text("sample,bam\na,a.bam\nb,gone.bam\nc,c.bam\n../d,c.bam\n")
    with pytest.raises(DataError, match=r"line 3: .*gone.bam.*also wrong: line 5\)"):
        mmr_dask.batch(sheet, tmp_path / "out")
    assert [path.name for path in tmp_path.iterdir()] == ["in"]


def test_a_name_is_no_formula_in_the_summary(tmp_path):
    write_bam(tmp_path / "in.bam", ["r 0 one 1 9 4M * 0 0 ACGT *"])
    (tmp_path / "sheet.csv").write_text("sample,bam\n=1+1,in.bam\n")
    assert redone(tmp_path / "sheet.csv", tmp_path / "out") == ["=1+1"]
    assert redone(tmp_path / "sheet.csv", tmp_path / "out") == []
    assert (tmp_path / "out/summary.tsv").read_text().splitlines()[1].startswith("'=1+1\tunchanged\t")
