"""The ways in and out of `coverage`: each gives the same track, or one clear line."""

import gzip
import resource

import pybigtools
import pysam
import pytest

import mmr_dask
from mmr_conversion.errors import DataError
from mmr_dask.runtime.task_sizes import TaskSizes
from support import files_under, read_header, read_lines, run, s3_server, write_bam
from tallies.slow_coverage import read_runs

METHOD = {"objective": "likelihood"}


@pytest.fixture(scope="module")
def source(paired_reads):
    return paired_reads.alignments


def tracks_of(source, folder, **options):
    folder.mkdir()
    for name in ("out.bw", "out.bg.gz"):
        mmr_dask.coverage(source, folder / name, **options)
    return files_under(folder)


@pytest.fixture(scope="module")
def expected(source, tmp_path_factory):
    tracks = tracks_of(source, tmp_path_factory.mktemp("tracks") / "expected", threads=1)
    assert b"." in gzip.decompress(tracks["out.bg.gz"])
    return tracks


def test_any_division_of_the_work(source, expected, tmp_path, monkeypatch):
    monkeypatch.setattr(TaskSizes, "task_count", lambda *_, **__: 23)
    assert tracks_of(source, tmp_path / "out", threads=2, chunk_size=30_000) == expected


def test_cluster(source, expected, tmp_path, cluster_address):
    assert tracks_of(source, tmp_path / "out", scheduler=cluster_address, chunk_size=30_000) == expected


def test_object_storage(source, expected):
    with s3_server() as s3:
        s3.mkdir("tracks")
        for name in expected:
            mmr_dask.coverage(source, f"s3://tracks/{name}")
        assert {path.removeprefix("tracks/"): s3.cat(path) for path in s3.find("tracks")} == expected


def test_resolve_writes_the_same_track(source, expected, tmp_path):
    stats = mmr_dask.resolve(source, tmp_path / "out.bam", coverage=tmp_path / "out.bw", **METHOD)
    assert (tmp_path / "out.bw").read_bytes() == expected["out.bw"]
    assert stats["coverage"]["fragments"] == stats["counts"]["unique"] + stats["counts"]["multimappers"]


@pytest.mark.parametrize("kind", ["all records", "best only", "table"])
def test_resolved_input_is_drawn_as_chosen(source, tmp_path, kind):
    resolved = tmp_path / ("table" if kind == "table" else "out.bam")
    to = {"table": resolved} if kind == "table" else {"output": resolved, "best_only": kind == "best only"}
    mmr_dask.resolve(source, coverage=tmp_path / "chosen.bg", chosen_only=True, **to, **METHOD)
    mmr_dask.coverage(resolved, tmp_path / "again.bg")
    assert read_runs(tmp_path / "again.bg") == read_runs(tmp_path / "chosen.bg")


def test_unresolved_table(source, expected, tmp_path):
    mmr_dask.convert(source, tmp_path / "table")
    assert tracks_of(tmp_path / "table", tmp_path / "out") == expected


def test_from_standard_input_to_standard_output(source, expected):
    done = run("coverage", "-", "-o", "-", input=read_header(source) + "\n".join(read_lines(source)) + "\n")
    assert done.stdout.encode() == gzip.decompress(expected["out.bg.gz"]), done.stderr


def test_both_formats_agree_and_tabix_reads_the_gzip(expected, tmp_path):
    for name, content in expected.items():
        (tmp_path / name).write_bytes(content)
    runs = sorted(read_runs(tmp_path / "out.bg.gz"))
    in_bigwig = sorted(read_runs(tmp_path / "out.bw"))
    assert [run[:3] for run in in_bigwig] == [run[:3] for run in runs]
    assert [run[3] for run in in_bigwig] == pytest.approx([run[3] for run in runs], rel=1e-7)
    with pysam.TabixFile(pysam.tabix_index(str(tmp_path / "out.bg.gz"), preset="bed")) as indexed:
        assert sum(len(list(indexed.fetch(contig))) for contig in indexed.contigs) == len(runs)


@pytest.mark.parametrize("suffix", [".BigWig", ".bedGraph", ".BEDGRAPH.GZ"])
def test_no_reads(tmp_path, suffix):
    source = write_bam(tmp_path / "in.bam", [])
    summary = mmr_dask.coverage(source, tmp_path / f"a.bw.b{suffix}", by_strand=True, per_million=True)
    assert summary["fragments"] == 0
    for strand in ("plus", "minus"):
        path = tmp_path / f"a.bw.b.{strand}{suffix}"
        if suffix == ".BigWig":
            with pybigtools.open(str(path.rename(tmp_path / "out.bw"))) as file:
                assert file.chroms() == {"one": 100_000, "two": 100_000}
                assert file.info()["summary"]["sum"] == 0
        else:
            assert read_runs(path) == []


@pytest.mark.parametrize(
    ("output", "options", "cause"),
    [("out.wig", {}, "out.wig: .* must end in"), ("out.bw.gz", {}, "must end in"), ("-", {"by_strand": True}, "two")],
)
def test_names_are_refused_before_the_input_is_read(tmp_path, monkeypatch, output, options, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in.sam").write_text("@HD\tVN:1.6\nnot a record\n")
    with pytest.raises(ValueError, match=cause):
        mmr_dask.coverage("in.sam", output, **options)
    assert list(files_under(tmp_path)) == ["in.sam"]


def test_contigs_that_only_a_bedgraph_can_hold(tmp_path):
    source = write_bam(tmp_path / "in.bam", ["r 0 é 1 60 20M * 0 0 * *"], {"é": 100})
    with pytest.raises(DataError, match="out.bw: .* not ASCII"):
        mmr_dask.coverage(source, tmp_path / "out.bw")
    mmr_dask.coverage(source, tmp_path / "out.bg")
    assert (tmp_path / "out.bg").read_bytes() == "é\t0\t20\t1\n".encode()


def test_no_room_for_a_bigwig(source, expected, tmp_path):
    name = "out.bw"
    (tmp_path / name).write_bytes(b"earlier")
    limit = len(expected[name]) // 3
    done = run(
        "coverage",
        source,
        "-o",
        tmp_path / name,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
    )
    assert done.returncode == 1
    assert f"{name}: cannot write" in done.stderr.splitlines()[-1]
    assert files_under(tmp_path) == {name: b"earlier"}
