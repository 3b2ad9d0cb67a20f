"""The solver for many samples on a GPU and on a cluster."""

import os
import pickle
import signal
from collections import Counter

import numpy as np
import pytest
from distributed import Client, LocalCluster, get_task_stream

from bigpen.engine.block_matrix import Matrix
from bigpen.engine.budget import Needs
from bigpen.engine.columns import held, loading
from bigpen.engine.passes.moments import MomentsPass
from bigpen.solvers.gram import curvature, iteration, job, quadratic, solver, working_columns
from tests.devices import SimulatedDevice, strict
from tests.oracles import assert_agree, assert_optimal, penalties, polygenic, write_bed

pytestmark = pytest.mark.filterwarnings("ignore::bigpen.DataWarning")
OPTIONS = {"cv": 2, "n_lambdas": 18, "lambda_ratio": 0.2}


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.setattr("bigpen.engine.chunking.MAX_WIDTH", 70)
    case, calls = polygenic("cox", 300, 200, extras=True)
    return case, write_bed(tmp_path / "x.bed", calls).data


@pytest.mark.parametrize("penalty", ["lasso", "overlap"])
@pytest.mark.parametrize("holder", ["bed", "floats"])
def test_the_device_gives_the_host_s_fit(gpu, study, holder, penalty, as_if_large):
    (case, X), options = study, OPTIONS | {"groups": penalties(200)[penalty]}
    with gpu(), as_if_large():
        fit = case.fit(X if holder == "bed" else case.X, **options)
    assert fit.dataset.attrs["solver"] == "gram"
    assert_agree(fit, case.fit(**options), case.X)


