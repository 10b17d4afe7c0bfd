"""`query` and `read_alignments`: names, columns, what is read, output and errors."""

import io
import os
import pty
import shutil
import signal
import subprocess
import sys
import threading

import pyarrow.parquet as pq
import pytest

import mmr_dask
from mmr_dask import DataError, UsageError
from mmr_dask.querying.sql import answering, write_tsv
from support import PROGRAMS, run, write_bam

LINES = [
    'a 0 one 7 9 4M * 0 0 ACGT I"\\I CB:Z:AAC NM:i:1 nM:i:2',
    "b 16 two 900 30 4M * 0 0 ACGT IIII NM:i:3",
    "c 4 * 0 0 * * 0 0 AC *",
]


def queried(table, columns, **options):
    rows = mmr_dask.query(table, f"SELECT {', '.join(columns)} FROM alignments", **options).to_pylist()
    return sorted((tuple(row.values()) for row in rows), key=str)


def framed(table, columns, filters=None, **options):
    frame = mmr_dask.read_alignments(table, columns, filters, **options)
    rows = frame.compute(scheduler="sync")
    assert list(rows.dtypes) == list(frame.dtypes)
    return sorted(map(tuple, rows.to_numpy(object, na_value=None)), key=str)


each_reader = pytest.mark.parametrize("read", [queried, framed])


def as_tsv(table, sql):
    with answering(table, sql, None, None, 1) as result:
        write_tsv(result, out := io.StringIO())
    return out.getvalue()


@pytest.fixture
def bam(tmp_path):
    return write_bam(tmp_path / "in.bam", LINES)


@pytest.fixture
def table(bam):
    for name in ("001", "002"):
        mmr_dask.convert(bam, bam.parent / "table", sample=name, bin_size=100_000)
    return bam.parent / "table"


@each_reader
@pytest.mark.parametrize(
    "names", [["001", "1", "1e3"], ["2020-01-01"], ["it's", '"a b"', "100%", "%41", "a=b/c", "a+b", "*", "größe", "\\"]]
)
def test_sample_names_stay_text(bam, tmp_path, read, names):
    for name in names:
        mmr_dask.convert(bam, tmp_path / "table", sample=name)
    assert sorted(read(tmp_path / "table", ["sample"])) == sorted((name,) for name in names * 3)
    for name in names:
        assert read(tmp_path / "table", ["sample"], sample=name) == [(name,)] * 3


@each_reader
@pytest.mark.parametrize(
    "name", ["it's a", "t*", "t?", "[t]x", "{t,x}", "%74x", "pos=3", "sample=x/bin=9", "t\\x", "größe", "#~"]
)
def test_odd_folder_names(bam, table, tmp_path, read, name):
    shutil.copytree(table, tmp_path / name)
    table.rename(tmp_path / "tx")  # which a pattern would match
    rows = read(tmp_path / name, ["sample", "bin", "pos"], sample="001")
    assert rows == [("001", -1, 0), ("001", 0, 7), ("001", 1, 900)]
    shutil.rmtree(tmp_path / name / "sample=001/bin=1")
    with pytest.raises(DataError, match="bin=1"):
        read(tmp_path / name, ["pos"])


@each_reader
def test_a_folder_name_that_is_not_utf8(table, tmp_path, read):
    with pytest.raises(DataError, match="not UTF-8"):
        read(table.rename(tmp_path / "caf\udce9"), ["pos"])


def test_a_folder_name_that_duckdb_cannot_spell(table, tmp_path):
    with pytest.raises(DataError, match="backslash"):
        queried(table.rename(tmp_path / "t\\x*"), ["pos"])


@each_reader
def test_differing_tag_columns(bam, tmp_path, read):
    table = tmp_path / "table"
    mmr_dask.convert(bam, table, sample="a")
    mmr_dask.convert(bam, table, sample="b", tag_columns="NM,CB")
    assert read(table, ["sample", "NM", "CB"], region="one") == [("a", None, None), ("b", 1, "AAC")]
    assert read(table, ["NM"], region="one:99") == []
    mmr_dask.convert(write_bam(tmp_path / "c.bam", ["d 0 one 7 9 1M * 0 0 A *"]), table, tag_columns="NM")
    assert read(table, ["sample", "NM"], region="one") == [("a", None), ("b", "1"), ("c", None)]


