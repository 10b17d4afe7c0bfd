"""How much memory a run may use, and how that is divided."""

import contextlib
import math
import os
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from mmr_conversion.errors import DataError
from mmr_dask.options import Execution, parse_size

# What a process needs with its libraries and machine code, before it has any data.
PROCESS_BYTES = 240 * 10**6
# A lower --memory counts as this much more than the processes themselves need.
LEAST_FOR_DATA = 272 * 10**6
LEAST_A_TASK = 24 * 10**6

_DEFAULT_A_THREAD = 10**9
_MOST_A_WORKERS_THREAD = 4 * 10**9
_MACHINES_SHARE = 0.8  # of a hard limit, since the peak may be 1.25 times the plan
_WORKERS_SHARE = 0.75  # Dask pauses a worker at 0.8 of its limit
# Shares of what the processes leave. Tasks are cut to fit the first, and those that cannot be cut get the second.
_TASKS_SHARE = 0.4
_LARGE_TASKS_SHARE = 0.6
_WAITING_SHARE = 0.4  # for the data between stages
_BOOKKEEPING_SHARE = 0.25
_ROUNDING = 10**8
_PAGE = 4096  # to which a cgroup rounds its limit


class TooLittleMemory(DataError):
    """Some work cannot be divided far enough. The message lacks the name of the input."""


class Worker(NamedTuple):
    """A process that runs tasks."""

    threads: int
    limit: int | None = None  # in bytes, beyond which it would be paused or killed


class MemoryPlan(NamedTuple):
    """The bytes that the parts of a run may use."""

    task: int  # for one of ordinary size
    running: int  # for the tasks that run at once in one process, for each of its threads
    largest_task: int  # which then runs alone
    waiting: int
    bookkeeping: int  # for the main process's lists of who sends what to whom
    fixed: int  # for the processes themselves, and the values that they hold throughout
    option: int | None  # --memory, if that sets the limit

    @classmethod
    def of(cls, execution: Execution, workers: list[Worker], is_local: bool, held: int = 0) -> "MemoryPlan":
        """Return the plan for these workers. Local ones share this machine, --memory and what is held."""
        slots = sum(worker.threads for worker in workers)
        processes = len(workers) + (is_local and execution.workers is not None)
        fixed = processes * PROCESS_BYTES + held * (1 if is_local else len(workers))
        option = parse_size(execution.memory, "--memory") if execution.memory else None

        def for_data(total: float) -> float:
            return max(total - fixed, LEAST_FOR_DATA)

        # All of these are for one thread.
        allowed = for_data(_MACHINES_SHARE * allowed_memory()) / slots if is_local else math.inf
        for worker in workers:
            if worker.limit:
                own = max(_WORKERS_SHARE * worker.limit - PROCESS_BYTES - held, LEAST_FOR_DATA)
                allowed = min(allowed, own / worker.threads)
        if option:
            usual = most = min(for_data(option) / slots, allowed)
        elif is_local or allowed == math.inf:
            usual = min(for_data(max(slots, 2) * _DEFAULT_A_THREAD) / slots, allowed)
            most = min(allowed, 1 << 50)
        else:
            usual = min(_MOST_A_WORKERS_THREAD, allowed)
            most = allowed
        threads = min(worker.threads for worker in workers)
        # Without --memory, a task that cannot be cut may go past the default, up to what the machine allows.
        largest = most * threads - _WAITING_SHARE * usual * threads
        return cls(
            task=max(int(_TASKS_SHARE * usual), LEAST_A_TASK),
            running=int(_LARGE_TASKS_SHARE * usual),
            largest_task=max(int(largest), 2 * LEAST_A_TASK),
            waiting=int(_WAITING_SHARE * usual * slots),
            bookkeeping=int(_BOOKKEEPING_SHARE * most * slots),
            fixed=fixed,
            option=option if option and for_data(option) / slots <= allowed + _PAGE else None,
        )

    def check_task(self, size: float, what: str) -> None:
        """Raise TooLittleMemory if no task may have `size` bytes. `what` is the subject of the message."""
        if size > self.largest_task:
            cause = f"{what} must be worked on in one task, which needs about {size / 1e6:,.0f} MB"
            raise self.shortage(cause, size / self.largest_task)

    def shortage(self, cause: str, factor: float) -> TooLittleMemory:
        """Return the error for work that would fit if its share of the memory were `factor` times as large."""
        if self.option is None:
            return TooLittleMemory(f"{cause}: this is more than the machine or a worker allows, so use a larger one")
        enough = self.fixed + factor * max(self.option - self.fixed, LEAST_FOR_DATA)
        return TooLittleMemory(f"{cause}: {advice_to_raise(enough)}")


def advice_to_raise(enough: float) -> str:
    """Return the end of a message that asks for so many bytes of --memory."""
    return f"raise --memory to {math.ceil(enough / _ROUNDING) * _ROUNDING / 1e9:g}GB or more"


class Admission:
    """Lets a process's tasks start only while their memory together stays within a bound."""

    def __init__(self) -> None:
        self._used = 0
        self._changed = threading.Condition()
        self._turn = threading.Lock()  # or small tasks could pass a large one for ever
        self._is_inside = threading.local()

    @contextlib.contextmanager
    def admitted(self, size: int, bound: int) -> Iterator[None]:
        """Run the block once `size` more bytes fit within `bound`, or no other block runs."""
        if getattr(self._is_inside, "value", False):  # a task that runs others itself
            yield
            return
        with self._turn, self._changed:
            self._changed.wait_for(lambda: self._used == 0 or self._used + size <= bound)
            self._used += size
        self._is_inside.value = True
        try:
            yield
        finally:
            self._is_inside.value = False
            with self._changed:
                self._used -= size
                self._changed.notify_all()


def allowed_memory(root: Path = Path("/")) -> int:
    """Return the least of the machine's memory and the limits of this process's cgroups and SLURM job."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *_cgroup_limits(root), *_slurm_limits()]
    return min(limit for limit in limits if limit > 0)


def _cgroup_limits(root: Path) -> Iterator[int]:
    """Any group above this process's may have the limit. A container sees its own group as the topmost."""
    lines = []
    with contextlib.suppress(OSError):
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount = root / "sys/fs/cgroup" / controllers
        names = ["memory.limit_in_bytes"] if controllers else ["memory.max", "memory.high"]
        own = Path(group.lstrip("/"))
        for path in (mount / folder / name for folder in (own, *own.parents) for name in names):
            with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                yield int(path.read_text())


def _slurm_limits() -> Iterator[int]:
    """Some sites enforce these by polling, and not by a cgroup."""
    with contextlib.suppress(KeyError, ValueError):
        yield int(os.environ["SLURM_MEM_PER_NODE"]) << 20
    with contextlib.suppress(KeyError, ValueError):
        yield int(os.environ["SLURM_MEM_PER_CPU"]) * int(os.environ["SLURM_CPUS_ON_NODE"]) << 20
