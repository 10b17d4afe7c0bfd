"""SAM, CRAM and pipes give what a BAM file gives."""

import codecs
import contextlib
import gzip
import io
import os
import random
import re
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pysam
import pytest

import mmr_dask
from conversion import raw_bam
from mmr_dask import DataError, UsageError
from support import PROGRAMS, header_text, read_header, read_lines, write_bam

GENOME = "".join(random.Random(1).choices("ACGT", k=2000))
HEADER = header_text({"one": len(GENOME)}, "@HD\tVN:1.6\tSO:coordinate\n") + "@CO\tZürich\n"
LINES = [
    f"{name}\t{flag}\tone\t{pos + 1}\t9\t20M\t*\t0\t0\t{GENOME[pos : pos + 20]}\t{'I' * 20}\tMD:Z:20\tNM:i:0"
    for name, flag, pos in [("a", 0, 100), ("m", 0, 100), ("b", 0, 480), ("m", 256, 500), ("c", 0, 520)]
]
PROMOTED = LINES[3].replace("m\t256\tone\t501\t9", "m\t0\tone\t501\t3")  # with the MAPQ of two places
RESOLVED = [LINES[0], LINES[1].replace("m\t0", "m\t256"), LINES[2], PROMOTED, LINES[4]]
TEXT = HEADER + "".join(line + "\n" for line in LINES)
SAM = TEXT.encode()
SAMS = {
    "plain": SAM,
    "no last newline": SAM[:-1],
    "blank last line": SAM + b"\r\n",
    "gzip": gzip.compress(SAM),
    "bgzip": raw_bam.blocks(SAM, 100) + raw_bam.EOF,
    "crlf": SAM.replace(b"\n", b"\r\n"),
    "bom": codecs.BOM_UTF8 + SAM,
    "utf-16 le crlf": codecs.BOM_UTF16_LE + TEXT.replace("\n", "\r\n").encode("utf-16-le"),
    "utf-16 be": codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
    "gzip bom": gzip.compress(codecs.BOM_UTF8 + SAM),
    "gzip utf-16": gzip.compress(TEXT.encode("utf-16")),
}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("REF_PATH", raising=False)
    monkeypatch.delenv("REF_CACHE", raising=False)
    Path("in.sam").write_bytes(SAM)
    write_bam("in.bam", LINES, header=HEADER)
    for name in ("gone.fa", "genome.fa"):
        Path(name).write_text(f">one\n{GENOME}\n")
    pysam.view("--no-PG", "-C", "-T", "gone.fa", "-o", "in.cram", "in.bam", catch_stdout=False)
    os.remove("gone.fa")  # which the CRAM's header names


def fields(lines):
    """Without the count of candidates, and with tags in any order, as CRAM keeps none."""
    return [(row[:11], set(row[11:]) - {"zn:i:2"}) for row in (line.split("\t") for line in lines)]


def assert_resolved(path):
    assert fields(read_lines(path, reference_filename="genome.fa")) == fields(RESOLVED)


def assert_refused(path, cause, **options):
    before = set(os.listdir())
    with pytest.raises(DataError, match=f"^{path}: .*{cause}") as caught:
        mmr_dask.resolve(path, "out.bam", table="table", **options)
    assert "\n" not in str(caught.value)
    assert {name for name in set(os.listdir()) ^ before if not name.endswith(".fa.fai")} == set()


@pytest.mark.parametrize("content", SAMS.values(), ids=SAMS)
def test_sam_however_it_is_saved(content):
    Path("reads").write_bytes(content)
    mmr_dask.resolve("reads", "out.bam")
    assert_resolved("out.bam")
    assert read_header("out.bam").startswith(HEADER)


@pytest.mark.parametrize("name", ["in.sam", "in.cram"])
def test_convert_and_export(name):
    assert mmr_dask.convert(name, "table", reference="genome.fa") == len(LINES)
    mmr_dask.export("table", "out.sam")
    assert fields(Path("out.sam").read_text().splitlines()[3:]) == fields(LINES)


BAD_SAMS = {
    "position": (SAM.replace(b"\t481\t", b"\tx\t"), "line 6"),
    "cut line": (SAM[:-60], "line 8"),
    "tag": (SAM + LINES[0].encode() + b"\tNH:i\n", "line 9"),
    "far down": (SAM + (LINES[0] + "\n").encode() * 20_000 + b"rubbish\n", "line 20009"),
    "cut gzip": (gzip.compress(SAM)[:-12], "truncated"),
    "cut bgzip": (raw_bam.blocks(SAM), "truncated"),
    "cut utf-16": (TEXT.encode("utf-16")[:-1], "utf-16"),
    "no header": (SAM[len(HEADER.encode()) :], "@SQ"),
    "damaged gzip": (gzip.compress(SAM)[:-8] + bytes(8), "checksum"),
    "position too far": (SAM.replace(b"\t481\t", b"\t5000000000\t"), "2,147,483,647"),
    "contig too long": (SAM.replace(b"LN:2000", b"LN:5000000000"), "2,147,483,647"),
}


@pytest.mark.parametrize("content, cause", BAD_SAMS.values(), ids=BAD_SAMS)
def test_bad_sam(content, cause):
    Path("bad.sam").write_bytes(content)
    assert_refused("bad.sam", cause, threads=2)


def test_an_unlisted_contig_is_warned_of(caplog):
    Path("odd.sam").write_bytes(SAM.replace(b"\tone\t481", b"\tnone\t481"))
    mmr_dask.convert("odd.sam", "table")
    assert re.search("odd.sam: .*none.*treated as unmapped", caplog.text)


