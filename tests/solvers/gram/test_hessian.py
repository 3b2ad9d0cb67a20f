"""A fit's own Hessian, and the steps that factorize it."""

import cvxpy as cp
import numpy as np
import pytest

import bigpen as bp
from bigpen.engine.blocks.dense import DenseBlock
from bigpen.engine.blocks.standardized import Standardized
from bigpen.engine.columns.held import HeldColumns
from bigpen.engine.device import HOST
from bigpen.families.cox import CoxLoss
from bigpen.solvers.gram import curvature, iteration, quadratic, solver
from bigpen.solvers.gram.active_set import minimize_lasso
from bigpen.solvers.gram.hessian import measure_hessian
from bigpen.solvers.penalties.base import Penalty
from tests.oracles import FAMILIES, assert_agree, assert_optimal, penalties, polygenic, write_bed

pytestmark = pytest.mark.filterwarnings("ignore::bigpen.DataWarning")
OPTIONS = {"cv": 2, "n_lambdas": 12, "lambda_ratio": 0.1}


@pytest.fixture
def measured(monkeypatch):
    """The loss of each Hessian that has been measured."""
    losses = []

    def counted(columns, free, loss, eta):
        losses.append(loss)
        return measure_hessian(columns, free, loss, eta)

    monkeypatch.setattr(iteration, "measure_hessian", counted)
    return losses


@pytest.fixture
def eager(monkeypatch):
    """A Hessian is worth measuring after a single slow step."""
    monkeypatch.setattr(solver, "steps_to_measure", lambda n, count: 0.5)


def test_the_cox_hessian_is_that_of_the_risk_sets(monkeypatch):
    monkeypatch.setattr("bigpen.solvers.gram.hessian._BATCH", 4)
    monkeypatch.setattr(curvature, "_LONGEST_STEP", np.inf)
    rng = np.random.default_rng(0)
    n, count = 40, 10
    Z, age, time = rng.standard_normal((count, n)), rng.standard_normal((1, n)), rng.random(n)
    eta, loss = -12 * time + rng.standard_normal(n), CoxLoss(time, np.ones(n))
    columns = HeldColumns(
        np.arange(count),
        [Standardized.as_it_is(Z, HOST)],
        np.array([0, count]),
        DenseBlock,
        n,
        Z.dtype,
        HOST,
    )
    gram = measure_hessian(columns, age, loss, eta).gram

    shares = np.exp(eta) * (time >= time[:, None])
    shares /= shares.sum(axis=1, keepdims=True)
    in_eta = np.diag(shares.sum(axis=0)) - shares.T @ shares
    whole = np.vstack([age, Z]) @ in_eta @ np.vstack([age, Z]).T / np.trace(in_eta)
    expected = whole[1:, 1:] - np.outer(whole[0, 1:], whole[0, 1:]) / whole[0, 0]
    # Each sample's curvature has a floor, of a thousandth of the mean.
    np.testing.assert_allclose(gram.values[2:].reshape(count, count), expected, atol=3e-3)


@pytest.mark.parametrize("ridge", [0, 0.01])
@pytest.mark.parametrize("seed", range(3))
def test_a_model_of_nearly_equal_features_is_solved(seed, ridge):
    rng = np.random.default_rng(seed)
    count, lam, scale = 40, 1e-3, 0.7
    Z = np.repeat(rng.standard_normal((200, 4)), 10, axis=1) + rng.standard_normal((200, 40)) / 30
    matrix, one = (Z.T @ Z / 200).astype(np.float32), np.eye(1)
    rows, cross = curvature.Rows.dense(matrix), np.zeros((1, count))
    gram = curvature.assemble(rows, matrix.diagonal(), (one, one), cross, np.ones(1)).gram
    G = np.eye(count + 1)
    G[1:, 1:] = gram.values[1:].reshape(count, count)
    secants, step = np.zeros((count + 1, 2 * quadratic.MEMORY), np.float32), rng.random(count + 1)
    quadratic.remember(gram, secants, 0, scale, step, G @ step)
    U, V = np.split(secants.astype(float), 2, axis=1)
    B = scale * (G - U @ U.T) + V @ V.T
    neg_gradient = B @ rng.standard_normal(count + 1)
    coef = np.append(0, rng.standard_normal(count) * (rng.random(count) < 0.5))

    model = quadratic.Model(gram, scale, secants, neg_gradient, np.ones(count + 1))
    starts, thresholds = np.arange(1, count + 2), np.full(count, lam)
    goal = quadratic.PenaltyTerm(
        starts, np.arange(count + 1), thresholds, lam, Penalty(ridge=ridge).data
    )
    beta = cp.Variable(count + 1)
    objective = cp.quad_form(beta - coef, cp.psd_wrap(B)) / 2 - neg_gradient @ (beta - coef)
    objective += lam * (cp.norm1(beta[1:]) + ridge * cp.sum_squares(beta[1:]) / 2)
    cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    assert np.abs(quadratic.minimize(model, goal, coef, coef, 1e-3)[0] - beta.value).max() > 0.1
    np.testing.assert_allclose(minimize_lasso(model, goal, coef, coef, 1e-3), beta.value, atol=0.01)


