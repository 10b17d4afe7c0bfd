"""SAM from a pipe is scanned while it arrives."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import mmr_dask
from mmr_dask import DataError
from mmr_dask.scanning import read_rows
from resolver.awkward_cases import CROWDED_CONTIGS, crowded_lines
from support import header_text, read_lines, write_bam

LINES = ["\t".join(line.split()) for line in crowded_lines("mixed", 500)]


def text_of(lines):
    return header_text(CROWDED_CONTIGS) + "".join(line + "\n" for line in lines)


@pytest.mark.parametrize("chunk_size", [1, 20_000, None])
def test_the_result_is_that_of_the_bam(tmp_path, monkeypatch, chunk_size):
    monkeypatch.setattr(read_rows, "SAMPLED_ROWS", 100)
    lines = [*LINES, f"long\t4\t*\t0\t0\t*\t*\t0\t0\t{'A' * 300_000}\t*"]
    (tmp_path / "in.sam").write_text(text_of(lines))
    expected = mmr_dask.resolve(write_bam(tmp_path / "in.bam", lines, CROWDED_CONTIGS), tmp_path / "a.bam")
    found = mmr_dask.resolve(tmp_path / "in.sam", tmp_path / "b.bam", chunk_size=chunk_size)
    assert found["counts"] == expected["counts"]
    assert read_lines(tmp_path / "b.bam") == read_lines(tmp_path / "a.bam")


def test_the_first_records_are_scanned_before_the_last_are_written(tmp_path, monkeypatch):
    has_scanned = threading.Event()
    scan_chunk = read_rows.scan_chunk

    def noticed(*arguments):
        has_scanned.set()
        return scan_chunk(*arguments)

    monkeypatch.setattr(read_rows, "scan_chunk", noticed)
    os.mkfifo(tmp_path / "pipe")
    unaligned = [f"u{number}\t4\t*\t0\t0\t*\t*\t0\t0\t{'A' * 1000}\t*" for number in range(6000)]
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(mmr_dask.resolve, tmp_path / "pipe", tmp_path / "out.bam", chunk_size=100_000)
        with open(tmp_path / "pipe", "w") as pipe:
            pipe.write(text_of(unaligned))
            pipe.flush()
            assert has_scanned.wait(120)
            pipe.write(LINES[0] + "\n")
        assert running.result()["counts"]["records"] == 6001


def test_a_bad_last_line_leaves_no_output(tmp_path):
    (tmp_path / "in.sam").write_text(text_of([*LINES * 30, "cut\t0"]))
    with pytest.raises(DataError, match=rf"in.sam: .*line {30 * len(LINES) + len(CROWDED_CONTIGS) + 2}"):
        mmr_dask.resolve(tmp_path / "in.sam", tmp_path / "out.bam", chunk_size=20_000)
    assert [path.name for path in tmp_path.iterdir()] == ["in.sam"]