@pytest.mark.parametrize("gpu", ["simulated"], indirect=True)
def test_the_device_does_the_work_and_keeps_the_blocks(gpu, tmp_path, monkeypatch):
    n, p = 2500, 1200
    case, calls = polygenic("linear", n, p)
    X, done, crossings = write_bed(tmp_path / "x.bed", calls), Counter(), []
    array = type(strict.asarray(0))
    matmul, put, get = array.__matmul__, SimulatedDevice.put, SimulatedDevice.get

    def multiply(a, b):
        done["device"] += a.size * (b.shape[1] if b.ndim == 2 else 1)
        return matmul(a, b)

    def minimize(model, *arguments):
        # An update takes a row of the Gram matrix, and each secant twice. Then the step is
        # remembered, and the loss is evaluated: 100 for each sample and column is generous.
        coef, updates = quadratic.minimize(model, *arguments)
        done["host"] += updates * (curvature.BAND + 4 * quadratic.MEMORY) + 100 * (n + len(coef))
        return coef, updates

    def moved(move):
        def counted(self, values):
            result = move(self, values)
            crossings.append(values if move is put else result)
            return result

        return counted

    monkeypatch.setattr(array, "__matmul__", multiply)
    monkeypatch.setattr(job, "minimize", minimize)
    monkeypatch.setattr(SimulatedDevice, "put", moved(put))
    monkeypatch.setattr(SimulatedDevice, "get", moved(get))
    for name in "add_products", "dot_products", "band_products":
        monkeypatch.delattr(held.lookups, name)
    with gpu():
        fit = case.fit(X, tol=1e-3, cv=10, n_lambdas=24, lambda_ratio=0.08)
    assert_optimal(case, fit, None, 1e-3)
    assert done["device"] >= 0.85 * done.total()
    blocks = [x for x in crossings if x.ndim == 2 and x.dtype.kind in "iu" and x.shape[1] > n / 5]
    assert sum(x.nbytes for x in blocks) == p * 8 * -(-n // 32)  # once, and packed


@pytest.mark.parametrize("holder", ["bed", "floats"])
def test_workers_hold_the_columns_and_solve(study, holder, cluster, as_if_large, monkeypatch):
    case, X = study
    expected = case.fit(**OPTIONS, relax=0.5)
    monkeypatch.delattr(working_columns, "hold_here")
    with cluster(), as_if_large(), get_task_stream() as stream:
        fit = case.fit(X if holder == "bed" else X / 2 * 2.5, **OPTIONS, relax=0.5)
    assert len({task["worker"] for task in stream.data if "solve_runs" in str(task["key"])}) == 2
    np.testing.assert_allclose(fit.path.objective, expected.path.objective, rtol=1e-7)
    np.testing.assert_allclose(fit.path.cv_mean, expected.path.cv_mean, rtol=1e-6)


def test_columns_too_large_for_a_worker_go_to_the_client(study, cluster, as_if_large, monkeypatch):
    case, X = study
    monkeypatch.setattr(Matrix, "room_on_workers", lambda self: 0)
    with cluster(), as_if_large():
        fit = case.fit(X, **OPTIONS)
    assert_agree(fit, case.fit(**OPTIONS), case.X)


def die_once(marker):
    try:
        marker.unlink()
    except FileNotFoundError:
        return
    os.kill(os.getpid(), signal.SIGKILL)


@pytest.mark.parametrize("phase", ["gather", "gram", "solve"])
def test_a_worker_that_is_killed_changes_nothing(
    phase, study, cluster, as_if_large, tmp_path, monkeypatch
):
    (case, X), marker = study, tmp_path / "armed"
    expected, load = case.fit(**OPTIONS), solver.GramSolver.load

    def arm_in_the_second_round(self, *arguments):
        if self.steps and not (tmp_path / "was-armed").exists():
            (tmp_path / "was-armed").touch()
            marker.touch()
        load(self, *arguments)

    def fatal(function):
        def call(*arguments):
            die(marker)
            return function(*arguments)

        return call

    die = type(die_once)(die_once.__code__, {"os": os, "signal": signal})  # sent by value
    if phase == "gather":

        class Fatal(loading.WorkerLoader):
            tile = fatal(loading.Loader.tile)

        monkeypatch.setattr(working_columns, "WorkerLoader", Fatal)
    elif phase == "gram":
        monkeypatch.setattr(curvature, "_cross_or_band", fatal(curvature._cross_or_band))
    else:
        monkeypatch.setattr(solver, "solve_runs", fatal(iteration.solve_runs))
    monkeypatch.setattr(solver.GramSolver, "load", arm_in_the_second_round)
    with cluster() as client, as_if_large():
        before = set(client.run(os.getpid).values())
        fit = case.fit(X, **OPTIONS)
        assert len(before - set(client.run(os.getpid).values())) == 1
    assert_agree(fit, expected, case.X)


def test_an_adaptive_cluster_grows_from_nothing(study, as_if_large):
    case, X = study
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    options |= {"protocol": "tcp", "processes": False}
    with LocalCluster(n_workers=0, **options) as cluster, Client(cluster):
        cluster.adapt(minimum=0, maximum=2, interval="50ms")
        with as_if_large():
            fit = case.fit(X, **OPTIONS)
    assert_agree(fit, case.fit(**OPTIONS), case.X)


def test_a_worker_that_joins_later_is_used(study, as_if_large, monkeypatch):
    (case, X), load = study, solver.GramSolver.load
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    options |= {"protocol": "tcp", "processes": False}
    with (
        LocalCluster(n_workers=1, **options) as cluster,
        Client(cluster) as client,
    ):

        def grow(self, *arguments):
            cluster.scale(2)
            client.wait_for_workers(2)
            load(self, *arguments)

        monkeypatch.setattr(solver.GramSolver, "load", grow)
        with as_if_large(), get_task_stream() as stream:
            case.fit(X, **OPTIONS | {"cv": 10})
    assert len({task["worker"] for task in stream.data if "solve_runs" in str(task["key"])}) == 2


@pytest.mark.parametrize("view", [lambda X: X, lambda X: (X * 1).rechunk((-1, 20))])
def test_no_task_carries_the_index_of_samples(view, tmp_path, cluster, monkeypatch):
    monkeypatch.setattr("bigpen.engine.chunking.MAX_WIDTH", 20)
    calls, samples = np.ones((20_000, 60)), np.arange(0, 20_000, 2)
    calls[::4] = 0
    X = write_bed(tmp_path / "x.bed", calls).data
    with cluster():
        matrix = Matrix(view(X), samples, Needs(), keep=False)
        graph = matrix._build(None, matrix._jobs(None))[0]
        assert max(len(pickle.dumps(task)) for task in graph.values()) < samples.nbytes / 10
        np.testing.assert_allclose(matrix.reduce(MomentsPass(np.ones(10_000))).mean, 0.5)
