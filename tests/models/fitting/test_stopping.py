"""Where a path ends: early, past its grid, or with a warning."""

import logging
import warnings

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import bigpen as bp
from bigpen.cli import main
from bigpen.models.fitting.stopping import Curve
from tests.oracles import FAMILIES, simulate
from tests.savings import one_thread, unpainted

AUTOMATIC = {"n_lambdas": None, "lambda_ratio": None, "tol": 1e-3, "cv": 10}
LAST = "is the last of the path"


def curve(mean, noise=0.002):
    """Ten folds that differ by 0.1, as folds do, and whose differences have some noise."""
    rng = np.random.default_rng(0)
    jitter = noise * rng.standard_normal((10, len(mean)))
    return Curve(mean + 0.1 * rng.standard_normal((10, 1)) + jitter - jitter.mean(0), np.ones(10))


def test_a_clear_turn_ends_the_path_soon_after():
    assert 33 <= curve(1 + ((np.arange(100) - 30) / 30) ** 2).turning_point() <= 38


@pytest.mark.parametrize(
    "mean",
    [
        np.r_[np.linspace(2, 1, 20), np.linspace(1, 1.003, 40), np.linspace(1, 0.5, 40)],
        np.linspace(2, 1, 100) + 0.5 * (np.arange(100) == 40),
        np.linspace(2, 1, 100) + 0.5 * np.isin(np.arange(100), [40, 41, 60]),
        np.ones(100),
    ],
    ids=["plateau", "one-noisy-step", "noisy-steps", "flat"],
)
def test_a_plateau_or_a_noisy_step_does_not(mean):
    assert curve(mean).turning_point() is None


@pytest.mark.parametrize("family", FAMILIES)
def test_an_early_stop_is_the_start_of_the_whole_path(family):
    case = simulate(family, n=300, p=100, rho=0.1)
    whole = case.fit(**AUTOMATIC | {"lambda_ratio": 0.01})
    fit = case.fit(**AUTOMATIC | {"lambda_ratio": 0.01}, early_stop=True)
    end = fit.path.sizes["lambda_"]
    assert end < 90
    assert "clearly turned" in fit.path.stop_reason
    assert fit.lambda_at("best") == whole.lambda_at("best")
    np.testing.assert_allclose(fit.path.cv_mean, whole.path.cv_mean[:end], rtol=1e-3)


@pytest.mark.parametrize(
    ("n", "keywords", "stops"),
    [
        (2000, {}, True),
        (1999, {}, False),
        (2000, {"n_lambdas": 100}, False),
        (2000, {"lambda_ratio": 0.001}, False),
        (2000, {"early_stop": False}, False),
    ],
)
@one_thread()
def test_when_auto_stops(n, keywords, stops):
    fit = simulate("linear", n=n, p=200, rho=0).fit(**AUTOMATIC | {"cv": 4} | keywords)
    assert (fit.path.sizes["lambda_"] < 100) == stops


@pytest.mark.parametrize("family", ["linear", "logistic", "cox"])
@pytest.mark.filterwarnings("ignore:The best λ")
def test_a_first_dip_does_not_end_the_path(family):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((600, 60))
    eta = 0.4 * X[:, 2] + 1.5 * X[:, 40]
    X[:, 40] = X[:, 0] - 0.02 * X[:, 40]
    outcome = {
        "linear": bp.Linear(eta + rng.standard_normal(600)),
        "logistic": bp.Logistic(rng.logistic(eta) > 0),
        "cox": bp.Cox(rng.exponential(np.exp(-eta)), np.ones(600)),
    }[family]
    fit = bp.regress(X, outcome, cv=4, early_stop=True, n_lambdas=50, lambda_ratio=0.003)
    turn = Curve(fit.dataset.cv_score.values, np.ones(4)).turning_point()
    assert fit.path.cv_mean.min() < fit.path.cv_mean[:turn].min() - 0.1
    assert fit.dataset.attrs["index_best"] > turn


@pytest.mark.parametrize("value", [True, "yes"])
def test_an_early_stop_that_cannot_be_is_refused(value):
    with pytest.raises(bp.InputError, match="early_stop"):
        simulate("linear").fit(cv=None, early_stop=value)


