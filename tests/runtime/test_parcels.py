"""Large values reach workers by the names of files, are mapped once, and are let go."""

import os
import pickle
import tempfile

import fsspec
import numpy as np
import psutil
import pytest

from mmr_dask.options import Execution
from mmr_dask.runtime import parcels
from mmr_dask.runtime.start import start_engine

LARGE = parcels.LARGEST_IN_GRAPH


def mapped_by(pid, folder):
    return [each.path for each in psutil.Process(pid).memory_maps(grouped=False) if each.path.startswith(str(folder))]


@pytest.mark.parametrize(
    "value",
    [
        np.arange(2 * LARGE).reshape(2, -1).T,
        np.arange(2 * LARGE).view([("one", "i8"), ("other", "i8")])[::2],
        np.array([str(number) for number in range(LARGE)], object),
        [str(number) for number in range(LARGE)],
    ],
    ids=["transposed", "rows", "objects", "list"],
)
def test_a_large_value_comes_whole_out_of_a_small_parcel(tmp_path, value):
    parcel = parcels.Depot(str(tmp_path)).pack({"value": value})
    assert len(pickle.dumps(parcel)) < 1000
    assert np.array_equal(pickle.loads(pickle.dumps(parcel)).open()["value"], value)


@pytest.mark.floors
def test_an_array_is_written_once_mapped_once_and_goes_with_its_owner(tmp_path, cluster_address):
    def look(shared, index):
        return os.getpid(), shared[0].ctypes.data, int(shared[0][index])

    with start_engine(Execution(scheduler=cluster_address), str(tmp_path)) as engine:
        lasting, passing = np.arange(LARGE), -np.arange(LARGE)
        seen = [each for _ in range(3) for each in engine.map(look, [lasting, passing], range(8))]
        assert [value for *_, value in seen] == [*range(8)] * 3
        pids = {pid for pid, *_ in seen}
        assert len({(pid, address) for pid, address, _ in seen}) == len(pids)
        assert len(list(tmp_path.iterdir())) == 2 and all(len(mapped_by(pid, tmp_path)) == 2 for pid in pids)
        del passing
        engine.map(look, [lasting], [0])
        assert len(list(tmp_path.iterdir())) == 1 and all(len(mapped_by(pid, tmp_path)) == 1 for pid in pids)
    assert not any(mapped_by(pid, tmp_path) for pid in pids)


def test_a_node_fetches_a_remote_file_once_and_the_last_to_leave_removes_it(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    depot = parcels.Depot("memory://parcels")
    array = np.arange(LARGE)
    parcel = depot.pack(array)
    paths = depot.unused(is_closing=True)
    of_first = parcel.open()
    parcels._mappings.clear()  # as in another process
    fsspec.filesystem("memory").pipe(paths[0], bytes(array.nbytes))
    assert np.array_equal(parcel.open(), array)
    parcels.release(paths)
    assert len(list(tmp_path.glob("*/*"))) == 1
    parcel.open()
    del of_first
    parcels.release(paths)
    assert not list(tmp_path.glob("*/*"))


def test_the_files_of_a_killed_client_are_forgotten(tmp_path, monkeypatch):
    arrays = [np.arange(LARGE), np.arange(LARGE)]
    depot = parcels.Depot(str(tmp_path))
    depot.pack(arrays[0]).open()
    monkeypatch.setattr(parcels, "_FORGOTTEN_SECONDS", 0)
    depot.pack(arrays[1]).open()
    assert len(mapped_by(os.getpid(), tmp_path)) == 1
