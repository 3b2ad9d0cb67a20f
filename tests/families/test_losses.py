from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lifelines import CoxPHFitter, CoxTimeVaryingFitter
from scipy.optimize import minimize
from statsmodels.duration.hazard_regression import PHReg

from bigpen.families.cox import CoxLoss
from bigpen.families.registry import outcome_class
from tests.oracles import FAMILIES, loss_and_residual, simulate


def loss_of(case):
    if case.family == "cox":
        options = {"ties": case.ties, "strata": case.strata, "start": case.start}
        return CoxLoss(case.y, case.event, case.weights, **options)
    return outcome_class(case.family)._loss(case.y, case.weights)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.sampled_from(FAMILIES), st.sampled_from(["efron", "breslow"]), st.integers(0, 10**6))
def test_value_gradient_and_curvature_match_the_definition(family, ties, seed):
    case = replace(simulate(family, n=25, seed=seed, extras=True), ties=ties)
    rng = np.random.default_rng(seed)
    case.weights[rng.random(25) < 0.2] = 0
    eta = rng.normal(0, 1.5, 25)
    value, residual, curvature = loss_of(case).evaluate(eta)
    expected_value, expected_residual = loss_and_residual(case, eta)
    assert value == pytest.approx(expected_value, abs=1e-12)
    np.testing.assert_allclose(residual, expected_residual, atol=1e-13)
    for i in rng.choice(25, 3):
        step = 1e-5 * np.eye(25)[i]
        down, up = (loss_and_residual(case, eta + sign * step)[1][i] for sign in (-1, 1))
        assert curvature[i] == pytest.approx((down - up) / 2e-5, abs=1e-8)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("family", FAMILIES)
def test_saturated_loss_is_the_infimum(family, ties):
    case = replace(simulate(family, n=14, extras=True), ties=ties, start=None)
    loss = loss_of(case)
    best = minimize(
        lambda eta: loss.evaluate(eta)[0],
        np.zeros(14),
        jac=lambda eta: -loss.evaluate(eta)[1],
        tol=1e-10,
    )
    assert loss.saturated() == pytest.approx(best.fun, abs=1e-6)


def test_cox_survives_a_huge_linear_predictor():
    loss, eta = loss_of(simulate("cox")), np.random.default_rng(0).standard_normal(60)
    np.testing.assert_allclose(loss.evaluate(eta + 5000)[1], loss.evaluate(eta)[1], atol=1e-12)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_held_out_sample_adds_nothing_whatever_its_eta(family):
    loss = loss_of(simulate(family, extras=True)).restricted(np.arange(60) > 1)
    eta = np.random.default_rng(0).standard_normal(60)
    wild = loss.evaluate(np.append([1e30, -1e30], eta[2:]))
    for ours, expected in zip(wild, loss.evaluate(eta), strict=True):
        np.testing.assert_array_equal(ours, expected)


def unpenalized(case):
    """Above λ_max only the covariates are fitted."""
    fit = case.fit(lambdas=[10.0], tol=1e-10)
    return fit.covariate_coef().values, -fit.path.objective.item() * case.w.sum()


@pytest.mark.filterwarnings("ignore:.*weights.*")
@pytest.mark.parametrize("delayed_entry", [False, True])
def test_efron_with_strata_and_weights_matches_lifelines(delayed_entry):
    case = replace(simulate("cox", n=150, extras=True), offset=None)
    table = pd.DataFrame(case.C, columns=["a", "b"])
    table = table.assign(time=case.y, event=case.event, w=case.weights, s=case.strata)
    shared = {"event_col": "event", "weights_col": "w", "strata": ["s"]}
    shared["fit_options"] = {"precision": 1e-12, "r_precision": 1e-15}
    if delayed_entry:
        table["start"] = case.start
        peer = CoxTimeVaryingFitter().fit(table, start_col="start", stop_col="time", **shared)
    else:
        case.start = None
        peer = CoxPHFitter().fit(table, "time", **shared)
    coef, log_likelihood = unpenalized(case)
    np.testing.assert_allclose(coef, peer.params_, atol=1e-6)
    assert log_likelihood == pytest.approx(peer.log_likelihood_, abs=1e-8)


def test_breslow_with_strata_weights_offset_and_entry_matches_statsmodels():
    case = replace(simulate("cox", n=150, extras=True), ties="breslow")
    case.weights = np.ceil(case.weights)
    many = case.rows(np.repeat(np.arange(150), case.weights.astype(int)))
    # statsmodels counts a sample as at risk at its entry time, and all times here are whole.
    peer = PHReg(many.y, many.C, many.event, many.start + 0.5, many.strata, many.offset).fit(
        tol=1e-12
    )
    coef, log_likelihood = unpenalized(case)
    np.testing.assert_allclose(coef, peer.params, atol=1e-7)
    assert log_likelihood == pytest.approx(peer.llf, abs=1e-8)
