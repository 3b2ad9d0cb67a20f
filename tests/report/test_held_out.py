"""What a report draws from held-out predictions."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy import stats
from sklearn.metrics import auc, roc_auc_score

import bigpen as bp
from bigpen.report.group_means import group_means
from tests.oracles import simulate


def drawn(fit, kind):
    return fit.plot(kind, ax=Figure().subplots())


def area(fit):
    return auc(*drawn(fit, "roc").lines[0].get_xydata().T)


@pytest.mark.parametrize("cv", [7, 60])
@pytest.mark.parametrize("has_a_feature", [False, True])
def test_an_empty_model_is_no_worse_than_chance(cv, has_a_feature):
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((60, 5)), np.arange(60) < 17
    fit = bp.regress(X, bp.Logistic(y), cv=np.arange(60) % cv, lambdas=[10.0])
    assert roc_auc_score(y, fit.out_of_fold()) < 0.47
    if has_a_feature:  # as if the model of all samples had a feature that the folds' models lack
        fit.dataset["n_features"] += 1
    assert area(fit) == pytest.approx(0.5)
    assert "AUC 0.500" in repr(fit)


def test_an_empty_cox_model_has_one_curve():
    fit = simulate("cox").fit(cv=3, tol=1e-3, lambdas=[10.0], n_lambdas=None, lambda_ratio=None)
    assert len(drawn(fit, "risk").get_legend_handles_labels()[0]) == 1
    assert "C-index 0.500" in repr(fit)


def test_nested_folds_are_drawn_from_the_outer_predictions():
    case, folds = simulate("logistic", n=120, p=40), np.arange(120) % 4
    fit = case.fit(cv=folds, nested=True, tol=1e-3, n_lambdas=15)
    outer, inner = (
        np.mean([roc_auc_score(case.y[folds == k], link[folds == k]) for k in range(4)])
        for link in (fit.dataset.nested_link.values, fit.out_of_fold().values)
    )
    assert area(fit) == pytest.approx(outer) != inner
    assert all("nested" in fit._plots()[kind].caption for kind in ("roc", "calibration"))
    assert repr(fit).splitlines()[1].startswith("  Nested score")


@pytest.mark.parametrize(
    "held_out", [{"validation": np.arange(1500) % 2 == 0}, {"nested": True, "cv": 3}]
)
def test_deciles_are_of_the_variants_own_score(held_out):
    rng = np.random.default_rng(0)
    calls = rng.binomial(2, 0.3, (1500, 20))
    genetic = calls @ rng.normal(0, 0.3, 20)
    age = rng.standard_normal(1500) + 0.5 * genetic
    X = xr.DataArray(calls, {"counted_allele": ("feature", ["A"] * 20)}, ("sample", "feature"))
    y = genetic + 3 * age + 0.01 * rng.standard_normal(1500)
    fit = bp.regress(X, bp.Linear(y), covariates={"age": age}, lambdas=[1e-4], **held_out)
    rows = held_out.get("validation", slice(None))
    expected = pd.Series(y[rows]).groupby(pd.qcut(genetic[rows], 10, labels=False)).mean()
    means = drawn(fit, "deciles").containers[0][0].get_ydata().astype(float)
    np.testing.assert_allclose(means, expected, atol=0.4)


def test_bars_are_the_textbook_intervals():
    def limits(family, y):
        samples = xr.Dataset({"y": ("sample", y)}, attrs={"family": family})
        _, mean, bars = group_means(samples, np.zeros(len(y), int))
        return pytest.approx(mean + [-1, 1] * bars[:, 0])

    for cases in 0, 3:
        y = 1.0 * (np.arange(20) < cases)
        assert stats.binomtest(cases, 20).proportion_ci(method="wilson") == limits("logistic", y)
    assert stats.gamma(3.5, scale=1 / 20).interval(0.95) == limits("poisson", y)
    assert stats.ttest_1samp(y, 0).confidence_interval() == limits("linear", y)


@pytest.mark.parametrize("cv", [None, 3])
def test_a_plot_of_the_fitted_samples_says_so(cv):
    ax = drawn(simulate("cox").fit(cv=cv, tol=1e-3), "risk")
    assert any("not held out" in text.get_text() for text in ax.texts) == (cv is None)


def test_findings_come_first_and_name_genes(tmp_path):
    case = simulate("linear", p=6)
    labels = {"feature": [f"probe{j}" for j in range(6)], "gene": ("feature", [*"ABCDEF"])}
    fit = case.fit(xr.DataArray(case.X, labels, ("sample", "feature")), cv=3, tol=1e-3)
    assert list(fit._summary())[:4] == ["Outcome", "Data", "Accuracy", "Selected"]
    first = fit.selected().iloc[0]
    assert f"features: {first.gene} ({first.name})" in repr(fit)
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    parts = "against its prediction", "Selected features", "How the fit went"
    assert sorted(parts, key=page.index) == list(parts)
