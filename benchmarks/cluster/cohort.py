"""A cohort on a real Dask cluster: the memory and time that each further sample costs, and workers that are killed.

    python -m benchmarks.cluster.cohort [--only samples|kills] [--samples 200] [--kills 20]

Prints Markdown tables. Ends with status 1 if a kill changed a result.
"""

import argparse
import contextlib
import functools
import hashlib
import itertools
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import distributed
import psutil
import pyarrow.parquet as pq
import pysam

import mmr_dask
from benchmarks.measuring import MMR_DASK, hardware, print_table
from mmr_dask.resolver import halo_exchange
from mmr_dask.runtime import engine

_LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


class Cluster(contextlib.ExitStack):
    """A `dask scheduler` and two `dask worker`s of one thread."""

    def __init__(self, folder: Path, *worker_flags: str) -> None:
        super().__init__()
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        self.folder = folder
        self.address = f"tcp://127.0.0.1:{port}"
        self.workers = []
        self.worker_flags = worker_flags
        self.scheduler = self._start("scheduler", "--port", str(port))

    def _start(self, *arguments: str) -> subprocess.Popen:
        command = [Path(sys.executable).with_name("dask"), *arguments, *_LOOPBACK]
        process = self.enter_context(subprocess.Popen(command, cwd=self.folder, stderr=subprocess.DEVNULL))
        self.callback(process.kill)
        return process

    def fill(self) -> None:
        self.workers = [worker for worker in self.workers if worker.poll() is None]
        while len(self.workers) < 2:
            self.workers.append(
                self._start("worker", self.address, "--nthreads", "1", "--no-nanny", *self.worker_flags)
            )
        with distributed.Client(self.address, timeout=120, set_as_default=False) as client:
            client.wait_for_workers(2, 120)


def write_sheet(path: Path, rows: list[tuple[str, Path]]) -> Path:
    path.write_text("sample,bam\n" + "".join(f"{sample},{bam}\n" for sample, bam in rows))
    return path


def many_samples(cluster: Cluster, count: int) -> None:
    """The samples are so small that all their time is overhead."""
    bam = mmr_dask.simulate(cluster.folder / "small", reads=1000).alignments
    out = cluster.folder / "many"
    sheet = write_sheet(cluster.folder / "many.csv", [(f"s{number}", bam) for number in range(count)])
    command = [MMR_DASK, "batch", sheet, "--out", out, "--scheduler", cluster.address]
    marks = {count // 10, count // 2, count - 1}
    done = 0
    rows = []
    cluster.fill()
    started = time.perf_counter()
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as client:
        for line in client.stderr:
            done += (is_sample := ": moved " in line)
            if is_sample and done in marks:
                sizes = [psutil.Process(each.pid).memory_info().rss for each in (client, cluster.scheduler)]
                processes = (client, cluster.scheduler, *cluster.workers)
                cpu = sum(sum(psutil.Process(each.pid).cpu_times()[:2]) for each in processes)
                times = f"{time.perf_counter() - started:.1f}", f"{cpu:.1f}"
                rows.append([done, *times, *(f"{size / 1e6:.0f}" for size in sizes)])
    if client.returncode:
        raise SystemExit(f"batch failed: {line}")
    seconds = time.perf_counter() - started
    started = time.perf_counter()
    subprocess.run([*command, "-q"], check=True)
    print_table(["Samples done", "Seconds", "CPU seconds, all processes", "Client, MB", "Scheduler, MB"], rows)
    print(f"\n{seconds / count:.3f} s a sample; a second run takes {time.perf_counter() - started:.1f} s in all")


def digest(out: Path) -> str:
    """Of every record of the BAMs, every row of the table, and the names of whatever is hidden."""
    found = [sorted(path.name for path in out.rglob(".*"))]
    for path in sorted(out.glob("bam/*.bam")):
        with pysam.AlignmentFile(str(path)) as file:
            found.append([str(file.header), file.mapped, *(record.to_string() for record in file)])
    for sample in sorted(out.glob("table/*")):
        parts = (pq.ParquetFile(path).read().to_pylist() for path in sample.glob("*/*.parquet"))
        found.append(sorted(map(str, itertools.chain(*parts))))
    return hashlib.sha256(repr(found).encode()).hexdigest()


@contextlib.contextmanager
def watching_tasks(watch: functools.partial, in_phases: bool) -> Iterator[None]:
    """`in_phases` makes a small sample take the way of a large one, with a task for each step of the halo exchange."""
    with (
        mock.patch.object(engine, "_call_elsewhere", watch),
        mock.patch.object(halo_exchange, "_FITS_ONE_TASK", 0 if in_phases else halo_exchange._FITS_ONE_TASK),
    ):
        yield


_call_elsewhere = engine._call_elsewhere


def _note(folder: Path, *call):
    (folder / call[2].__name__).touch()
    return _call_elsewhere(*call)


def _die_once(name: str, trigger: Path, when: str, *call):
    result = _call_elsewhere(*call) if when == "after" or call[2].__name__ != name else None
    if call[2].__name__ == name:
        with contextlib.suppress(FileNotFoundError):
            trigger.unlink()
            os.kill(os.getpid(), signal.SIGKILL)
    return result or _call_elsewhere(*call)


def kills(cluster: Cluster, count: int) -> bool:
    """One sample, as a sorted SAM file and a sorted BAM file to merge, has a task of nearly every kind."""
    folder = cluster.folder
    runs = []
    for name, reads in (("one.sam", 1500), ("two.bam", 2000)):
        made = mmr_dask.simulate(folder / f"made-{name}", reads=reads, paired=True)
        pysam.sort("-o", str(folder / name), str(made.alignments))
        runs.append(("merged", folder / name))
    sheet = write_sheet(folder / "kills.csv", runs)
    numbers = itertools.count()
    trigger = folder / "trigger"

    def outcome(**options) -> str:
        out = folder / f"out{next(numbers)}"
        mmr_dask.batch(sheet, out, chunk_size="50kB", bin_size=20_000, **options)
        return digest(out)

    expected = outcome(threads=1)
    kinds = {}
    rows = []
    cluster.fill()
    for in_phases in (False, True):
        (seen := folder / f"seen-{in_phases}").mkdir()
        with watching_tasks(functools.partial(_note, seen), in_phases):
            outcome(scheduler=cluster.address)
        kinds = {path.name: in_phases for path in sorted(seen.iterdir(), key=os.path.getmtime)} | kinds
    plans = [(name, when) for when in ("after", "before") for name in kinds]
    for name, when in itertools.islice(itertools.cycle(plans), count):
        cluster.fill()
        trigger.touch()
        with watching_tasks(functools.partial(_die_once, name, trigger, when), kinds[name]):
            is_same = outcome(scheduler=cluster.address) == expected
        killed = sum(worker.poll() == -signal.SIGKILL for worker in cluster.workers)
        rows.append([name.strip("_"), f"{when} its work", killed, "same" if is_same else "DIFFERENT"])
    print_table(["Task", "Killed", "Workers lost", "Result"], rows)
    print(f"\n{len(kinds)} kinds of task")
    return all(row[2:] == [1, "same"] for row in rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", choices=["samples", "kills"])
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--kills", type=int, default=20)
    arguments = parser.parse_args()
    print(hardware())
    with tempfile.TemporaryDirectory() as folder, Cluster(Path(folder)) as cluster:
        if arguments.only != "kills":
            many_samples(cluster, arguments.samples)
        if arguments.only != "samples" and not kills(cluster, arguments.kills):
            sys.exit(1)


if __name__ == "__main__":
    main()
