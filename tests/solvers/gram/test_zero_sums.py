"""The Gram solver on gene pairs, against descent on the columns, which CVXPY checks."""

import numpy as np
import pytest
import xarray as xr

import bigpen as bp
from bigpen.solvers.gram.solver import GramSolver
from tests.devices import simulate_gpu
from tests.oracles import FAMILIES, simulate

OPTIONS = {"method": bp.gene_pairs, "log": False, "cv": 2, "n_lambdas": 12, "lambda_ratio": 0.15}
pytestmark = pytest.mark.filterwarnings("ignore::bigpen.DataWarning")


def assert_same(fit, expected, pools=None):
    assert [use["solver"] for use in fit.dataset.attrs["solvers"]] == ["gram"]
    assert max(fit.path.kkt.max(), fit.path.cv_kkt.max()) <= 1e-8
    np.testing.assert_allclose(fit.path.cv_mean, expected.path.cv_mean, atol=1e-6)
    for lam in fit.path.lambda_.values:
        coef = fit.coef(lam).values
        np.testing.assert_allclose(coef, expected.coef(lam), atol=1e-6)
        assert np.array_equal(coef != 0, expected.coef(lam) != 0)
        assert abs(coef.sum() if pools is None else np.bincount(pools, coef)).max() < 1e-10


@pytest.mark.parametrize("extras", [False, True], ids=["plain", "pathways-weights-covariates"])
@pytest.mark.parametrize("is_dense", [True, False])
@pytest.mark.parametrize("family", FAMILIES)
def test_it_agrees_with_descent(family, is_dense, extras, as_if_large, monkeypatch):
    case, options, pools = simulate(family, n=200, p=90, extras=extras), OPTIONS, None
    if extras:
        pools, weights = np.arange(90) % 9, np.linspace(0.5, 2, 90)
        weights[[4, 13, 30]] = 0
        options = OPTIONS | {"groups": pools, "penalty_weights": weights}
    monkeypatch.setattr("bigpen.solvers.gram.solver._DENSE_FEATURES", 1000 * is_dense)
    with as_if_large():
        fit = case.fit(**options)
    assert_same(fit, case.fit(**options), pools)


@pytest.mark.parametrize("penalty", ["mcp", "scad"])
def test_a_concave_penalty_is_stationary(penalty, as_if_large):
    case = simulate("linear", n=200, p=60, rho=0)
    options = OPTIONS | {"penalty": penalty, "concavity": 30}  # so the problem stays convex
    with as_if_large():
        fit = case.fit(**options)
    assert_same(fit, case.fit(**options))


@pytest.mark.parametrize("place", ["scratch", "device", "workers"])
def test_the_columns_can_be_anywhere(place, as_if_large, monkeypatch, tmp_path, request):
    case = simulate("logistic", n=200, p=90)
    X = bp.convert(xr.DataArray(case.X, dims=("sample", "feature")), tmp_path / "x.zarr")
    expected, where = case.fit(**OPTIONS), bp.set_options
    if place == "scratch":
        monkeypatch.setattr("bigpen.solvers.gram.working_columns.COLUMN_SHARE", 0)
    else:
        where = request.getfixturevalue("cluster") if place == "workers" else simulated(monkeypatch)
    with as_if_large(), where():
        assert_same(case.fit(X, **OPTIONS), expected)


def simulated(monkeypatch):
    simulate_gpu(monkeypatch.setattr)
    return lambda: bp.set_options(device="gpu")


def test_the_samples_depths_cost_no_steps(as_if_large, monkeypatch):
    case, solvers, load = simulate("linear", n=600, p=150, rho=0), [], GramSolver.load
    monkeypatch.setattr(GramSolver, "load", lambda own, *a: solvers.append(own) or load(own, *a))
    monkeypatch.setattr("bigpen.solvers.gram.solver._DENSE_FEATURES", 0)
    steps = []
    for spread in 0, 5:
        with as_if_large():
            case.fit(case.X + np.random.default_rng(0).normal(0, spread, (600, 1)), **OPTIONS)
        steps.append(solvers[-1].steps)
    assert steps[1] <= 1.2 * steps[0]
