from dataclasses import replace

import cvxpy as cp
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
from click.testing import CliRunner
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import stats

import bigpen as bp
from bigpen.cli import main
from bigpen.engine.blocks.storage import Storage
from tests.oracles import FAMILIES, assert_same_link, convex_solve, loss_and_residual, simulate
from tests.savings import one_thread

pytestmark = pytest.mark.usefixtures("small_working_sets")


def pairs(case, X=None, **options):
    """The case's X is the log."""
    return case.fit(np.exp(case.X + 6) if X is None else X, method=bp.gene_pairs, **options)


def assert_same_coef(first, second, tolerance=1e-5):
    assert max(first.path.kkt.max(), second.path.kkt.max()) <= 1e-8
    for one, other in zip(first.path.lambda_.values, second.path.lambda_.values, strict=True):
        np.testing.assert_allclose(first.coef(one), second.coef(other), atol=tolerance)


@pytest.mark.parametrize("extras", [False, True], ids=["plain", "pathways-weights-covariates"])
@pytest.mark.parametrize(
    ("family", "solver", "p"),
    [
        *((family, "auto", 24) for family in FAMILIES),
        ("linear", "admm", 24),
        ("linear", "admm", 90),
    ],
)
def test_matches_cvxpy(family, solver, p, extras):
    case = simulate(family, n=50, p=p, extras=extras)
    pools = np.arange(p) // 6 if extras else np.zeros(p, int)
    weights = np.linspace(0.5, 2, p) if extras else np.ones(p)
    fit = pairs(case, solver=solver, groups=pools if extras else None, penalty_weights=weights)
    assert fit.path.kkt.max() <= 1e-8
    assert fit.selected(fit.lambda_max).empty
    for lam in fit.path.lambda_.values[[1, -1]]:
        beta = cp.Variable(p)
        sums = [cp.sum(beta[pools == pool]) == 0 for pool in set(pools)]
        objective, eta = convex_solve(
            case, (case.X - case.X.mean(axis=0)) @ beta, lam * weights @ cp.abs(beta), sums
        )
        assert fit.path.objective.sel(lambda_=lam) == pytest.approx(objective, abs=1e-8)
        assert_same_link(case, case.link(fit, lam, np.exp(case.X + 6)), eta)
        assert abs(np.bincount(pools, fit.coef(lam))).max() < 1e-10
        assert ((fit.coef(lam) != 0) == (abs(beta.value) > 1e-6)).all()
    table = fit.pairs()
    assert (pools[table.numerator] == pools[table.denominator]).all()


