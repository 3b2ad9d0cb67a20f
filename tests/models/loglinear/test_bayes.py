"""``method="bayes"`` against the sum over all hierarchical models, each integrated numerically."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from scipy import signal, stats
from scipy.special import gammaln, logsumexp, softmax

import bigpen as bp
from bigpen.cli import main
from bigpen.solvers.loglinear import chains
from tests.models.loglinear.test_loglinear import design, table

pytestmark = pytest.mark.filterwarnings("error::bigpen.ConvergenceWarning")
SPARSE = np.array([14.0, 3, 6, 0, 2, 4, 1, 9]).reshape(2, 2, 2)
LOPSIDED = np.array([900.0, 60, 50, 7, 40, 6, 5, 3]).reshape(2, 2, 2)
WITH_GAP = np.array([np.nan, 9, 12, 5, 6, 11, 10, 4, 7, 7, 3, 11]).reshape(3, 2, 2)
# Half of its posterior has the term of all four factors, whose parts are weak.
FOUR = np.array([22.0, 6, 5, 9, 4, 8, 12, 3, 6, 10, 9, 4, 13, 5, 7, 25]).reshape(2, 2, 2, 2)


def labelled(counts):
    return xr.DataArray(counts, dims=[*"abcdef"][: counts.ndim])


def hierarchical_models(factors):
    """Each one's terms, and its prior probability."""
    models = [({(k,) for k in range(factors)}, 1.0)]
    for order in range(2, factors + 1):
        for term in combinations(range(factors), order):
            parts, grown = set(combinations(term, order - 1)), []
            for terms, prior in models:
                choices = [terms, terms | {term}] if parts <= terms else [terms]
                grown += [(choice, prior / len(choices)) for choice in choices]
            models = grown
    return models


def log_prior(beta, sizes, is_free, sd):
    """σ² is integrated out in closed form, unless `sd` gives it."""
    free = stats.norm.logpdf(beta[:, is_free], 0, 5 / np.sqrt(sizes[is_free])).sum(axis=1)
    beta, sizes, half = beta[:, ~is_free], sizes[~is_free], np.sum(~is_free) / 2
    if sd:
        return free + stats.norm.logpdf(beta, 0, sd / np.sqrt(sizes)).sum(axis=1)
    constant = np.log(sizes / (2 * np.pi)).sum() / 2 + gammaln(2 + half) + 2 * np.log(1 / 3)
    return free + constant - (2 + half) * np.log(1 / 3 + beta**2 @ sizes / 2)


def integrated(counts, sd, free):
    """The terms' inclusion and the cells' mean probabilities, by importance sampling."""
    (whole, terms), is_cell = design(counts.shape), ~np.isnan(counts.ravel())
    y, rows = counts.ravel()[is_cell], []
    points = stats.t.ppf(stats.qmc.Sobol(counts.size, seed=0).random(2048), 8)
    densities, models = stats.t.logpdf(points, 8), hierarchical_models(counts.ndim)
    for model, prior in models:
        own = [term for term in terms if term in model]
        X, sizes = whole[is_cell][:, [term in model for term in terms]], map(own.count, own)
        sizes, is_free = np.array([*sizes]), np.array([free and len(term) == 1 for term in own])
        ridge, mode = sizes / np.where(is_free, 5, sd or 0.5) ** 2, np.zeros(len(own))
        for _ in range(30):
            p = softmax(X @ mode)
            covariance = np.linalg.inv(y.sum() * (X.T * p) @ (X - p @ X) + np.diag(ridge))
            mode += covariance @ (X.T @ (y - y.sum() * p) - ridge * mode) / 2
        lower = np.linalg.cholesky(covariance)
        beta = mode + points[:, : len(own)] @ lower.T
        log_p = beta @ X.T
        log_p -= np.log(np.exp(log_p).sum(axis=1, keepdims=True))
        logs = log_p @ y + log_prior(beta, sizes, is_free, sd) - densities[:, : len(own)].sum(1)
        evidence = logsumexp(logs) + np.log(np.diag(lower)).sum()
        rows.append([evidence + np.log(prior), *softmax(logs) @ np.exp(log_p)])
    weights, inclusion = softmax(np.array(rows)[:, 0]), {}
    for term in set(terms) - {()}:
        inclusion[":".join("abcd"[k] for k in term)] = weights @ [term in m for m, _ in models]
    return pd.Series(inclusion), weights @ np.array(rows)[:, 1:]


@pytest.mark.parametrize(
    ("counts", "sd", "main_effects"),
    [
        (SPARSE, None, "free"),
        (SPARSE, 1.0, "penalized"),
        (LOPSIDED, 0.3, "free"),
        (WITH_GAP, None, "free"),
        (FOUR, 0.3, "free"),
    ],
)
def test_it_agrees_with_the_sum_over_all_models(counts, sd, main_effects):
    options = {"prior_sd": sd, "main_effects": main_effects, "draws": 5000}
    fit = bp.loglinear(labelled(counts), method="bayes", **options)
    inclusion, probabilities = integrated(counts, sd, main_effects == "free")
    found = fit.table().loc[inclusion.index]
    assert inclusion.between(0.1, 0.9).any() and found.mc_error.max() < 0.02
    assert (abs(found.inclusion - inclusion) < 0.005 + 3 * found.mc_error).all()
    cells = fit.probabilities().values
    np.testing.assert_allclose(cells[~np.isnan(counts)], probabilities, atol=0.002)
    assert not cells[np.isnan(counts)].any()


