"""The held-out comparison of combinations with single items and with no terms."""

import numpy as np
import pandas as pd
import pytest

import bigpen as bp

pytestmark = pytest.mark.filterwarnings("ignore:The best λ")
FOLDS = np.arange(240) % 3
QUICK = {"cv": FOLDS, "nested": True, "n_lambdas": 8, "max_order": 2, "tol": 1e-6}


def cohort(effect):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.random((240, 5)) < 0.5, columns=[*"abcde"])
    return X, bp.Cox(rng.exponential(np.exp(-effect(X))), rng.random(240) < 0.8)


def test_the_rows_are_the_likelihoods_of_separate_fits(tmp_path):
    X, cox = cohort(lambda X: 2.5 * (X.a ^ X.b) + X.c)
    time, event = np.asarray(cox.time), np.asarray(cox.event)
    fit = bp.interactions(X, cox, **QUICK)
    table = fit.comparison()

    def log_likelihood(own):  # of a model without terms
        return -sum(np.log(np.sum(own & (time >= t))) for t in time[own & event])

    whole = log_likelihood(FOLDS >= 0)
    null = np.array([-2 * (whole - log_likelihood(k != FOLDS)) / 80 for k in range(3)])
    single = bp.regress(
        X.astype(float), cox, standardize=False, cv=FOLDS, nested=True, n_lambdas=8,
        lambda_ratio=0.05, tol=1e-6,
    )  # fmt: skip
    expected = [null.mean(), single.nested_score.mean, fit.nested_score.mean]
    assert table.deviance.values == pytest.approx(expected, abs=1e-5)
    gains = null - single.dataset.nested_fold_score.values
    assert table.gain["single items"] == pytest.approx(gains.mean(), abs=1e-5)
    assert table.gain_se["single items"] == pytest.approx(gains.std(ddof=1) * (2 / 3) ** 0.5, 1e-3)
    best = table.loc["combinations"]
    assert best.gain_over_single > 2 * best.gain_over_single_se > 0
    assert table.terms.iloc[0] == 0 < table.terms.iloc[1] <= 5

    fit.save(tmp_path / "fit.zarr")
    loaded = bp.load(tmp_path / "fit.zarr")
    pd.testing.assert_frame_equal(loaded.comparison(), table)
    assert "over single items" in repr(loaded)
    pd.testing.assert_frame_equal(loaded._tables()["comparison"].frame, table)


def test_a_gain_is_positive_for_a_score_that_rises_too():
    table = bp.interactions(*cohort(lambda X: 2.0 * X.a), **QUICK, metric="cindex").comparison()
    assert table.cindex["no terms"] == pytest.approx(0.5)
    assert table.gain["single items"] > 0.1
    assert abs(table.gain_over_single["combinations"]) < 0.03


def test_items_that_cannot_enter_alone_score_as_no_terms():
    X = pd.DataFrame({"a": np.arange(240) % 2, "b": np.arange(240) // 2 % 2})
    table = bp.interactions(X, bp.Linear(X.a ^ X.b), **QUICK).comparison()
    assert table.gain["single items"] == pytest.approx(0, abs=1e-9)
    assert table.gain["combinations"] > 0.1


def test_it_needs_nested_folds():
    with pytest.raises(bp.InputError, match="nested=True"):
        bp.interactions(*cohort(lambda X: 1.0 * X.a), max_terms=2).comparison()
