"""How memory is found and divided, and the refusal of work that cannot fit. A benchmark measures the peaks."""

import re
import threading
from typing import NamedTuple

import pytest

import mmr_dask
from mmr_conversion.bam.reader import open_bam
from mmr_dask.options import Execution
from mmr_dask.reading.chunk_sizes import plan_chunk_size
from mmr_dask.runtime import memory
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.engine import Engine
from mmr_dask.runtime.memory import MemoryPlan, TooLittleMemory, Worker, allowed_memory
from mmr_dask.runtime.scratch import Scratch
from mmr_dask.runtime.start import start_engine
from support import choices_in, write_bam

MB = 10**6


@pytest.fixture(autouse=True)
def no_slurm(monkeypatch):
    for name in ("SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU"):
        monkeypatch.delenv(name, raising=False)


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/", {"memory.max": 700 * MB}),
        ("0::/job/step", {"job/memory.max": 700 * MB, "job/step/memory.max": "max"}),
        ("0::/job", {"job/memory.max": 900 * MB, "job/memory.high": 700 * MB}),
        ("5:cpu:/other\n4:memory:/job", {"memory/job/memory.limit_in_bytes": 700 * MB, "cpu/other/memory.max": 1}),
        ("4:memory:/not/mounted/here", {"memory/memory.limit_in_bytes": 700 * MB}),
    ],
)
def test_the_tightest_cgroup_is_found(tmp_path, groups, files):
    contents = {"proc/self/cgroup": groups} | {f"sys/fs/cgroup/{name}": value for name, value in files.items()}
    for name, value in contents.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{value}\n")
    assert allowed_memory(tmp_path) == 700 * MB


@pytest.mark.parametrize("job", [{"MEM_PER_NODE": "900"}, {"MEM_PER_CPU": "300", "CPUS_ON_NODE": "3"}])
def test_the_default_stays_within_a_slurm_job(monkeypatch, job):
    for name, value in job.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert allowed_memory() == 900 << 20
    plan = Engine(threads=8).memory
    assert memory.PROCESS_BYTES + plan.waiting + max(8 * plan.running, plan.largest_task) < 900 << 20


def test_a_slurm_limit_of_zero_means_the_whole_node(monkeypatch):
    whole = allowed_memory()
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "0")
    assert allowed_memory() == whole


def test_on_a_cluster_memory_only_lowers_the_workers_own_limits():
    workers = [Worker(2, 8000 * MB), Worker(4, 2000 * MB)]

    def plan(size):
        return MemoryPlan.of(Execution(memory=size), workers, is_local=False)

    assert plan("500GB") == plan(None)
    assert plan("1GB").task < plan(None).task
    assert memory.PROCESS_BYTES + 4 * plan(None).running < 2000 * MB


class Sized(NamedTuple):
    memory: int


@pytest.mark.parametrize(("share", "can_meet"), [(0.5, True), (0.51, False)])
def test_tasks_run_together_only_if_they_fit(share, can_meet):
    meeting = threading.Barrier(2)

    def meet(seconds, _):
        try:
            meeting.wait(seconds)
        except threading.BrokenBarrierError:
            return False
        return True

    with start_engine(Execution(threads=2)) as engine:
        items = [Sized(int(share * 2 * engine.memory.running))] * 2
        assert engine.map(meet, 60 if can_meet else 0.3, items) == [can_meet] * 2


def long_reads(path, count):
    """Each has 100 kb at two places. All have the same home bin."""
    lines = [
        f"r{read} {flag} one {start} 1 100000M * 0 0 * * NM:i:0"
        for read in range(count)
        for flag, start in ((0, 1), (256, (read + 1) * 100_000))
    ]
    return write_bam(path, lines, {"one": 100_000_000})


def test_a_bin_that_cannot_fit_is_refused_with_the_memory_that_it_needs(tmp_path):
    source = long_reads(tmp_path / "in.bam", 60)
    with pytest.raises(mmr_dask.DataError, match=r"in\.bam: the multimappers of bin 0 must be") as refusal:
        mmr_dask.resolve(source, tmp_path / "out.bam", memory="256MB")
    assert list(tmp_path.iterdir()) == [source]
    enough = re.search(r"raise --memory to (\S+) or more", str(refusal.value))[1]
    mmr_dask.resolve(source, tmp_path / "out.bam", memory=enough, iterations=1)
    assert len(choices_in(tmp_path / "out.bam")) == 60


def context_for(size, input_size):
    execution = Execution(memory=size)
    return Context(Engine(execution, threads=2), Scratch(""), execution).for_input(input_size)


def test_chunks_are_smaller_where_records_take_few_bytes(tmp_path, single_reads):
    lines = [f"r{number // 1000} 256 one 1 0 50M * 0 0 * *" for number in range(100_000)]
    context = context_for("512MB", 200 * MB)
    dense = plan_chunk_size(context_for("512MB", MB), [open_bam(str(write_bam(tmp_path / "in.bam", lines)))])
    assert dense < plan_chunk_size(context, [open_bam(str(single_reads.alignments))]) / 4


def test_a_vast_file_is_refused_before_it_is_read(single_reads):
    files = [open_bam(str(single_reads.alignments))]
    with pytest.raises(TooLittleMemory, match=r"chunks, whose lists alone need .* raise --memory to"):
        plan_chunk_size(context_for("512MB", 40_000 * MB), files)


@pytest.mark.parametrize(("size", "held", "advice"), [("1GB", 400, None), ("256MB", 10, None), ("600MB", 400, "1GB")])
def test_the_index_counts_towards_memory(caplog, size, held, advice):
    with start_engine(Execution(threads=1, memory=size), held=held * MB) as engine:
        assert engine.memory.fixed == memory.PROCESS_BYTES + held * MB
    assert re.findall(r"repeats take 400 MB: raise --memory to (\S+)", caplog.text) == ([advice] if advice else [])
