from dataclasses import replace

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
from click.testing import CliRunner
from lifelines import KaplanMeierFitter

import bigpen as bp
from bigpen.cli import main
from bigpen.report.kaplan_meier import kaplan_meier
from tests.oracles import FAMILIES, assert_optimal, assert_same_link, simulate
from tests.savings import unpainted
from tests.solvers.interactions.test_search import all_terms


def binary(family, seed=0, extras=False, n=90):
    case = simulate(family, n=n, p=8, seed=seed, extras=extras)
    case.X = np.quantile(case.X, 0.45, axis=0) < case.X
    case.X[:, 7] = case.X[:, 0]
    return case


def expanded(case, order):
    columns = np.unique(list(all_terms(case.X.T, order).values()), axis=0)
    return replace(case, X=1.0 * columns[columns.any(axis=1)].T)


def fit_terms(case, X=None, **options):
    return case.fit(X, method=bp.interactions, **{"max_terms": 14} | options)


@pytest.mark.parametrize("order", [1, 2, 3, 4, None])
@pytest.mark.parametrize("family", FAMILIES)
def test_equals_the_lasso_on_the_expanded_matrix(family, order):
    case = binary(family, seed=order or 0, extras=order in (2, 4))
    fit, wide = fit_terms(case, max_order=order), expanded(case, order or 8)
    lambdas = fit.path.lambda_.values
    peer = wide.fit(lambdas=lambdas, standardize=False)
    assert_optimal(wide, peer, None, 1e-8, standardize=False)
    assert fit.path.kkt.max() <= 1e-8
    assert fit.lambda_max == pytest.approx(peer.lambda_max, rel=1e-9)
    np.testing.assert_allclose(fit.path.objective, peer.path.objective, atol=1e-11)
    for lam in lambdas[:: max(1, len(lambdas) // 4)]:
        assert_same_link(case, case.link(fit, lam), wide.link(peer, lam))

    # Wherever a fine grid's support changes, the path has a point.
    grid = np.geomspace(lambdas[0] * 1.001, lambdas[-1], 400)
    support = abs(wide.fit(lambdas=grid, standardize=False, tol=1e-10).dataset.coef.values) > 1e-9
    changes = np.flatnonzero((support[1:] != support[:-1]).any(axis=1))
    assert 3 <= len(changes) <= len(lambdas)
    assert all(
        ((lambdas <= grid[k] * 1.000001) & (lambdas >= grid[k + 1] / 1.000001)).any()
        for k in changes
    )


def test_terms_leave_too_and_the_path_ends_at_max_terms():
    fit = fit_terms(binary("cox", seed=3), max_terms=35, lambda_ratio=0.01, tol=1e-3)
    nonzero = fit.dataset.coef.values != 0
    assert (nonzero[:-1] & ~nonzero[1:]).any()
    assert fit.path.n_features.max() == fit.path.n_features[-1] == 35
    assert "max_terms = 35" in fit.path.stop_reason
    assert fit.sweeps < len(nonzero)


def test_cross_validation_on_a_grid():
    case = binary("cox", n=300)
    options = {"cv": 3, "lambda_ratio": 0.4}
    fit, peer = (
        fit_terms(case, max_order=2, **options),
        expanded(case, 2).fit(standardize=False, **options),
    )
    np.testing.assert_allclose(fit.path.cv_mean, peer.path.cv_mean, rtol=1e-7)
    np.testing.assert_allclose(fit.out_of_fold(), peer.out_of_fold(), atol=1e-5)


def planted(n=400, genes=150, seed=0, effect=2.5):
    """A pair and a triple whose genes do nothing alone."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.standard_normal((n, genes))).add_prefix("G")
    kind = rng.choice(9, n, p=[0.07] * 8 + [0.44])
    shifts = [[0, 1], [0], [1], [2, 3, 4], [2, 3], [2, 4], [3, 4], []]
    for k, shifted in enumerate(shifts):
        X.iloc[kind == k, shifted] = 30
    X["G1"] *= -1
    time = rng.exponential(np.exp(-effect * np.isin(kind, [0, 3])))
    return X, bp.Cox(np.minimum(time, 1.0), time < 1)


def test_thresholds_are_the_training_ones():
    X, outcome = planted()
    fit = bp.interactions(X, outcome, max_terms=6)
    assert set(fit.coef().index[:2]) == {"up.G0 * dn.G1", "up.G2 * up.G3 * up.G4"}
    new = planted(seed=1)[0].iloc[:, ::-1] * 1.3
    z = (new - X.mean()) / X.std(ddof=0)
    items = pd.concat([(z > 1.5).add_prefix("up."), (z < -1.5).add_prefix("dn.")], axis=1)
    link = sum(coef * items[term.split(" * ")].all(axis=1) for term, coef in fit.coef().items())
    np.testing.assert_allclose(fit.predict(new), link + fit.intercept())
    with pytest.raises(bp.InputError, match="'G0'"):
        fit.predict(new.drop(columns="G0"))


def test_clinical_items_aliases_and_support():
    rng = np.random.default_rng(0)
    values, sex, smoker = (
        rng.random((200, 6)) < 0.5,
        rng.choice(["f", "m"], 200),
        rng.choice(["Yes", "No"], 200),
    )
    values[:, 5] = values[:, 2]
    coords = {"feature": list("ABCDEF"), "sex": ("sample", sex), "smoker": ("sample", smoker)}
    X, y = (
        xr.DataArray(3 * values, coords, ("sample", "feature")),
        values[:, 2] & (sex == "m") & (smoker == "Yes"),
    )
    options = {"threshold": None, "items": ["sex", "smoker"]}
    fit = bp.interactions(X, bp.Linear(y), **options)
    assert fit.selected().aliases.to_dict() == {"C * sex=m * smoker": "F * sex=m * smoker"}
    assert ((fit.predict(X) > 0.5) == y).all()
    assert (
        bp.interactions(X, bp.Linear(y), min_support=40, **options).selected().carriers.min() >= 40
    )


@pytest.mark.parametrize("holder", [np.asarray, sp.csc_array, lambda X: da.from_array(X, (77, 40))])
def test_on_the_device(gpu, holder):
    X, outcome = planted()
    expected = bp.interactions(X.values, outcome, max_terms=4)
    with gpu():
        fit = bp.interactions(holder(X.values), outcome, max_terms=4)
        np.testing.assert_allclose(
            fit.predict(holder(X.values)), expected.predict(X.values), atol=1e-6
        )
    pd.testing.assert_series_equal(fit.coef(), expected.coef(), atol=1e-6)


def test_a_limit_ends_the_path_early_and_says_why(monkeypatch):
    X, outcome = planted(effect=1)
    whole = bp.interactions(X, outcome, max_terms=20)
    with pytest.warns(bp.DataWarning, match="max_nodes = 5,000"):
        fit = bp.interactions(X, outcome, max_terms=20, max_nodes=5000)
    assert 1 < len(fit.path.lambda_) < len(whole.path.lambda_)
    np.testing.assert_allclose(fit.path.objective, whole.path.objective[: len(fit.path.lambda_)])
    with pytest.raises(bp.InputError, match="Cannot find λ_max"):
        bp.interactions(X, outcome, max_nodes=1)
    monkeypatch.setattr("bigpen.engine.block_matrix.Matrix.working_bytes", lambda self: 9000)
    with pytest.warns(bp.DataWarning, match="memory budget"):
        assert bp.interactions(X, outcome).path.kkt.max() <= 1e-3


@unpainted
def test_planted_terms_are_confirmed_also_on_a_cluster(cluster, tmp_path):
    X, outcome = planted()
    options = {"runs": 8, "max_terms": 10}
    found = bp.discover_interactions(X, outcome, **options)
    table = found.table()
    assert set(table.index[:2]) == {"up.G0 * dn.G1", "up.G2 * up.G3 * up.G4"}
    assert (table.test_p_bonferroni[:2] < 0.01).all()
    assert found.dataset.is_held_out.sum() == 100
    assert "only the held-out p-values are valid" in repr(found)
    with cluster():
        pd.testing.assert_frame_equal(
            bp.discover_interactions(X, outcome, **options).table(), table
        )
        coef = bp.interactions(X, outcome, max_terms=3).coef()
    pd.testing.assert_series_equal(coef, bp.interactions(X, outcome, max_terms=3).coef())
    found.save(tmp_path / "found.zarr")
    pd.testing.assert_frame_equal(bp.load(tmp_path / "found.zarr").table(), table)
    found.report(tmp_path / "report.html")
    control = bp.discover_interactions(X, outcome, shuffle=True, **options)
    assert not (control.table().test_p_bonferroni < 0.05).any()
    control.report(tmp_path / "control.html")


def test_held_out_samples_play_no_part_in_the_search():
    X, outcome = planted()
    options = {"runs": 4, "max_terms": 6}
    found = bp.discover_interactions(X, outcome, **options)
    test = found.dataset.is_held_out.values
    X[test] = X[test].values[::-1] * 5
    other = bp.discover_interactions(
        X, bp.Cox(np.where(test, 1 - outcome.time, outcome.time), outcome.event), **options
    )
    columns = ["lr_p", "logrank_p", "occurrences", "carriers", "item_ranks"]
    pd.testing.assert_frame_equal(other.table()[columns], found.table()[columns])


def test_kaplan_meier_matches_lifelines():
    case = simulate("cox", extras=True)
    columns = {
        "time": case.y,
        "event": case.event,
        "weights": np.ceil(case.weights),
        "start": case.start,
    }
    times, survival = kaplan_meier(
        xr.Dataset({k: ("sample", v) for k, v in columns.items()}), np.ones(60, bool)
    )
    peer = KaplanMeierFitter().fit(case.y, case.event, entry=case.start, weights=columns["weights"])
    np.testing.assert_allclose(survival, peer.predict(times))


@pytest.mark.parametrize("outcome", ["--cox time event", "--logistic event --runs 4"])
@unpainted
def test_the_command_line(outcome, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X, cox = planted(genes=20)
    X.rename(index="s{}".format).to_csv("x.csv")
    pd.DataFrame({"time": cox.time, "event": cox.event}).rename(index="s{}".format).to_csv("s.csv")
    command = (
        f"interactions x.csv --samples s.csv {outcome} --max-order none --max-terms 8 --out out"
    )
    assert CliRunner().invoke(main, command.split(), catch_exceptions=False).exit_code == 0
    assert "up.G0 * dn.G1" in set(pd.read_csv("out/selected.csv").term)
