"""Nested folds, folds of groups, and the score of the covariates alone."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss, roc_auc_score
from sklearn.model_selection import PredefinedSplit, cross_val_predict

import bigpen as bp

pytestmark = pytest.mark.filterwarnings("ignore::bigpen.DataWarning")

N = 96
FOLDS = np.arange(N) % 4


def study(seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((N, 30))
    eta = X[:, 0] - X[:, 1]
    return X, eta + rng.standard_normal(N), rng.exponential(np.exp(-eta)), rng.random(N) < 0.7


def methods():
    X, y, time, event = study()
    lambdas = np.geomspace(0.3, 0.02, 7)
    plain = {"lambdas": lambdas, "standardize": False}
    screened = {"lambdas": lambdas, "log": False, "screen_fdr": 0.6}
    return {
        "auc": (bp.regress, X, lambda s: bp.Logistic(y[s] > 0), plain | {"metric": "auc"}),
        "cox": (bp.regress, X, lambda s: bp.Cox(time[s], event[s]), plain),
        "pairs": (bp.gene_pairs, X, lambda s: bp.Linear(y[s]), screened),
        "terms": (
            bp.interactions,
            X[:, :5] > 0,
            lambda s: bp.Linear(y[s]),
            {"lambdas": lambdas[:5]},
        ),
    }


@pytest.mark.parametrize("name", methods())
def test_nested_folds_equal_a_double_loop(name):
    method, X, outcome, options = methods()[name]
    fit = method(X, outcome(slice(None)), cv=FOLDS, nested=True, tol=1e-8, **options)
    plain = method(X, outcome(slice(None)), cv=FOLDS, tol=1e-8, **options)
    np.testing.assert_allclose(fit.path.cv_mean, plain.path.cv_mean, rtol=1e-6)
    scores, changes = [], {}
    for fold in range(4):
        inside = fold != FOLDS
        inner = method(X[inside], outcome(inside), cv=FOLDS[inside], tol=1e-8, **options)
        position = inner.dataset.attrs["index_best"]
        assert fit.dataset.nested_position[fold] == position
        scores.append(plain.dataset.cv_score.values[fold, position])
        for other in inner.dataset.fold.values:
            at = {"fold": other, "lambda_": plain.path.lambda_[fit.dataset.nested_position[other]]}
            both = (own.dataset.cv_score.sel(at).item() for own in (plain, inner))
            changes[other, fold] = np.subtract(*both)
        gap = fit.dataset.nested_link.values[~inside] - inner.predict(X[~inside]).values
        assert np.ptp(gap) < 1e-5 and (name == "cox" or abs(gap).max() < 1e-5)
    assert fit.nested_score.mean == pytest.approx(np.mean(scores), rel=1e-6)
    covariance = sum(changes[i, j] * changes[j, i] for i, j in changes) / 4**2
    assert fit.dataset.nested_covariance == pytest.approx(covariance, abs=1e-7)
    assert repr(fit).splitlines()[1].split()[:2] == ["Nested", "score"]


def test_the_error_of_a_share_of_wrong_classes_is_not_hidden_by_even_folds():
    X, y = np.random.default_rng(0).standard_normal((400, 3)), np.arange(400) < 80
    fit = bp.regress(X, bp.Logistic(y), cv=4, nested=True, metric="error", lambdas=[1.0])
    assert np.ptp(fit.dataset.nested_fold_score.values) < 1e-12
    assert 1 < fit.nested_score.se / np.sqrt(0.2 * 0.8 / 400) < 2


def test_a_nested_fit_shares_its_sweeps_resumes_and_saves(tmp_path, small_working_sets):
    X, y, *_ = study()
    options = {"cv": 5, "n_lambdas": 20, "lambda_ratio": 0.1}
    fit, again = (
        bp.regress(X, bp.Linear(y), nested=True, checkpoint=tmp_path / "c", **options)
        for _ in range(2)
    )
    assert fit.passes <= 1.5 * bp.regress(X, bp.Linear(y), **options).passes
    fit.save(tmp_path / "fit.zarr")
    assert bp.load(tmp_path / "fit.zarr").nested_score == again.nested_score == fit.nested_score


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nested": True, "cv": None}, "needs folds"),
        ({"nested": True, "cv": 2}, "from 3 to"),
        ({"nested": True, "validation": FOLDS == 0}, "not validation"),
        ({"cv_groups": np.arange(N) // 2, "cv": FOLDS}, "cv splits 48 groups"),
        ({"cv_groups": np.arange(N) // 2, "validation": FOLDS == 0}, "validation splits"),
        ({"cv_groups": FOLDS}, "at least 10 groups"),
        ({"cv_groups": np.where(FOLDS, FOLDS, np.nan)}, "missing"),
    ],
)
def test_folds_that_make_no_sense_are_refused(options, message):
    X, y, *_ = study()
    with pytest.raises(bp.InputError, match=message):
        bp.regress(X, bp.Linear(y), **options)


@pytest.mark.parametrize("seed", range(5))
def test_groups_stay_in_one_fold_and_the_classes_are_even(seed):
    rng = np.random.default_rng(seed)
    family = np.repeat(np.arange(150), rng.choice([1, 1, 2, 3, 6], 150))
    y = rng.random(len(family)) < np.where(family % 7 == 0, 0.8, 0.1)
    X = rng.standard_normal((len(y), 3))
    folds = bp.regress(X, bp.Logistic(y), cv=5, cv_groups=family, n_lambdas=2).out_of_fold().fold
    assert pd.Series(folds).groupby(family).nunique().max() == 1
    assert np.ptp(np.bincount(folds, y)) <= 2 and np.ptp(np.bincount(folds, ~y)) <= 4


def test_the_covariates_alone_are_scored_on_the_same_folds():
    X, y, *_ = study()
    age, y = X[:, :1], y > 0
    fit = bp.regress(
        X[:, 1:], bp.Logistic(y), covariates=pd.DataFrame({"age": age[:, 0]}), cv=FOLDS
    )
    model, folds = LogisticRegression(C=1e12, tol=1e-10), PredefinedSplit(FOLDS)
    p = cross_val_predict(model, age, y, cv=folds, method="predict_proba")[:, 1]
    assert fit.dataset.covariates_mean == pytest.approx(2 * log_loss(y, p), rel=1e-5)
    alone, both = (
        np.mean([roc_auc_score(y[k == FOLDS], link[k == FOLDS]) for k in range(4)])
        for link in (p, fit.out_of_fold().values)
    )
    assert f"{both - alone:+.3f}, from {alone:.3f} to {both:.3f}" in repr(fit)
