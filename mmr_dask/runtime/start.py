"""Starting the engine that the options ask for: threads, local processes or a cluster."""

import concurrent.futures
import contextlib
import os
import sys
import weakref
from collections.abc import Iterator

from mmr_dask.options import Execution, parse_size
from mmr_dask.runtime.engine import Engine, ThreadEngine
from mmr_dask.runtime.memory import LEAST_FOR_DATA, MemoryPlan, advice_to_raise
from mmr_dask.runtime.process_settings import fit_allocator
from mmr_dask.runtime.progress import log

_WITHIN_THE_PEAK = 0.9  # a plan may exceed --memory a little, since the peak may

_clients_told_of: weakref.WeakSet[object] = weakref.WeakSet()


@contextlib.contextmanager
def start_engine(execution: Execution, folder: str | None = None, held: int = 0) -> Iterator[Engine]:
    """Give the block an engine, and stop whatever was started for it afterwards.

    Large values reach the workers through `folder`. Those that last for the whole run take `held` bytes.
    """
    with _started(execution) as engine, engine.sharing(folder, held):
        _warn_if_too_little(execution, engine.memory, held)
        if engine.shares_memory:
            fit_allocator(engine.memory.task)
        yield engine


@contextlib.contextmanager
def _started(execution: Execution) -> Iterator[Engine]:
    scheduler = execution.scheduler
    if not scheduler and not execution.workers:
        scheduler = os.environ.get("DASK_SCHEDULER_ADDRESS")
    if not scheduler:
        _tell_of_open_client()
    if scheduler or execution.workers:
        from mmr_dask.runtime.connecting import cluster_engine

        with cluster_engine(execution, scheduler or None) as engine:
            yield engine
        return
    threads = execution.threads or _usable_cores()
    with concurrent.futures.ThreadPoolExecutor(threads, "mmr-dask") as pool:
        yield ThreadEngine(pool, execution, threads)


def _warn_if_too_little(execution: Execution, plan: MemoryPlan, held: int) -> None:
    """What is held cannot be divided or spilled, so it raises the floor of --memory."""
    floor = plan.fixed + LEAST_FOR_DATA
    if execution.memory and max(parse_size(execution.memory, "--memory"), floor - held) < _WITHIN_THE_PEAK * floor:
        cause = f"--memory {execution.memory} cannot be kept, since the genes and repeats take {held / 1e6:,.0f} MB"
        log.warning("%s", f"{cause}: {advice_to_raise(floor)}")


def _usable_cores() -> int:
    """Return the number of cores that this process's affinity and container leave it."""
    from dask.system import CPU_COUNT

    return int(CPU_COUNT)


def _tell_of_open_client() -> None:
    """Other libraries would use that client without being asked."""
    if "distributed" not in sys.modules:
        return
    with contextlib.suppress(ValueError):
        client = sys.modules["distributed"].default_client()
        if client not in _clients_told_of:
            _clients_told_of.add(client)
            log.warning("A Dask Client is open, but this work runs locally: pass scheduler=client to use its cluster")
