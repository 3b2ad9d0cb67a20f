"""Cox fits whose linear predictors span far more than a float64 has digits."""

import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import bigpen as bp
from tests.families.test_losses import loss_of
from tests.oracles import Case, cvxpy_group_lasso, risk_sets, simulate


def in_logarithms(case, eta):
    """The loss, residual and curvature from the definition, with a shift for each risk set."""
    observed = case.w * case.event
    value, residual, curvature = -observed @ eta, observed, 0
    for weight, members in risk_sets(case):
        logs = eta + np.log(members, out=np.full(len(eta), -np.inf), where=members > 0)
        share = np.exp(logs - logsumexp(logs))
        value += weight * logsumexp(logs)
        residual = residual - weight * share
        curvature = curvature + weight * share * (1 - share)
    return [part / case.w.sum() for part in (value, residual, curvature)]


@pytest.mark.parametrize("span", [50, 290, 800, 20_000])
@pytest.mark.parametrize("delayed_entry", [False, True])
@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_the_loss_keeps_its_digits(ties, delayed_entry, span):
    for seed in range(6):
        rng = np.random.default_rng(seed)
        case = replace(simulate("cox", n=70, seed=seed, extras=True), ties=ties)
        case.start = np.floor(case.y * rng.random(70)) if delayed_entry else None
        case.weights[rng.random(70) < 0.2] = 0
        order = np.argsort(np.argsort(case.y)) / 70
        trend = [order, -order, rng.random(70)][seed % 3]
        eta = span * trend + rng.standard_normal(70)
        for ours, expected in zip(
            loss_of(case).evaluate(eta), in_logarithms(case, eta), strict=True
        ):
            np.testing.assert_allclose(ours, expected, rtol=0, atol=1e-14 * span)


@pytest.mark.parametrize("wild", [np.nan, np.inf])
def test_an_eta_that_is_no_number_gives_no_finite_loss(wild):
    case = simulate("cox", extras=True)
    for event in 0, 1:
        sample = np.argmax(np.where(case.event == event, case.y - case.start, 0))
        eta = np.where(np.arange(60) == sample, wild, 0.0)
        assert not np.isfinite(loss_of(case).evaluate(eta)[0])


def yearly_rows(seed, drift, ties="efron", people=60, p=4):
    """(start, stop] rows. Feature 0 drifts with the year, which cannot change the likelihood."""
    rng, rows = np.random.default_rng(seed), []
    for person in range(people):
        z = rng.standard_normal(p)
        for year in range(10):
            wait = np.ceil(4 * rng.exponential(8 * np.exp(-z[0]))) / 4  # quarters, so with ties
            rows.append((year, year + min(wait, 1), wait <= 1, person % 2, *z))
            if wait <= 1:
                break
    start, stop, event, strata, *features = np.array(rows).T
    features[0] = features[0] + drift * start
    weights = rng.uniform(0.5, 2, len(rows))
    X = np.column_stack(features)
    return Case("cox", X, stop, event, weights, strata=strata, start=start, ties=ties)


@pytest.fixture(scope="module")
def coxph(tmp_path_factory):
    probe = ["Rscript", "-e", "packageVersion('survival')"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        pytest.skip("needs R with survival")
    path = tmp_path_factory.mktemp("coxph") / "rows.csv"

    def fit(case):
        columns = {"t0": case.start, "t1": case.y, "e": case.event, "s": case.strata, "w": case.w}
        pd.DataFrame(case.X).add_prefix("x").assign(**columns).to_csv(path)
        script = (
            "library(survival); f <- commandArgs(TRUE);"
            "m <- coxph(Surv(t0, t1, e) ~ x0 + x1 + x2 + x3 + strata(s), read.csv(f[1]),"
            "  weights = w, ties = f[2], robust = FALSE, eps = 1e-11, iter.max = 100);"
            "cat(sprintf('%.15g', c(coef(m), m$loglik[2])))"
        )
        command = ["Rscript", "-e", script, path, case.ties]
        *coef, log_likelihood = map(float, subprocess.check_output(command).split())
        return coef, log_likelihood

    return fit


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_without_a_penalty_it_matches_coxph_at_every_drift(coxph, ties):
    coef, log_likelihood = coxph(yearly_rows(0, 0, ties))
    for drift in 0, 8, 60:
        case = yearly_rows(0, drift, ties)
        case.C, case.X = case.X, np.random.default_rng(0).standard_normal((len(case.y), 2))
        assert np.ptp(case.C @ coef) > 6.5 * drift
        fit = case.fit(lambdas=[10.0], tol=1e-10)  # above λ_max only the covariates are fitted
        np.testing.assert_allclose(fit.covariate_coef().values, coef, atol=1e-6)
        assert -fit.path.objective.item() * case.w.sum() == pytest.approx(log_likelihood, abs=1e-8)


@pytest.mark.parametrize(("ties", "drift"), [("efron", 10), ("breslow", 60)])
def test_with_a_penalty_it_matches_cvxpy(ties, drift):
    groups = {"a": [0, 1], "b": [1, 2]}
    case = yearly_rows(1, drift, ties, people=24)
    fit = case.fit(groups=groups, standardize=False, lambda_ratio=0.05)
    assert np.ptp(case.link(fit, at=fit.path.lambda_.values[-1])) > 5 * drift
    assert fit.path.kkt.max() <= 1e-8
    # The oracle gets the same likelihood without the drift, so that it keeps its own digits.
    plain = yearly_rows(1, 0, ties, people=24)
    lam = fit.path.lambda_.values[-1]
    objective, eta = cvxpy_group_lasso(plain, groups, lam, standardize=False)
    assert fit.path.objective.values[-1] == pytest.approx(objective, abs=1e-7)
    assert np.ptp(plain.X @ fit.coef(at=lam).values - eta) < 1e-4


@pytest.mark.parametrize("seed", range(4))
def test_a_wide_lasso_with_delayed_entry_is_certified(seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((100, 80))
    time = rng.exponential(np.exp(-X[:, :3].sum(axis=1)))
    outcome = bp.Cox(time, rng.random(100) < 0.7, start=time * rng.uniform(0, 0.9, 100))
    path = bp.regress(X, outcome, cv=None, n_lambdas=30).path
    assert path.kkt.max() <= 1e-3
    assert (np.diff(path.objective) <= 1e-9).all()


def test_the_objective_falls_when_a_feature_orders_the_deaths():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((60, 5))
    X[:, 4] = rng.exponential(np.exp(-X[:, 0]))
    fit = bp.regress(X, bp.Cox(np.sqrt(X[:, 4]) + 1, rng.random(60) < 0.7), cv=None)
    assert np.ptp(X @ fit.coef(at=fit.path.lambda_.values[-1]).values) > 700
    assert fit.path.kkt.max() <= 1e-3
    assert (np.diff(fit.path.objective) <= 1e-9).all()
