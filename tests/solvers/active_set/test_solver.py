"""The solver for the lasso on hard calls, against CVXPY and against descent on the columns."""

import logging
import os
import signal
from contextlib import suppress

import cvxpy as cp
import numpy as np
import pytest

import bigpen as bp
from bigpen.data.group_index import offsets
from bigpen.solvers.active_set import solver
from bigpen.solvers.active_set.factor import DAMPING, GramBlocks, new_factor
from bigpen.solvers.active_set.steps import MEMORY, Secants, Steering, Terms, propose
from tests.devices import SimulatedDevice
from tests.oracles import (
    FAMILIES,
    Case,
    assert_agree,
    assert_optimal,
    assert_same_link,
    cvxpy_group_lasso,
    polygenic,
    write_bed,
)

pytestmark = pytest.mark.filterwarnings("ignore::bigpen.DataWarning")


@pytest.fixture
def solvers(monkeypatch):
    made, original = [], solver.ActiveSetSolver.__init__
    monkeypatch.setattr(
        solver.ActiveSetSolver,
        "__init__",
        lambda self, *a, **k: made.append(self) or original(self, *a, **k),
    )
    return made


def used(fit):
    return [use["solver"] for use in fit.dataset.attrs["solvers"]]


def inbred_lines(n, p, seed=0):
    """Crosses of two parents with a few recombinations each, so that neighbours barely differ."""
    rng = np.random.default_rng(seed)
    calls = 2.0 * (np.cumsum(rng.random((n, p)) < np.append(0.5, np.full(p - 1, 0.01)), axis=1) % 2)
    y = calls[:, ::15] @ rng.normal(0, 0.2, len(calls.T[::15])) + rng.standard_normal(n)
    return calls, y


@pytest.mark.parametrize("seed", range(3))
def test_the_factor_follows_a_model_to_its_minimum_as_variables_join_and_leave(seed):
    rng, sizes = np.random.default_rng(seed), np.array([25, 1, 40])
    columns = [np.cumsum(rng.standard_normal((30, size)), axis=1) for size in sizes]
    blocks = [(own.T @ own / 30).astype(np.float32) for own in columns]
    gram = GramBlocks(offsets(sizes), offsets(sizes**2)[:-1], np.concatenate(blocks, axis=None))
    steering, p = Steering(gram, np.eye(1), np.zeros((1, sizes.sum()))), sizes.sum()
    terms = Terms(np.append(0, 1 + rng.random(p)), np.zeros(p + 1), np.ones(p + 1, bool))
    secants = Secants(*np.zeros((2, MEMORY, p + 1), np.float32), np.zeros(1, np.int64))
    factor = new_factor(gram, np.zeros(p), np.zeros(p), 40)
    for lam in 0.3, 0.05, 0.2, 0.02:
        target = np.concatenate([own.T @ rng.standard_normal(30) / 30 for own in columns])
        for _ in range(30):  # each call admits a few rounds of variables
            beta, neg_gradient = np.zeros(p + 1), np.append(0, target)
            trial = propose(
                steering, factor, secants, terms, beta, neg_gradient, lam, 1.0, 1e-6, 2.0, False
            )
        x = cp.Variable(p)
        parts = zip(columns, gram.bounds, gram.bounds[1:], strict=False)
        variances = np.concatenate([block.diagonal() for block in blocks])
        objective = sum(cp.sum_squares(own @ x[a:b]) / 60 for own, a, b in parts) - target @ x
        objective += DAMPING * variances @ x**2 / 2 + lam * terms.weights[1:] @ cp.abs(x)
        least = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
        x.value = trial[0][1:]
        assert objective.value == pytest.approx(least, abs=1e-6)


def test_a_new_factor_is_cholesky_s():
    rng, sizes = np.random.default_rng(0), np.array([150, 3, 50])
    columns = [rng.standard_normal((400, size)) for size in sizes]
    blocks = [(own.T @ own / 400).astype(np.float32) for own in columns]
    gram = GramBlocks(offsets(sizes), offsets(sizes**2)[:-1], np.concatenate(blocks, axis=None))
    beta, ridge = 1.0 * (rng.random(sizes.sum()) < 0.8), rng.random(sizes.sum())
    factor = new_factor(gram, beta, ridge, 150)
    for k, block in enumerate(blocks):
        own = slice(*gram.bounds[k : k + 2])
        members = np.flatnonzero(beta[own])
        damped = block + np.diag(DAMPING * block.diagonal() + ridge[own])
        expected = np.linalg.cholesky(damped[np.ix_(members, members)]).T
        np.testing.assert_array_equal(factor.members[k, : factor.sizes[k]], members)
        upper = np.triu(factor.upper[k, : len(members), : len(members)])
        np.testing.assert_allclose(upper, expected, atol=1e-5)


