"""Wall time, CPU time and peak memory of a command and all the processes that it starts."""

import contextlib
import itertools
import os
import platform
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import psutil

MMR_DASK = Path(sys.executable).with_name("mmr-dask")
_SAMPLE_SECONDS = 0.1


class Cost(NamedTuple):
    wall: float
    cpu: float
    memory: float  # bytes
    memory_once: float = 0  # the same, with the pages of mapped files counted for one process only


def measure(command: Sequence[object], beside: Sequence[int] = (), **options) -> Cost:
    """Memory is the sampled sum of resident sizes, or the kernel's peak for any one process if that is more.

    `beside` are the ids of running processes that work for the command, and count with it.
    """
    # An installed package has its bytecode, so a checkout must be allowed to keep its own.
    options["env"] = options.get("env", os.environ) | {"PYTHONDONTWRITEBYTECODE": ""}
    peak = 0
    peak_once = 0
    others = [psutil.Process(pid) for pid in beside]
    cpu_before = sum(sum(each.cpu_times()[:4]) for each in others)
    ended = threading.Event()

    def watch(root: psutil.Process) -> None:
        nonlocal peak, peak_once
        while not ended.wait(_SAMPLE_SECONDS):
            with contextlib.suppress(psutil.Error):
                sizes = [each.memory_info() for own in (root, *others) for each in (own, *own.children(True))]
                peak = max(peak, sum(size.rss for size in sizes))
                shared = [size.shared for size in sizes]
                peak_once = max(peak_once, sum(size.rss for size in sizes) - sum(shared) + max(shared))

    with tempfile.TemporaryFile() as messages, tempfile.NamedTemporaryFile("r") as usage:
        # Through GNU time, since a child forked from here would start with this process's peak.
        timed = ["/usr/bin/time", "-f", "%U %S %M", "-o", usage.name, *map(str, command)]
        started = time.perf_counter()
        with subprocess.Popen(timed, stdout=subprocess.DEVNULL, stderr=messages, **options) as child:
            watcher = threading.Thread(target=watch, args=(psutil.Process(child.pid),))
            watcher.start()
        wall = time.perf_counter() - started
        ended.set()
        watcher.join()
        if child.returncode:
            messages.seek(0)
            raise SystemExit(f"{' '.join(timed[5:])} failed:\n{messages.read().decode(errors='replace')[-2000:]}")
        user, system, kibibytes = map(float, usage.read().split())
    cpu = user + system + sum(sum(each.cpu_times()[:4]) for each in others) - cpu_before
    return Cost(wall, cpu, max(peak, 1024 * kibibytes), max(peak_once, 1024 * kibibytes))


def median_cost(costs: Iterable[Cost]) -> Cost:
    return Cost(*map(statistics.median, zip(*costs)))


def hardware() -> str:
    names = (
        line.partition(":")[2].strip()
        for line in Path("/proc/cpuinfo").read_text().splitlines()
        if "model name" in line
    )
    memory = psutil.virtual_memory().total / 2**30
    cores = len(os.sched_getaffinity(0))
    return f"{cores} cores of {next(names, platform.machine())}, {memory:.0f} GiB, Python {platform.python_version()}"


def print_table(heading: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print()
    for cells in itertools.chain([heading, ["---"] * len(heading)], rows):
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
