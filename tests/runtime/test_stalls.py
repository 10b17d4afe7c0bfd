"""Work never waits in silence on a worker that is paused, frozen or stuck. These are real processes."""

import os
import signal
import threading
import time

import distributed
import pytest

from mmr_dask import DataError
from mmr_dask.options import Execution
from mmr_dask.runtime import stalls
from mmr_dask.runtime.start import start_engine
from support import dask_cluster


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(stalls, "STALL_SECONDS", 3)


def tasks():
    """Defined in here, so that they travel by value."""

    def stall(how):
        if how == "paused":
            distributed.get_worker().memory_manager.memory_pause_fraction = 1e-9
            time.sleep(1)
        elif how == "frozen":
            os.kill(os.getpid(), signal.SIGSTOP)
        else:
            threading.Event().wait()

    def square(shared, number):
        how, pids = shared
        if os.getpid() in pids:
            stall(how)
        time.sleep(0.05)
        return number * number

    return square


@pytest.mark.parametrize("how", ["paused", "frozen", "stuck"])
def test_the_work_of_a_stalled_worker_moves_to_another(tmp_path, how):
    with dask_cluster(tmp_path) as (address, workers), start_engine(Execution(scheduler=address, wait=30)) as engine:
        for _ in range(2):
            assert engine.map(tasks(), (how, [workers[0].pid]), range(4)) == [0, 1, 4, 9]
        assert len(engine._stalled) == 1


@pytest.mark.parametrize(("how", "cause"), [("frozen", "does not answer"), ("stuck", "is stuck in a task")])
def test_with_no_other_worker_the_command_names_the_one_that_it_waits_for(tmp_path, how, cause):
    with (
        dask_cluster(tmp_path, workers=1) as (address, workers),
        start_engine(Execution(scheduler=address, wait=1)) as engine,
        pytest.raises(DataError, match=f"worker tcp://127.0.0.1:.* {cause}, and no other took over in 1 s"),
    ):
        engine.map(tasks(), (how, [workers[0].pid]), range(4))


def test_a_slow_task_is_not_taken_for_a_stuck_one(cluster_address):
    def work(seconds, _):
        for _ in range(10 * seconds):
            time.sleep(0.1)
        return seconds

    with start_engine(Execution(scheduler=cluster_address, wait=1)) as engine:
        assert engine.map(work, 7, range(2)) == [7, 7]


def test_a_worker_that_is_frozen_at_the_start_is_named(tmp_path):
    with dask_cluster(tmp_path, workers=1) as (address, workers):
        workers[0].send_signal(signal.SIGSTOP)
        with (
            pytest.raises(DataError, match="worker tcp://127.0.0.1:.* did not answer in 6 s"),
            start_engine(Execution(scheduler=address, wait=6)),
        ):
            pass
