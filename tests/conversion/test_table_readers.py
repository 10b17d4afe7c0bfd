"""The table as other programs see it, and what happens when it is damaged."""

import json
import logging
import random
import struct
import zlib

import dask.dataframe
import duckdb
import polars
import pyarrow
import pyarrow.parquet as pq
import pytest

import mmr_dask
from conversion import raw_bam
from mmr_dask import DataError, UsageError
from support import read_records, write_bam

COLUMNS = [
    "qname",
    "flag",
    "rname",
    "pos",
    "mapq",
    "cigar",
    "rnext",
    "pnext",
    "tlen",
    "seq",
    "qual",
    "end_pos",
    "tags",
    "record_id",
    "edits",
]
COLUMNS += ["candidates", "selected", "posterior", "sample", "bin"]
LINES = [
    "a 0 two 7 9 2M10N2M * 0 0 ACGT IIII NM:i:1 CB:Z:AAC xf:f:0.5 xa:A:+ xm:i:1",
    "b 4 * 0 0 * * 0 0 AC * xm:Z:one",
    "c 16 one 90000 9 4M * 0 0 ACGT IIII NM:i:70000 CB:Z:",
    "c 256 one 5 9 4M * 0 0 * * NM:i:70000",
]


def from_duckdb(table):
    source = f"{table}/*/*/*.parquet"
    result = duckdb.execute("SELECT * FROM read_parquet(?, hive_partitioning=true)", [source])
    return [dict(zip([column[0] for column in result.description], row)) for row in result.fetchall()]


READERS = {
    "duckdb": from_duckdb,
    "pyarrow": lambda table: pq.read_table(table).to_pylist(),
    "polars": lambda table: polars.read_parquet(table).to_dicts(),
}
each_reader = pytest.mark.parametrize("read", READERS.values(), ids=READERS)


@pytest.fixture
def bam(tmp_path):
    return write_bam(tmp_path / "in.bam", LINES)


@pytest.fixture
def table(bam):
    mmr_dask.convert(bam, bam.parent / "table")
    return bam.parent / "table"


@each_reader
def test_converted_resolved_and_empty_samples_open_as_one(bam, tmp_path, read):
    table = tmp_path / "table"
    mmr_dask.convert(write_bam(tmp_path / "empty.bam", []), table)
    mmr_dask.convert(bam, table, sample="plain", bin_size=60_000)
    mmr_dask.resolve(bam, table=table, sample="resolved", bin_size=60_000)
    rows = sorted(read(table), key=lambda row: (row["sample"], row["record_id"]))
    assert set(COLUMNS) <= set(rows[0])
    shown = ["qname", "rname", "pos", "end_pos", "edits", "bin"]
    expected = [["a", "two", 7, 20, 1, 1], ["b", "*", 0, None, None, -1]]
    expected += [["c", "one", 90000, 90003, 70000, 1], ["c", "one", 5, 8, 70000, 0]]
    assert [[row[name] for name in shown] for row in rows] == 2 * expected
    assert [row["candidates"] for row in rows] == [None] * 4 + [1, 0, 2, 2]
    assert [row["selected"] for row in rows] == [None] * 4 + [not row["flag"] & 256 for row in rows[4:]]


@each_reader
def test_odd_sample_names_stay_text(bam, tmp_path, read):
    names = ["../up", "a b=c", "it's; --", "100%25", "größe", "*", ".hidden", "a+b", "007"]
    for name in names:
        mmr_dask.convert(bam, tmp_path / "table", sample=name)
    assert sorted(row["sample"] for row in read(tmp_path / "table")) == sorted(names * 4)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.bam", "table"]
    assert mmr_dask.export(tmp_path / "table", tmp_path / "out.bam", sample="100%25") == 4


@pytest.mark.parametrize("name", ["", "NULL", "a\nb", "x" * 201])
def test_impossible_sample_names(bam, tmp_path, name):
    with pytest.raises(UsageError, match="sample"):
        mmr_dask.convert(bam, tmp_path / "table", sample=name)


def test_choosing_a_sample(bam, table, tmp_path):
    (table / "sample=null").mkdir()  # somebody else's
    mmr_dask.convert(bam, table, sample="other")
    with pytest.raises(UsageError, match="2 samples with --sample: in, other"):
        mmr_dask.export(table, tmp_path / "out.bam")
    with pytest.raises(DataError, match="no sample 'third'; it has in, other"):
        mmr_dask.export(table, tmp_path / "out.bam", sample="third")


def test_files_are_sorted_and_hold_their_own_bin(paired_reads, tmp_path):
    count = mmr_dask.convert(paired_reads.alignments, tmp_path, bin_size=20_000, chunk_size=30_000)
    header = read_records(paired_reads.alignments)[0].header
    seen = []
    starts = {name: sum(header.lengths[:number]) for number, name in enumerate(header.references)}
    for path in tmp_path.glob("*/*/*.parquet"):
        rows = pq.ParquetFile(path).read(["rname", "pos", "record_id"]).to_pylist()
        places = [-1 if row["rname"] == "*" else starts[row["rname"]] + row["pos"] - 1 for row in rows]
        assert places == sorted(places)
        assert {f"bin={place // 20_000}" for place in places} <= {path.parent.name}
        seen += [row["record_id"] for row in rows]
    assert sorted(seen) == list(range(count))


@each_reader
def test_tag_columns(bam, tmp_path, read):
    mmr_dask.convert(bam, tmp_path / "table", tag_columns="CB, NM,xf,xa,xm:i,zz")
    mmr_dask.resolve(tmp_path / "table")  # which keeps them
    rows = sorted(read(tmp_path / "table"), key=lambda row: row["record_id"])
    assert [[row[tag] for tag in ("CB", "NM", "xf", "xa", "xm", "zz")] for row in rows[:3]] == [
        ["AAC", 1, 0.5, "+", 1, None],
        [None] * 6,
        ["", 70000, None, None, None, None],
    ]


