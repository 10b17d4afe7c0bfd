"""Each fault ends in a clean run's result, or in a clear error with earlier outputs intact and nothing left behind."""

import concurrent.futures
import errno
import io
import itertools
import os
import signal
import subprocess

import pytest

import mmr_dask
from mmr_conversion import storage
from mmr_conversion.errors import DataError
from mmr_dask.outputs import locks
from mmr_dask.runtime import engine
from support import background, cohort_results, files_under, hidden_under, read_lines, wait_until


@pytest.fixture
def through_files(monkeypatch):
    """Threads hand data on as a cluster's workers do."""
    monkeypatch.setattr(engine.ThreadEngine, "shares_memory", False)
    monkeypatch.setattr(engine, "_workers_threads", lambda: 4)


@pytest.mark.parametrize("at_once", [1, 2])
@pytest.mark.parametrize("one_task", [True, False], ids=["small", "large"])
def test_every_task_run_twice(sheet, tmp_path, clean_results, through_files, monkeypatch, at_once, one_task):
    call = engine._call_elsewhere

    def twice(*arguments):
        with concurrent.futures.ThreadPoolExecutor(at_once) as pool:
            return list(pool.map(lambda _: call(*arguments), range(2)))[at_once - 1]

    monkeypatch.setattr(engine, "_call_elsewhere", twice)
    if not one_task:
        monkeypatch.setattr("mmr_dask.resolver.halo_exchange._FITS_ONE_TASK", 0)
    mmr_dask.batch(sheet, tmp_path / "out", chunk_size=20_000)
    assert cohort_results(tmp_path / "out") == clean_results
    assert not hidden_under(tmp_path)


def test_workers_that_die_with_their_files_written(sheet, tmp_path, clean_results, monkeypatch):
    """Two stages here; benchmarks/cluster/cohort.py goes through them all."""

    def die_once(version, memory, task, item, shared):
        result = engine._call(1, memory, task, engine._Box(item.open()), engine._Box(shared.open()))
        marker = tmp_path / f"died{task.__name__}"
        if task.__name__ in ("_write_bins", "_join") and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return result

    monkeypatch.setattr(engine, "_call_elsewhere", die_once)
    mmr_dask.batch(sheet, tmp_path / "out", workers=1, in_flight=1, wait=120)
    assert len(list(tmp_path.glob("died*"))) == 2
    assert cohort_results(tmp_path / "out") == clean_results
    assert not hidden_under(tmp_path)


def test_a_disk_that_fills_at_each_file_in_turn(sheet, tmp_path, through_files, monkeypatch):
    out = tmp_path / "out"
    out.mkdir()
    outputs = {"output": out / "a.bam", "table": out / "table", "stats": out / "a.json", "threads": 1}
    mmr_dask.resolve(sheet.parent / "a.bam", iterations=0, **outputs)
    before = files_under(out)

    class Full(io.FileIO):
        def write(self, content):
            super().write(bytes(content)[:1])
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    for room in itertools.count():
        opened = itertools.count()

        def limited(path, mode, room=room, opened=opened):
            return Full(path, mode) if mode == "wb" and next(opened) >= room else open(path, mode)  # noqa: SIM115

        monkeypatch.setattr(storage, "open", limited, raising=False)
        try:
            mmr_dask.resolve(sheet.parent / "a.bam", **outputs)
            break
        except DataError as error:
            assert str(error).endswith("No space left on device")
        assert files_under(out) == before and not hidden_under(out)
    assert room > 15 and files_under(out) != before


@pytest.mark.parametrize(
    ("stop", "where"),
    [
        pytest.param(signal.SIGTERM, [], id="SIGTERM"),
        pytest.param(signal.SIGKILL, [], id="killed"),
        pytest.param(signal.SIGINT, [], id="Ctrl-C", marks=pytest.mark.slow),
        pytest.param(signal.SIGINT, ["--workers", 1], id="Ctrl-C with workers", marks=pytest.mark.slow),
    ],
)
def test_a_run_that_is_stopped_is_finished_by_the_next(sheet, tmp_path, clean_results, stop, where):
    out = tmp_path / "out"
    names = [f"s{number}" for number in range(20)]
    sheet.write_text("sample,bam\n" + "".join(f"{name},a.bam\n" for name in names))
    options = {"stderr": subprocess.PIPE, "text": True, "start_new_session": True}
    # A shell's background job, as this test may be, inherits an ignored SIGINT.
    options["preexec_fn"] = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    with background("mmr-dask", "batch", sheet, "--out", out, "-q", *where, **options) as process:
        wait_until(lambda: any(out.glob("stats/*.json")) and any(out.glob("bam/.*")))
        os.killpg(process.pid, stop)  # as a terminal does
        messages = process.communicate()[1]
    if stop == signal.SIGKILL:
        assert hidden_under(out)
    else:
        assert (process.returncode, messages.strip()) == (130, "mmr-dask: error: interrupted")
        assert not hidden_under(out)
    assert all(read_lines(path) == clean_results[0]["a.bam"] for path in out.glob("bam/*.bam"))
    assert {row["status"] for row in mmr_dask.batch(sheet, out)} == {"done", "unchanged"}
    bams, tables = cohort_results(out)
    assert bams == {f"{name}.bam": clean_results[0]["a.bam"] for name in names}
    assert all(rows == clean_results[1]["sample=a"] for rows in tables.values())
    assert not hidden_under(out)


def test_what_a_run_with_other_options_left_is_cleared(sheet, tmp_path):
    mmr_dask.batch(sheet, tmp_path / "out")
    (tmp_path / "out/bam" / locks.hidden_name("a.bam") / "token").mkdir(parents=True)
    assert [row["status"] for row in mmr_dask.batch(sheet, tmp_path / "out")] == ["done", "unchanged", "unchanged"]
    assert not hidden_under(tmp_path)


def test_two_runs_on_one_folder(sheet, tmp_path, clean_results, monkeypatch):
    write = storage.write_bytes
    refusals = []

    def start_another(path, content):
        with pytest.raises(DataError, match="out: another run is writing this") as refusal:
            mmr_dask.batch(sheet, tmp_path / "out", seed=1)
        refusals.append(refusal)
        write(path, content)

    monkeypatch.setattr(storage, "write_bytes", start_another)
    mmr_dask.batch(sheet, tmp_path / "out")
    assert len(refusals) == 9 and cohort_results(tmp_path / "out") == clean_results