def test_a_strong_term_has_the_interval_of_its_odds_ratio():
    fit = bp.loglinear(labelled(np.array([[900, 300], [200, 600]])), method="bayes", draws=1000)
    error = np.sqrt(1 / 900 + 1 / 300 + 1 / 200 + 1 / 600)
    expected = (np.log(9) + np.array([0, -1.96, 1.96]) * error) / 4
    assert fit.terms().loc["a:b", ["coef", "lower", "upper"]].tolist() == pytest.approx(
        expected, abs=0.005
    )
    assert fit.odds_ratios().odds_ratio.item() == pytest.approx(9)


def test_two_lists_estimate_what_both_have_missed():
    fit = bp.loglinear(labelled(np.array([[np.nan, 600], [400, 200]])), method="bayes", draws=500)
    assert fit.structural_zeros().item() == pytest.approx(600 * 400 / 200, rel=0.02)


def test_a_term_is_found_although_all_terms_inside_it_are_zero():
    is_odd = np.indices((2,) * 5)[:4].sum(axis=0) % 2
    counts = np.random.default_rng(0).poisson(500 + 500 * is_odd)
    fit = bp.loglinear(labelled(counts), method="bayes", draws=200)
    assert fit.generators() == [("a", "b", "c", "d"), ("e",)]


def test_czech_car_workers(real_data):
    fit = bp.loglinear(real_data / "tables/reinis.csv", counts="Freq", method="bayes")
    claimed = fit.edges().query("inclusion > 0.9")
    assert set(claimed.factor + ":" + claimed.other) == {
        "smoke:phys",
        "mental:phys",
        "smoke:systol",
        "smoke:protein",
        "systol:protein",
    }


def test_the_monte_carlo_error_is_that_of_an_autoregression():
    noise = np.random.default_rng(0).standard_normal((4, 5000, 2))
    values = signal.lfilter([1], [1, -0.9], noise, axis=1)
    values[0, :, 1] += 5
    r_hat, error = chains.agreement(values)
    assert error[0] == pytest.approx(1 / (1 - 0.9) / np.sqrt(20_000), rel=0.15)
    assert r_hat[0] < 1.01 and r_hat[1] > 1.2 and error[1] > 0.5


def test_short_chains_and_full_models_warn(monkeypatch):
    with pytest.warns(bp.ConvergenceWarning, match="chains do not agree.*draws=100"):
        fit = bp.loglinear(labelled(FOUR), method="bayes", draws=20)
    assert "chains do not agree" in fit.dataset.attrs["warnings"][0]
    monkeypatch.setattr(chains, "MOST_COEFFICIENTS", 4)
    with pytest.warns(bp.ConvergenceWarning) as caught:
        bp.loglinear(labelled(SPARSE), method="bayes", draws=20)
    assert "reached their limit" in str(caught[-1].message)


def test_the_command_saves_what_python_finds(tmp_path):
    counts = table((2, 3, 2), n=400).rename(a="<u>a")
    cells = counts.to_dataframe("n").reset_index()
    cells.to_csv(tmp_path / "cells.csv", index=False)
    command = f"loglinear {tmp_path}/cells.csv --counts n --out {tmp_path}/out "
    command += "--method bayes --draws 300 --prior-sd 0.5 --seed 3"
    assert CliRunner().invoke(main, command.split(), catch_exceptions=False).exit_code == 0
    options = {"counts": "n", "method": "bayes", "draws": 300, "prior_sd": 0.5, "seed": 3}
    both = bp.loglinear(pd.concat(cells.assign(year=k) for k in (1, 2)), by="year", **options)
    fit, loaded = both[2], bp.load(tmp_path / "out/fit.zarr")
    pd.testing.assert_frame_equal(loaded.table(), both.table().loc["2"], check_index_type=False)
    xr.testing.assert_equal(loaded.probabilities(), fit.probabilities())
    assert repr(loaded).splitlines()[-3:] == repr(fit).splitlines()[-3:]
    assert "R-hat" in repr(both)
    written = pd.read_csv(tmp_path / "out/inclusion.csv", index_col="term").inclusion
    assert written.to_dict() == pytest.approx(fit.table().inclusion.to_dict())
    edges = fit.graph().edges(data="inclusion")
    assert {f"{a}:{b}": p for a, b, p in edges} == fit.terms().query(
        "order == 2"
    ).inclusion.to_dict()
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert page.count("<img") == 3 and "<u>" not in page


def test_bad_input():
    for counts, options, message in [
        (SPARSE / 2, {}, "whole counts"),
        (SPARSE, {"draws": 3}, "draws must be"),
        (SPARSE, {"prior_sd": 0}, "prior_sd must be"),
        (SPARSE, {"method": "level", "draws": 100}, 'belong to method="bayes"'),
        (np.ones((20, 20)), {}, "a:b has 361 coefficients.*merge levels"),
        (np.ones((8, 8, 8)), {"max_order": 3}, "lower max_order"),
    ]:
        with pytest.raises(bp.InputError, match=message):
            bp.loglinear(labelled(counts), **{"method": "bayes"} | options)
    with pytest.warns(bp.DataWarning, match="have no effect"):
        fit = bp.loglinear(labelled(SPARSE), method="bayes", max_order=1, draws=100, lambdas=[1])
    with pytest.raises(bp.InputError, match="leave out at='1se'"):
        fit.graph("1se")