def test_a_tag_in_another_encoding(tmp_path):
    path = raw_bam.write(tmp_path / "in.bam", [raw_bam.record(tags=t) for t in (b"CBZ\xe9\0", b"", b"CBZ\xc3\xa9\0")])
    mmr_dask.convert(path, tmp_path / "table", tag_columns=["CB"])
    assert [row["CB"] for row in from_duckdb(tmp_path / "table")] == ["\\xe9", None, "é"]


@pytest.mark.parametrize("tags, error", [("xm", DataError), ("CBX", UsageError), ("NM,nM", UsageError)])
def test_tags_that_make_no_column(bam, tmp_path, tags, error):
    with pytest.raises(error, match=tags[-2:]):
        mmr_dask.convert(bam, tmp_path / "table", tag_columns=tags)
    assert list(tmp_path.iterdir()) == [bam]


def test_samples_with_different_columns_get_a_warning(bam, table, caplog):
    with caplog.at_level(logging.WARNING):
        mmr_dask.convert(bam, table, tag_columns="CB")
        mmr_dask.convert(bam, table, sample="same", tag_columns="CB")
        assert not caplog.messages
        mmr_dask.convert(bam, table, sample="other")
    assert len(caplog.messages) == 1 and "different tag columns" in caplog.messages[0]


@pytest.mark.parametrize("name", ["*", "="])
def test_a_contig_that_would_read_as_none_is_refused(tmp_path, name):
    path = raw_bam.write(tmp_path / "in.bam", [raw_bam.record()], raw_bam.header({name: 10}))
    with pytest.raises(DataError, match="in.bam: .*contig"):
        mmr_dask.convert(path, tmp_path / "table")


def test_an_unknown_format_version(table, tmp_path):
    path = table / "sample=in/bin=-1/manifest.parquet"
    pq.write_table(
        pq.ParquetFile(path).read().replace_schema_metadata({"mmr_dask": json.dumps({"format_version": 2})}), path
    )
    for job in (mmr_dask.export, mmr_dask.resolve):
        with pytest.raises(DataError, match="manifest.parquet: the table has format version 2.*upgrade"):
            job(table, tmp_path / "out.bam")


@pytest.mark.parametrize("keep, cause", [(None, "No such file"), (0, "damaged"), (500, "damaged")])
def test_a_missing_or_truncated_file(table, tmp_path, keep, cause):
    (path,) = table.glob("*/bin=0/*")
    path.unlink() if keep is None else path.write_bytes(path.read_bytes()[:keep])
    with pytest.raises(DataError, match=f"^{path}: .*{cause}.*$"):
        mmr_dask.export(table, tmp_path / "out.bam")
    assert sorted(each.name for each in tmp_path.iterdir()) == ["in.bam", "table"]


@pytest.mark.parametrize("pattern", ["*/bin=0/*", "*/*/manifest.parquet"])
def test_a_flipped_bit_is_reported_or_harmless(table, bam, tmp_path, pattern):
    (path,) = table.glob(pattern)
    rng = random.Random(3)
    refused = 0
    sound = path.read_bytes()
    for at in rng.sample(range(len(sound)), 150):
        path.write_bytes(sound[:at] + struct.pack("B", sound[at] ^ 1 << rng.randrange(8)) + sound[at + 1 :])
        try:
            mmr_dask.export(table, tmp_path / "out.bam", threads=1)
        except DataError as error:
            assert str(path) in str(error) and "\n" not in str(error)
            refused += 1
        else:
            assert raw_bam.inflated(tmp_path / "out.bam") == raw_bam.inflated(bam)
    assert refused > 20


@each_reader
def test_a_large_header_stays_out_of_the_footer(bam, tmp_path, monkeypatch, read):
    monkeypatch.setattr("mmr_conversion.table.manifest._LARGEST_IN_FOOTER", 100)
    mmr_dask.convert(bam, tmp_path / "table")
    mmr_dask.resolve(tmp_path / "table")
    mmr_dask.export(tmp_path / "table", tmp_path / "out.bam")
    assert len(read_records(tmp_path / "out.bam")) == len(read(tmp_path / "table")) == len(LINES)
    footers = [pq.read_metadata(path).metadata or {} for path in (tmp_path / "table").rglob("*.parquet")]
    assert [json.loads(own[b"mmr_dask"])["format_version"] for own in footers if b"mmr_dask" in own] == [2]


def test_a_footer_past_the_usual_limit_opens(table):
    (path,) = [path for path in table.rglob("*.parquet") if b"mmr_dask" in (pq.read_metadata(path).metadata or {})]
    text = pq.read_metadata(path).metadata[b"mmr_dask"] + b" " * 101_000_000
    with pq.ParquetWriter(path, pq.read_schema(path).remove_metadata(), store_schema=False) as writer:
        writer.add_key_value_metadata({"mmr_dask": text, "mmr_dask_crc32": str(zlib.crc32(text))})
    mmr_dask.export(table, table.parent / "out.bam")
    assert len(read_records(table.parent / "out.bam")) == len(LINES)


def test_the_manuals_call_for_dask_keeps_the_samples_names(bam, tmp_path):
    for sample in ("001", "text"):
        mmr_dask.convert(bam, tmp_path / "table", sample=sample)
    schema = pyarrow.schema({"sample": pyarrow.string(), "bin": pyarrow.int64()})
    frame = dask.dataframe.read_parquet(
        tmp_path / "table", dataset={"partitioning": {"flavor": "hive", "schema": schema}}
    )
    assert set(frame["sample"].compute()) == {"001", "text"}
