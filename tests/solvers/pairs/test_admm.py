"""ADMM: its iteration, where it runs, and what it costs."""

import os
import signal
import tracemalloc

import cvxpy as cp
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import get_task_stream

import bigpen as bp
from bigpen.engine.block_matrix import Matrix
from bigpen.engine.passes.round_trip import RoundTrip
from bigpen.solvers.pairs import streamed_admm
from bigpen.solvers.pairs.admm import Admm, Genes
from bigpen.solvers.plans import AdmmPlan
from tests.oracles import simulate

OPTIONS = {"method": bp.gene_pairs, "log": False, "cv": 2, "n_lambdas": 8, "lambda_ratio": 0.2}
pytestmark = pytest.mark.filterwarnings("ignore::bigpen.DataWarning")


def assert_same(fit, expected, solvers=("admm",)):
    assert tuple(use["solver"] for use in fit.dataset.attrs["solvers"]) == solvers
    assert max(fit.path.kkt.max(), fit.path.cv_kkt.max()) <= 1e-8
    np.testing.assert_allclose(fit.path.cv_mean, expected.path.cv_mean, atol=1e-6)
    for lam in fit.path.lambda_.values:
        np.testing.assert_allclose(fit.coef(lam), expected.coef(lam), atol=1e-6)
        assert fit.intercept(lam) == pytest.approx(expected.intercept(lam), abs=1e-6)
        assert abs(fit.coef(lam).sum()) < 1e-10


def stored(X, folder):
    return bp.convert(xr.DataArray(X, dims=("sample", "feature")), folder / "x.zarr")


@pytest.fixture
def too_large(monkeypatch):
    """No place can hold a working set. Gives the list of the x-updates that were passes."""
    trips, reduce = [], Matrix.reduce

    def counted(self, reduction, features=None):
        if isinstance(reduction, RoundTrip):
            trips.append(reduction)
        return reduce(self, reduction, features)

    monkeypatch.setattr(Matrix, "reduce", counted)
    monkeypatch.setattr(AdmmPlan, "_most_held", lambda self: 0)
    monkeypatch.setattr("bigpen.engine.chunking.MAX_WIDTH", 50)
    return trips


