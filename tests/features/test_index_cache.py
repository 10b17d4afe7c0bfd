"""An index is parsed once and kept, and never used once its files or its own bytes have changed."""

import logging
import os
import subprocess
import sys

import pytest

import mmr_dask
from mmr_dask.features import cache, loading
from mmr_dask.features.array_files import ArrayFiles
from support import run, write_bam

GENES = "one\t100\t200\tfirst\none\t300\t400\tfirst\n"  # with a warning, since the name recurs
READS = ["read 0 one 111 60 20M * 0 0 * * NM:i:0"]


@pytest.fixture(autouse=True)
def root(tmp_path, monkeypatch):
    monkeypatch.setenv(cache.FOLDER_VARIABLE, str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def genes(tmp_path):
    (tmp_path / "genes.bed").write_text(GENES)
    return tmp_path / "genes.bed"


@pytest.fixture
def parsed(monkeypatch):
    """The paths that have been parsed."""
    paths = []
    read = loading.read_transcripts
    monkeypatch.setattr(loading, "read_transcripts", lambda *given: paths.append(given[1]) or read(*given))
    return paths


def gene_ids(path):
    return loading.load_features(path).index.transcripts.gene_ids.to_pylist()


def test_samples_with_other_headers_share_one_index(tmp_path, root, genes, parsed):
    for number, contigs in enumerate([{"one": 1000}, {"spike": 50, "one": 2000}]):
        source = write_bam(tmp_path / "in.bam", READS, contigs)
        assert mmr_dask.count(source, tmp_path / f"counts{number}", annotation=genes)["genes"] == 1
    assert len(parsed) == len(list(root.iterdir())) == 1


def test_the_warnings_come_again_under_the_new_name_even_if_logging_was_off(tmp_path, genes, parsed, caplog):
    with caplog.at_level(logging.ERROR, "mmr_dask"):
        gene_ids(genes)
    gene_ids(genes.rename(tmp_path / "moved.bed"))
    assert len(parsed) == 1
    assert [message.split(" because")[0] for message in caplog.messages] == [
        f"{tmp_path}/moved.bed: transcripts renamed"
    ]


@pytest.mark.parametrize("hashed_whole", [0, 1000], ids=["large", "small"])
def test_a_change_that_keeps_the_size_and_the_time_is_seen(genes, monkeypatch, hashed_whole):
    monkeypatch.setattr(cache, "_HASHED_WHOLE", hashed_whole)
    before = genes.stat()
    assert gene_ids(genes) == ["first"]
    while genes.stat().st_ctime_ns == before.st_ctime_ns:
        genes.write_text(GENES.replace("first", "other"))
    os.utime(genes, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert gene_ids(genes) == ["other"]


def test_a_file_that_changes_while_it_is_read_is_not_kept(root, genes, monkeypatch):
    read = loading.read_transcripts
    monkeypatch.setattr(
        loading, "read_transcripts", lambda *given: genes.write_text("one\t1\t9\tlate") and read(*given)
    )
    assert gene_ids(genes) == ["late"]
    assert not list(root.iterdir())


@pytest.mark.parametrize("damage", ["flip", "cut", "remove"])
def test_damage_to_any_file_of_an_entry_is_mended(root, genes, parsed, damage):
    gene_ids(genes)
    (entry,) = root.iterdir()
    names = [path.name for path in entry.iterdir() if path.stat().st_size]
    for name in names:
        content = (entry / name).read_bytes()
        (entry / name).unlink()
        if damage != "remove":
            (entry / name).write_bytes(content[:-1] + bytes([content[-1] ^ 1]) * (damage == "flip"))
        assert gene_ids(genes) == ["first"]
        assert (entry / name).read_bytes() == content
    assert len(parsed) == 1 + len(names) > 20


def test_what_a_killed_run_left_is_not_used_and_is_cleared(root, genes):
    dying = (
        "import os, sys; from mmr_dask.features import loading; "
        "loading.add_lookups = lambda *_: os._exit(9); loading.load_features(sys.argv[1])"
    )
    assert subprocess.run([sys.executable, "-c", dying, genes], capture_output=True).returncode == 9
    (left,) = root.iterdir()
    assert gene_ids(genes) == ["first"]
    (entry,) = root.iterdir()
    assert entry != left


def test_the_entries_that_were_used_longest_ago_go_first(root, genes, parsed, monkeypatch):
    def use(name):
        genes.write_text(GENES.replace("first", name))
        before = len(parsed)
        assert gene_ids(genes) == [name]
        for entry in root.glob("index-*"):  # so that the order does not hang on the clock's ticks
            os.utime(entry, (0, entry.stat().st_mtime - 10))
        return len(parsed) > before

    use("a")
    (root / "notes.txt").write_text("the user's own")
    size = sum(path.stat().st_size for path in root.glob("*/*"))
    monkeypatch.setenv(cache.SIZE_VARIABLE, str(int(2.5 * size)))
    assert [use(name) for name in "bacab"] == [True, False, True, False, True]
    assert len(list(root.glob("index-*"))) == 2 and (root / "notes.txt").exists()


@pytest.mark.parametrize("obstacle", ["switched off", "too small", "no folder", "full"])
def test_a_run_needs_no_cache(tmp_path, root, genes, monkeypatch, obstacle):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    if obstacle == "no folder":
        root.touch()
    elif obstacle == "full":
        append = ArrayFiles.append

        def fill_up(files, name, value):
            if name == "hosts" and files.folder.startswith(str(root)):
                raise OSError("No space left on device")
            append(files, name, value)

        monkeypatch.setattr(ArrayFiles, "append", fill_up)
    else:
        monkeypatch.setenv(cache.SIZE_VARIABLE, "0" if obstacle == "switched off" else "10")
    assert gene_ids(genes) == ["first"]
    assert {path.name for path in tmp_path.rglob("*")} <= {"cache", "genes.bed"}


def test_a_pipe_is_read_once_and_not_kept(tmp_path, root):
    source = write_bam(tmp_path / "in.bam", READS, {"one": 350})  # so that a gene must be clipped
    ended = run("count", source, "-a", "/dev/stdin", "-o", tmp_path / "counts", input=GENES)
    assert ended.returncode == 0, ended.stderr
    assert "first\tone\t101\t350\t.\t150\t1\t1\t" in (tmp_path / "counts/genes.tsv").read_text()
    assert not root.exists()


def test_a_bad_limit_is_named(genes, monkeypatch):
    monkeypatch.setenv(cache.SIZE_VARIABLE, "plenty")
    with pytest.raises(mmr_dask.UsageError, match="MMR_DASK_CACHE_SIZE: 'plenty' is not a size"):
        gene_ids(genes)
