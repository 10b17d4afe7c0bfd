"""The main job in small, on input of the users' shape: thousands of contigs, genes and repeats, and real workers."""

import gc
import os
import pickle

import pytest

import mmr_dask
from benchmarks.data.human_shaped import HumanShaped
from mmr_dask.cohorts import batch
from mmr_dask.runtime import parcels
from mmr_dask.runtime.cluster import ClusterEngine
from support import files_under, hidden_under, needs, read_lines

pytestmark = needs("samtools")


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return HumanShaped(tmp_path_factory.mktemp("human"), genes=3000, copies=150_000)


@pytest.fixture
def task_sizes(monkeypatch):
    """The bytes of each task that goes to a scheduler."""
    sizes = []
    compute = ClusterEngine.compute

    def measured(engine, graph, *rest):
        sizes.extend(len(pickle.dumps(task)) for task in graph.values())
        return compute(engine, graph, *rest)

    monkeypatch.setattr(ClusterEngine, "compute", measured)
    return sizes


@pytest.mark.parametrize("method", [{"preset": "rna"}, {"objective": "variance"}], ids=["likelihood", "variance"])
def test_workers_give_what_threads_do_and_get_small_tasks(data, tmp_path, cluster_address, task_sizes, method):
    options = {"annotation": data.genes(), "repeats": data.repeats(), "best_only": True, "sort": True} | method
    options |= {"library_type": "auto", "chunk_size": "1MB"}
    results = []
    for name, where in {"threads": {"threads": 2}, "cluster": {"scheduler": cluster_address}}.items():
        tallies = tmp_path / name
        tallies.mkdir()
        outputs = {"counts": tallies, "coverage": tallies / "x.bw", "report": tmp_path / f"{name}.html"}
        stats = mmr_dask.resolve(data.sample(15_000), tmp_path / f"{name}.bam", **outputs, **options, **where)
        results.append((read_lines(tmp_path / f"{name}.bam"), files_under(tallies), stats["regions"]))
    assert results[0] == results[1]
    assert stats["counts"]["moved"] > 100 and stats["features"]["repeats"] > 100
    assert len(task_sizes) > 30 and max(task_sizes) < 2.1 * parcels.LARGEST_IN_GRAPH
    assert not hidden_under(tmp_path)


def test_a_cohort_sends_its_index_once_and_keeps_no_samples_values(data, tmp_path, cluster_address, monkeypatch):
    kept = []
    attempt = batch._attempt

    def watched(cohort, engine, *rest):
        row = attempt(cohort, engine, *rest)
        kept.append({path: os.path.getsize(path) for path in engine._depot._paths.values()})
        return row

    monkeypatch.setattr(batch, "_attempt", watched)
    sheet = tmp_path / "sheet.csv"
    sheet.write_text("sample,bam\n" + "".join(f"s{number},{data.sample(1000)}\n" for number in range(3)))
    options = {"annotation": data.genes(), "repeats": data.repeats(), "counts": "counts", "preset": "rna"}
    gc.disable()  # values must go at once, and not when the collector comes by
    try:
        rows = mmr_dask.batch(sheet, tmp_path / "out", in_flight=1, scheduler=cluster_address, **options)
    finally:
        gc.enable()
    assert {row["status"] for row in rows} == {"done"}
    assert sum(kept[0].values()) > 5_000_000 and kept == [kept[0]] * 3
