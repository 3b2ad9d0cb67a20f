"""The matrix never has to fit: every method and solver, on a store four times its budget."""

import tracemalloc
from collections.abc import Callable
from contextlib import contextmanager
from functools import cache
from typing import NamedTuple

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import get_task_stream

import bigpen as bp
from bigpen.data.lazy import selection_of
from tests.devices import gpus_on_workers

pytestmark = pytest.mark.filterwarnings("ignore:The best λ")  # the paths are short
CELLS = 1_600_000  # of float64. A quarter of that holds only a few of the store's chunks.
TOL = 1e-4
PATH = {"cv": 2, "n_lambdas": 2, "lambda_ratio": 0.5, "tol": TOL}
PLANTED = [5, 250, 500, 740]  # in blocks far apart


def expression(n, cells=CELLS):
    """Log-normal values, and outcomes that rest on the planted genes."""
    rng = np.random.default_rng(0)
    z = rng.standard_normal((n, cells // n))
    group = np.arange(n) % 2
    z[:, 100:130] += group[:, None] * rng.uniform(-2, 2, 30)
    a, b, c, d = z[:, PLANTED].T
    columns = {
        "y": a - b + 0.8 * (c - d) + rng.standard_normal(n),
        "synergy": 10 * ((a > 1) & (b > 1)) + 0.2 * rng.standard_normal(n),
        "group": group,
    }
    return labelled(np.exp(10 + 0.3 * z), columns)


def calls(n):
    """More bytes than the others, since the active-set solver needs a few MB for itself."""
    rng = np.random.default_rng(0)
    values = rng.integers(0, 3, (n, 20_000), np.int8)
    return labelled(values, {"y": values[:, PLANTED] @ [1, -1, 1, -1] + rng.standard_normal(n)})


def levels(n):
    """Three levels for each feature, as floats. Two of the planted ones depend on each other."""
    rng = np.random.default_rng(0)
    values = rng.integers(0, 3, (n, CELLS // n)) + 0.1
    values[::2, PLANTED[0]] = values[::2, PLANTED[1]]
    return labelled(values, {})


def labelled(values, columns):
    coords = {name: ("sample", column) for name, column in columns.items()}
    coords["feature"] = [f"g{j}" for j in range(values.shape[1])]
    return xr.DataArray(values, coords, ("sample", "feature"))


MATRICES = {
    "wide": lambda: expression(800),
    "tall": lambda: expression(2000),
    "larger": lambda: expression(800, 2 * CELLS),  # interactions hold 4 kB for each sample
    "calls": lambda: calls(2000),
    "levels": lambda: levels(2000),
}


def same_path(fit, expected):
    """Both are certified at `TOL`, which bounds how far apart they can be."""
    assert fit.dataset.attrs["solver"] == expected.dataset.attrs["solver"]
    assert max(fit.path.kkt.max(), fit.path.cv_kkt.max()) <= TOL
    np.testing.assert_allclose(fit.path.lambda_, expected.path.lambda_, rtol=1e-6)
    np.testing.assert_allclose(fit.path.cv_mean, expected.path.cv_mean, rtol=10 * TOL)
    last = expected.path.lambda_.values[-1]
    coef = expected.coef(last).values
    assert set(np.flatnonzero(coef)) == set(PLANTED)
    np.testing.assert_allclose(
        fit.coef(fit.path.lambda_.values[-1]), coef, atol=100 * TOL * abs(coef).max()
    )


def same_dataset(fit, expected):
    xr.testing.assert_allclose(fit.dataset, expected.dataset, rtol=1e-6, atol=1e-9)


def same_tests(fit, expected):
    """The components are only for a plot, and rest on as many genes as the budget holds."""
    datasets = (own.dataset.drop_dims("component") for own in (fit, expected))
    xr.testing.assert_allclose(*datasets, rtol=1e-6, atol=1e-9)


class Case(NamedTuple):
    matrix: str
    call: Callable
    assert_same: Callable
    solver: str | None = None  # as the result names it


def regress(**options):
    return lambda X: bp.regress(X, bp.Linear("y"), **PATH, **options)


def gene_pairs(**options):
    return lambda X: bp.gene_pairs(X, bp.Linear("y"), **PATH, **options)


def differential(normalization):
    return lambda X: bp.differential(X, "group", normalization=normalization)


def interactions(X):
    options = {"max_order": 2, "threshold": 1.0, "lambda_ratio": 0.4, "tol": 1e-8}
    fit = bp.interactions(X, bp.Linear("synergy"), **options)
    assert all(f"g{j}" in fit.selected().to_string() for j in PLANTED[:2])
    return fit


def loglinear(X):
    """A table has few factors, so these are some features of the store."""
    factors = [f"g{j}" for j in PLANTED]
    return bp.loglinear(X, factors=factors, max_order=2, cv=2, n_lambdas=5, resamples=4)


CASES = {
    "regress-working-set": Case("wide", regress(), same_path, "working set"),
    "regress-gram": Case("tall", regress(), same_path, "gram"),
    "regress-active-set": Case("calls", regress(), same_path, "active set"),
    "regress-proximal": Case("wide", regress(solver="proximal"), same_path, "proximal"),
    "pairs-working-set": Case("wide", gene_pairs(), same_path, "working set"),
    "pairs-gram": Case("tall", gene_pairs(), same_path, "gram"),
    "pairs-admm": Case("wide", gene_pairs(solver="admm"), same_path, "admm"),
    "differential-robust": Case("tall", differential("robust"), same_tests),
    "differential-l1": Case("tall", differential("l1"), same_tests),
    "interactions": Case("larger", interactions, same_dataset),
    "loglinear": Case("levels", loglinear, same_dataset),
}


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    """For a case's name: its store, a quarter of its size, and the result in memory."""

    @cache
    def matrices(name):
        X = MATRICES[name]()
        store = bp.convert(X, tmp_path_factory.mktemp(name) / "x.zarr")
        assert selection_of(store.data).source.dtype == X.dtype  # so it is no smaller at rest
        return X, store

    @cache
    def prepare(name):
        X, store = matrices(CASES[name].matrix)
        with bp.set_options(device="cpu"):
            return store, X.nbytes // 4, CASES[name].call(X)

    return prepare


@contextmanager
def on_threads(_, budget):
    tracemalloc.start()
    try:
        with dask.config.set(num_workers=2), bp.set_options(device="cpu"):
            yield
        assert tracemalloc.get_traced_memory()[1] <= budget
    finally:
        tracemalloc.stop()


@contextmanager
def on_workers(request, _):
    connect = request.getfixturevalue("cluster")
    with connect(), get_task_stream() as stream, bp.set_options(device="cpu"):
        yield
    assert stream.data


@contextmanager
def on_devices(request, budget):
    """A simulated device raises MemoryError when it is full."""
    with (
        request.getfixturevalue("cluster")() as client,
        gpus_on_workers(client, budget) as peaks,
        bp.set_options(device="gpu"),
    ):
        yield
        assert 0 < max(peaks()) <= budget


@pytest.mark.parametrize("place", [on_threads, on_workers, on_devices])
@pytest.mark.parametrize("name", CASES)
def test_a_store_four_times_the_budget_gives_the_answer_in_memory(name, place, prepared, request):
    case, (store, budget, expected) = CASES[name], prepared(name)
    with bp.set_options(memory=budget), place(request, budget):
        fit = case.call(store)
    if case.solver is not None:
        assert fit.dataset.attrs["solver"] == case.solver
    case.assert_same(fit, expected)
