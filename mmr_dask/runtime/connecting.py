"""Reaching a Dask cluster: by its address, through the caller's client, or by starting local processes."""

import contextlib
import logging
import tempfile
import time
import warnings
from collections.abc import Iterator
from typing import Any

import dask
import distributed

from mmr_conversion import storage
from mmr_conversion.errors import DataError, UsageError
from mmr_dask.options import Execution
from mmr_dask.runtime import cluster_checks
from mmr_dask.runtime.cluster import ClusterEngine

_RETRY_SECONDS = 0.25
_SETTINGS = {
    "distributed.admin.large-graph-warning-threshold": "1GB",  # a stage may have thousands of small tasks
    "distributed.admin.tick.interval": "1s",  # the default of 20 ms keeps a local cluster's processes busy
    "distributed.deploy.lost-worker-timeout": "1d",  # or a local worker that is slow to restart is closed for good
    "distributed.worker.profile.enabled": False,
}


@contextlib.contextmanager
def cluster_engine(execution: Execution, scheduler: Any) -> Iterator[ClusterEngine]:
    """Yield an engine for an address, a client or a cluster, which stay open; or for None, for new local processes."""
    with contextlib.ExitStack() as stack:
        # The client sets and resets `scheduler` around each call. From several threads, that can leave it set for good.
        stack.enter_context(dask.config.set(_SETTINGS, scheduler=dask.config.get("scheduler", None)))
        label = _label_of(scheduler)
        if isinstance(scheduler, distributed.Client):
            client = scheduler
        else:
            target = scheduler or stack.enter_context(_local_cluster(execution))
            client = stack.enter_context(_connect(target, execution, label))
        if scheduler is None:
            cluster_checks.wait_for_workers(client, execution.workers or 1, execution.wait, label)
        else:
            cluster_checks.check_dask(client, execution.wait, label)
            cluster_checks.check_versions(client, execution.wait, label)
        yield ClusterEngine(client, execution, label, is_remote=scheduler is not None)


def _label_of(scheduler: Any) -> str:
    """Return the scheduler's name in messages, after checking that a client or a cluster can be used."""
    if scheduler is None or isinstance(scheduler, str):
        return storage.redact(scheduler or "--workers")
    kind = type(scheduler).__name__
    if getattr(scheduler, "asynchronous", False):
        raise UsageError(f"scheduler: this {kind} is asynchronous: give one that is not, or the scheduler's address")
    status = getattr(scheduler, "status", None)
    if getattr(status, "name", status) in ("closing", "closed"):
        raise UsageError(f"scheduler: this {kind} is closed")
    if isinstance(scheduler, distributed.Client):
        return storage.redact(scheduler.scheduler.address)
    return storage.redact(scheduler.scheduler_address)


def _connect(target: Any, execution: Execution, label: str) -> distributed.Client:
    files = {
        "tls_ca_file": execution.tls_ca_file,
        "tls_client_cert": execution.tls_cert,
        "tls_client_key": execution.tls_key,
    }
    given = {name: storage.locate(path) for name, path in files.items() if path and isinstance(target, str)}
    for path in given.values():
        storage.read_range(path, 0, 1)
    security = distributed.Security(require_encryption=True, **given) if given else None
    if given and isinstance(target, str) and "://" not in target:
        target = f"tls://{target}"
    deadline = time.monotonic() + execution.wait
    while True:
        try:
            seconds = max(deadline - time.monotonic(), 1)
            with warnings.catch_warnings():  # `check_dask` says it in one line
                warnings.simplefilter("ignore", distributed.versions.VersionMismatchWarning)
                return distributed.Client(target, timeout=seconds, security=security, set_as_default=False)
        except (OSError, TypeError, RuntimeError) as error:
            causes = f"{error} {error.__cause__}"
            if any(word in causes for word in ("SSL", "TLS", "ssl_context", "encryption", "certificate")):
                advice = "give a tls:// address, and --tls-ca-file, --tls-cert and --tls-key or Dask's own TLS settings"
                raise DataError(f"{label}: no TLS connection could be made: {advice}") from None
            if not isinstance(error, OSError):
                cause = f"the scheduler's Dask does not work with distributed {distributed.__version__} ({error})"
                raise DataError(f"{label}: {cause}: {cluster_checks.SAME_VERSIONS}") from None
            if time.monotonic() >= deadline:  # an operator may start this command before the scheduler's name exists
                advice = "check the address (tls:// if it uses TLS) and that it runs, or raise --wait"
                raise DataError(f"{label}: no Dask scheduler answered in {execution.wait} s: {advice}") from None
            time.sleep(_RETRY_SECONDS)
        except ValueError:
            raise UsageError(f"{label}: not a scheduler's address, such as tcp://HOST:8786") from None


@contextlib.contextmanager
def _local_cluster(execution: Execution) -> Iterator[distributed.LocalCluster]:
    workers = execution.workers or 1
    with (
        tempfile.TemporaryDirectory(prefix="mmr-dask-") as folder,
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=max((execution.threads or 1) // workers, 1),
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            memory_limit=0,  # tasks are sized to fit, and Dask holds nothing that it could spill
            local_directory=folder,
            preload=["mmr_dask.runtime.process_settings"],
            silence_logs=logging.CRITICAL,
        ) as cluster,
    ):
        yield cluster