def test_tag_columns_that_differ_only_in_case(bam, tmp_path):
    for sample, tag in (("a", "NM"), ("b", "nM")):
        mmr_dask.convert(bam, tmp_path / "table", sample=sample, tag_columns=tag)
    assert framed(tmp_path / "table", ["NM", "nM"], region="one") == [(1, None), (None, 2)]
    with pytest.raises(DataError, match="NM.*nM.*--sample"):
        queried(tmp_path / "table", ["nM"])


@each_reader
def test_an_empty_sample_and_a_stray_file(table, tmp_path, read):
    mmr_dask.convert(write_bam(tmp_path / "empty.bam", []), table)
    shutil.copy(next(table.glob("*/bin=0/*")), table / "sample=001/bin=0/unfinished.parquet")
    assert read(table, ["qname", "sample"], sample="empty") == []
    assert read(table, ["qname"], sample=["empty", "001", "001"]) == [("a",), ("b",), ("c",)]


def test_conditions_on_sample_and_bin_skip_files(table):
    for folder in ("sample=001/bin=1", "sample=002/bin=0"):
        next((table / folder).iterdir()).write_bytes(b"damaged")
    sql = "SELECT qname FROM alignments WHERE sample = '002' AND bin = 1"
    assert mmr_dask.query(table, sql).to_pylist() == [{"qname": "b"}]
    assert framed(table, ["qname"], [("sample", "==", "002"), ("bin", "==", 1)]) == [("b",)]
    assert framed(table, ["qname"], [("sample", "==", "none")]) == []


def test_other_columns_and_row_groups_are_not_read(tmp_path, monkeypatch):
    monkeypatch.setattr("mmr_conversion.table.parquet.ROW_GROUP_ROWS", 10)
    bam = write_bam(tmp_path / "in.bam", [f"r{at} 0 one {at} 9 1M * 0 0 A *" for at in range(1, 21)])
    mmr_dask.convert(bam, table := tmp_path / "table")
    (path,) = table.glob("*/bin=0/*")
    metadata = pq.read_metadata(path)
    content = bytearray(path.read_bytes())
    for group in range(2):
        for column in map(metadata.row_group(group).column, range(metadata.num_columns)):
            if group == 0 or column.path_in_schema == "seq":
                start = column.dictionary_page_offset or column.data_page_offset
                content[start : start + column.total_compressed_size] = b"\xff" * column.total_compressed_size
    path.write_bytes(content)
    late = mmr_dask.read_alignments(table, filters=[("pos", ">", 18)])
    assert list(late.qname.compute()) == ["r19", "r20"]
    assert len(mmr_dask.read_alignments(table, ["flag"], [("pos", ">", 18)])) == 2
    assert as_tsv(table, "SELECT qname FROM alignments WHERE pos > 18") == "qname\nr19\nr20\n"
    assert queried(table, ["qname"], region="one:20") == framed(table, ["qname"], region="one:20") == [("r20",)]
    for read in (queried, framed):
        for columns, region in ((["qname"], None), (["seq"], "one:20")):
            with pytest.raises(DataError, match="table"):
                read(table, columns, region=region)


def test_frames_on_worker_processes(table):
    frame = mmr_dask.read_alignments(table, ["sample", "pos"], [("mapq", ">", 0)])
    sums = frame.groupby("sample").pos.sum().compute(scheduler="processes", num_workers=1)
    assert sums.to_dict() == {"001": 907, "002": 907}


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"columns": ["nope"]}, "no column 'nope'"),
        ({"filters": [("nope", "==", 1)]}, "filters: .*nope"),
        ({"filters": [("sample", "==", 1)]}, "filters: "),
        ({"filters": [("pos", "~", 1)]}, "filters: "),
        ({"filters": "pos > 1"}, "filters: "),
        ({"sample": []}, "no sample"),
    ],
)
def test_bad_arguments(table, options, cause):
    with pytest.raises(UsageError, match=cause):
        mmr_dask.read_alignments(table, **options)