@pytest.mark.parametrize("family", FAMILIES)
def test_matches_cvxpy(family, as_if_large, tmp_path):
    case, calls = polygenic(family, 90, 30, extras=True)
    with as_if_large():
        fit = case.fit(write_bed(tmp_path / "x.bed", calls))
    assert used(fit) == ["active set"]
    assert fit.path.kkt.max() <= 1e-8
    lam = fit.path.lambda_.values[-1]
    objective, eta = cvxpy_group_lasso(case, None, lam)
    assert fit.path.objective[-1] == pytest.approx(objective, abs=1e-8)
    assert_same_link(case, case.link(fit, lam), eta)


@pytest.mark.parametrize("family", FAMILIES)
def test_blocks_of_neighbours_give_the_fit_of_descent(family, as_if_large, tmp_path, monkeypatch):
    monkeypatch.setattr(solver, "_LEAST_BLOCK", 16)
    monkeypatch.setattr(solver, "_LARGEST_BLOCK", 16)
    case, calls = polygenic(family, 403, 300, extras=True)
    options = {"cv": 3, "n_lambdas": 30, "lambda_ratio": 0.15}
    with as_if_large():
        fit = case.fit(write_bed(tmp_path / "x.bed", calls), **options)
        rough = case.fit(bp.read(tmp_path / "x.bed"), **options | {"tol": 1e-3})
    assert used(fit) == used(rough) == ["active set"]
    assert fit.sweeps > 3
    assert_agree(fit, case.fit(**options), case.X)
    assert_optimal(case, rough, None, 1e-3)
    assert rough.path.cv_kkt.max() <= 1e-3


@pytest.mark.parametrize("family", ["linear", "logistic"])
def test_long_linkage_and_identical_variants_cost_few_steps(family, solvers):
    calls, y = inbred_lines(2000, 600)
    calls[:, 1::7] = calls[:, :-1:7]
    calls[:, 2::50] = 2 - calls[:, :-2:50]
    case = Case(family, calls, y if family == "linear" else 1.0 * (y > np.median(y)))
    fit = case.fit(tol=1e-3, cv=5, n_lambdas=50, lambda_ratio=0.003)
    assert used(fit) == ["active set"]
    assert_optimal(case, fit, None, 1e-3)
    assert fit.path.n_features[-1] > 80
    assert solvers[0].steps <= 4 * 6 * 50


@pytest.mark.parametrize("most_steps", [1000, 30], ids=["steps", "larger blocks"])
@pytest.mark.parametrize("seed", range(3))
def test_near_twins_in_different_blocks_need_no_descent(seed, most_steps, monkeypatch):
    monkeypatch.setattr(solver, "_MOST_STEPS", most_steps)
    monkeypatch.setattr(solver, "_LEAST_BLOCK", 16)
    monkeypatch.setattr(solver, "_GRAM_COST", 1e9)  # so that blocks grow only for a repair
    rng = np.random.default_rng(seed)
    first = rng.binomial(2, 0.3, (2000, 60)).astype(float)
    twins = np.where(rng.random(first.shape) < 0.001, 2 - first, first)
    y = first @ rng.normal(0, 0.3, 60) + rng.standard_normal(2000)
    case = Case("linear", np.hstack([first, twins]), y)
    fit = case.fit(tol=1e-4, cv=3, n_lambdas=20, lambda_ratio=0.01)
    assert used(fit) == ["active set"]
    assert_optimal(case, fit, None, 1e-4)


def test_descent_takes_over_from_a_fit_that_misses(as_if_large, monkeypatch):
    case, calls = polygenic("logistic", 200, 60)
    case.X = np.nan_to_num(calls)
    monkeypatch.setattr(solver, "_MOST_STEPS", 1)
    with as_if_large():
        fit = case.fit(cv=2)
    assert used(fit) == ["active set", "working set"]
    assert_agree(fit, case.fit(cv=2), case.X)


