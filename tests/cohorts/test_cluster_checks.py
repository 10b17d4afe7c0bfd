import concurrent.futures
import os
import subprocess
import time

import distributed
import psutil
import pytest

import mmr_dask
from mmr_conversion.errors import DataError
from mmr_dask.options import Execution
from mmr_dask.runtime.start import start_engine
from support import cohort_results, dask_process, free_port, hidden_under, needs, read_lines, wait_until


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """A scheduler and a worker that start after the job does, as under Kubernetes. Gives the job's result too."""
    folder = tmp_path_factory.mktemp("late")
    port = free_port()
    address = f"tcp://127.0.0.1:{port}"

    def job():
        with start_engine(Execution(scheduler=address)) as engine:
            return engine.map(pow, 2, [3, 4])

    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        early = pool.submit(job)
        with dask_process(folder, "scheduler", "--port", port), dask_process(folder, "worker", address):
            concurrent.futures.wait([early])
            with distributed.Client(address, set_as_default=False) as client:
                yield address, client, early


def test_a_job_waits_for_its_cluster(cluster):
    assert cluster[2].result() == [8, 16]


@pytest.mark.parametrize("place", ["scheduler", "worker"])
def test_another_version(cluster, sheet, tmp_path, place):
    address, client, _ = cluster
    there = client.run if place == "worker" else client.run_on_scheduler

    def pretend(version):
        __import__("mmr_dask").__version__ = version

    there(pretend, "0.0.1")
    try:
        with pytest.raises(DataError, match=f"{place} .*has mmr-dask 0.0.1, .*install the same version"):
            mmr_dask.batch(sheet, tmp_path / "out", scheduler=address)
    finally:
        there(pretend, mmr_dask.__version__)


@pytest.mark.parametrize("private", ["input", "output", "work_dir"])
def test_storage_that_workers_do_not_share(cluster, sheet, tmp_path, private):
    import fsspec

    fsspec.filesystem("memory").put(str(sheet.parent), "memory://private/in", recursive=True)
    source = "memory://private/in/sheet.csv" if private == "input" else sheet
    out = "memory://private/out" if private == "output" else tmp_path / "out"
    work_dir = "memory://private/work" if private == "work_dir" else None
    with pytest.raises(DataError, match="worker .* cannot use memory://private/.*storage that all workers share"):
        mmr_dask.batch(source, out, scheduler=cluster[0], work_dir=work_dir)
    assert not hidden_under(tmp_path)
    fsspec.filesystem("memory").rm("memory://private", recursive=True)


def test_a_failure_waits_for_tasks_that_still_write(cluster, tmp_path):
    def write_late(folder, _):
        (folder / "started").touch()
        time.sleep(1)
        (folder / "late").touch()

    with start_engine(Execution(scheduler=cluster[0])) as engine, concurrent.futures.ThreadPoolExecutor(1) as pool:
        job = pool.submit(engine.map, write_late, tmp_path, [0])
        wait_until((tmp_path / "started").exists)
        engine.stop("given up")
        assert str(job.exception()) == "given up"
        assert (tmp_path / "late").exists()


@pytest.mark.parametrize(("lost", "message"), [(0, "lost the Dask scheduler"), (1, "all workers are gone")])
def test_a_cluster_that_goes_away_ends_the_whole_cohort(sheet, tmp_path, lost, message):
    port = free_port()
    address = f"tcp://127.0.0.1:{port}"
    with (
        dask_process(tmp_path, "scheduler", "--port", port) as scheduler,
        dask_process(tmp_path, "worker", address) as worker,
        concurrent.futures.ThreadPoolExecutor(1) as pool,
    ):
        with distributed.Client(address, timeout=120, set_as_default=False) as client:
            client.wait_for_workers(1, 120)
        job = pool.submit(mmr_dask.batch, sheet, tmp_path / "out", scheduler=address, wait=2)
        wait_until(lambda: job.done() or hidden_under(tmp_path / "out/bam"))
        (scheduler, worker)[lost].kill()
        with pytest.raises(DataError, match=message):
            job.result()
    assert not hidden_under(tmp_path / "out")


def certificate(folder, name):
    """One that signs itself, and so is its own authority."""
    key = folder / f"{name}.key"
    signed = folder / f"{name}.pem"
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 -subj"
    subprocess.run([*request.split(), f"/CN={name}", "-keyout", key, "-out", signed], check=True, capture_output=True)
    return {"tls_ca_file": signed, "tls_cert": signed, "tls_key": key}


@needs("openssl")
@pytest.mark.slow
def test_tls(sheet, tmp_path, clean_results):
    import dask

    ours = certificate(tmp_path, "ours")
    port = free_port()
    flags = [f"--{name.replace('_', '-')}={path}" for name, path in ours.items()]
    address = f"tls://127.0.0.1:{port}"
    with dask_process(tmp_path, "scheduler", "--port", port, *flags), dask_process(tmp_path, "worker", address, *flags):
        mmr_dask.batch(sheet, tmp_path / "out", scheduler=address, **ours)
        assert cohort_results(tmp_path / "out") == clean_results
        settings = {"ca-file": ours["tls_ca_file"], "client.cert": ours["tls_cert"], "client.key": ours["tls_key"]}
        with dask.config.set({f"distributed.comm.tls.{name}": str(path) for name, path in settings.items()}):
            mmr_dask.resolve(sheet.parent / "a.bam", tmp_path / "a.bam", scheduler=address)
        assert read_lines(tmp_path / "a.bam") == clean_results[0]["a.bam"]
        strangers = certificate(tmp_path, "strangers")
        for wrong in ({}, strangers, strangers | {"tls_ca_file": ours["tls_ca_file"]}, ours | {"tls_key": sheet}):
            with pytest.raises(DataError, match="TLS"):
                mmr_dask.resolve(sheet.parent / "a.bam", tmp_path / "b.bam", scheduler=address, wait=1, **wrong)


def test_a_local_cluster_listens_on_loopback_only():
    with start_engine(Execution(workers=1)) as engine:
        (worker,) = engine.map(lambda *_: os.getpid(), None, [0])
        for process in (psutil.Process(), psutil.Process(worker)):
            hosts = {each.laddr.ip for each in process.net_connections() if each.status == psutil.CONN_LISTEN}
            assert hosts == {"127.0.0.1"}
