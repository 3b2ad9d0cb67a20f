"""Free main effects, structural zeros, and the frequencies of edges."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from click.testing import CliRunner

import bigpen as bp
from bigpen.cli import main
from tests.models.loglinear.test_loglinear import EXACT, cases, convex, design, table
from tests.savings import unpainted

pytestmark = pytest.mark.filterwarnings("error::bigpen.DataWarning")
FREE = EXACT | {"main_effects": "free"}
QUICK = {"n_lambdas": 8, "lambda_ratio": 0.003, "cv": 5}


def with_zeros(counts, positions=(0, 5, 11)):
    counts = counts.astype(float)
    counts.values.reshape(-1)[list(positions)] = np.nan
    return counts


def independent(share, seed=0, n=1000, factors="abcde"):
    values = np.random.default_rng(seed).random((n, len(factors))) < share
    return pd.DataFrame(values, columns=[*factors])


@pytest.mark.filterwarnings("ignore:.*lopsided")
@pytest.mark.parametrize(
    ("shape", "method", "free", "zeros"),
    [
        ((3, 2, 4), "l1", True, ()),
        ((3, 2, 4), "l1", True, (0, 5, 11)),
        ((3, 2, 4), "l1", False, (0, 5, 11)),
        ((3, 2, 4), "ridge", True, (7,)),
        ((2,) * 5, "l1", True, ()),
        ((2,) * 5, "l1", True, (0, 5, 11)),
    ],
)
def test_matches_cvxpy(shape, method, free, zeros):
    counts = with_zeros(table(shape), zeros)
    options = FREE | {"method": method, "main_effects": "free" if free else "penalized"}
    fit = bp.loglinear(counts, **options, n_lambdas=20, lambda_ratio=0.05)
    assert fit.path.kkt.max() <= 1e-9
    for lam in fit.path.lambda_.values[[0, -1]]:
        objective, p = convex(counts, lam, ridge=method == "ridge", free=free)
        assert fit.path.objective.sel(lambda_=lam) == pytest.approx(objective, abs=1e-7)
        np.testing.assert_allclose(fit.probabilities(lam), np.where(counts >= 0, p, 0), atol=1e-7)
        estimates = float(counts.sum()) * p.ravel()[list(zeros)]
        np.testing.assert_allclose(fit.structural_zeros(lam), estimates, rtol=1e-4)
    if method == "l1" and free:
        first, second = (fit.graph(lam).edges for lam in fit.path.lambda_.values[:2])
        assert not first and second


@pytest.mark.parametrize("zeros", [(), (0, 5, 11)])
def test_a_small_lambda_gives_the_poisson_glm(zeros):
    counts = with_zeros(table(n=5000) + 1, zeros)
    X, terms = design(counts.shape)
    X, y = X[:, [len(term) <= 2 for term in terms]], counts.values.ravel()
    expected = sm.GLM(y[y >= 0], X[y >= 0], sm.families.Poisson()).fit(tol=1e-12).predict(X)
    fit = bp.loglinear(counts, **FREE | {"tol": 1e-3}, max_order=2, lambdas=[1e-9])
    fitted = np.nansum(y) * fit.probabilities().values.ravel()
    np.testing.assert_allclose(fitted[y >= 0], expected[y >= 0], rtol=1e-5)
    np.testing.assert_allclose(fit.structural_zeros(), expected[list(zeros)], rtol=1e-5)


def test_relaxed_keeps_the_main_effects_free():
    counts = table((2, 3, 2), n=2000)
    options = {"method": "relaxed", "main_effects": "free", "tol": 1e-9, "resamples": 0} | QUICK
    fits = (bp.loglinear(counts, seed=seed, **options) for seed in range(10))
    fit = next(own for own in fits if own.dataset.attrs["relaxation"] < 1)  # as the folds fall
    lam, phi = fit.lambda_at(), fit.dataset.attrs["relaxation"]
    support = set(bp.loglinear(counts, lambdas=[lam], **FREE).terms().index)
    assert phi < 1
    keep = lambda term: ":".join("abc"[k] for k in term) in support  # noqa: E731
    expected = convex(counts, phi * lam, keep, free=True)[1]
    np.testing.assert_allclose(fit.probabilities(), expected, atol=1e-7)


def test_lopsided_factors_get_edges_only_from_penalized_main_effects():
    invented = 0
    for seed in range(6):
        data, options = independent(0.08, seed), QUICK | {"max_order": 3, "resamples": 0}
        assert not bp.loglinear(data, **options).graph("1se").edges
        with pytest.warns(bp.DataWarning, match='lopsided.*main_effects="free"'):
            invented += len(bp.loglinear(data, method="l1", **options).graph().edges)
    assert invented > 20


def test_mild_imbalance_warns_only_if_the_edges_are_not_needed():
    data, options = (
        independent(0.4),
        {"method": "l1", "max_order": 2, "n_lambdas": 20, "resamples": 0},
    )
    with pytest.warns(bp.DataWarning, match="Independent factors predict"):
        assert bp.loglinear(data, **options).graph("1se").edges
    data.loc[:500, "b"] = data.a
    assert ("a", "b") in bp.loglinear(data, **options).graph("1se").edges


def test_a_higher_order_has_to_win_by_a_standard_error():
    passed_over = 0
    for seed in range(6):
        data, options = independent(0.1, seed, factors="abcd"), QUICK | {"resamples": 0}
        paths = [
            bp.loglinear(data, method="l1", main_effects="free", max_order=order, **options).dataset
            for order in (1, 2)
        ]
        lower, higher = (path.cv_score.values[:, path.attrs["index_best"]] for path in paths)
        gain, error = np.mean(lower - higher), np.std(lower - higher, ddof=1) / np.sqrt(5)
        order = bp.loglinear(data, max_order=2, **options).dataset.attrs["order"]
        assert order == 1 + (gain > error)
        passed_over += 0 < gain < error
    assert passed_over


def test_a_level_with_one_observation_or_none():
    data = independent(0.5, n=300, factors="abc")
    data.loc[:200, "b"] = data.a
    data["c"] = np.arange(300) == 7
    fit = bp.loglinear(data, **QUICK, resamples=2)
    assert list(fit.graph("1se").edges) == [("a", "b")]
    assert fit.path.cv_se.max() < 0.05
    assert float(fit.probabilities().sel(c=True).sum()) == pytest.approx(1 / 300, rel=0.01)

    data["c"] = pd.Categorical(np.tile(["x", "z"], 150), ["x", "y", "z"])
    with pytest.warns(bp.DataWarning, match="No observation has 'c = y'"):
        fit = bp.loglinear(data, **QUICK, tol=1e-7, resamples=2)
    assert fit.probabilities().sel(c="y").sum() < 1e-9
    assert list(fit.graph("1se").edges) == [("a", "b")]


@unpainted
def test_structural_zeros_in_every_form_of_input(tmp_path, gpu):
    counts, options = with_zeros(table((2, 3, 2), n=500), [0]), QUICK | {"resamples": 5}
    fit = bp.loglinear(counts, **options)
    expected = fit.structural_zeros()
    assert expected.index.tolist() == [("a0", "b0", "c0")]
    cells = counts.to_dataframe("n").reset_index()
    codes = cells[[*"abc"]].apply(lambda column: column.str[1].astype(float)).to_numpy()
    matrix = xr.DataArray(
        codes, {"feature": [*"abc"], "n": ("sample", cells.n)}, ("sample", "feature")
    )
    for data in cells[::-1], cells.astype({"n": "Int64"}), matrix:
        np.testing.assert_allclose(
            bp.loglinear(data, counts="n", **options).structural_zeros(), expected
        )
    with gpu():
        on_device = bp.loglinear(counts, **options)
    np.testing.assert_allclose(on_device.structural_zeros(), expected, rtol=1e-3)

    both = pd.concat([cells.assign(year=1), cells.fillna(3).assign(year=2)])
    both.to_csv(tmp_path / "cells.csv", na_rep="NA", index=False)
    command = f"loglinear {tmp_path}/cells.csv --counts n --by year --out {tmp_path}/out "
    command += "--n-lambdas 8 --lambda-ratio 0.003 --cv 5 --resamples 5 --main-effects free"
    assert CliRunner().invoke(main, command.split(), catch_exceptions=False).exit_code == 0
    written = pd.read_csv(tmp_path / "out/structural_zeros.csv")
    assert written.to_numpy().tolist() == [[1, "a0", "b0", "c0", pytest.approx(expected.item())]]
    loaded = bp.load(tmp_path / "out/fit.zarr")[1]
    assert "1 cell with a missing count" in repr(loaded)
    pd.testing.assert_frame_equal(loaded.edges(), fit.edges())


def test_lists_that_all_depend_on_each_other():
    a, b, c = np.indices((2, 2, 2))
    whole = np.round(20_000 * np.exp(-1.2 * (a + b + c) + 0.8 * (a * b + a * c + b * c)))
    with warnings.catch_warnings(action="ignore"):  # exact counts favour the last λ
        fit = bp.loglinear(with_zeros(xr.DataArray(whole), [0]), n_lambdas=10, resamples=0)
    assert fit.structural_zeros().item() == pytest.approx(20_000, rel=0.02)


def test_structural_zeros_that_cannot_be_estimated_or_are_summed_over():
    counts = with_zeros(table((3, 3), n=500), [0, 1, 2, 4])
    with (
        pytest.warns(bp.DataWarning, match="No observation has 'a = a0'"),
        pytest.warns(bp.DataWarning, match="nothing about 3 structural zeros"),
    ):
        fit = bp.loglinear(counts, **FREE, n_lambdas=3)
    assert fit.structural_zeros().isna().tolist() == [True, True, True, False]
    with pytest.warns(bp.DataWarning, match="count as 0 in 1 cell"):
        fit = bp.loglinear(with_zeros(table(), [0]), factors=[*"abc"], **FREE, n_lambdas=3)
    assert fit.structural_zeros().empty


def test_edge_frequencies_equal_refitting_the_resamples():
    counts, lambdas = table((2, 3, 2), n=150), [0.04, 0.02]
    options = FREE | {"lambdas": lambdas, "max_order": 2}
    fit = bp.loglinear(counts, **options | {"resamples": 20})
    cells, seen = fit.dataset.cell_position.values, fit.dataset.cell_count.values
    refits = [
        bp.loglinear(
            counts.copy(data=np.bincount(cells, drawn, counts.size).reshape(counts.shape)),
            **options,
        )
        for drawn in np.random.default_rng(0).multinomial(150, seen / 150, 20)
    ]
    for lam in lambdas:
        edges = fit.edges(lam).set_index(["factor", "other"]).frequency
        assert edges.to_dict() == {
            edge: np.mean([edge in refit.graph(lam).edges for refit in refits])
            for edge in edges.index
        }
        assert edges.min() < 1
    assert {(a, b): share for a, b, share in fit.graph().edges(data="frequency")} == edges.to_dict()
    bars = fit.plot("edges").patches
    assert sorted(bar.get_width() for bar in bars)[-len(edges) :] == sorted(edges)
    assert f"{edges.min():.0%}" in [text.get_text() for text in fit.plot("graph").texts]


@unpainted
def test_results_without_frequencies(tmp_path):
    counts = table((2, 3, 2), n=150)
    old = bp.loglinear(cases(counts), **QUICK, resamples=2)
    old.dataset = old.dataset.drop_vars(["edge_frequency", "resampled_position"])
    del old.dataset.attrs["settings"]["resamples"], old.dataset.attrs["settings"]["main_effects"]
    old.report(tmp_path / "report.html")
    for fit in old, bp.loglinear(counts / 7, **FREE | {"resamples": 9}, n_lambdas=3):
        assert list(fit.edges()) == ["factor", "other", "weight"]
    for options in {"main_effects": "none"}, {"resamples": -1}:
        with pytest.raises(bp.InputError, match=next(iter(options))):
            bp.loglinear(counts, **options)
