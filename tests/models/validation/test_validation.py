import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure
from sklearn import metrics
from sksurv.metrics import brier_score, concordance_index_censored
from sksurv.util import Surv

import bigpen as bp
from tests.oracles import FAMILIES, simulate

FEW = {"bootstraps": 40}
PATH = {"cv": None, "n_lambdas": 5, "lambda_ratio": 0.2}


def halves(family, extras=False, n=240):
    case = simulate(family, n, 10, extras=extras)
    train, test = case.rows(slice(n // 2)), case.rows(slice(n // 2, None))
    return train, test, train.fit(n_lambdas=4, tol=1e-4)


def glm(case, columns, offset):
    family = {"linear": "Gaussian", "logistic": "Binomial", "poisson": "Poisson"}[case.family]
    model = sm.GLM(case.y, columns, getattr(sm.families, family)(), offset, var_weights=case.w)
    return model.fit(tol=1e-12)


@pytest.mark.parametrize("extras", [False, True])
@pytest.mark.parametrize("family", ["linear", "logistic", "poisson"])
def test_measures_match_scikit_learn_and_statsmodels(family, extras):
    _, test, fit = halves(family, extras)
    with warnings.catch_warnings(action="error"):
        table = fit.validate(test.X, test.outcome, covariates=test.C, **FEW).table()
    y, link, w, ones = test.y, test.link(fit), {"sample_weight": test.w}, np.ones(len(test.y))
    expected = {
        "calibration_slope": glm(test, np.c_[ones, link - test.shift], test.shift).params[1],
        "calibration_intercept": glm(test, ones, link).params[0],
    }
    if family == "linear":
        covariance = np.cov(y, link, aweights=test.w)
        expected["r2"] = metrics.r2_score(y, link, **w)
        expected["mse"] = metrics.mean_squared_error(y, link, **w)
        expected["correlation"] = covariance[0, 1] / np.sqrt(np.diag(covariance).prod())
    elif family == "logistic":
        p = 1 / (1 + np.exp(-link))
        expected["auc"] = metrics.roc_auc_score(y, link, **w)
        expected["brier"] = metrics.brier_score_loss(y, p, **w)
        expected["deviance"] = 2 * metrics.log_loss(y, p, **w)
        expected["error"] = metrics.zero_one_loss(y, link > 0, **w)
    else:
        deviance = metrics.mean_poisson_deviance(y, np.exp(link), **w)
        null = metrics.mean_poisson_deviance(y, glm(test, ones, test.shift).mu, **w)
        expected |= {"deviance": deviance, "deviance_explained": 1 - deviance / null}
        expected["mse"] = metrics.mean_squared_error(y, np.exp(link), **w)
    assert table.estimate.to_dict() == pytest.approx(expected, abs=1e-7)
    assert ((table.low < table.estimate) & (table.estimate < table.high)).all()


def test_cox_matches_scikit_survival():
    train, test, fit = halves("cox")
    result = fit.validate(test.X, test.outcome, **FEW)
    table, link, y = result.table(), test.link(fit), Surv.from_arrays(test.event > 0, test.y)
    assert result.score.estimate == pytest.approx(
        concordance_index_censored(y["event"], test.y, link)[0]
    )
    slope = sm.PHReg(test.y, link, test.event, ties="efron").fit().params[0]
    assert table.estimate["calibration_slope"] == pytest.approx(slope, abs=1e-6)
    cutoffs = np.quantile(train.link(fit), [1 / 3, 2 / 3])
    groups = pd.cut(link, [-np.inf, *cutoffs, np.inf], labels=["low", "middle", "high"])
    assert result.predictions().risk_group.tolist() == groups.tolist()
    with pytest.raises(bp.InputError, match="first event"):
        fit.validate(test.X, test.outcome, times=[1e6])


@pytest.mark.parametrize("competes", [False, True])
def test_with_tied_times_the_measures_are_those_of_the_uncensored_people(competes):
    """Each person is there once for each time of censoring, so the weights are exact."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((60, 2))
    end = np.ceil(rng.exponential(3 * np.exp(-X[:, 0])))
    cause = rng.choice([1, 2], 60, p=[0.7, 0.3]) if competes else np.ones(60, int)
    kind = partial(bp.FineGray, positive=1) if competes else bp.Cox
    rows, lost = np.repeat(np.arange(60), 4), np.tile([1, 2, 3, 99], 60)
    outcome = kind(np.minimum(end[rows], lost), cause[rows] * (end[rows] <= lost))
    fit = bp.regress(X[rows], outcome, cv=None, lambdas=[0.01])
    with pytest.warns(bp.DataWarning, match="that the fit has seen"):
        table = fit.validate(X[rows], outcome, times=3, **FEW).table()
    risk = (fit.predict_incidence(X, [3]) if competes else 1 - fit.predict_survival(X, [3]))[:, 0]
    is_case = (end <= 3) & (cause == 1)
    truth = [metrics.roc_auc_score(is_case, risk), np.mean((is_case - risk.values) ** 2)]
    found = table.estimate[["auc", "brier", "brier_null"]]
    assert found.tolist() == pytest.approx([*truth, is_case.var()])


def test_strata_and_entry_times():
    _, test, fit = halves("cox", extras=True)
    result = fit.validate(test.X, test.outcome, covariates=test.C, **FEW)
    assert result.table().index.tolist() == ["cindex", "calibration_slope"]
    assert result.score.estimate == pytest.approx(
        fit.score(test.X, test.outcome, covariates=test.C)
    )
    test.start = test.weights = None
    table = fit.validate(test.X, test.outcome, covariates=test.C, times=4, **FEW).table()
    survival = fit.predict_survival(
        test.X, [4], covariates=test.C, offset=test.offset, strata=test.strata
    )
    # Of tied times, scikit-survival weights a case rightly only if it is a little earlier.
    y = Surv.from_arrays(test.event > 0, test.y - 1e-6 * test.event)
    assert table.estimate["brier"] == pytest.approx(brier_score(y, y, survival.values, [4])[1][0])
    test.strata = test.strata + 5
    with pytest.warns(bp.DataWarning, match="no Brier score"):
        assert (
            "brier"
            not in fit.validate(test.X, test.outcome, covariates=test.C, **FEW).table().index
        )


def test_competing_risks_against_a_sum_over_pairs():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 5))
    times = rng.exponential([np.full(200, 3.0), np.exp(-X[:, 0]), np.full(200, 2.0)])
    time, cause = times.min(axis=0), times.argmin(axis=0)
    fit = bp.regress(X[:100], bp.FineGray(time[:100], cause[:100], positive=1), **PATH)
    X, time, cause, t = X[100:], time[100:], cause[100:], 0.6
    result = fit.validate(X, bp.FineGray(time, cause, positive=1), times=t, **FEW)
    risk = fit.predict_incidence(X, [t]).values[:, 0]

    def uncensored(when):
        return np.prod([1 - 1 / np.sum(time >= s) for s in time[(cause == 0) & (time <= when)]])

    weights = np.array([1 / uncensored(min(own, t)) for own in time])
    cases, controls = weights * (time <= t) * (cause == 1), weights * ((time > t) | (cause == 2))
    auc = cases @ (risk[:, None] > risk) @ controls / cases.sum() / controls.sum()
    brier = np.mean(cases * (1 - risk) ** 2 + controls * risk**2)
    assert result.table().estimate[["auc", "brier"]].tolist() == pytest.approx([auc, brier])
    assert result.plot(ax=Figure().subplots()).get_ylabel() == "Cumulative incidence"


def test_the_interval_is_that_of_resampled_rows():
    _, test, fit = halves("logistic")
    link, rng = test.link(fit), np.random.default_rng(1)
    pairs = (link[:, None] > link) * np.outer(test.y, 1 - test.y)
    draws = [
        pairs[np.ix_(rows, rows)].sum() / test.y[rows].sum() / (1 - test.y[rows]).sum()
        for rows in rng.integers(120, size=(2000, 120))
    ]
    score = fit.validate(test.X, test.outcome, bootstraps=2000).score
    assert [score.low, score.high] == pytest.approx(np.quantile(draws, [0.025, 0.975]), abs=0.012)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_covariates_alone_are_a_fit_without_features(family):
    train, test, _ = halves(family, extras=True)
    test.start = None
    fit, empty = (train.fit(lambdas=[lam], tol=1e-8) for lam in (0.02, 1e3))
    result, alone = (
        own.validate(test.X, test.outcome, covariates=test.C, **FEW) for own in (fit, empty)
    )
    table = result.table()
    has_gain = table.gain.notna().to_numpy()
    assert has_gain[0] and "Covariates alone" in repr(result)
    np.testing.assert_allclose(table.covariates_alone[has_gain], alone.table().estimate[has_gain])
    np.testing.assert_allclose(abs(table.gain), abs(table.estimate - table.covariates_alone))
    assert table.gain.iloc[0] > 0
    # The resamples are paired, so a model without features gains exactly nothing in each.
    np.testing.assert_allclose(alone.table()[["gain_low", "gain_high"]][has_gain], 0, atol=1e-7)


def study():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.lognormal(5, 0.3, (300, 6)), [f"s{i}" for i in range(300)], [*"abcdef"])
    X["y"] = np.log(X.a * X.c / X.b / X.d) + rng.normal(0, 0.1, 300)
    return X[:150], X[150:]


@pytest.mark.parametrize("method", [bp.regress, bp.gene_pairs, bp.interactions])
def test_absent_features_and_another_scale(method):
    train, test = study()
    fit = method(train, bp.Linear("y"), **PATH)
    clean = fit.validate(test, **FEW)
    assert set(clean.features().status) == {"ok"}
    assert clean.table().estimate["mse"] == pytest.approx(fit.score(test, metric="mse"))
    other = test.assign(b=50 * test.b)
    assert fit.validate(other, **FEW).features().query("status != 'ok'").index.tolist() == ["b"]
    rescaled = [fit.validate(X, rescale=True, **FEW).score.estimate for X in (test, other)]
    assert rescaled[0] == pytest.approx(rescaled[1]) == pytest.approx(clean.score.estimate, abs=0.1)
    with pytest.warns(bp.DataWarning, match="X lacks 1") as caught:
        result = fit.validate(other.drop(columns="a"), rescale=True, **FEW)
    assert len(caught) == len(result.dataset.attrs["warnings"]) == 1
    assert "1 absent (a); 1 on another scale (b)" in repr(result)
    assert 0 < result.score.estimate < rescaled[0]
    assert abs(result.table().estimate["calibration_intercept"]) < 0.15
    with pytest.raises(bp.InputError, match="X lacks 1"):
        fit.validate(test.drop(columns="a"), absent="error")
    with pytest.warns(bp.DataWarning, match="150 samples have the ID and the outcome"):
        fit.validate(train, **FEW)


@pytest.mark.parametrize("family", FAMILIES)
def test_an_empty_model_is_validated_and_saved(family, tmp_path):
    _, test, fit = halves(family)
    result = fit.validate(test.X, test.outcome, at=fit.lambda_max, **FEW)
    assert np.isnan(result.table().estimate["calibration_slope"])
    if family in ("logistic", "cox"):
        assert result.score[:3] == pytest.approx([0.5] * 3)
    result.save(tmp_path / "saved.zarr")
    saved = bp.load(tmp_path / "saved.zarr")
    pd.testing.assert_frame_equal(saved.table(), result.table())
    assert repr(saved) == repr(result)
    saved.plot(ax=Figure().subplots())


def test_a_score_that_separates_has_an_infinite_slope():
    _, test, fit = halves("logistic")
    link = test.link(fit)
    table = fit.validate(test.X, bp.Logistic(link > np.median(link)), **FEW).table()
    assert table.estimate[["auc", "calibration_slope"]].tolist() == pytest.approx([1, np.inf])


def test_bad_input():
    _, test, fit = halves("linear")
    for outcome, keywords, message in [
        (None, {}, "given as values"),
        (bp.Logistic(test.y > 5), {}, "The fit is linear"),
        (test.outcome, {"times": [1]}, "time to an event"),
        (test.outcome, {"bootstraps": 3}, "at least 40"),
    ]:
        with pytest.raises(bp.InputError, match=message):
            fit.validate(test.X, outcome, **keywords)