@settings(
    max_examples=30,
    deadline=None,
    derandomize=True,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(
    st.sampled_from(FAMILIES), st.integers(0, 10**6), st.integers(4, 300), st.sampled_from([0, 0.9])
)
def test_optimal_and_unchanged_by_rescaling(family, seed, p, rho):
    case, rng = simulate(family, p=p, seed=seed, rho=rho), np.random.default_rng(seed)
    fit = pairs(case)
    rescaled = np.exp(case.X) * rng.lognormal(0, 3, (60, 1)) * rng.lognormal(9, 3, p)
    with one_thread():
        assert_same_coef(pairs(case, rescaled), fit)
    for lam in fit.path.lambda_.values:
        coef = fit.coef(lam).values
        pull = case.X.T @ loss_and_residual(case, case.X @ coef + fit.intercept(lam))[1] / lam
        low, high = pull - np.where(coef < 0, -1, 1), pull + np.where(coef > 0, -1, 1)
        assert (low.max() - high.min()) / 2 <= 1.01e-8
        assert abs(coef.sum()) < 1e-10


@pytest.mark.parametrize("solver", ["auto", "admm"])
@one_thread()
def test_cross_validation_redoes_the_screen_in_each_fold(solver, monkeypatch):
    monkeypatch.setattr("bigpen.engine.chunking.MAX_WIDTH", 120)
    case, folds = simulate("linear", n=90, p=200, rho=0), np.arange(90) % 3
    fit = pairs(case, cv=folds, screen_fdr=0.5, solver=solver)
    lambdas, sizes = fit.path.lambda_.values, set()
    for train in folds >= 0, folds != 0, folds != 1, folds != 2:
        p = stats.pearsonr(case.X[train], case.y[train, None]).pvalue
        screened = replace(case, X=case.X[:, stats.false_discovery_control(p) <= 0.5])
        alone = pairs(screened.rows(train), lambdas=lambdas)
        sizes.add(screened.X.shape[1])
        link = alone.predict(np.exp(screened.X + 6)).values
        if train.all():
            np.testing.assert_allclose(fit.path.objective, alone.path.objective)
        else:
            np.testing.assert_allclose(
                fit.out_of_fold(lambdas[-1])[~train], link[~train], atol=1e-6
            )
    assert len(sizes) > 1


@pytest.fixture(scope="module")
def counts():
    case = simulate("linear", p=90)
    X = np.random.default_rng(0).poisson(np.exp(case.X / 2 + 1)).astype(float)
    X[:, 70:] *= np.random.default_rng(1).random((60, 20)) < 0.02
    X[:, X.sum(axis=0) == 0] = np.eye(60)[:, :1]
    return replace(case, X=X)


@pytest.mark.parametrize("solver", ["auto", "admm"])
@pytest.mark.parametrize("holder", [np.asarray, sp.csc_array, lambda X: da.from_array(X, (25, 35))])
def test_on_the_device(gpu, counts, holder, solver):
    options = {"n_lambdas": 3, "lambda_ratio": 0.5, "screen_fdr": 0.999}
    expected = pairs(counts, np.log(counts.X + 0.5), log=False, **options)
    with gpu():
        fit = pairs(counts, holder(counts.X), pseudocount=0.5, solver=solver, **options)
        np.testing.assert_allclose(
            fit.predict(holder(counts.X)), expected.predict(np.log(counts.X + 0.5)), atol=1e-6
        )
    assert_same_coef(fit, expected)


@pytest.mark.parametrize("solver", ["auto", "admm"])
def test_on_a_cluster(cluster, counts, solver, tmp_path, monkeypatch):
    monkeypatch.undo()
    X = bp.convert(xr.DataArray(counts.X, dims=("sample", "feature")), tmp_path / "x.zarr")
    options = {"pseudocount": 1, "n_lambdas": 3, "lambda_ratio": 0.6}
    with cluster():
        fit = pairs(counts, X, solver=solver, **options)
    assert_same_coef(fit, pairs(counts, counts.X, **options))


@pytest.mark.parametrize("solver", ["gram", "proximal"])
@one_thread()
def test_active_columns_that_do_not_fit_go_to_another_solver(solver, monkeypatch):
    case = simulate("logistic", p=30)
    expected = pairs(case, groups=np.arange(30) % 3, cv=3)
    monkeypatch.setattr("bigpen.solvers.plans.COPY_SHARE", 1)
    monkeypatch.setattr(Storage, "has_few_zeros", solver == "gram")
    fit = pairs(case, groups=np.arange(30) % 3, cv=3)
    assert fit.dataset.attrs["solver"] == solver
    assert_same_coef(fit, expected)
    assert abs(fit.coef().sum()) < 1e-10


def test_as_few_sweeps_as_the_lasso(monkeypatch):
    monkeypatch.undo()
    fit = pairs(
        simulate("linear", n=150, p=40_000, rho=0.1),
        n_lambdas=100,
        lambda_ratio=0.05,
        tol=1e-3,
        cv=5,
    )
    assert 2 < fit.sweeps <= 10


def test_the_floor_on_mean_expression(counts):
    kept = counts.X.mean(axis=0) >= 3
    fit = pairs(counts, counts.X, pseudocount=1, min_mean=3)
    np.testing.assert_allclose(
        fit.coef()[kept], pairs(counts, counts.X[:, kept], pseudocount=1).coef(), atol=1e-6
    )
    assert f"{kept.sum()} pass the filters" in repr(fit)


def test_bad_input(counts):
    for X, options, message in [
        (counts.X, {}, "zero, negative.*pseudocount=.*log=False"),
        (sp.csc_array(counts.X), {}, "pseudocount="),
        (counts.X - 0.5, {"pseudocount": 1}, "negative.*log=False"),
        (counts.X, {"pseudocount": 1, "log": False}, "no use"),
        (counts.X + 1, {"groups": {"a": [0, 1], "b": [1, 2]}}, "disjoint"),
        (counts.X + 1, {"penalty_weights": np.zeros(counts.X.shape[1])}, "No gene is left"),
        (counts.X + 1, {"min_mean": 1e9}, "No two genes"),
        (counts.X + 1, {"screen_fdr": 1e-30}, "raise screen_fdr"),
    ]:
        with pytest.raises(bp.InputError, match=message):
            pairs(counts, X, **options)
    with pytest.raises(bp.InputError, match="for linear outcomes"):
        pairs(simulate("cox"), solver="admm")
    with pytest.warns(bp.DataWarning, match="looks already logged"):
        pairs(counts, np.log2(counts.X + 9))


@pytest.mark.parametrize("family", ["linear", "logistic", "cox"])
def test_the_result_is_saved_and_reported(family, tmp_path):
    case = simulate(family, extras=True)
    X = pd.DataFrame(np.exp(case.X + 6)).add_prefix("<b>G")
    fit = pairs(case, X, groups=np.arange(20) % 2)
    fit.save(tmp_path / "fit.zarr")
    loaded = bp.load(tmp_path / "fit.zarr")
    table = loaded.pairs()
    ratios = np.log(X[table.numerator].values / X[table.denominator].values)
    np.testing.assert_allclose(ratios @ table.coef, case.X @ fit.coef().values, atol=1e-10)
    np.testing.assert_allclose(loaded.dataset.pair_ratio, ratios.T, atol=1e-12)
    assert set(loaded.entry_order().index[: len(fit.selected(fit.path.lambda_[1]))]) == set(
        fit.selected(fit.path.lambda_[1]).index
    )
    assert not loaded.pairs_are_unique()
    assert loaded.selected_groups().pairs.sum() == len(table)
    loaded.report(tmp_path / "report.html")
    assert "<b>" not in (tmp_path / "report.html").read_text(encoding="utf-8")
    pairs(case, X, lambdas=[100]).report(tmp_path / "empty.html")


@pytest.mark.parametrize("where", ["memory", "store", "cluster"])
@pytest.mark.parametrize("solver", ["auto", "admm"])
def test_gut_microbes_and_bmi(real_data, solver, where, tmp_path, request, monkeypatch):
    folder = real_data / "combo"
    genera = pd.read_csv(folder / "GeneraPhylo.csv", header=None).iloc[:, -1].str.strip()
    X = xr.DataArray(
        np.loadtxt(folder / "GeneraCounts.csv", delimiter=",").T, dims=("sample", "feature")
    )
    X = X.assign_coords(gene=("feature", genera))
    if where != "memory":
        X = bp.convert(X, tmp_path / "x.zarr")
        monkeypatch.setattr("bigpen.engine.budget._KEPT", 0)  # every pass reads the store
    with request.getfixturevalue("cluster")() if where == "cluster" else bp.set_options():
        outcome = bp.Linear(np.loadtxt(folder / "BMI.csv"))
        fit = bp.gene_pairs(
            X, outcome, pseudocount=0.5, lambdas=[1], cv=None, tol=1e-8, solver=solver
        )
    assert fit.lambda_max == pytest.approx(2.949062, abs=5e-7)
    assert fit.path.objective.item() == pytest.approx(12.862909, abs=5e-7)
    coef = fit.selected().set_index("gene").coef
    leaders = {
        "Acidaminococcus": 0.646,
        "Clostridium": -0.466,
        "Alistipes": -0.349,
        "Allisonella": 0.3,
    }
    assert len(coef) == 12
    assert coef[coef.abs().nlargest(4).index].round(3).to_dict() == leaders


def test_prostate_by_one_command(real_data, tmp_path):
    folder = real_data / "prostate"
    command = [
        "pairs",
        folder / "expression.csv.gz",
        "--samples",
        folder / "samples.csv",
        "--no-log",
    ]
    command += [
        "--where",
        "sample_type=Primary Tumor",
        "--linear",
        "PSA",
        "--log-outcome",
        "--out",
        tmp_path,
    ]
    assert CliRunner().invoke(main, list(map(str, command)), catch_exceptions=False).exit_code == 0
    assert len(pd.read_csv(tmp_path / "pairs.csv")) > 0
