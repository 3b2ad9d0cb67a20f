"""The path against CVXPY and against its optimality conditions, computed by brute force."""

import dask
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import bigpen as bp
from benchmarks.workloads import WORKLOADS
from bigpen.solvers.gram.solver import GramSolver
from tests.oracles import (
    FAMILIES,
    Case,
    assert_agree,
    assert_optimal,
    assert_same_link,
    cvxpy_group_lasso,
    penalties,
    simulate,
)


@pytest.mark.parametrize("extras", [False, True], ids=["plain", "weights-offset-covariates"])
@pytest.mark.parametrize("penalty", ["lasso", "groups", "overlap"])
@pytest.mark.parametrize("family", FAMILIES)
def test_matches_cvxpy(family, penalty, extras, small_working_sets):
    case, groups = simulate(family, n=50, extras=extras), penalties(20)[penalty]
    case.ties = "breslow" if penalty == "groups" else "efron"
    fit = case.fit(groups=groups, standardize=not extras)
    assert fit.path.kkt.max() <= 1e-8
    for lam in fit.path.lambda_.values[[2, -1]]:
        objective, eta = cvxpy_group_lasso(case, groups, lam, standardize=not extras)
        assert fit.path.objective.sel(lambda_=lam) == pytest.approx(objective, abs=1e-8)
        assert_same_link(case, case.link(fit, lam), eta)


@settings(
    max_examples=60,
    deadline=None,
    derandomize=True,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(
    family=st.sampled_from(FAMILIES),
    seed=st.integers(0, 10**6),
    p=st.integers(5, 300),
    rho=st.sampled_from([0, 0.5, 0.98]),
    tol=st.sampled_from([1e-3, 1e-7]),
    extras=st.booleans(),
    count=st.integers(1, 40),
)
def test_every_solution_is_optimal(small_working_sets, family, seed, p, rho, tol, extras, count):
    case, rng = simulate(family, 45, p, seed, extras, rho), np.random.default_rng(seed)
    groups = {k: rng.choice(p, rng.integers(1, 12)).tolist() for k in range(count)}
    fit = case.fit(groups=groups, tol=tol, n_lambdas=14, lambda_ratio=0.05)
    assert fit.path.kkt.max() <= tol
    assert_optimal(case, fit, groups, tol)


def test_the_check_of_optimality_notices_a_rough_fit():
    case = simulate("logistic")
    with pytest.raises(AssertionError):
        assert_optimal(case, case.fit(tol=0.1), None, 1e-6)


def test_a_feature_that_screening_misses_is_found_by_the_sweep(small_working_sets):
    # Feature 1 has no correlation with y, and matters only once feature 0 is in the model.
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 400))
    y = X[:, 0].copy()
    X[:, 1] -= y * np.cov(X[:, 1], y)[0, 1] / y.var(ddof=1)
    X[:, 0] += X[:, 1]
    case = Case("linear", X, y)
    fit = case.fit(lambdas=[0.02])
    assert fit.sweeps > 2
    assert set(fit.selected().index) == {0, 1}
    assert_optimal(case, fit, None, 1e-8)


def test_a_tolerance_out_of_reach_warns_and_keeps_the_best_solution():
    case = simulate("logistic")
    with pytest.warns(bp.ConvergenceWarning, match="missed tol=1e-18"):
        fit = case.fit(tol=1e-18, n_lambdas=3)
    assert 1e-18 < fit.path.kkt.max() < 1e-10
    assert "NOT within" in repr(fit)


@pytest.mark.parametrize("name", ["pathway", "methylation", "mutation"])
def test_the_workloads_take_few_sweeps(name):
    work = WORKLOADS[name]()
    case = Case(work.family, work.X, work.y, work.event, ties="breslow")
    options = {"groups": dict(enumerate(work.groups)), "n_lambdas": 100, "tol": 1e-3}
    options |= {"standardize": work.standardize, "lambda_ratio": work.lambda_ratio}
    for cv, limit in (None, 10), (10, 12):
        fit = case.fit(cv=cv, **options)
        assert fit.path.sizes["lambda_"] == 100
        assert fit.sweeps <= limit


@pytest.mark.parametrize(("threads", "cv"), [(2, None), (3, None), (2, 2)])
def test_threads_that_share_a_path_give_the_same_one(threads, cv, monkeypatch, small_working_sets):
    case = simulate("cox", n=80, p=60)
    with dask.config.set(num_workers=1):
        expected = case.fit(n_lambdas=70, cv=cv)
    monkeypatch.setattr("bigpen.solvers.working_set._SPLIT_CELLS", 0)
    with dask.config.set(num_workers=threads):
        assert_agree(case.fit(n_lambdas=70, cv=cv), expected, case.X)


@pytest.mark.parametrize("family", ["logistic", "cox"])
def test_a_strong_signal_costs_a_tall_fit_few_steps(family, monkeypatch):
    monkeypatch.setattr("bigpen.solvers.gram.solver._LEAST_CELLS", 0)
    monkeypatch.setattr("bigpen.solvers.gram.solver._LEAST_SAMPLES", 0)
    rng = np.random.default_rng(0)
    X = rng.standard_normal((20_000, 40))
    eta = X[:, :10].sum(axis=1)
    if family == "cox":
        case = Case(family, X, rng.exponential(np.exp(-eta)), np.ones(len(X)))
    else:
        case = Case(family, X, 1.0 * (rng.logistic(size=len(X)) < eta))
    steps = []
    monkeypatch.setattr(GramSolver, "release", lambda solver: steps.append(solver.steps))
    fit = case.fit(tol=1e-3, n_lambdas=100, lambda_ratio=1e-3)
    assert fit.dataset.attrs["solver"] == "gram"
    assert fit.path.kkt.max() <= 1e-3
    assert fit.passes <= 3
    assert steps[0] <= 550  # about 900 if the Gram matrix does not learn from the steps
