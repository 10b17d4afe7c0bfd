"""Bad inputs and outputs get one line, and leave everything as it was."""

import contextlib
import gzip
import os
import random
import struct
import subprocess
from pathlib import Path

import pytest

import mmr_dask
from conversion.raw_bam import EOF, blocks, header, record
from mmr_dask import DataError, UsageError
from mmr_dask.outputs.targets import Outputs
from support import read_lines, run

RECORDS = [record(b"r%d" % (i // 2), 256 * (i % 2), 0, 10 * i, "4M", "ACGT", tags=b"NMC\0") for i in range(40)]
CONTENT = header() + b"".join(RECORDS)
SOUND = blocks(CONTENT, 500) + EOF
needs_full_device = pytest.mark.skipif(not os.path.exists("/dev/full"), reason="no /dev/full")


@pytest.fixture(autouse=True)
def earlier_outputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in.bam").write_bytes(SOUND)
    mmr_dask.resolve("in.bam", "out.bam", table="table", stats="stats.json")


def snapshot():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


@contextlib.contextmanager
def refused(error, message):
    before = snapshot()
    with pytest.raises(error, match=message) as caught:
        yield
    assert "\n" not in str(caught.value)
    assert snapshot() == before


def with_record_31(at, replacement):
    damaged = RECORDS[30][:at] + replacement + RECORDS[30][at + len(replacement) :]
    return blocks(header() + b"".join([*RECORDS[:30], damaged, *RECORDS[31:]]), 500) + EOF


BAD_INPUTS = {
    "missing": (None, "No such file"),
    "empty": (b"", "is empty"),
    "fastq": (b"@r1\nACGT\n+\nIIII\n", "must be aligned first"),
    "plain gzip": (gzip.compress(CONTENT), "BGZF"),
    "only the marker": (EOF, "file ends inside"),
    "cut in a block": (SOUND[:-60], "truncated"),
    "cut between blocks": (SOUND[:-28], "truncated"),
    "cut and closed": (blocks(CONTENT[:-9], 500) + EOF, "record 40 .* ends inside"),
    "cut header": (blocks(CONTENT[:30]) + EOF, "damaged header"),
    "checksum": (SOUND[:-36] + bytes(4) + SOUND[-32:], r"damaged at byte \d+.*checksum"),
    "rubbish between blocks": (SOUND[:-28] + b"rubbish" + EOF, "no BGZF block"),
    "two files joined": (SOUND + SOUND, "record 41 "),
    "size": (with_record_31(0, struct.pack("<i", -1)), "record 31 .* size"),
    "contig": (with_record_31(4, b"\7"), "record 31 .* contig"),
    "bases": (with_record_31(20, struct.pack("<i", 2**31 - 1)), "record 31 .* do not fit"),
    "cigar": (with_record_31(40, b"\x4f"), "record 31 .* CIGAR"),
    "tag": (with_record_31(52, b"Z\1"), "record 31 .* optional field"),
}


@pytest.mark.parametrize("content, cause", BAD_INPUTS.values(), ids=BAD_INPUTS)
def test_bad_input(content, cause):
    if content is not None:
        Path("bad.bam").write_bytes(content)
    with refused(DataError, f"bad.bam: .*{cause}"):
        mmr_dask.resolve("bad.bam", "out.bam", table="table", stats="stats.json", sample="in", chunk_size=200)
    with refused(DataError, f"bad.bam: .*{cause}"):
        mmr_dask.convert("bad.bam", "new")


def test_bad_sam_names_its_line():
    Path("bad.sam").write_text("@SQ\tSN:one\tLN:9\na\t0\tone\t1\t9\t4M\t*\t0\t0\tACG\t*\n")
    with refused(DataError, "bad.sam: .*line 2"):
        mmr_dask.resolve("bad.sam", "out.bam")


def test_random_damage_is_reported_or_comes_back():
    rng = random.Random(4)
    failures = 0
    for _ in range(60):
        content = bytearray(CONTENT)
        content[rng.randrange(len(content))] = rng.randrange(256)
        Path("bad.bam").write_bytes(blocks(bytes(content), 500) + EOF)
        try:
            count = mmr_dask.convert("bad.bam", "new", chunk_size=400)
        except DataError as error:
            assert str(error).startswith("bad.bam: ")
            failures += 1
        else:
            assert mmr_dask.export("new", "back.bam") == count == len(RECORDS)
    assert 10 < failures < 60


@pytest.mark.parametrize(
    "kind, path",
    [(kind, path) for kind in ("output", "table", "stats") for path in ("missing/x", "stats.json/x")]
    + [pytest.param(kind, "/dev/full", marks=needs_full_device) for kind in ("output", "table", "stats")],
)
def test_unwritable_output(kind, path):
    with refused(DataError, f"^{path}: cannot write"):
        mmr_dask.resolve("in.bam", iterations=0, **{"output": "out.bam", "table": "table", kind: path})


def test_outputs_that_are_folders():
    os.mkdir("new.bam.bai")
    for output in ("table", "new.bam"):
        with refused(DataError, "is a folder"):
            mmr_dask.export("table", output)


@pytest.mark.parametrize("kind", ["output", "table", "stats"])
@pytest.mark.parametrize("path", ["in.bam", "table/../in.bam", "soft.bam", "hard.bam"])
def test_output_is_the_input(kind, path):
    os.symlink("in.bam", "soft.bam")
    os.link("in.bam", "hard.bam")
    with refused(UsageError, "the output is the input"):
        mmr_dask.resolve("in.bam", **{kind: path})


def test_output_is_the_reference():
    Path("genome.fa").write_text(">one\nACGT\n")
    with refused(UsageError, "the output is the input"):
        mmr_dask.export("table", "genome.fa", reference="genome.fa")


def test_two_outputs_in_one_place():
    os.symlink("out.bam", "link")
    for stats in ("out.bam", "link", "out.bam.bai"):
        with refused(UsageError, "two outputs"):
            mmr_dask.resolve("in.bam", "out.bam", stats=stats)


def test_nothing_else_may_lie_in_a_sample_that_is_replaced():
    (part,) = Path("table").glob("*/bin=0/*")
    for output in (part, "table/sample=in/out.bam"):
        with refused(UsageError, "inside a table's sample"):
            mmr_dask.export("table", output)
    os.rename("in.bam", "table/sample=in/in.bam")
    with refused(UsageError, "would delete"):
        mmr_dask.convert("table/sample=in/in.bam", "table")


def test_a_folder_that_is_not_ours_is_not_replaced():
    Path("table/sample=mine").mkdir()
    Path("table/sample=mine/notes.txt").write_text("precious")
    with refused(DataError, "will not replace"):
        mmr_dask.convert("in.bam", "table", sample="mine")


def test_two_runs_cannot_write_one_output():
    with Outputs([]) as first:
        first.file("out.bam")
        with refused(DataError, "another run is writing"):
            mmr_dask.resolve("in.bam", "out.bam")


@pytest.mark.parametrize(
    "arguments, streams, status, message",
    [
        ("convert stats.json table", {}, 1, "stats.json: not a BAM, SAM or CRAM file"),
        ("resolve - -o in.bam", {"stdin": "in.bam"}, 2, "in.bam: the output is the input; choose another name"),
        (
            "resolve in.bam -o -",
            {"stdout": "in.bam"},
            2,
            "standard output: the output is the input; choose another name",
        ),
        pytest.param(
            "export table -o -",
            {"stdout": "/dev/full"},
            1,
            "standard output: cannot write: No space left on device",
            marks=needs_full_device,
        ),
    ],
)
def test_the_command_says_one_line(arguments, streams, status, message):
    before = snapshot()
    with contextlib.ExitStack() as stack:
        files = {
            name: stack.enter_context(open(path, "rb" if name == "stdin" else "ab")) for name, path in streams.items()
        }
        done = run(*arguments.split(), "-q", capture_output=False, stderr=subprocess.PIPE, **files)
    assert (done.returncode, done.stderr) == (status, f"mmr-dask: error: {message}\n")
    assert snapshot() == before


def test_pipes_in_and_out():
    done = run("resolve", "/dev/stdin", "-o", "/dev/stdout", input=SOUND, text=False)
    Path("piped.bam").write_bytes(done.stdout)
    assert read_lines("piped.bam") == read_lines("out.bam")
