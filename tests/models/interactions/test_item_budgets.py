"""Items that outgrow a process or a device, and searches that are interrupted."""

import signal
import threading
import time
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bigpen as bp
from bigpen.engine.blocks import device_choice, stored
from bigpen.engine.device import HOST
from bigpen.engine.threads import local_threads
from bigpen.solvers.interactions.counters import Counter
from tests.devices import SimulatedDevice, gpus_only_on_workers, simulate_gpu

N, P = 480, 5000
BUDGET = N * P * 8 // 4  # the cells are float64
OPTIONS = {"max_order": 2, "max_terms": 1, "threshold": "genotypes", "lambda_ratio": 0.7}


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    rng = np.random.default_rng(0)
    X = (rng.integers(16, size=(N, P), dtype=np.int8) == 0).astype(float)
    X[:, [5, P - 5]] = rng.random((N, 2)) < 0.5
    y = bp.Linear(5.0 * X[:, 5] * X[:, -5] + rng.standard_normal(N) / 10)
    path = tmp_path_factory.mktemp("items") / "x.zarr"
    xr.DataArray(X, dims=("sample", "feature"), name="X").chunk(feature=50).to_zarr(
        path, zarr_format=2
    )
    return X, xr.open_dataarray(path, engine="zarr", chunks={}), y


@patch("bigpen.solvers.interactions.score_test.PERMUTATIONS", 999)
def answers(X, y):
    options = {key: OPTIONS[key] for key in ("max_order", "threshold")}
    pairs = [("5", str(k)) for k in range(6, P, 131)]
    return (
        bp.interactions(X, y, **OPTIONS).coef().to_frame(),
        bp.discover_interactions(
            X, y, runs=2, min_runs=1, max_terms=1, min_support=52, **options
        ).table(),
        bp.co_mutation(X, pairs).table(),
    )


@pytest.fixture(scope="module")
def expected(cohort):
    return answers(cohort[0], cohort[2])


def kernels_launched():
    return {name for name, _ in SimulatedDevice.kernels}


def forget_launches():
    SimulatedDevice.kernels.clear()


@contextmanager
def workers_with_devices(cluster):
    with cluster() as client, gpus_only_on_workers(client, BUDGET):
        yield client


@pytest.mark.parametrize("place", ["threads", "workers", "devices"])
def test_a_store_of_four_times_the_budget(cohort, expected, place, request, monkeypatch):
    X, store, y = cohort
    written = []
    append = stored._ScratchFile.append
    monkeypatch.setattr(
        stored._ScratchFile, "append", lambda *own: written.append(own[1].nbytes) or append(*own)
    )
    monkeypatch.setattr(device_choice, "CudaDevice", SimulatedDevice)  # if the workers have one
    contexts = {
        "threads": bp.set_options,
        "workers": lambda: request.getfixturevalue("cluster")(),
        "devices": lambda: workers_with_devices(request.getfixturevalue("cluster")),
    }
    with contexts[place]() as client:
        with bp.set_options(memory=BUDGET):
            found = answers(store, y)
        if place == "devices":
            # The client has no device, and its matrix is searched on those of the workers.
            client.run(forget_launches)
            bp.interactions(X[:, [5, 6, -5]], y, **OPTIONS)
            launched = set().union(*client.run(kernels_launched).values())
            assert launched == {"sum_items", "sum_terms", "count_children"}
    assert list(expected[0].index) == [f"carrier.5 * carrier.{P - 5}"] == list(expected[1].index)
    for ours, theirs in zip(found, expected, strict=True):
        pd.testing.assert_frame_equal(ours, theirs)
    assert written or place != "threads"


def test_a_device_with_less_memory_than_the_bits(monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.random((256, 1500)) < 0.3
    y = bp.Linear(3.0 * (X[:, 0] & X[:, -1]) + rng.normal(0, 0.1, 256))
    options = {"max_order": 2, "lambdas": [0.2]}
    expected = bp.interactions(X, y, **options).coef()
    device = SimulatedDevice()
    simulate_gpu(monkeypatch.setattr, capacity=X.size // 8 - 1)
    monkeypatch.setattr("bigpen.engine.block_matrix.choose_device", lambda _: HOST)
    pd.testing.assert_series_equal(bp.interactions(X, y, **options).coef(), expected)
    assert len(expected)
    assert "count_children" in {name for name, _ in device.kernels}


@pytest.mark.parametrize("method", [bp.interactions, bp.discover_interactions])
def test_ctrl_c_ends_a_search_after_the_tasks_that_are_running(method, monkeypatch):
    rng = np.random.default_rng(0)
    X, y = rng.binomial(2, 0.3, (2000, 300)), bp.Linear(rng.normal(size=2000))
    search, tasks, first = Counter.search, [], threading.Lock()

    def interrupting(*arguments):
        if first.acquire(blocking=False):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            time.sleep(0.3)
        tasks.append(search(*arguments))
        return tasks[-1]

    monkeypatch.setattr(Counter, "search", interrupting)
    before = set(threading.enumerate())
    with pytest.raises(KeyboardInterrupt):
        method(X, y)
    for thread in set(threading.enumerate()) - before:
        if thread.name.startswith("bigpen"):
            thread.join()
    assert len(tasks) <= 3 * local_threads()
    assert any(len(hits.resume) for hits in tasks)  # the search was not at its end