@pytest.mark.parametrize("p", [20, 150])
def test_the_iterations_alone_reach_the_optimum(p):
    rng = np.random.default_rng(p)
    A, b = rng.normal(size=(60, p)) + rng.normal(0, 3, (60, 1)), rng.normal(size=60)
    genes, beta = Genes(rng.uniform(0.5, 2, p), np.arange(p) % 3, 3), cp.Variable(p)
    objective = cp.sum_squares(b - A @ beta) / 2 + 3 * genes.weights @ cp.abs(beta)
    sums = [cp.sum(beta[genes.pools == pool]) == 0 for pool in range(3)]
    cp.Problem(cp.Minimize(objective), sums).solve(cp.SCS, eps=1e-10)
    z, dual = np.zeros(p), np.zeros(p)
    Admm(A.T @ A, A.T @ b, genes).iterate(3.0, z, dual, range(3000))
    np.testing.assert_allclose(z, beta.value, atol=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_repeated_genes_and_a_saturated_path(seed, small_working_sets):
    rng = np.random.default_rng(seed)
    X = rng.poisson(rng.lognormal(-1, 1.5, 80), (int(rng.integers(8, 30)), 80)).astype(float)
    X[:, 70:] = X[:, :10]
    y, pools = bp.Linear(rng.normal(size=len(X))), rng.integers(0, 1 + seed, 80)
    options = {"pseudocount": 1, "groups": pools, "cv": None, "n_lambdas": 12, "tol": 1e-7}
    fit = bp.gene_pairs(X, y, solver="admm", lambda_ratio=0.005, **options)
    expected = bp.gene_pairs(X, y, lambdas=fit.path.lambda_.values, **options)
    assert fit.path.kkt.max() <= 1e-7
    np.testing.assert_allclose(fit.path.objective, expected.path.objective, rtol=1e-6)


@pytest.mark.parametrize("extras", [False, True], ids=["plain", "pathways-weights-covariates"])
def test_the_x_update_as_a_graph(extras, too_large):
    case, options = simulate("linear", n=30, p=200, extras=extras), OPTIONS
    if extras:
        weights = np.linspace(0.5, 2, 200)
        weights[[4, 11]] = 0
        options = OPTIONS | {"groups": np.arange(200) % 7, "penalty_weights": weights}
    fit = case.fit(da.from_array(case.X, (20, 45)), solver="admm", **options)
    assert too_large
    assert_same(fit, case.fit(**options))


def test_the_graph_s_iterations_alone_reach_the_optimum(too_large, monkeypatch):
    case, found = simulate("linear", n=20, p=60, extras=True), []
    iterate = streamed_admm.StreamedAdmm._iterate
    monkeypatch.setattr(streamed_admm, "_MOST_ITERATIONS", 400)
    monkeypatch.setattr(streamed_admm, "_SETTLED_ITERATIONS", np.inf)

    def recorded(self, jobs):
        before, z = len(too_large), iterate(self, jobs)
        assert len(too_large) - before == 400  # one pass for each iteration
        found.append(np.bincount(self._groups, z[-1], 60))
        return z

    monkeypatch.setattr(streamed_admm.StreamedAdmm, "_iterate", recorded)
    options = OPTIONS | {"groups": np.arange(60) % 4, "cv": None, "n_lambdas": 2}
    case.fit(solver="admm", **options)
    np.testing.assert_allclose(found[-1], case.fit(**options).coef(), atol=1e-5)


def test_the_graph_on_a_device(gpu, too_large):
    case = simulate("linear", n=30, p=120)
    with gpu():
        fit = case.fit(da.from_array(case.X, (20, 45)), solver="admm", **OPTIONS)
    assert too_large
    assert_same(fit, case.fit(**OPTIONS))


def test_columns_in_a_scratch_file(too_large, monkeypatch):
    case = simulate("linear", n=150, p=120)
    monkeypatch.setattr("bigpen.solvers.gram.working_columns.COLUMN_SHARE", 0)
    assert_same(case.fit(solver="admm", **OPTIONS), case.fit(**OPTIONS))
    assert not too_large


def test_a_task_may_stop_after_any_shortlist(monkeypatch, small_working_sets):
    case, options = simulate("linear", p=300), OPTIONS | {"n_lambdas": 25}
    monkeypatch.setattr("bigpen.solvers.pairs.held_admm._TASK_SECONDS", 0)
    monkeypatch.setattr("bigpen.solvers.screening._LEAST_SPARE", 2)
    monkeypatch.setattr("bigpen.solvers.screening._MOST_SPARE", 0)
    assert_same(case.fit(solver="admm", **options), case.fit(**options))


def test_another_solver_takes_over_if_the_factorization_does_not_fit(monkeypatch, caplog):
    case, options = simulate("linear", p=100), OPTIONS | {"n_lambdas": 25}
    monkeypatch.setattr("bigpen.solvers.plans.shortlist_size", lambda selected: 100 * selected)
    monkeypatch.setattr("bigpen.solvers.plans.GRAM_CELL_BYTES", 10**12)
    assert_same(case.fit(solver="admm", **options), case.fit(**options), ("admm", "gram"))
    assert "Raise memory= to keep ADMM" in caplog.text


def test_many_pathways_and_folds_keep_to_the_budget():
    X = np.random.default_rng(0).lognormal(5, 1, (100, 12_000))
    y, options = bp.Linear(np.log(X[:, 0] / X[:, 1])), {"n_lambdas": 4, "lambda_ratio": 0.5}
    bp.gene_pairs(X[:, :8], y, solver="admm", **options)  # loads the kernels
    tracemalloc.start()
    try:
        with bp.set_options(memory="20MB"):
            fit = bp.gene_pairs(X, y, solver="admm", groups=np.arange(12_000) // 4, **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert fit.pairs()[["numerator", "denominator"]].values.tolist() == [[0, 1]]
    assert peak < 20e6


def test_pickrell_takes_few_passes(real_data):
    X = pd.read_csv(real_data / "pickrell/counts.csv.gz", index_col=0).T
    is_male = pd.read_csv(real_data / "pickrell/samples.csv").gender == "male"
    fit = bp.gene_pairs(X, bp.Linear(1.0 * is_male.values), pseudocount=1, solver="admm")
    assert max(fit.path.kkt.max(), fit.path.cv_kkt.max()) <= 1e-3
    assert fit.dataset.attrs["passes"] <= 50


def test_few_tasks_on_a_cluster(cluster, tmp_path):
    case = simulate("linear", n=100, p=120)
    X = stored(case.X, tmp_path)
    with cluster(), get_task_stream() as stream:
        fit = case.fit(X, solver="admm", **OPTIONS)
    assert_same(fit, case.fit(**OPTIONS))
    assert any("solve_runs" in str(task["key"]) for task in stream.data)
    assert len(stream.data) < 100


@pytest.mark.parametrize("streams", [False, True], ids=["held", "graph"])
def test_a_lost_worker_changes_nothing(streams, cluster, tmp_path, monkeypatch, request):
    case, options = simulate("linear", n=30, p=120), OPTIONS | {"n_lambdas": 4}
    X, expected = stored(case.X, tmp_path), case.fit(**options)
    if streams:
        request.getfixturevalue("too_large")
    name = "reduce" if streams else "spread"
    call, killed = getattr(Matrix, name), []

    def after_a_loss(self, first, *arguments):
        if not killed and (isinstance(first, RoundTrip) or not streams):
            held = client.has_what()
            killed.append(client.run(os.getpid)[max(held, key=lambda own: len(held[own]))])
            os.kill(killed[0], signal.SIGKILL)
        return call(self, first, *arguments)

    monkeypatch.setattr(Matrix, name, after_a_loss)
    with cluster() as client:
        fit = case.fit(X, solver="admm", **options)
    assert killed
    assert_same(fit, expected)
