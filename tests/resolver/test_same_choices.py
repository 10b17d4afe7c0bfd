"""How the work is divided, and the order of the input, change nothing."""

import itertools
from random import Random
from typing import NamedTuple

import pytest

import mmr_dask
from mmr_dask.runtime.scratch import Budget
from resolver.awkward_cases import CROWDED_CONTIGS, by_coordinate, crowded_lines
from support import header_text, read_lines, write_bam


class Case(NamedTuple):
    lines: list
    source: object
    expected: tuple


def outcome(source, folder, **options):
    stats = mmr_dask.resolve(source, folder / "out.bam", **{"bin_size": 40} | options)
    del stats["seconds"], stats["provenance"], stats["sample"]
    return read_lines(folder / "out.bam"), stats


@pytest.fixture(scope="module", params=["single", "paired", "mixed"])
def case(request, tmp_path_factory):
    folder, lines = tmp_path_factory.mktemp("same"), crowded_lines(request.param, 1200, share_places=True)
    source = write_bam(folder / "in.bam", lines, CROWDED_CONTIGS)
    expected = outcome(source, folder, threads=1)
    assert expected[1]["counts"]["moved"] > 100
    return Case(lines, source, expected)


@pytest.mark.parametrize(("threads", "chunk_size"), [(1, 9000), (2, None), (2, 500), (3, "20kB"), (4, 4000)])
def test_any_threads_and_chunk_size(case, tmp_path, threads, chunk_size):
    assert outcome(case.source, tmp_path, threads=threads, chunk_size=chunk_size) == case.expected


@pytest.mark.slow
def test_chunks_of_one_byte(tmp_path):
    source = write_bam(tmp_path / "in.bam", crowded_lines("mixed", 2), CROWDED_CONTIGS)
    assert outcome(source, tmp_path, chunk_size=1) == outcome(source, tmp_path)


@pytest.mark.parametrize("fits", [[False], [True, False, False]], ids=["all", "some"])
def test_scratch_spilled(case, tmp_path, monkeypatch, fits):
    answers = itertools.cycle(fits)
    monkeypatch.setattr(Budget, "take", lambda self, size: next(answers))
    assert outcome(case.source, tmp_path, threads=3, chunk_size=9000) == case.expected
    assert [path.name for path in tmp_path.iterdir()] == ["out.bam"]


def test_worker_processes(tmp_path):
    source = write_bam(tmp_path / "in.bam", crowded_lines("mixed", 300), CROWDED_CONTIGS)
    assert outcome(source, tmp_path, workers=2, chunk_size=5000) == outcome(source, tmp_path)


@pytest.mark.parametrize("exchange_among_tasks", [True, False])
def test_tcp_cluster(case, tmp_path, cluster_address, monkeypatch, exchange_among_tasks):
    if exchange_among_tasks:
        monkeypatch.setattr("mmr_dask.resolver.halo_exchange._FITS_ONE_TASK", 0)
    assert outcome(case.source, tmp_path, scheduler=cluster_address, chunk_size=20_000) == case.expected


@pytest.mark.parametrize(
    "options",
    [{}, {"init": "score", "best_only": True}, {"init": "random", "no_pairs": True}, {"init_secondary": True}],
    ids=str,
)
def test_any_order_of_input(case, tmp_path, options):
    orders = {
        "queryname": case.lines,
        "coordinate": by_coordinate(case.lines, CROWDED_CONTIGS),
        "unsorted": Random(1).sample(case.lines, len(case.lines)),
    }
    outcomes = []
    for order, lines in orders.items():
        header = header_text(CROWDED_CONTIGS, f"@HD\tVN:1.6\tSO:{order}\n")
        source = write_bam(tmp_path / "in.bam", lines, header=header)
        written, stats = outcome(source, tmp_path, chunk_size=15_000, **options)
        outcomes.append((sorted(written), stats))
    assert outcomes[0] == outcomes[1] == outcomes[2]
