"""`convert` then `export` gives back the input's bytes, however the input is cut."""

import codecs
import gzip
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mmr_dask
from conversion import raw_bam
from conversion.raw_bam import byte_list, record
from mmr_conversion.bam import bgzf
from mmr_conversion.bam.reader import ChunkReader, open_bam
from mmr_conversion.table.manifest import read_manifest
from mmr_dask.reading import input_layout
from mmr_dask.writing import table as write_table
from support import header_text, read_lines, write_bam


def assert_round_trip(path, **options):
    table = path.parent / "table"
    out = path.parent / "out.bam"
    count = mmr_dask.convert(path, table, **options)
    assert mmr_dask.export(table, out) == count
    assert raw_bam.inflated(out) == raw_bam.inflated(path)
    return count


def short_reads(count, seed=0):
    draw = random.Random(seed).randrange
    return [record(b"r%d" % i, 0, draw(2), 100 * draw(400), "4M", "ACGT") for i in range(count)]


@settings(max_examples=40)
@given(st.lists(raw_bam.records(), max_size=8), st.integers(20, 600), st.integers(40, 2000), st.integers(1, 200_000))
def test_any_records_blocks_chunks_and_bins(tmp_path_factory, records, block_size, chunk_size, bin_size):
    path = raw_bam.write(tmp_path_factory.mktemp("any") / "in.bam", records, block_size=block_size)
    assert assert_round_trip(path, chunk_size=chunk_size, bin_size=bin_size) == len(records)


def test_chunks_of_one_byte(tmp_path):
    assert assert_round_trip(raw_bam.write(tmp_path / "in.bam", short_reads(3), block_size=70), chunk_size=1) == 3


@pytest.mark.parametrize("chunk_size", [100_000, None])
def test_records_longer_than_chunks_and_buffers(tmp_path, chunk_size):
    noise = random.Random(1).randbytes
    records = [
        record(b"tag", tags=byte_list(noise(2_500_000))),
        *short_reads(5),
        record(b"cigar", cigar="1M1D" * 40_000, seq="A" * 40_000, tags=b"NMC\1"),
        record(b"cigar without bases", 256, cigar="1M1D" * 33_000),
        record(b"longest cigar in place", cigar="1M" * 0xFFFF),
        record(b"needless tag", cigar="2S2N", seq="AC", tags=b"CGBI\1\0\0\0\x20\0\0\0"),
        record(b"bases", cigar="6000001M", seq="C" * 6_000_001),
    ]
    assert assert_round_trip(raw_bam.write(tmp_path / "in.bam", records), chunk_size=chunk_size) == len(records)


@pytest.mark.parametrize("count", [0, 50])
@pytest.mark.parametrize("chunk_size", [30_000, None])
def test_a_header_longer_than_chunks_and_buffers(tmp_path, count, chunk_size):
    contigs = {f"scaffold_{number:0100}": 50_000 for number in range(12_000)}
    path = raw_bam.write(tmp_path / "in.bam", short_reads(count), raw_bam.header(contigs))
    assert assert_round_trip(path, chunk_size=chunk_size) == count


@pytest.mark.parametrize("text", [b"", b"@CO\tcaf\xe9 \xc3\xa9\r\n@CO\tno end of line", b"@HD\tSO:coordinate\n"])
@pytest.mark.parametrize("count", [0, 2])
def test_unaligned_files_and_odd_header_text(tmp_path, text, count):
    records = [record(b"u", 4, -1, -1, seq="ACG")] * count
    assert assert_round_trip(raw_bam.write(tmp_path / "in.bam", records, raw_bam.header({}, text))) == count


def guessed_names(path, chunk_size):
    """What the chunks would hold if their first guesses were believed."""
    names = set()
    for chunk in open_bam(str(path)).split(chunk_size):
        try:
            for batch in ChunkReader(chunk):
                names |= {batch.data[at + 36 : at + 40].tobytes() for at in batch.offsets[:-1]}
        except mmr_dask.DataError:
            pass
    return names


