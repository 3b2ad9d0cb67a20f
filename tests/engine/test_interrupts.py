import signal
import threading
import time
import warnings
from concurrent.futures import CancelledError

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster

import bigpen as bp
from bigpen.engine.interrupts import stop_if_abandoned
from bigpen.engine.runners import runner_for
from bigpen.engine.sharing.batches import SharedReads
from bigpen.engine.tasks import run_tasks
from bigpen.engine.threads import in_threads, serial_blas
from bigpen.solvers import driver
from tests.oracles import assert_agree, simulate

pytestmark = pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
PATIENCE = 60  # seconds, after which a test that would hang fails


def press_ctrl_c():
    signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)


class LongTask:
    """Its first call presses Ctrl-C. Every call runs until the test lets it go on."""

    def __init__(self):
        self._first = threading.Lock()
        self.may_go_on, self.has_stopped = threading.Event(), threading.Event()

    def __call__(self, *_):
        if self._first.acquire(blocking=False):
            press_ctrl_c()
        self.may_go_on.wait(PATIENCE)
        try:
            stop_if_abandoned()
        except CancelledError:
            self.has_stopped.set()
            raise

    def assert_left_behind(self):
        assert not self.has_stopped.is_set()
        self.may_go_on.set()
        assert self.has_stopped.wait(PATIENCE)


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("runner", ["threads", "graph", "fit"])
def test_an_interrupt_does_not_wait_for_running_tasks(runner, threads, monkeypatch):
    task = LongTask()
    monkeypatch.setattr(driver, "advance", task)
    calls = {
        "threads": lambda: list(in_threads(task, range(5), threads)),
        "graph": lambda: run_tasks(runner_for(in_memory=False), lambda *_: task(), None, range(5)),
        "fit": lambda: simulate("cox").fit(cv=3),
    }
    with dask.config.set(num_workers=threads), pytest.raises(KeyboardInterrupt):
        calls[runner]()
    task.assert_left_behind()


@pytest.mark.parametrize("runner", ["graph", "traits"])
def test_an_interrupt_that_does_not_end_the_wait_is_noticed(runner, monkeypatch):
    """So it is with a signal that comes just before the wait, or goes to another thread."""

    def press_unheard():
        time.sleep(0.1)  # by then the main thread waits
        signal.pthread_kill(threading.get_ident(), signal.SIGINT)

    monkeypatch.setattr(f"{__name__}.press_ctrl_c", press_unheard)
    task = LongTask()
    calls = {
        "graph": lambda: run_tasks(runner_for(in_memory=False), lambda *_: task(), None, range(5)),
        "traits": lambda: list(SharedReads(np.eye(2), None).run([task])),
    }
    with dask.config.set(num_workers=1), pytest.raises(KeyboardInterrupt):
        calls[runner]()
    task.assert_left_behind()


def test_an_interrupt_inside_numba_is_no_system_error():
    with pytest.raises(KeyboardInterrupt), serial_blas():
        raise SystemError("returned a result with an exception set") from KeyboardInterrupt()
    with pytest.raises(SystemError), serial_blas():
        raise SystemError("returned a result with an exception set") from ValueError()


@pytest.fixture
def empty_cluster(monkeypatch):
    monkeypatch.setattr("bigpen.engine.runners._PATIENT_SECONDS", 0.3)
    monkeypatch.setattr("bigpen.engine.runners._ASKING_SECONDS", 0.1)
    options = {
        "processes": False,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "protocol": "tcp://",
        "dashboard_address": None,
    }
    with (
        LocalCluster(n_workers=0, **options) as cluster,
        Client(cluster) as client,
    ):
        yield cluster, client


def test_a_fit_warns_whenever_it_has_no_worker_and_goes_on_waiting(empty_cluster, monkeypatch):
    cluster, client = empty_cluster
    case, said, solve = simulate("linear"), [], driver.Driver.solve
    X = da.from_array(case.X, chunks=(-1, 10))
    monkeypatch.setattr("bigpen.solvers.screening._CHEAP_CELLS", 1)
    expected = case.fit(n_lambdas=3)

    def start_a_worker(message, *_, **__):
        if "no worker" in str(message):
            said.append(str(message))
            cluster.scale(1)

    def lose_the_worker(*arguments, **keywords):
        if len(said) == 1:
            cluster.scale(0)
            while client.nthreads() or cluster.workers:
                time.sleep(0.05)
        return solve(*arguments, **keywords)

    monkeypatch.setattr(driver.Driver, "solve", lose_the_worker)
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = start_a_worker
        fit = case.fit(X, n_lambdas=3)
    assert len(said) == 2
    assert all("cluster.scale" in message and "client.close()" in message for message in said)
    assert_agree(fit, expected, case.X)


def test_an_interrupt_ends_the_wait_for_a_worker(empty_cluster):
    X = da.ones((20, 10), chunks=(-1, 5))
    with warnings.catch_warnings(), pytest.raises(KeyboardInterrupt):
        warnings.showwarning = lambda *_, **__: press_ctrl_c()
        bp.regress(X, bp.Linear(np.arange(20.0)), cv=None)