def test_sam_of_many_blocks():
    lines = [f"r{number}\t4\t*\t0\t0\t*\t*\t0\t0\t*\t*\txx:Z:{'é' * 40}" for number in range(30_000)]
    content = "\r\n".join(["@HD\tVN:1.6", *lines]).encode("utf-16")
    Path("big.sam.gz").write_bytes(gzip.compress(content[:70_001], 0) + gzip.compress(content[70_001:], 1))
    mmr_dask.resolve("big.sam.gz", "out.sam")
    assert Path("out.sam").read_text().splitlines()[2:] == lines


def test_cram_needs_its_own_reference():
    Path("wrong.fa").write_text(f">one\n{GENOME[::-1]}\n")
    Path("other.fa").write_text(f">two\n{GENOME}\n")
    for reference in (None, "wrong.fa", "other.fa"):
        assert_refused("in.cram", "--reference", reference=reference)
    mmr_dask.resolve("in.cram", "out.bam", reference="genome.fa")
    assert_resolved("out.bam")


@pytest.mark.parametrize("missing", [38, 60])  # the end-of-file container takes 38 bytes
def test_truncated_cram(missing):
    Path("cut.cram").write_bytes(Path("in.cram").read_bytes()[:-missing])
    assert_refused("cut.cram", "truncated", reference="genome.fa")


def test_a_whole_bam_without_its_marker_is_told_how_to_go_on():
    Path("old.bam").write_bytes(Path("in.bam").read_bytes()[: -len(raw_bam.EOF)])
    assert_refused("old.bam", "truncated.*whole.*samtools view -b")
    pysam.view("-b", "-o", "copy.bam", "old.bam", catch_stdout=False)
    mmr_dask.resolve("copy.bam", "out.bam")
    assert_resolved("out.bam")


def test_no_reference_is_fetched(monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as server, ThreadPoolExecutor(1) as pool:
        url = f"http://127.0.0.1:{server.getsockname()[1]}"
        callers = []

        def hang_up():
            with contextlib.suppress(OSError):
                while True:
                    callers.append(server.accept()[0].close())

        Path("header").write_text(re.sub(r"UR:\S+", f"UR:{url}/genome.fa", read_header("in.cram")))
        Path("url.cram").write_bytes(Path("in.cram").read_bytes())
        pysam.reheader("-i", "-P", "header", "url.cram")
        assert url in read_header("url.cram")
        pool.submit(hang_up)
        try:
            monkeypatch.setenv("REF_PATH", f"{url}/%s:URL={url}/md5/%s:cache/%s:{url}")
            assert_refused("url.cram", "--reference")
            Path("cache").mkdir()
            Path("cache", re.search(r"M5:(\w+)", read_header("in.cram"))[1]).write_text(GENOME)
            mmr_dask.resolve("url.cram", "out.bam")
        finally:
            server.shutdown(socket.SHUT_RDWR)
    assert not callers
    assert_resolved("out.bam")


@pytest.mark.parametrize("name, start", [("out.SAM", b"@HD"), ("out.cram", b"CRAM\3\0")])
def test_output_follows_its_name(name, start):
    mmr_dask.resolve("in.bam", name, reference="genome.fa")
    assert Path(name).read_bytes().startswith(start)
    assert_resolved(name)
    if name == "out.cram":
        with pysam.AlignmentFile(name, reference_filename="genome.fa") as cram:
            assert [record.query_name for record in cram.fetch("one", 505, 600)] == ["m", "c"]


def test_writing_cram_needs_the_right_reference():
    Path("other.fa").write_text(f">two\n{GENOME}\n")
    with pytest.raises(UsageError, match="--reference"):
        mmr_dask.resolve("in.bam", "out.cram")
    with pytest.raises(DataError, match="^out.cram: "):
        mmr_dask.resolve("in.bam", "out.cram", reference="in.sam")
    assert not list(Path().glob("*out.cram*"))
    mmr_dask.resolve("in.bam", "out.cram", reference="other.fa")  # htslib then embeds the bases
    assert_resolved("out.cram")


@pytest.mark.parametrize("kind", ["bam", "sam", "cram"])
def test_standard_streams(kind, monkeypatch, capfdbinary):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path(f"in.{kind}").read_bytes())))
    mmr_dask.resolve("-", "-", output_format=kind, reference="genome.fa")
    Path("out").write_bytes(capfdbinary.readouterr().out)
    assert_resolved("out")
    with pysam.AlignmentFile("out") as file:
        assert file.format == kind.upper()


def test_empty_or_cut_standard_input(monkeypatch):
    for content, cause in ((b"", "empty"), (Path("in.bam").read_bytes()[:-28], "truncated")):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
        with pytest.raises(DataError, match=f"^standard input: .*{cause}"):
            mmr_dask.convert("-", "table")


@pytest.mark.parametrize("kind", ["bam", "sam"])
def test_named_pipes(kind):
    os.mkfifo("source")
    os.mkfifo("sink")
    with subprocess.Popen(["cp", f"in.{kind}", "source"]) as writer, subprocess.Popen(["cp", "sink", "out"]) as reader:
        try:
            mmr_dask.resolve("source", "sink", output_format=kind)
        except BaseException:
            writer.kill()
            reader.kill()
            raise
    assert_resolved("out")


@pytest.mark.parametrize("kind", ["bam", "sam"])
def test_a_closed_pipe_ends_the_command_quietly(kind):
    Path("scratch").mkdir()
    reading, writing = os.pipe()
    os.close(reading)
    command = [PROGRAMS / "mmr-dask", "resolve", "in.bam", "-q", "-o", "-", "-O", kind, "--work-dir", "scratch"]
    done = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE, timeout=300)
    os.close(writing)
    assert (done.returncode, done.stderr, os.listdir("scratch")) == (1, b"", [])
