"""Telling from the scheduler's books which workers make no progress, and which tasks wait on those."""

import contextlib
import time
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

STALL_SECONDS = 10.0  # many heartbeats, and longer than a worker takes to import its libraries

PAUSED = "is paused for lack of memory"
SILENT = "does not answer"
STUCK = "is stuck in a task"

_PULSE = "mmr-dask-pulse"


class WorkerReport(NamedTuple):
    """What the scheduler knows of a worker."""

    address: str
    threads: int
    limit: int | None
    is_paused: bool  # with nothing running, since a paused worker finishes what it has begun
    silence: float  # seconds since its last heartbeat
    pulse: float  # changes while the worker is idle or gets on with its tasks

    @property
    def is_silent(self) -> bool:
        """Whether it has missed several heartbeats."""
        return self.silence > STALL_SECONDS / 2


class Stalls:
    """Follows the workers' pulses over time."""

    def __init__(self) -> None:
        self._pulses: dict[str, tuple[float, float]] = {}  # each worker's last, and when that was first seen

    def among(self, reports: Sequence[WorkerReport]) -> dict[str, str]:
        """Take the newest reports, and return what is wrong with each worker that makes no progress."""
        now = time.monotonic()
        pulses = {}
        causes = {}
        for report in reports:
            pulse, since = self._pulses.get(report.address, (None, now))
            pulses[report.address] = (report.pulse, since if pulse == report.pulse else now)
            if report.is_paused:
                causes[report.address] = PAUSED
            elif now - pulses[report.address][1] > STALL_SECONDS:
                causes[report.address] = SILENT if report.is_silent else STUCK
        self._pulses = pulses
        return causes


def report_workers(dask_scheduler: Any) -> list[WorkerReport]:
    """Return a report of each worker. This runs on the scheduler."""
    return [
        WorkerReport(
            address=worker.address,
            threads=worker.nthreads,
            limit=worker.memory_limit or None,
            is_paused=worker.status.name == "paused" and not worker.metrics.get("task_counts", {}).get("executing"),
            silence=time.time() - worker.last_seen,
            pulse=worker.metrics.get(_PULSE, worker.last_seen),
        )
        for worker in dask_scheduler.workers.values()
    ]


def keys_waiting_on(addresses: Collection[str], keys: Sequence[Any], dask_scheduler: Any) -> list[Any]:
    """Return the keys whose task or result only these workers have. This runs on the scheduler."""
    waiting = []
    for task in filter(None, map(dask_scheduler.tasks.get, keys)):
        holders = task.who_has or ([task.processing_on] if task.processing_on else [])
        if holders and all(worker.address in addresses for worker in holders):
            waiting.append(task.key)
    return waiting


def send_pulse(dask_worker: Any) -> None:
    """Have a worker add its pulse to each heartbeat."""
    dask_worker.metrics.setdefault(_PULSE, _pulse)


def _pulse(worker: Any) -> float:
    """A slow task still uses some processor time. One that hangs on a dead disk or a lock uses none at all."""
    with worker.active_threads_lock, contextlib.suppress(AttributeError, OSError):  # macOS has no clock for a thread
        if worker.active_threads:
            return sum(time.clock_gettime(time.pthread_getcpuclockid(thread)) for thread in worker.active_threads)
    return time.time()