def test_tsv(table):
    sql = "SELECT qual, moved, pos, pos, e'x\\ty\\n' AS \"a\tb\" FROM alignments WHERE sample = '001' ORDER BY -pos"
    rows = [
        "qual\tmoved\tpos\tpos\ta\\tb",
        "IIII\t\t900\t900\tx\\ty\\n",
        'I"\\I\t\t7\t7\tx\\ty\\n',
        "*\t\t0\t0\tx\\ty\\n",
    ]
    assert as_tsv(table, sql).splitlines() == rows
    assert as_tsv(table, "SELECT pos FROM alignments WHERE false") == "pos\n"
    assert "\nsample\tVARCHAR\t" in as_tsv(table, "DESCRIBE alignments")
    assert "physical_plan" in as_tsv(table, "EXPLAIN FROM alignments")
    assert as_tsv(table, "CREATE TABLE t AS FROM alignments; SELECT count(*) n FROM t;") == "n\n6\n"


def test_a_statement_with_no_result(table, tmp_path):
    assert mmr_dask.query(table, "SET threads = 1").num_rows == 0
    mmr_dask.query(table, f"COPY alignments TO '{tmp_path}/all.parquet'")
    assert pq.read_metadata(tmp_path / "all.parquet").num_rows == 6


@pytest.mark.parametrize("sql", ["SELEC 1", "SELECT nope FROM alignments", "FROM reads", "", "SELECT '\udce9'"])
def test_bad_sql(table, sql):
    with pytest.raises(UsageError, match="^SQL: [^\n]*$"):
        mmr_dask.query(table, sql)


def test_a_failure_is_one_line_and_no_heading(table):
    done = run("query", table, "SELECT qname::INT FROM alignments")
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (1, "", 1)
    assert "Could not convert" in done.stderr


def test_duckdb_gets_its_objects_collected_at_exit(table):
    """Only some releases of DuckDB complain of those that are not, so the collector is asked as well."""
    report = "import atexit, gc; atexit.register(lambda: print(gc.get_freeze_count()))"
    program = f"{report}; from mmr_dask.commands.main import main; main()"
    done = subprocess.run([sys.executable, "-c", program, "query", table, "SELECT 7 AS n"], capture_output=True)
    assert (done.stdout, done.stderr) == (b"n\n7\n0\n", b"")


def test_an_interrupt_during_a_long_query(table):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job starts with it ignored
    endless = "SELECT sum(hash(range)) FROM range(100_000_000_000)"
    with pytest.raises(KeyboardInterrupt), answering(table, endless, None, None, 1) as result:
        threading.Timer(0.1, signal.raise_signal, [signal.SIGINT]).start()
        result.fetchall()


def test_a_closed_pipe(table):
    command = [PROGRAMS / "mmr-dask", "query", table, "SELECT qname FROM alignments, range(1000000)"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"qname\n"
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 1)


def test_a_terminal_gets_a_box(table):
    screen, terminal = pty.openpty()
    run("query", table, "SELECT max(sample) FROM alignments", stdout=terminal, capture_output=False, check=True)
    assert "│ 002 " in os.read(screen, 10_000).decode()
    os.close(screen)
    os.close(terminal)


def test_without_duckdb(table, monkeypatch):
    monkeypatch.setitem(sys.modules, "duckdb", None)
    with pytest.raises(UsageError, match=r"pip install 'mmr-dask\[query\]'"):
        mmr_dask.query(table, "SELECT 1")
    assert len(mmr_dask.read_alignments(table)) == 6


def test_memory_bounds_duckdb(tmp_path):
    mmr_dask.convert(write_bam(tmp_path / "in.bam", ["read 0 one 100 3 10M * 0 0 * *"]), tmp_path / "table")
    found = mmr_dask.query(tmp_path / "table", "SELECT current_setting('memory_limit') AS most", memory="1GB")
    assert found["most"].to_pylist() == ["724.7 MiB"]  # what the process itself leaves
