"""Checks on a cluster before any work goes to it. Each failure says what to do."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import distributed

from mmr_conversion import storage
from mmr_conversion.errors import DataError
from mmr_dask.runtime import stalls
from mmr_dask.runtime.progress import log
from mmr_dask.version import __version__

SAME_VERSIONS = "install the same version everywhere"
_URGENT = 1_000_000
_RETRYING_SECONDS = 90  # for which storage may keep trying, and then names its own fault


def answer(
    client: distributed.Client, seconds: float, request: Callable[..., Any], *arguments: Any, **named: Any
) -> Any:
    """Make a request of the client's, and raise TimeoutError if it has no answer in time. Dask would wait for ever."""
    return client.sync(request, *arguments, callback_timeout=max(seconds, stalls.STALL_SECONDS), **named)


def wait_for_workers(client: distributed.Client, count: int, seconds: int, label: str) -> None:
    """Wait until the cluster has `count` workers, or raise a DataError after `seconds`."""
    demand = client.submit(int, pure=False)  # an autoscaler starts no worker until there is a task
    try:
        answer(client, 2 * seconds, client.wait_for_workers, count, seconds)
    except TimeoutError:
        advice = "start some with `dask worker`, or raise --wait"
        raise DataError(f"{label}: no Dask worker joined in {seconds} s: {advice}") from None
    finally:
        demand.cancel()


def check_dask(client: distributed.Client, seconds: int, label: str) -> None:
    """Wait for a worker, and raise a DataError if the cluster's Python or Dask cannot work with this process's.

    Many releases of Dask do work together, so where they differ, a small graph decides.
    """
    _check_python(client, seconds, label)
    try:
        wait_for_workers(client, 1, seconds, label)
        _check_python(client, seconds, label)
        if difference := _first_difference(client, seconds, "dask", "distributed"):
            _run_probe(client, seconds)
            log.warning("%s: %s: they seem to work together, but Dask does not promise that", label, difference)
    except DataError:
        raise
    except Exception:
        difference = client.status == "running" and _first_difference(client, seconds, "dask", "distributed")
        if not difference:
            raise
        raise DataError(f"{label}: {difference}, and they do not work together: {SAME_VERSIONS}") from None


def _check_python(client: distributed.Client, seconds: int, label: str) -> None:
    """Dask sends functions as bytecode, which another Python cannot run."""
    if difference := _first_difference(client, seconds, "python"):
        raise DataError(f"{label}: {difference}: {SAME_VERSIONS}")


def _first_difference(client: distributed.Client, seconds: int, *packages: str) -> str | None:
    found = _of_all(client, seconds, client.get_versions)
    own = found["client"]["packages"]
    others = {"the scheduler": found["scheduler"]}
    others |= {f"worker {address}": versions for address, versions in found["workers"].items()}
    for (process, versions), package in itertools.product(others.items(), packages):
        theirs = versions.get("packages", {}).get(package)
        if theirs and theirs.split(".")[:2] != own[package].split(".")[:2]:
            return f"{process} has {package} {theirs}, and this process has {own[package]}"
    return None


def _run_probe(client: distributed.Client, seconds: int) -> None:
    """The graph has the form of a stage's. It goes first, so that a busy cluster does not pass for a broken one."""
    key = (f"probe-{storage.unique_token()}", 0)
    (future,) = client.get({key: (functools.partial(abs, -1),)}, [key], sync=False, priority=_URGENT)
    future.result(seconds)


def check_versions(client: distributed.Client, seconds: int, label: str) -> None:
    """Raise a DataError unless the scheduler and every worker have this version of mmr-dask."""

    # Defined in here so that it is sent by value, to processes that may not have this package.
    def installed_version() -> Any:
        try:
            return __import__("mmr_dask").__version__
        except Exception:
            return None

    versions = {"the scheduler": _of_all(client, seconds, client.run_on_scheduler, installed_version)}
    versions |= {f"worker {name}": found for name, found in _on_workers(client, seconds, installed_version).items()}
    for process, version in versions.items():
        if version != __version__:
            has = f"has mmr-dask {version}" if version else "cannot import mmr-dask"
            raise DataError(f"{label}: {process} {has}, and this is {__version__}: {SAME_VERSIONS}")
    _on_workers(client, seconds, stalls.send_pulse)  # one may be stuck in another client's task already


def check_storage(client: distributed.Client, seconds: int, folders: Sequence[str], files: Sequence[str]) -> None:
    """Raise a DataError unless every worker can read and write in the folders, and sees the same files."""
    probes = [storage.join(folder, f"probe-{storage.unique_token()}") for folder in dict.fromkeys(folders)]
    try:
        for probe in probes:
            storage.write_bytes(probe, b"probe")
        sizes = {path: storage.size(path) for path in (*files, *probes)}
        for worker, fault in _on_workers(client, seconds + _RETRYING_SECONDS, _storage_fault, sizes, probes).items():
            if fault:
                advice = (
                    "inputs, outputs and --work-dir must be on storage that all workers share, under the same names"
                )
                raise DataError(
                    storage.redact(f"worker {worker} {fault}: {advice}, and they need the credentials for it")
                )
    finally:
        with contextlib.suppress(DataError):
            for probe in probes:
                storage.remove_files([probe])


def _on_workers(client: distributed.Client, seconds: int, function: Any, *arguments: Any) -> dict[str, Any]:
    return _of_all(client, seconds, client.run, function, *arguments, on_error="ignore")  # a worker may be leaving


def _of_all(client: distributed.Client, seconds: int, request: Any, *arguments: Any, **named: Any) -> Any:
    """Make a request that every process must answer, and name one that does not."""
    try:
        return answer(client, seconds, request, *arguments, **named)
    except TimeoutError:
        silent = ["the Dask scheduler"]
        with contextlib.suppress(Exception):
            reports = answer(client, 0, client.run_on_scheduler, stalls.report_workers)
            silent = [*(f"worker {each.address}" for each in reports if each.is_silent), "a worker"]
        raise DataError(f"{silent[0]} did not answer in {seconds} s: restart it, or raise --wait") from None


def _storage_fault(sizes: dict[str, int], probes: Sequence[str]) -> str | None:
    for path, size in sizes.items():
        location = path.rpartition("/.mmr-dask-")[0] if path in probes else path
        try:
            if storage.size(path) != size:
                return f"sees another file at {location}"
            if path in probes:
                reply = f"{path}-{storage.unique_token()}"
                storage.write_bytes(reply, b"reply")
                storage.remove_files([reply])
        except Exception as error:  # one that is raised would pass for a worker that is leaving
            return f"cannot use {location} ({str(error).partition(': ')[2] or repr(error)})"
    return None