def test_tags_that_look_like_records(tmp_path):
    decoys = byte_list(record(b"fake", cigar="4M", seq="ACGT") * 40)  # they end where the next real record begins
    path = raw_bam.write(tmp_path / "in.bam", [record(b"real", tags=decoys)] * 10, block_size=700, level=0)
    assert b"fake" in guessed_names(path, 1500)
    assert assert_round_trip(path, chunk_size=1500) == 10
    assert mmr_dask.resolve(path, tmp_path / "out.bam", chunk_size=1500)["counts"]["records_written"] == 10


def test_stored_blocks_that_hold_blocks(tmp_path):
    inner = raw_bam.block(record(b"fake", cigar="4M", seq="ACGT") * 10) * 12 + bgzf.MAGIC * 5
    path = raw_bam.write(tmp_path / "in.bam", [record(b"real", tags=byte_list(inner))] * 10, block_size=3000, level=0)
    assert b"fake" in guessed_names(path, 400)
    assert assert_round_trip(path, chunk_size=400) == 10


@pytest.mark.parametrize("order", ["unsorted", "coordinate"])
def test_split_bins_and_many_stretches(tmp_path, monkeypatch, order):
    monkeypatch.setattr(write_table, "_SMALL_FILE", 1000)
    monkeypatch.setattr(input_layout, "_SPLIT_POINT_BYTES", 1000)
    records = short_reads(3000)
    if order == "coordinate":
        records.sort(key=lambda raw: (raw[4], int.from_bytes(raw[8:12], "little")))
    head = raw_bam.header(text=header_text(raw_bam.CONTIGS, f"@HD\tVN:1.6\tSO:{order}\n").encode())
    path = raw_bam.write(tmp_path / "in.bam", records, head, block_size=2000)
    assert_round_trip(path, chunk_size=1000, bin_size=100_000, threads=2)
    manifest = read_manifest(str(tmp_path / "table"), "in")
    assert len(manifest.files) > 4 and len(manifest.split_points) > 10
    mmr_dask.export(tmp_path / "table", tmp_path / "again.bam", chunk_size=100, threads=7)
    assert raw_bam.inflated(tmp_path / "again.bam") == raw_bam.inflated(path)


LINES = ["a\t0\tone\t5\t9\t4M\t*\t0\t0\tACGT\tIIII\tNM:i:0", "b\t4\t*\t0\t0\t*\t*\t0\t0\tAC\t*"]
SAM = header_text({"one": 20}) + "\n".join(LINES) + "\n"


@pytest.mark.parametrize(
    "content",
    [gzip.compress(SAM.encode()), codecs.BOM_UTF8 + SAM.encode(), SAM.replace("\n", "\r\n").encode("utf-16")],
    ids=["gzip", "marked", "windows"],
)
def test_sam_in_any_dress(tmp_path, content):
    (tmp_path / "in.sam").write_bytes(content)
    mmr_dask.convert(tmp_path / "in.sam", tmp_path / "table")
    mmr_dask.export(tmp_path / "table", tmp_path / "out.sam")
    assert (tmp_path / "out.sam").read_bytes() == SAM.encode()


def test_cram_out_and_in(tmp_path):
    genome = tmp_path / "genome.fa"
    genome.write_text(">one\n" + "ACGT" * 5 + "\n")
    mmr_dask.convert(write_bam(tmp_path / "in.bam", LINES, {"one": 20}), tmp_path / "table")
    mmr_dask.export(tmp_path / "table", tmp_path / "out.cram", reference=genome)
    mmr_dask.resolve(tmp_path / "out.cram", tmp_path / "back.bam", reference=genome)
    assert (tmp_path / "out.cram.crai").exists()
    assert [line.split("\t")[:11] for line in read_lines(tmp_path / "back.bam")] == [x.split("\t")[:11] for x in LINES]