def test_the_gram_solver_takes_over_when_the_budget_ends(as_if_large, monkeypatch, caplog):
    case, calls = polygenic("linear", 300, 200)
    case.X, options = np.nan_to_num(calls), {"cv": 2, "n_lambdas": 30, "lambda_ratio": 0.05}
    monkeypatch.setattr(solver.ActiveSetSolver, "can_hold", lambda self, *_: not self.steps)
    with as_if_large(), caplog.at_level(logging.INFO, "bigpen"):
        fit = case.fit(**options)
    assert used(fit) == ["active set", "gram"]
    assert "do not fit the memory budget" in caplog.text
    assert_agree(fit, case.fit(**options), case.X)


@pytest.mark.parametrize(
    "options",
    [
        {"l1_ratio": 0.5, "standardize": False},
        {"l1_ratio": 0.02, "relax": 0.3},
        {"relax": 0, "lambda_ratio": 0.4, "cv": None},
        {"penalty_weights": np.r_[0, np.inf, np.linspace(0.5, 2, 118)]},
        {"lambdas": [5, 0.2, 0.01]},
    ],
    ids=lambda options: "-".join(options),
)
def test_every_setting_gives_the_fit_of_descent(options, as_if_large):
    case, calls = polygenic("logistic", 500, 120, extras=True)
    case.X = np.nan_to_num(calls)
    with as_if_large():
        fit = case.fit(**{"cv": 2} | options)
    assert used(fit)[0] == "active set"
    assert_agree(fit, case.fit(**{"cv": 2} | options), case.X)


@pytest.mark.parametrize("family", ["linear", "cox"])
def test_the_device_gives_the_host_s_fit(family, gpu, tmp_path, as_if_large, monkeypatch):
    monkeypatch.setattr(solver, "_LEAST_BLOCK", 32)
    case, calls = polygenic(family, 400, 200, extras=True)
    X, options = write_bed(tmp_path / "x.bed", calls), {"cv": 4, "n_lambdas": 12}
    with as_if_large():
        expected = case.fit(X, **options)
        with gpu():
            fit = case.fit(X, **options)
    assert used(fit) == ["active set"]
    np.testing.assert_allclose(fit.path.cv_mean, expected.path.cv_mean, rtol=0, atol=1e-6)
    for lam in fit.path.lambda_.values:
        np.testing.assert_allclose(case.link(fit, lam), case.link(expected, lam), rtol=0, atol=1e-6)


@pytest.mark.parametrize("gpu", ["simulated"], indirect=True)
def test_the_folds_share_each_product_on_the_device(gpu, tmp_path, as_if_large, solvers):
    case, calls = polygenic("linear", 640, 400)
    with gpu(), as_if_large():
        case.fit(write_bed(tmp_path / "x.bed", calls), tol=1e-3, cv=10, n_lambdas=20)
    products = sum(name.startswith("multiply_coef") for name, _ in SimulatedDevice.kernels)
    assert products < solvers[0].steps / 4
    assert SimulatedDevice.counts["waits"] < 3 * products


def test_workers_solve_and_one_may_be_lost(cluster, as_if_large, tmp_path, monkeypatch):
    case, calls = polygenic("cox", 300, 200, extras=True)
    X, options = write_bed(tmp_path / "x.bed", calls).data, {"cv": 3, "n_lambdas": 18}
    marker, load = tmp_path / "armed", solver.ActiveSetSolver.load
    rounds = []

    def arm_in_the_second_round(self, *arguments):
        rounds.append(None)
        if len(rounds) == 2:
            marker.touch()
        load(self, *arguments)

    def fatal_solve(*arguments):
        with suppress(FileNotFoundError):
            marker.unlink()
            os.kill(os.getpid(), signal.SIGKILL)
        return solver.solve_runs(*arguments)  # on a worker, where it is not patched

    monkeypatch.setattr(solver, "solve_runs", fatal_solve)
    monkeypatch.setattr(solver.ActiveSetSolver, "load", arm_in_the_second_round)
    with cluster() as client, as_if_large():
        before = set(client.run(os.getpid).values())
        fit = case.fit(X, **options)
        assert len(before - set(client.run(os.getpid).values())) == 1
    assert used(fit) == ["active set"]
    assert_agree(fit, case.fit(**options), case.X)
