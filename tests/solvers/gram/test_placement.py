"""The solver for many samples on a GPU and on a cluster."""

import os
import pickle
import signal
import threading
from collections import Counter

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster, get_task_stream

import bigpen as bp
from bigpen.engine.block_matrix import Matrix
from bigpen.engine.blocks.cpu import byte_products, lookups
from bigpen.engine.blocks.packed_cuda import DIGIT_BATCH, WARP
from bigpen.engine.budget import Needs
from bigpen.engine.columns import loading
from bigpen.engine.passes.moments import MomentsPass
from bigpen.solvers.gram import curvature, iteration, job, solver, working_columns
from tests.devices import SimulatedDevice, simulate_gpu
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


@pytest.mark.parametrize("family", ["linear", "logistic", "cox"])
def test_a_cross_validated_genotype_fit_runs_on_the_cuda_kernels(
    family, gpu, tmp_path, as_if_large, monkeypatch
):
    case, calls = polygenic(family, 400, 300, extras=True)
    X = write_bed(tmp_path / "x.bed", calls)
    with as_if_large():
        expected = case.fit(X, **OPTIONS | {"cv": 5})
        for name in "add_products", "dot_products", "band_products":
            monkeypatch.delattr(lookups, name)
        monkeypatch.delattr(byte_products, "centred_products")
        with gpu():
            fit = case.fit(X, **OPTIONS | {"cv": 5})
    assert fit.dataset.attrs["storage"] == "hard calls at two bits, on a GPU"
    assert max(fit.path.kkt.max(), fit.path.cv_kkt.max()) <= 1e-8
    np.testing.assert_allclose(fit.path.cv_mean, expected.path.cv_mean, rtol=0, atol=1e-6)
    for lam in fit.path.lambda_.values:
        np.testing.assert_allclose(case.link(fit, lam), case.link(expected, lam), rtol=0, atol=1e-6)


@pytest.mark.parametrize("gpu", ["simulated"], indirect=True)
def test_the_device_is_asked_for_few_and_large_things(gpu, tmp_path, monkeypatch):
    n, p, fits, lambdas = 2048, 1200, 11, 24
    case, calls = polygenic("linear", n, p)
    X, sent, working_sets = write_bed(tmp_path / "x.bed", calls), [], []
    put, measure = SimulatedDevice.put, solver.measure_curvature
    monkeypatch.setattr(SimulatedDevice, "put", lambda self, x: sent.append(x) or put(self, x))
    monkeypatch.setattr(
        solver, "measure_curvature", lambda *a, **k: working_sets.append(a) or measure(*a, **k)
    )
    trials, judge = [], job.Job.judge
    monkeypatch.setattr(job.Job, "judge", lambda *a: trials.append(None) or judge(*a))
    with gpu():
        fit = case.fit(X, tol=1e-3, cv=10, n_lambdas=lambdas, lambda_ratio=0.08)
    assert_optimal(case, fit, None, 1e-3)
    assert sum(x.nbytes for x in sent if x.dtype == np.uint8) == p * n // 4  # once, and packed

    kernels = Counter(name.removesuffix("_float32") for name, _ in SimulatedDevice.kernels)
    assert not any(name.startswith("decode") for name in kernels)
    assert kernels["gram_band"] == len(working_sets)
    # A warp reads one variant once, for one batch of the rows of bytes.
    warps = sum(threads for name, threads in SimulatedDevice.kernels if name == "multiply_digits")
    batches = sum(len(x) for x in sent if x.dtype == np.int8) // DIGIT_BATCH
    assert kernels["multiply_digits"] == fit.sweeps
    assert warps // WARP == p * batches
    # All folds and the λ values of a stretch share each product.
    assert kernels["multiply_coefficients"] < fits * lambdas / 5
    assert SimulatedDevice.counts["waits"] < fits * lambdas / 2
    assert SimulatedDevice.counts["launches"] < 2 * fits * lambdas
    # A job fetches its η and its gradient for each trial, and sends its residual and coefficients.
    # Each round first evaluates the two solutions behind each fit, which are no steps.
    assert len(trials) - 2 * fits * len(working_sets) < 5 * fits * lambdas
    assert SimulatedDevice.moved["from"] < len(trials) * 8 * (n + p)
    assert SimulatedDevice.moved["to"] < len(trials) * 4 * (n + p) + p * n // 4


@pytest.mark.parametrize("gpu", ["simulated"], indirect=True)
def test_the_host_s_share_uses_all_threads(gpu, study, as_if_large, monkeypatch):
    (case, X), threads, propose = study, set(), job.Job.propose
    monkeypatch.setattr(
        job.Job, "propose", lambda self: threads.add(threading.get_ident()) or propose(self)
    )
    with gpu(), as_if_large(), dask.config.set(num_workers=2):
        case.fit(X, **OPTIONS)
    assert len(threads) > 1


def test_a_worker_with_a_gpu_and_one_thread_uses_its_machine_s_cores(study, monkeypatch):
    simulate_gpu(monkeypatch.setattr)
    monkeypatch.setattr("bigpen.engine.runners.CPU_COUNT", 8)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    options |= {"protocol": "tcp", "processes": False}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster):
        with bp.set_options(device="gpu"):
            assert Matrix(study[1], None, Needs()).task_threads == 4
        with bp.set_options(device="cpu"):
            assert Matrix(study[1], None, Needs()).task_threads == 1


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
    monkeypatch.setattr(Matrix, "spare_worker_bytes", lambda self: 0)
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
