"""A CRAM that is read container by container gives what htslib gives when it reads the whole file."""

import os
import shutil
import struct
import subprocess
import sys

import numpy as np
import pysam
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mmr_dask
from mmr_conversion.bam import cram
from support import needs, read_lines, s3_server, write_bam

FORMS = {
    "3.0": ["version=3.0"],
    "3.1": ["version=3.1"],
    "several slices": ["slices_per_container=3"],
    "embedded reference": ["embed_ref=1"],
    "no reference": ["no_ref=1"],
    "names left out": ["lossy_names=1"],
    "2.1": ["version=2.1"],
}


@pytest.fixture
def make(tmp_path, paired_reads):
    """Gives the path of a new CRAM with many containers, whose header names a FASTA file that is gone."""

    def made(options=(), is_sorted=True, view=lambda *words: pysam.view(*words, catch_stdout=False)):
        source = str(paired_reads.alignments)
        if is_sorted:
            pysam.sort("--no-PG", "-o", str(tmp_path / "sorted.bam"), source)
            source = str(tmp_path / "sorted.bam")
        gone = shutil.copy(paired_reads.genome, tmp_path / "gone.fa")
        form = ",".join(["cram", "seqs_per_slice=300", *options])
        view("--no-PG", "-O", form, "-T", str(gone), "-o", str(tmp_path / "in.cram"), source)
        os.remove(gone)
        return tmp_path / "in.cram"

    return made


def assert_like_whole(path, genome, folder, is_divided=True, given=None, **options):
    with open(path, "rb") as whole, open(folder / "whole.bam", "wb") as bam:
        program = (
            f"import pysam; pysam.view('-u', '--no-PG', '-T', '{genome}', '-o', '{bam.name}', '-', catch_stdout=False)"
        )
        subprocess.run([sys.executable, "-c", program], stdin=whole, check=True)
    mmr_dask.resolve(folder / "whole.bam", folder / "expected.bam")
    stats = mmr_dask.resolve(given or path, folder / "out.bam", reference=genome, chunk_size=30_000, **options)
    assert read_lines(folder / "out.bam") == read_lines(folder / "expected.bam")
    assert ("Converting to BAM" not in stats["seconds"]) == is_divided


@pytest.mark.parametrize("form", FORMS)
def test_each_form(make, tmp_path, paired_reads, form):
    assert_like_whole(make(FORMS[form]), paired_reads.genome, tmp_path, is_divided=form != "2.1")


@needs("samtools")
def test_an_unsorted_file_of_samtools_on_workers(make, tmp_path, paired_reads, cluster_address):
    path = make(is_sorted=False, view=lambda *words: subprocess.run(["samtools", "view", *words], check=True))
    work_dir = tmp_path / "100%s: work"  # signs that mean something in htslib's search path
    assert_like_whole(path, paired_reads.genome, tmp_path, scheduler=cluster_address, work_dir=work_dir)


def test_an_unsorted_file_with_another_reference_is_refused(make, tmp_path, paired_reads):
    (tmp_path / "other.fa").write_text(paired_reads.genome.read_text().replace("A", "C"))
    with pytest.raises(mmr_dask.DataError, match="in.cram: .*--reference"):
        mmr_dask.resolve(make(is_sorted=False), tmp_path / "out.bam", reference=tmp_path / "other.fa")


def test_a_file_in_an_object_store(make, tmp_path, paired_reads):
    with s3_server() as s3:
        s3.mkdir("archive")
        s3.put(str(path := make()), "archive/in.cram")
        assert_like_whole(path, paired_reads.genome, tmp_path, given="s3://archive/in.cram")


def test_the_runs_of_a_sample_may_be_cram_and_bam(make, tmp_path, paired_reads):
    make()
    (tmp_path / "sheet.csv").write_text("sample,bam\ns,in.cram\ns,sorted.bam\n")
    (row,) = mmr_dask.batch(tmp_path / "sheet.csv", tmp_path / "out", reference=paired_reads.genome)
    assert row["records_written"] == 2 * len(read_lines(paired_reads.alignments))


def test_evaluate_assembles_from_a_cram(make, tmp_path, paired_reads):
    options = {"reference": paired_reads.genome, "annotation": paired_reads.genes, "assemble": True}
    found = mmr_dask.evaluate([make(), tmp_path / "sorted.bam"], tmp_path / "out", **options)["inputs"]
    assert found[0]["assembly"]["introns"] == found[1]["assembly"]["introns"]


@pytest.mark.parametrize("share", [0.001, 0.3, 0.6, 0.99])
def test_damage_is_one_line_and_leaves_nothing(make, tmp_path, paired_reads, share):
    path = make()
    content = bytearray(path.read_bytes())
    content[int(share * len(content))] ^= 0x55
    path.write_bytes(content)
    with pytest.raises(mmr_dask.DataError, match=r"^\S*in.cram: [^\n]*$"):
        mmr_dask.resolve(path, tmp_path / "out.bam", reference=paired_reads.genome, chunk_size=30_000)
    assert not list(tmp_path.glob("*out.bam*")) and not list(tmp_path.glob(".*"))


def test_a_file_without_records(tmp_path):
    pysam.view(
        "-O",
        "cram,no_ref=1",
        "-o",
        str(tmp_path / "in.cram"),
        str(write_bam(tmp_path / "in.bam", [])),
        catch_stdout=False,
    )
    assert mmr_dask.resolve(tmp_path / "in.cram", tmp_path / "out.bam")["counts"]["records"] == 0


def test_a_wrong_guess_is_mended(make, tmp_path, paired_reads, monkeypatch):
    find = cram._Bytes.find_container
    monkeypatch.setattr(cram._Bytes, "find_container", lambda file, start: find(file, find(file, start) + 1))
    assert_like_whole(make(), paired_reads.genome, tmp_path)


def packed(number, most_further):
    """ITF8, with at most 4 further bytes, or LTF8 with 8."""
    further = next((count for count in range(most_further) if number < 1 << 7 * (count + 1)), most_further)
    if further == most_further == 4:
        return bytes([0xF0 | number >> 28]) + (number >> 4 & 0xFFFFFF).to_bytes(3) + bytes([number & 15])
    return (number | (0xFF00 >> further & 0xFF) << 8 * further).to_bytes(further + 1)


def numbers(bits):
    return st.integers(0, bits).flatmap(lambda own: st.integers(0, (1 << own) - 1))


@given(st.tuples(*[numbers(32)] * 4, *[numbers(63)] * 2, numbers(32)), st.lists(numbers(31), max_size=200), st.binary())
def test_a_container_is_found_whatever_its_numbers(fields, offsets, before):
    head = struct.pack("<i", 2) + b"".join(map(packed, fields, [4, 4, 4, 4, 8, 8, 4]))
    head += b"".join(packed(number, 4) for number in (len(offsets), *sorted(offsets)))
    container = head + struct.pack("<I", cram.deflate.crc32(head)) + b"\0\1"
    assert cram._container_size(container) == len(container)
    assert not any(cram._container_size(container[:size]) for size in range(len(head) + 4))
    data = np.frombuffer(bytearray(before + container), np.uint8)
    at = -1
    while 0 <= (at := cram._next_candidate(data, at + 1, len(data), len(data))) < len(before):
        pass
    assert at == len(before)
