"""Damaged files end in a result or a DataError. A child process runs them, so that a crash or a hang is seen."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import mmr_dask
from conversion import fuzz, raw_bam
from support import choices_in


@pytest.mark.parametrize(("first", "last"), [(0, 20), pytest.param(20, 200, marks=pytest.mark.slow)])
def test_damage_ends_in_a_result_or_a_clear_error(tmp_path, monkeypatch, first, last):
    monkeypatch.setenv("NUMBA_BOUNDSCHECK", "1")
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[1]), prepend=os.pathsep)
    done = subprocess.run(
        [sys.executable, "-m", "conversion.fuzz", tmp_path, str(first), str(last)],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, f"case {done.stdout.splitlines()[-1:]}: {done.stderr}"
    endings = [line.split()[1] for line in done.stdout.splitlines()]
    assert len(endings) == last - first
    assert min(endings.count("result"), endings.count("refused")) >= len(endings) // 5


def test_the_reads_to_be_damaged_move(tmp_path):
    """Otherwise no damage would reach the code that rewrites records."""
    path = raw_bam.write(tmp_path / "in.bam", fuzz.seed_records())
    mmr_dask.resolve(path, tmp_path / "out.bam")
    before = choices_in(path)
    after = choices_in(tmp_path / "out.bam")
    moved = {name for name, mate in before if before[name, mate] != after[name, mate]}
    assert moved == {"bare", "clipped", "hits", "long", "pair", "linked", "paired hits", "half"}
