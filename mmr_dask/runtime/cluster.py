"""The engine for local worker processes and for a running Dask cluster."""

import concurrent.futures
import contextlib
import math
import time
from collections.abc import Iterator, Sequence
from typing import Any

import distributed

from mmr_conversion import storage
from mmr_conversion.errors import DataError
from mmr_dask.options import Execution
from mmr_dask.runtime import cluster_checks, parcels, stalls
from mmr_dask.runtime.cluster_checks import answer
from mmr_dask.runtime.engine import Engine, Graph
from mmr_dask.runtime.memory import Worker
from mmr_dask.runtime.progress import Advance, log

_POLL_SECONDS = 0.25
_REFRESH_SECONDS = 1.0
_RELEASE_SECONDS = 1.0  # a worker that misses it forgets the files by itself
_DRAIN_SECONDS = 20  # Kubernetes kills a pod 30 s after asking it to stop


class ClusterEngine(Engine):
    """Runs tasks on the workers of a Dask cluster."""

    shares_memory = False

    def __init__(self, client: distributed.Client, execution: Execution, label: str, is_remote: bool) -> None:
        super().__init__(execution)
        self.client = client
        self._label = label
        self._is_remote = is_remote
        self._refreshed = -math.inf
        self._stalls = stalls.Stalls()
        self._stalled: dict[str, str] = {}  # what is wrong, by the worker's address
        self._working: list[str] = []  # the addresses of the others
        self._told_of: set[str] = set()
        self._gather_seconds = stalls.STALL_SECONDS
        self.refresh()

    def refresh(self) -> None:
        """Take note of the workers that the cluster has now, of their limits, and of those that make no progress."""
        if time.monotonic() < self._refreshed + _REFRESH_SECONDS:
            return
        self._refreshed = time.monotonic()
        reports = self._ask_scheduler(stalls.report_workers)
        if reports:
            self.set_workers([Worker(each.threads, each.limit) for each in reports], is_local=not self._is_remote)
        self._stalled = self._stalls.among(reports)
        self._working = [each.address for each in reports if each.address not in self._stalled]

    def check_storage(self, folders: Sequence[str], files: Sequence[str]) -> None:
        """Make sure that the workers can write in the folders and read the files, unless all are local."""
        if self._is_remote or any(map(storage.is_url, (*folders, *files))):
            with self._reporting():
                cluster_checks.check_storage(self.client, self.execution.wait, folders, files)

    def release(self, paths: Sequence[str]) -> None:
        """Have the workers let go of these files of parcels."""
        with contextlib.suppress(Exception):
            self._on_working(_RELEASE_SECONDS, parcels.release, paths)

    def compute(self, graph: Graph, keys: list[Any], advance: Advance) -> Sequence[Any]:
        """Run a Dask graph on the cluster and return the results of `keys`, cancelling the rest on a failure.

        A task that waits on a stalled worker is given to another too, and the attempt that ends first counts.
        """
        self.raise_if_stopped()
        with self._reporting():
            attempts = dict(zip(self.client.get(graph, keys, sync=False), keys))
            results: dict[Any, Any] = {}
            last_progress = time.monotonic()
            try:
                while len(results) < len(keys):
                    self.raise_if_stopped()
                    pending = [future for future, key in attempts.items() if key not in results]
                    moving = self._not_stalled(pending)
                    if self._working and len(moving) < len(pending):
                        stuck = {attempts[future] for future in pending} - {attempts[future] for future in moving}
                        attempts |= self._attempt_elsewhere({key: graph[key] for key in stuck})
                    finished = self._finished(moving)
                    for future, box in finished.items():
                        if attempts[future] not in results:
                            results[attempts[future]] = box.checked()
                            advance()
                    self.refresh()
                    if finished or self._working:
                        last_progress = time.monotonic()
                    elif time.monotonic() - last_progress > self.execution.wait:
                        self.stop(f"{self._label}: {self._why_nothing_runs()}")
            finally:
                with contextlib.suppress(Exception):
                    self._abandon([future for future in attempts if not future.done()])
        return [results[key] for key in keys]

    def _not_stalled(self, futures: list[distributed.Future]) -> list[distributed.Future]:
        if not self._stalled:
            return futures
        keys = [future.key for future in futures]
        waiting = set(self._ask_scheduler(stalls.keys_waiting_on, list(self._stalled), keys))
        return [future for future in futures if future.key not in waiting]

    def _attempt_elsewhere(self, graph: Graph) -> dict[distributed.Future, Any]:
        """Start these tasks anew on the workers that work, and return the key that each attempt stands for."""
        if not graph:
            return {}
        for address, cause in self._stalled.items():
            if address not in self._told_of:
                self._told_of.add(address)
                log.warning("%s: worker %s %s, so others take its tasks", self._label, address, cause)
        token = storage.unique_token()
        renamed = {(f"{name}-{token}", number): task for (name, number), task in graph.items()}
        futures = self.client.get(renamed, list(renamed), sync=False, workers=self._working, allow_other_workers=True)
        return dict(zip(futures, graph))

    def _why_nothing_runs(self) -> str:
        seconds = self.execution.wait
        if not self._stalled:
            return f"all workers are gone, and none came in {seconds} s: start more and run again, or raise --wait"
        if set(self._stalled.values()) == {stalls.PAUSED}:
            advice = "raise their --memory-limit, lower --memory, or raise --wait"
            return f"all workers are paused for lack of memory, and none went on in {seconds} s: {advice}"
        address, cause = next(pair for pair in self._stalled.items() if pair[1] != stalls.PAUSED)
        return f"worker {address} {cause}, and no other took over in {seconds} s: restart it, or raise --wait"

    def _finished(self, pending: list[distributed.Future]) -> dict[distributed.Future, Any]:
        if not pending:
            time.sleep(_POLL_SECONDS)
        self.client.sync(self._wait_briefly, pending)
        done = [future for future in pending if future.done()]
        if not done:
            return {}
        try:
            return dict(zip(done, answer(self.client, self._gather_seconds, self.client.gather, done)))
        except TimeoutError:  # a result went with its worker, or lies with one that stalls, or the network is slow
            self._gather_seconds += stalls.STALL_SECONDS
            return {}

    async def _wait_briefly(self, futures: list[distributed.Future]) -> None:
        """Raised in the calling thread, the timeout would tie every caller's variables into a cycle of garbage."""
        with contextlib.suppress(TimeoutError), self.client.as_current():
            await distributed.wait(futures, _POLL_SECONDS)

    def _abandon(self, futures: list[distributed.Future]) -> None:
        """Cancel the tasks, and wait for those that have started.

        A cancelled task runs to its end, and would leave its files in a folder that was cleared before that.
        """
        if not futures or self.client.status != "running":
            return
        deadline = time.monotonic() + _DRAIN_SECONDS
        answer(self.client, 0, self.client.cancel, futures)
        keys = {future.key for future in futures}
        while time.monotonic() < deadline:
            if all(map(keys.isdisjoint, self._on_working(deadline - time.monotonic(), _unfinished_keys).values())):
                return
            time.sleep(_POLL_SECONDS / 5)

    def _on_working(self, seconds: float, function: Any, *arguments: Any) -> dict[str, Any]:
        if not self._working or self.client.status != "running":
            return {}
        options = {"workers": self._working, "on_error": "ignore"}
        return self.client.sync(self.client.run, function, *arguments, callback_timeout=seconds, **options)

    def _ask_scheduler(self, function: Any, *arguments: Any) -> Any:
        with self._reporting():
            return answer(self.client, self.execution.wait, self.client.run_on_scheduler, function, *arguments)

    @contextlib.contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            if self.client.status != "running":  # a request would wait for the scheduler to come back
                raise ConnectionError
            yield
        except distributed.KilledWorker:
            raise DataError("workers kept dying on one task, perhaps out of memory: try a lower --memory") from None
        except (OSError, concurrent.futures.CancelledError, distributed.client.ClosedClientError):
            self.stop(f"{self._label}: lost the Dask scheduler: start it, and run again")
            raise DataError(self.stop_reason) from None


def _unfinished_keys(dask_worker: Any) -> list[Any]:
    return [key for key, task in dask_worker.state.tasks.items() if task.state not in ("memory", "error", "released")]
