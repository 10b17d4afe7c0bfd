"""A kernel is compiled again when a function that it calls changes, however that was imported."""

import errno
import os
import subprocess
import sys

import pytest

from mmr_conversion.compiled import jit
from mmr_conversion.file_locks import lock_file

KERNEL = "from mmr_conversion.compiled.jit import kernel\n{}\n\n\n@kernel\ndef answer():\n    return {}()\n"
CALLEE = "from mmr_conversion.compiled.jit import inner_kernel\n\n\n@inner_kernel\ndef value():\n    return {}\n"


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("from .callee import value", "value"),
        ("from toy import (\n    callee,\n)", "callee.value"),
        ("import toy.callee as other", "other.value"),
    ],
)
def test_a_changed_callee_is_noticed(tmp_path, monkeypatch, line, name):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    (tmp_path / "toy").mkdir()
    (tmp_path / "toy/__init__.py").touch()
    (tmp_path / "toy/caller.py").write_text(KERNEL.format(line, name))
    for value in (1, 22):
        (tmp_path / "toy/callee.py").write_text(CALLEE.format(value))
        command = [sys.executable, "-c", "from toy.caller import answer; print(answer())"]
        assert subprocess.check_output(command, text=True) == f"{value}\n"


NESTED = """
import logging
from mmr_conversion.compiled import jit

logging.basicConfig(level="INFO", format="%(message)s")
jit.cache_lock.silent_seconds = 0.1
jit.cache_lock.patience_seconds = 0.5


@jit.kernel
def inner():
    return 41


@jit.kernel
def outer():
    return inner() + 1


print(outer())
"""


def run_nested_kernels(tmp_path):
    (tmp_path / "nested.py").write_text(NESTED)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, tmp_path / "nested.py"]
    ended = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    assert ended.stdout == "42\n"
    return ended.stderr, len(list(tmp_path.glob("mmr-dask/**/*.nbc")))


def test_a_kernel_may_call_another(tmp_path):
    messages, cached = run_nested_kernels(tmp_path)
    assert "another process" not in messages
    assert cached == 2


def test_a_process_says_that_it_waits_and_then_compiles_alone(tmp_path):
    run_nested_kernels(tmp_path)
    for file in tmp_path.glob("mmr-dask/**/*.nb?"):
        file.unlink()
    (path,) = tmp_path.glob("mmr-dask/*/lock")
    with open(path, "a") as lock:
        assert lock_file(lock.fileno())
        messages, cached = run_nested_kernels(tmp_path)
    assert messages.count("Waiting for another process") == messages.count("compiles without it") == 1
    assert cached == 0


def test_kernels_run_without_a_cache_if_numbas_private_classes_change(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    change = "import numba.core.caching\ndel numba.core.caching.Cache._load_overload\n"
    (tmp_path / "job.py").write_text(change + KERNEL.format("", "int").replace("int()", "7") + "print(answer())\n")
    assert subprocess.check_output([sys.executable, tmp_path / "job.py"], text=True) == "7\n"
    assert not list(tmp_path.rglob("*.nbc"))


def test_a_full_cache_gets_a_warning_and_the_kernel_runs(monkeypatch, caplog):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile.save", full)
    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile.load", lambda *_: None)

    @jit.kernel
    def twice(number):
        return 2 * number

    assert twice(4) == 8
    assert f"{jit.cache_root()}: cannot keep the machine code: No space left" in caplog.text
