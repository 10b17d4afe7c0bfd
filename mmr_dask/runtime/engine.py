"""Running a stage's tasks as a Dask graph. The graph is the same for threads and for any cluster."""

import concurrent.futures
import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from mmr_conversion.errors import DataError, MmrError
from mmr_conversion.storage import redact, remove_files, unique_token
from mmr_dask.options import Execution
from mmr_dask.runtime import parcels, stalls
from mmr_dask.runtime.memory import Admission, MemoryPlan, Worker
from mmr_dask.runtime.process_settings import fit_allocator
from mmr_dask.runtime.progress import Advance
from mmr_dask.version import __version__

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")
Graph = dict[Any, Any]

_admission = Admission()


class Engine:
    """Runs tasks one after another in the calling thread. Several threads may use one engine."""

    shares_memory = True

    def __init__(self, execution: Execution | None = None, threads: int = 1) -> None:
        self.stop_reason: str | None = None
        self.execution = execution or Execution()
        self._depot = parcels.Depot(None)
        self._held = 0
        self.set_workers([Worker(threads)], is_local=True)

    @contextlib.contextmanager
    def sharing(self, folder: str | None, held: int) -> Iterator[None]:
        """Send large values through files in `folder` during the block, and leave `held` bytes of memory to them."""
        self._depot = parcels.Depot(folder)
        self._held = held
        self.set_workers(self._workers, self.is_local)
        try:
            yield
        finally:
            self.release(self._depot.unused(is_closing=True))  # the files go with their folder

    def set_workers(self, workers: list[Worker], is_local: bool) -> None:
        """Take note of the processes that run the tasks, and of whether they are on this machine."""
        self.slots = sum(worker.threads for worker in workers)  # tasks that run at once
        self.memory = MemoryPlan.of(self.execution, workers, is_local, self._held)
        self.is_local = is_local
        self._workers = workers

    def stop(self, reason: str) -> None:
        """Give up the work of every thread that uses this engine."""
        self.stop_reason = self.stop_reason or reason

    def raise_if_stopped(self) -> None:
        """Raise a DataError with the reason if `stop` has been called."""
        if self.stop_reason:
            raise DataError(self.stop_reason)

    def refresh(self) -> None:
        """Take note of workers that have come or gone."""

    def check_storage(self, folders: Sequence[str], files: Sequence[str]) -> None:
        """Make sure that wherever tasks run, they can write in the folders and read the files."""

    def release(self, paths: Sequence[str]) -> None:
        """Have the processes that run tasks let go of these files of parcels."""
        parcels.release(paths)

    def map(
        self,
        task: Callable[[Shared, Item], Result],
        shared: Shared,
        items: Sequence[Item],
        advance: Advance = lambda: None,
    ) -> list[Result]:
        """Return task(shared, item) for each item, calling `advance` as each ends.

        `shared` and the items may be large, but must not change afterwards. Results must be small: bulk data goes
        through the scratch store. See `memory_of` for tasks that are large.
        """
        if not items:
            return []
        name = task.__name__.strip("_")
        token = unique_token()
        keys = [(f"{name}-{token}", number) for number in range(len(items))]
        if self.shares_memory:
            call = functools.partial(_call, self.slots)
            pack: Callable[[Any], Any] = _Box
        else:
            call = functools.partial(_call_elsewhere, __version__)
            pack = self._depot.pack
            if unused := self._depot.unused():
                self.release(unused)
                remove_files(unused)
        common = pack(shared)
        # Inside partials, Dask takes neither tuples for tasks nor strings for keys.
        graph = {
            key: (functools.partial(call, self.memory, task, pack(item), common),) for key, item in zip(keys, items)
        }
        return [box.checked().value for box in self.compute(graph, keys, advance)]

    def compute(self, graph: Graph, keys: list[Any], advance: Advance) -> Sequence[Any]:
        """Run a Dask graph and return the results of `keys`, calling `advance` as each ends."""
        from dask.local import get_sync

        return get_sync(graph, keys, callbacks=_reporting(keys, advance))


class ThreadEngine(Engine):
    """Runs tasks on a pool of threads in this process."""

    def __init__(self, pool: concurrent.futures.ThreadPoolExecutor, execution: Execution, threads: int) -> None:
        super().__init__(execution, threads)
        self._pool = pool

    def compute(self, graph: Graph, keys: list[Any], advance: Advance) -> Sequence[Any]:
        """Run a Dask graph on the pool and return the results of `keys`, leaving no task running."""
        from dask.local import get_async

        started = []

        def submit(*arguments: Any) -> concurrent.futures.Future[Any]:
            self.raise_if_stopped()
            started.append(self._pool.submit(*arguments))
            return started[-1]

        try:
            return get_async(submit, self.slots, graph, keys, chunksize=1, callbacks=_reporting(keys, advance))
        finally:
            concurrent.futures.wait(started)  # a task still running would write to a folder that is about to go


class _Box:
    """Keeps Dask from looking inside a value, and from printing it: a URL in it may hold credentials."""

    def __init__(self, value: Any, error: Exception | None = None) -> None:
        self.value = value
        self.error = error

    def checked(self) -> "_Box":
        if self.error:
            raise self.error
        return self


def _call(threads: int, memory: MemoryPlan, task: Callable[[Any, Any], Any], item: _Box, shared: _Box) -> _Box:
    with _admission.admitted(memory_of(item.value) or memory.task, threads * memory.running):
        return _Box(task(shared.value, item.value))


def _call_elsewhere(
    client_version: str,
    memory: MemoryPlan,
    task: Callable[[Any, Any], Any],
    item: parcels.Parcel,
    shared: parcels.Parcel,
) -> _Box:
    """Run a task on a worker.

    An expected error comes back as a value, so that the worker does not log it with its causes.
    """
    fit_allocator(memory.task)
    try:
        if client_version != __version__:  # of a worker that joined after the checks
            raise DataError(
                f"a worker has mmr-dask {__version__}, not {client_version}: install the same version everywhere"
            )
        return _call(_workers_threads(), memory, task, _Box(item.open()), _Box(shared.open()))
    except MmrError as error:
        return _Box(None, type(error)(*error.args))
    except OSError as error:  # raised, it would pass for a lost connection
        return _Box(None, DataError(redact(f"on a worker: {error}")))


def _workers_threads() -> int:
    from distributed import get_worker

    worker = get_worker()
    stalls.send_pulse(worker)  # it may have joined after the checks
    return int(worker.state.nthreads)


def _reporting(keys: list[Any], advance: Advance) -> list[tuple[Any, ...]]:
    """Return the callbacks with which Dask's local scheduler calls `advance` after each of `keys`."""
    wanted = set(keys)

    def after_task(key: Any, *_: Any) -> None:
        if key in wanted:
            advance()

    return [(None, None, None, after_task, None)]


def memory_of(item: object) -> int:
    """Return the bytes that a task's item, or the members of a plain tuple, state as `memory`; or else 0."""
    if type(item) is tuple:
        return sum(map(memory_of, item))
    return int(getattr(item, "memory", 0))
