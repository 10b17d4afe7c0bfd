import gc

import pytest
from hypothesis import HealthCheck, settings

import mmr_dask
from support import dask_cluster

gc.set_threshold(100_000)  # compiling makes many objects and little garbage

# Seeded, and with no deadline, since the first example may have to compile a kernel.
settings.register_profile("seeded", derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
settings.load_profile("seeded")


def pytest_make_parametrize_id(val, argname):
    """Bytes stay out of test names: gzip stamps them with the time, and parallel workers must agree on the names."""
    return argname if isinstance(val, bytes) else None


@pytest.fixture(autouse=True)
def no_ambient_cluster(monkeypatch):
    monkeypatch.delenv("DASK_SCHEDULER_ADDRESS", raising=False)


@pytest.fixture(scope="session", autouse=True)
def own_cache_of_indexes(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MMR_DASK_CACHE_DIR", str(tmp_path_factory.mktemp("indexes")))
        patch.delenv("MMR_DASK_CACHE_SIZE", raising=False)
        yield


@pytest.fixture(scope="session")
def single_reads(tmp_path_factory):
    return mmr_dask.simulate(tmp_path_factory.mktemp("single"), reads=6000)


@pytest.fixture(scope="session")
def paired_reads(tmp_path_factory):
    return mmr_dask.simulate(tmp_path_factory.mktemp("paired"), reads=4000, paired=True)


@pytest.fixture(scope="session")
def cluster_address(tmp_path_factory):
    """Starting the processes costs more than most tests do, so those that do the cluster no harm share one."""
    with dask_cluster(tmp_path_factory.mktemp("cluster")) as (address, _):
        yield address