@pytest.mark.parametrize("holder", ["bed", "floats"])
@pytest.mark.parametrize("family", FAMILIES)
def test_own_hessians_give_the_same_fit(family, holder, as_if_large, eager, measured, tmp_path):
    case, calls = polygenic(family, 300, 60, extras=True)
    with as_if_large():
        fit = case.fit(write_bed(tmp_path / "x.bed", calls) if holder == "bed" else None, **OPTIONS)
    assert len(set(map(id, measured))) > 1
    assert fit.dataset.attrs["solver"] == "gram"
    assert_agree(fit, case.fit(**OPTIONS), case.X)


@pytest.mark.parametrize(
    "options",
    [
        {"groups": penalties(60)["overlap"]},
        {"groups": {k: [k // 2] for k in range(120)}},
        {"l1_ratio": 0.5, "relax": 0.3},
    ],
    ids=["overlap", "repeated", "relaxed-ridge"],
)
def test_own_hessians_under_other_penalties(options, as_if_large, eager, measured):
    case, _ = polygenic("logistic", 300, 60, extras=True)
    with as_if_large():
        fit = case.fit(**OPTIONS | options)
    assert measured
    assert_agree(fit, case.fit(**OPTIONS | options), case.X)


def test_own_hessians_with_several_responses(as_if_large, eager, measured):
    case, _ = polygenic("linear", 300, 30)
    outcome = bp.Multinomial(np.digitize(case.y, np.quantile(case.y, [0.3, 0.6])))
    with as_if_large():
        fit = bp.regress(case.X, outcome, tol=1e-8, **OPTIONS)
    assert measured
    np.testing.assert_allclose(
        fit.coef(), bp.regress(case.X, outcome, tol=1e-8, **OPTIONS).coef(), atol=1e-5
    )


@pytest.mark.parametrize("holder", ["bed", "floats"])
def test_own_hessians_on_a_device(holder, gpu, as_if_large, eager, measured, tmp_path):
    case, calls = polygenic("cox", 300, 60, extras=True)
    with gpu(), as_if_large():
        fit = case.fit(write_bed(tmp_path / "x.bed", calls) if holder == "bed" else None, **OPTIONS)
    assert measured
    assert_agree(fit, case.fit(**OPTIONS), case.X)


def test_a_path_that_nearly_orders_the_events_takes_few_steps(
    as_if_large, measured, monkeypatch, tmp_path
):
    steps = []
    monkeypatch.setattr(solver.GramSolver, "release", lambda self: steps.append(self.steps))
    case, calls = polygenic("cox", 1000, 250)
    case.y -= np.random.default_rng(0).random(1000)  # no ties
    case.event = 1.0 * (case.y < np.quantile(case.y, 0.05))
    X = write_bed(tmp_path / "x.bed", calls)
    with as_if_large():
        case.fit(X, tol=1e-3, n_lambdas=20, lambda_ratio=0.2)
        assert not measured, "the start of a path needs none"
        fit = case.fit(X, tol=1e-3, n_lambdas=60, lambda_ratio=0.005)
    assert fit.dataset.attrs["solver"] == "gram"
    assert_optimal(case, fit, None, 1e-3)
    assert steps[-1] <= 10 * 60