@pytest.fixture
def clean():
    """More features than samples, and so little noise that the best λ is past the usual grid."""
    case = simulate("linear", n=80, p=120, rho=0)
    case.y = case.X[:, 0] - case.X[:, 1] + 0.1 * np.random.default_rng(1).standard_normal(80)
    return case


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"method": bp.gene_pairs, "log": False},
        {"method": bp.gene_pairs, "log": False, "solver": "admm"},
    ],
    ids=["regress", "pairs", "admm"],
)
@one_thread()
def test_the_grid_goes_on_while_the_score_improves(clean, keywords):
    with warnings.catch_warnings(action="error"):
        fit = clean.fit(**AUTOMATIC | {"cv": 4}, **keywords)
    lambdas = fit.path.lambda_.values
    assert 100 < fit.dataset.attrs["index_best"] < len(lambdas) - 1
    np.testing.assert_allclose(lambdas[1:] / lambdas[:-1], 0.05 ** (1 / 99))
    assert max(fit.path.kkt.max(), fit.path.cv_kkt.max()) <= 1e-3


def test_a_longer_grid_is_resumed(clean, tmp_path):
    first = clean.fit(**AUTOMATIC, checkpoint=tmp_path)
    again = clean.fit(**AUTOMATIC, checkpoint=tmp_path)
    assert again.sweeps == 1
    np.testing.assert_array_equal(again.path.cv_mean, first.path.cv_mean)


def test_a_path_that_stopped_early_can_be_resumed_to_its_end(tmp_path):
    case, options = simulate("cox", n=200, p=60), {"cv": 4, "n_lambdas": 60, "lambda_ratio": 0.01}
    short = case.fit(**options, checkpoint=tmp_path, early_stop=True)
    whole = case.fit(**options, checkpoint=tmp_path)
    assert short.path.sizes["lambda_"] < 60
    np.testing.assert_allclose(whole.path.cv_mean, case.fit(**options).path.cv_mean, rtol=1e-6)


def test_every_method_warns_if_the_best_is_last(clean):
    items = pd.DataFrame(np.random.default_rng(0).random((300, 3)) < 0.5, columns=[*"abc"])
    items.loc[:250, "b"] = items["a"]
    short = {"cv": 3, "n_lambdas": 4, "lambda_ratio": 0.6}
    for call in (
        lambda: clean.fit(**AUTOMATIC | {"n_lambdas": 100}),
        lambda: clean.fit(method=bp.gene_pairs, log=False, **short),
        lambda: bp.interactions(items, bp.Linear(items.a & items.c), **short),
        lambda: bp.loglinear(items, **short),
    ):
        with pytest.warns(bp.DataWarning, match=LAST):
            fit = call()
        assert sum(LAST in note for note in fit._notes()) == 1


@unpainted
def test_the_shell_warns_and_shows_progress(clean, tmp_path, monkeypatch):
    monkeypatch.setattr("bigpen.data.progress._LINE_SECONDS", 0)
    ids = pd.Index([f"s{k}" for k in range(80)], name="id")
    pd.DataFrame(clean.X, ids).add_prefix("g").to_csv(tmp_path / "x.csv")
    pd.DataFrame({"y": clean.y}, ids).to_csv(tmp_path / "s.csv")
    command = f"regress {tmp_path}/x.csv --samples {tmp_path}/s.csv --linear y --out {tmp_path}/out"
    result = CliRunner().invoke(main, [*command.split(), "--n-lambdas", "20", "--early-stop"])
    assert result.exit_code == 0, result.output
    assert "Warning: The best λ" in result.output
    fit = bp.load(tmp_path / "out/fit.zarr").path.isel(lambda_=-1)
    line = f"λ = {fit.lambda_:.4g} (number 20), {int(fit.n_features)} features, held-out deviance"
    assert f"{line} {fit.cv_mean:.5g}" in result.output


def test_progress_can_be_turned_off(clean, caplog, monkeypatch):
    monkeypatch.setattr("bigpen.data.progress._LINE_SECONDS", 0)
    with caplog.at_level(logging.INFO, "bigpen"), bp.set_options(progress=False):
        clean.fit()
    assert "Fitting" not in caplog.text


def test_a_close_fit_does_not_end_a_grid_whose_score_still_improves(clean):
    clean.y = clean.X[:, 0] - clean.X[:, 1] + 0.02 * np.random.default_rng(1).standard_normal(80)
    with warnings.catch_warnings(action="error"):
        fit = clean.fit(**AUTOMATIC | {"cv": 4})
    assert fit.path.deviance_explained.sel(lambda_=fit.lambda_at("best")) > 0.9995
