"""Edges that only make up for the shrinkage of others: left out by default, and else doubted."""

import warnings
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.stats import chi2
from statsmodels.api import families

import bigpen as bp
from bigpen.models.loglinear.shortcuts import cycle_p_values
from tests.models.loglinear.test_loglinear import convex

pytestmark = pytest.mark.filterwarnings("ignore:Do not claim")
OPTIONS = {"n_lambdas": 12, "lambda_ratio": 0.01, "cv": 5, "resamples": 0}
LASSO = {"method": "l1", "main_effects": "free", "max_order": 2}


def chain(seed, n=2000, levels=2, length=3, from_first=0.0):
    """Each factor usually copies the one before it. The last may also copy the first."""
    rng = np.random.default_rng(seed)
    values = rng.integers(levels, size=(n, length))
    for k in range(1, length):
        values[:, k] = np.where(rng.random(n) < 0.7, values[:, k - 1], values[:, k])
    values[:, -1] = np.where(rng.random(n) < from_first, values[:, 0], values[:, -1])
    return pd.DataFrame(values, columns=[*"abcdef"][:length])


def fit_and_notes(cases, **options):
    """The fit, and the warnings from asking for its graph at the 1se λ."""
    with warnings.catch_warnings(action="ignore", category=bp.DataWarning):
        fit = bp.loglinear(cases, **OPTIONS | options)
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit.graph("1se")
    return fit, " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(("levels", "length"), [(2, 3), (3, 3), (2, 4)])
def test_the_false_edges_of_a_chain_are_named_and_the_true_ones_are_not(levels, length):
    true, false = {("a", "b"), ("b", "c"), ("c", "d")}, 0
    for seed in range(3):
        fit, notes = fit_and_notes(chain(seed, levels=levels, length=length), **LASSO)
        for edge in fit.graph("1se").edges:
            assert (":".join(edge) in notes) == (edge not in true)
            false += edge not in true
    assert false >= 2


def test_the_doubt_is_in_the_summary_and_is_saved(tmp_path):
    fit, _ = fit_and_notes(chain(0), **LASSO)
    assert not any("Do not claim" in note for note in fit.dataset.attrs["warnings"])
    fit.save(tmp_path / "fit.zarr")
    loaded = bp.load(tmp_path / "fit.zarr")
    assert "Do not claim 'a:c'" in repr(loaded)
    with pytest.warns(bp.DataWarning, match="Do not claim 'a:c'"):
        loaded.edges("1se")
    with warnings.catch_warnings(action="error"):
        loaded.edges()


@pytest.mark.parametrize("options", [{}, LASSO])
def test_a_true_triangle_is_kept_without_a_warning(options):
    fit, notes = fit_and_notes(chain(0, from_first=0.3), **options)
    assert fit.graph("1se").number_of_edges() == 3
    assert not notes


def test_the_default_leaves_the_shortcuts_of_a_chain_out():
    wrong = 0
    for seed, (levels, length) in enumerate([(2, 3), (3, 3), (2, 4), (2, 6)] * 2 + [(2, 3)] * 2):
        fit, notes = fit_and_notes(chain(seed, levels=levels, length=length), max_order=2)
        true, found = set(pairwise("abcdef"[:length])), set(fit.graph("1se").edges)
        assert true <= found and not notes
        wrong += found != true
    assert wrong <= 1


def test_the_path_without_a_shortcut_is_the_optimum_of_the_other_terms(tmp_path):
    cases = chain(0)
    with warnings.catch_warnings(action="error"):  # although little shrinkage predicts best
        fit = bp.loglinear(cases, n_lambdas=12, cv=5, resamples=5, tol=1e-8)
    fit.save(tmp_path / "fit.zarr")
    fit, counts = bp.load(tmp_path / "fit.zarr"), cases.value_counts().sort_index().to_xarray()
    assert "explain them: a:c (p = " in repr(fit)
    for lam in fit.path.lambda_.values[[3, -1]]:
        expected = convex(counts, lam, lambda term: not {0, 2} <= set(term), free=True)[1]
        np.testing.assert_allclose(fit.probabilities(lam), expected, atol=1e-7)
    assert not fit.dataset.edge_frequency[:, 0, 2].any()


def test_of_two_edges_that_stand_in_for_each_other_one_stays():
    cases = chain(1, length=4)
    cases["d"] = np.where(np.arange(len(cases)) < 4, 1 - cases.b, cases.b)  # nearly a copy
    fit, _ = fit_and_notes(cases, max_order=2)
    graph = fit.graph("1se")
    assert fit.dataset.attrs["shortcuts"]
    assert {"b", "d"} & set(graph["a"]) and {"b", "d"} & set(graph["c"])


@pytest.mark.parametrize("levels", [2, 3])
def test_the_p_value_is_that_of_two_poisson_regressions(levels):
    cases = chain(1, levels=levels, from_first=0.02)
    fit, _ = fit_and_notes(cases, **LASSO)
    counts = cases.value_counts().reset_index()
    chained = "count ~ C(a) * C(b) + C(b) * C(c)"
    without, with_edge = (
        smf.glm(formula, counts, family=families.Poisson()).fit()
        for formula in (chained, f"{chained} + C(a):C(c)")
    )
    expected = chi2.sf(without.deviance - with_edge.deviance, (levels - 1) ** 2)
    found = cycle_p_values(fit.dataset, fit.dataset.attrs["index_1se"])
    assert found[0, 2] == pytest.approx(expected, rel=0.1)
