"""How large tasks are: small enough for the memory, and few enough for the scheduler. No size changes a result."""

import math
from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array
from mmr_conversion.urls import is_url
from mmr_dask.options import Execution, parse_size
from mmr_dask.runtime.engine import Engine
from mmr_dask.runtime.scratch import Budget, Scratch

_MEBIBYTE = 1 << 20
# Every sender may have a slice for every receiver, so past this many, tasks grow instead, as far as memory lets them.
_MANY_TASKS = 512
_MAX_CHUNKS = 1 << 14
# The memory of a task for each byte of its chunk. Records inflate about sixfold, and a task may hold them twice.
USUAL_EXPANSION = 12


class TaskSizes(NamedTuple):
    """The sizes for the work on one input."""

    chunk_size: int  # bytes of BAM for each task that reads
    task_memory: int
    least_tasks: int  # a stage has a multiple of this many, so that no thread idles at its end
    many_tasks: int

    @classmethod
    def of(
        cls,
        engine: Engine,
        execution: Execution,
        input_size: int,
        jobs_at_once: int = 1,
        expansion: float = USUAL_EXPANSION,
    ) -> "TaskSizes":
        """Return the sizes for an input of so many bytes of BAM, which shares the engine with other jobs."""
        task_memory = engine.memory.task
        own_slots = math.ceil(engine.slots / jobs_at_once)
        many_tasks = _MANY_TASKS
        if not engine.shares_memory:
            # On a cluster each task costs the scheduler, and each slice a request: just enough to keep all busy.
            many_tasks = min(max(4 * own_slots, 12), _MANY_TASKS)
        if execution.chunk_size:
            chunk_size = max(parse_size(execution.chunk_size, "--chunk-size"), math.ceil(input_size / _MAX_CHUNKS))
        else:
            chunk_size = min(max(input_size // (16 * engine.slots), _MEBIBYTE), 4 * _MEBIBYTE)
            chunk_size = min(max(chunk_size, input_size // (2 * many_tasks) + 1), int(task_memory / expansion))
        least_tasks = min(max(math.ceil(input_size / chunk_size), 1), own_slots)
        return cls(chunk_size, task_memory, least_tasks, many_tasks)

    def task_count(self, memory: float, preferred: float = 64 * _MEBIBYTE) -> int:
        """Return into how many tasks to divide work that would need this much memory as one."""
        count = max(min(math.ceil(memory / preferred), self.many_tasks), math.ceil(memory / self.task_memory), 1)
        return math.ceil(count / self.least_tasks) * self.least_tasks

    def cuts(self, keys: Array, memory: Array) -> Array:
        """Take sorted keys and the memory that each needs, and return the cuts between even tasks."""
        if len(keys) == 0:
            return np.array([0, 1])
        count = self.task_count(memory.sum())
        middles = np.cumsum(memory) - memory / 2
        firsts = np.searchsorted(middles, np.arange(count) * (memory.sum() / count))
        return np.append(keys[np.unique(firsts[firsts < len(keys)])], keys[-1] + 1)


def memory_budget(engine: Engine) -> Budget | None:
    """Return the share of memory in which data waits between stages, or None if tasks share no memory."""
    if not engine.shares_memory:
        return None
    return Budget(engine.memory.waiting)


def scratch_in(folder: str, engine: Engine, budget: Budget | None) -> Scratch:
    """Return the scratch store in `folder`. Its files are compressed if they have to cross a network."""
    if engine.is_local and not is_url(folder):
        return Scratch(folder, budget)
    # With two frames for each receiver, a slice costs little more than its own bytes.
    return Scratch(folder, budget, frames=min(max(8 * engine.slots, 32), 2 * _MANY_TASKS))
