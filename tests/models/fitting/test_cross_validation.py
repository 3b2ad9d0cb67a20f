from dataclasses import replace

import numpy as np
import pytest
from lifelines.utils import concordance_index
from scipy.special import expit
from sklearn import metrics

import bigpen as bp
from bigpen.families.cox import CoxLoss
from bigpen.models.results.metrics import scorer
from tests.oracles import assert_same_link, loss_and_residual, penalties, simulate
from tests.savings import one_thread


def brute_concordance(case, eta):
    n = len(eta)
    strata = np.zeros(n) if case.strata is None else case.strata
    start = np.full(n, -1) if case.start is None else case.start
    right = pairs = 0
    for i in np.flatnonzero(case.event):
        later = (case.y > case.y[i]) | ((case.y == case.y[i]) & (case.event == 0))
        w = case.w[i] * case.w * (later & (strata == strata[i]) & (start < case.y[i]))
        right, pairs = right + w @ (np.sign(eta[i] - eta) + 1) / 2, pairs + w.sum()
    return right / pairs


def expected_score(metric, case, test, eta):
    held, link = case.rows(test), eta[test]
    if metric == "cindex":
        return brute_concordance(held, link)
    if case.family == "cox":
        train = case.rows(~test)
        whole = loss_and_residual(case, eta)[0] * case.w.sum()
        return 2 * (whole - loss_and_residual(train, eta[~test])[0] * train.w.sum()) / held.w.sum()
    mean = {"linear": link, "logistic": expit(link), "poisson": np.exp(link)}[case.family]
    if metric == "error":
        return 1 - metrics.accuracy_score(held.y, mean > 0.5, sample_weight=held.w)
    if metric == "deviance" and case.family == "logistic":
        return 2 * metrics.log_loss(held.y, mean, sample_weight=held.w)
    function = metrics.roc_auc_score if metric == "auc" else metrics.mean_squared_error
    if metric == "deviance" and case.family == "poisson":
        function = metrics.mean_poisson_deviance
    return function(held.y, mean, sample_weight=held.w)


@pytest.mark.parametrize(
    ("family", "metric"),
    [
        *[("linear", metric) for metric in ("deviance", "mse")],
        *[("logistic", metric) for metric in ("deviance", "auc", "error", "mse")],
        *[("poisson", metric) for metric in ("deviance", "mse")],
        *[("cox", metric) for metric in ("deviance", "cindex")],
    ],
)
@one_thread()
def test_equals_refitting_each_fold(family, metric, small_working_sets):
    """Weights, offsets, covariates, strata and entry times are all split with the folds."""
    case, groups = simulate(family, n=90, p=30, extras=True), penalties(30)["overlap"]
    fit = case.fit(groups=groups, cv=3, metric=metric)
    lambdas, folds = fit.path.lambda_.values, fit.out_of_fold().fold.values
    scaled, scores = replace(case, X=case.scaled()), np.empty((3, len(lambdas)))
    for fold in range(3):
        test = folds == fold
        alone = scaled.rows(~test).fit(groups=groups, standardize=False, lambdas=lambdas)
        for k, lam in enumerate(lambdas):
            eta = scaled.link(alone, lam)
            assert_same_link(case, fit.out_of_fold(lam).values[test], eta[test])
            scores[fold, k] = expected_score(metric, case, test, eta)

    share = np.bincount(folds, case.w) / case.w.sum()
    mean = share @ scores
    se = np.sqrt(share @ (scores - mean) ** 2 / 2)
    np.testing.assert_allclose(fit.path.cv_mean, mean, rtol=1e-6)
    np.testing.assert_allclose(fit.path.cv_se, se, rtol=1e-4)
    cost = np.round(-mean if metric in ("auc", "cindex") else mean, 10)
    assert fit.lambda_at("best") == fit.lambda_at() == lambdas[cost.argmin()]
    assert fit.lambda_at("1se") == lambdas[cost <= cost.min() + se[cost.argmin()]].max()


def test_concordance_matches_lifelines():
    case = simulate("cox", n=200)
    eta = np.round(case.X[:, 0])  # with ties
    score = scorer("cindex", CoxLoss(case.y, case.event), np.ones(200, bool))(eta)
    assert score == pytest.approx(concordance_index(case.y, -eta, case.event), abs=1e-12)


def test_cross_validation_does_not_change_the_fit():
    case = simulate("poisson")
    np.testing.assert_allclose(case.fit(cv=4).path.objective, case.fit().path.objective, atol=1e-12)


def test_folds_are_seeded_or_given():
    case = simulate("linear")
    first, again, other = (case.fit(cv=5, seed=seed).out_of_fold().fold for seed in (1, 1, 2))
    assert (first == again).all()
    assert (first != other).any()
    sites = np.array(["b", "a", "c"] * 20)
    assert case.fit(cv=sites).out_of_fold().fold.values.tolist() == sites.tolist()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cv": 1}, "at least 2"),
        ({"cv": True}, "whole number"),
        ({"cv": 2.5}, "whole number"),
        ({"cv": 61}, "there are 60"),
        ({"cv": [1] * 60}, "1 fold"),
        ({"cv": [1, 2, None] * 20}, "needs a fold"),
        ({"cv": 3, "metric": "auc"}, "for a linear outcome"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(bp.InputError, match=message):
        simulate("linear").fit(**options)
