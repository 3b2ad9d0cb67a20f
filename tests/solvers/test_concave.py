"""MCP and SCAD, against conditions of stationarity that are computed by brute force."""

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import minimize_scalar

import bigpen as bp
from bigpen.sklearn import Regressor
from bigpen.solvers.gram import iteration, solver
from tests.models.regression import test_responses
from tests.oracles import FAMILIES, group_lists, loss_and_residual, penalties, polygenic, simulate

both_penalties = pytest.mark.parametrize("penalty", ["mcp", "scad"])
DEFAULTS = {"mcp": 3, "scad": 3.7}


def slope(penalty, t, mu, a):
    if penalty == "mcp":
        return np.maximum(mu - t / a, 0)
    return np.minimum(mu, np.maximum(a * mu - t, 0) / (a - 1))


def paid(penalty, t, mu, a):
    t = np.minimum(t, a * mu)
    if penalty == "mcp":
        return mu * t - t**2 / (2 * a)
    return np.where(t <= mu, mu * t, (2 * a * mu * t - t**2 - mu**2) / (2 * (a - 1)))


def own_coefficients(fit, k, lists, names, per_sd):
    """γ for each group."""
    if "group_coef" not in fit.dataset:
        return [per_sd[members] for members in lists]
    data = fit.dataset
    parts = np.split(data.group_coef.values[k], data.group_size.values.cumsum()[:-1])
    found = dict(zip(map(str, data.group_name.values), parts, strict=False))
    gammas = [found.get(name, 0 * per_sd[own]) for name, own in zip(names, lists, strict=True)]
    total = np.zeros_like(per_sd)
    for members, gamma in zip(lists, gammas, strict=True):
        total[members] += gamma
    np.testing.assert_allclose(total, per_sd, atol=1e-10)
    return gammas


def assert_stationary(case, fit, penalty, tol, groups=None, a=None, weights=None, ratio=1):
    a, p, w = a or DEFAULTS[penalty], case.X.shape[1], case.w / case.w.sum()
    lists, centred = group_lists(groups, p), case.X - w @ case.X
    names = [*(groups or ()), *(str(members[0]) for members in lists[len(groups or ()) :])]
    sd = np.sqrt(w @ centred**2)
    for k, lam in enumerate(fit.path.lambda_.values):
        if isinstance(case, test_responses.Case):
            link = case.link(fit, lam)
            value, residual = w @ case.deviances(link) / 2, w[:, None] * (case.Y - case.mean(link))
        else:
            link = case.X @ fit.coef(lam).values + fit.intercept(lam) + case.shift
            link += 0 if case.C is None else case.C @ fit.covariate_coef(lam).values
            value, residual = loss_and_residual(case, link)
        assert np.all(abs(residual.sum(axis=0)) <= tol * lam)
        gradient, per_sd = (centred / sd).T @ residual, (fit.coef(lam).values.T * sd).T
        gammas = own_coefficients(fit, k, lists, names, per_sd)
        for g, (members, gamma) in enumerate(zip(lists, gammas, strict=True)):
            whole = lam * np.sqrt(len(members)) * (1 if weights is None else weights[g])
            mu, ridge, t = ratio * whole, (1 - ratio) * whole, np.linalg.norm(gamma)
            pull = (slope(penalty, t, mu, a) / t + ridge) * gamma if t else 0
            assert np.linalg.norm(gradient[members] - pull) <= (tol + (t == 0)) * mu + 1e-13
            value += paid(penalty, t, mu, a) + ridge * t**2 / 2
        assert fit.path.objective.values[k] == pytest.approx(value, abs=1e-10)


@pytest.mark.parametrize("kind", ["lasso", "groups", "overlap"])
@pytest.mark.parametrize("family", FAMILIES)
@both_penalties
def test_every_solution_is_stationary(penalty, family, kind, small_working_sets):
    seed = sum(map(ord, penalty + family + kind))
    # The features may separate so few samples. No finite point is then stationary to many digits.
    n, tol = (150, 1e-7) if seed % 3 == 0 else (70, 1e-3)
    case, groups = simulate(family, n, 60, seed, extras=seed % 2 == 0), penalties(60)[kind]
    a = (None, 2.5, 8)[seed % 5 % 3]
    fit = case.fit(groups=groups, penalty=penalty, concavity=a, tol=tol, lambda_ratio=0.15)
    assert_stationary(case, fit, penalty, tol, groups, a)


def test_the_check_of_stationarity_notices_the_lasso():
    case = simulate("linear")
    with pytest.raises(AssertionError):
        assert_stationary(case, case.fit(), "mcp", 1e-2)


@pytest.mark.parametrize("family", ["multinomial", "multilinear"])
@both_penalties
def test_several_responses(penalty, family, small_working_sets):
    case, groups = test_responses.simulate(family, 150, extras=True), penalties(20)["overlap"]
    for own in None, groups:
        assert_stationary(case, case.fit(groups=own, penalty=penalty), penalty, 1e-8, own)


@both_penalties
def test_weights_multiply_lambda_and_a_ridge_may_be_added(penalty):
    case, weights = simulate("logistic", n=150), np.linspace(0.5, 2, 20)
    fit = case.fit(penalty=penalty, penalty_weights=weights, l1_ratio=0.7)
    assert_stationary(case, fit, penalty, 1e-8, weights=weights, ratio=0.7)


def test_of_identical_groups_the_first_takes_all():
    case, groups = simulate("linear"), {"first": [0, 1], "second": [0, 1]}
    fit = case.fit(groups=groups, penalty="mcp")
    assert "second" not in fit.selected_groups().index
    assert_stationary(case, fit, "mcp", 1e-8, groups)


@pytest.mark.parametrize(("family", "kind"), [("linear", "lasso"), ("logistic", "overlap")])
def test_every_solver_and_place(family, kind, small_working_sets, as_if_large, gpu, cluster):
    case, groups = simulate(family, n=200, p=40, extras=True), penalties(40)[kind]
    options = {"groups": groups, "penalty": "scad", "cv": 2, "tol": 1e-5, "lambda_ratio": 0.2}
    fits = [case.fit(solver="proximal", **options), case.fit(sp.csc_array(case.X), **options)]
    with gpu(), as_if_large():
        fits.append(case.fit(**options))
    with cluster():
        fits.append(case.fit(da.from_array(case.X, chunks=(70, 15)), **options))
    assert fits[2].dataset.attrs["solver"] == "gram"
    for fit in fits:
        assert_stationary(case, fit, "scad", 1e-5, groups)


@pytest.mark.parametrize("family", [*FAMILIES, "multinomial"])
def test_newtons_method_alone_reaches_a_stationary_point(family, as_if_large, monkeypatch):
    monkeypatch.setattr(iteration, "steps_to_solve", lambda *_: -np.inf)
    monkeypatch.setattr(solver, "_MOST_STEPS", 3)
    maker = test_responses.simulate if family == "multinomial" else simulate
    case, groups = maker(family, 300, extras=True), penalties(20)["overlap"]
    with as_if_large():
        fit = case.fit(groups=groups, penalty="mcp", l1_ratio=0.9, tol=1e-6)
    assert [use["solver"] for use in fit.dataset.attrs["solvers"]] == ["gram"]
    assert_stationary(case, fit, "mcp", 1e-6, groups, ratio=0.9)


@pytest.mark.filterwarnings("ignore::bigpen.DataWarning")
def test_few_cases_on_linked_windows_take_few_steps(as_if_large, monkeypatch):
    steps = []
    monkeypatch.setattr(solver.GramSolver, "release", lambda self: steps.append(self.steps))
    case, _ = polygenic("logistic", 1000, 200)
    case.y = 1.0 * (np.random.default_rng(0).random(1000) < 0.01 + 0.02 * case.y)
    windows = {f"w{first}": list(range(first, first + 20)) for first in range(0, 181, 10)}
    with as_if_large():
        fit = case.fit(groups=windows, penalty="mcp", tol=1e-5, n_lambdas=15, lambda_ratio=0.1)
    assert [use["solver"] for use in fit.dataset.attrs["solvers"]] == ["gram"]
    assert_stationary(case, fit, "mcp", 1e-5, windows)
    assert steps[-1] <= 20 * 15


def test_the_path_does_not_depend_on_the_threads(monkeypatch):
    monkeypatch.setattr("bigpen.solvers.working_set._SPLIT_CELLS", 0)
    case, objectives = simulate("linear", p=200), []
    for threads in 1, 3:
        with dask.config.set(num_workers=threads):
            objectives.append(
                case.fit(penalty="mcp", n_lambdas=60, lambda_ratio=0.05).path.objective
            )
    np.testing.assert_allclose(*objectives, rtol=1e-9)


@pytest.mark.parametrize("family", FAMILIES)
@both_penalties
def test_gene_pairs_are_stationary(penalty, family, small_working_sets):
    case, pools = simulate(family, n=90, p=30, extras=True), np.arange(30) // 15
    weights = np.linspace(0, 2, 30)
    options = {"groups": pools, "penalty_weights": weights, "penalty": penalty, "tol": 1e-6}
    fit = case.fit(method=bp.gene_pairs, log=False, **options)
    for lam in fit.path.lambda_.values:
        coef, mu = fit.coef(lam).values, lam * weights
        gradient = case.X.T @ loss_and_residual(case, case.link(fit, lam))[1]
        gaps = gradient - np.sign(coef) * slope(penalty, abs(coef), mu, DEFAULTS[penalty])
        for own in pools == 0, pools == 1:

            def worst(multiplier):
                violations = abs(gaps - multiplier) - mu * (coef == 0)  # noqa: B023
                return (violations / np.where(mu, mu, lam))[own].max()  # noqa: B023

            assert minimize_scalar(worst, (-1, 1), method="golden", tol=1e-13).fun <= 1.1e-6
            assert abs(coef[own].sum()) < 1e-10


def descend_like_a_peer(Z, y, lambdas, penalty):
    """The objectives of exact coordinate descent with warm starts (Breheny and Huang 2011)."""
    a, coef, residual, objectives = DEFAULTS[penalty], np.zeros(Z.shape[1]), y - y.mean(), []
    for lam in lambdas:
        moved = np.inf
        while moved > 1e-6:
            moved = 0
            for j in np.flatnonzero((coef != 0) | (abs(residual @ Z) > lam * len(y))):
                z = coef[j] + Z[:, j] @ residual / len(y)
                size = max(abs(z) - lam, 0)
                if penalty == "mcp":
                    size = size / (1 - 1 / a)
                elif abs(z) > 2 * lam:
                    size = ((a - 1) * abs(z) - a * lam) / (a - 2)
                step = np.sign(z) * min(size, abs(z)) - coef[j]
                coef[j] += step
                residual -= step * Z[:, j]
                moved = max(moved, abs(step))
        objectives.append(np.mean(residual**2) / 2 + paid(penalty, abs(coef), lam, a).sum())
    return objectives


@both_penalties
def test_the_objective_is_rarely_above_that_of_coordinate_descent(penalty):
    ratios = []
    for seed in range(6):
        case = simulate("linear", 60, 100, seed, rho=0.5)
        path = case.fit(penalty=penalty, n_lambdas=20, tol=1e-6).path
        peer = descend_like_a_peer(case.scaled(), case.y, path.lambda_.values, penalty)
        ratios.append(path.objective.values / peer)
    assert np.mean(np.array(ratios) > 1 + 1e-6) <= 0.1
    assert np.mean(ratios) < 1


def test_they_select_fewer_false_features_than_the_lasso():
    false = dict.fromkeys(["lasso", "mcp", "scad"], 0)
    for seed in range(4):
        case = simulate("linear", 200, 400, seed, rho=0.1)
        for penalty in false:
            fit = case.fit(penalty=penalty, cv=5, tol=1e-3, n_lambdas=25)
            assert set(fit.selected().index) >= {0, 1, 2, 3}
            false[penalty] += len(fit.selected()) - 4
    assert false["mcp"] < false["lasso"] / 2 and false["scad"] < false["lasso"]


def test_the_summary_speaks_of_a_stationary_point():
    case = simulate("linear")
    for method, options in (bp.regress, {}), (bp.gene_pairs, {"log": False}):
        summary = repr(case.fit(method=method, penalty="scad", **options))
        assert "stationary point" in summary and "SCAD (concavity 3.7)" in summary.splitlines()[0]
    assert "stationary" not in repr(case.fit())


def test_separation_at_the_chosen_lambda_gets_a_warning():
    case = simulate("logistic", n=40, p=100)
    with pytest.warns(bp.DataWarning, match="does not shrink large coefficients"):
        case.fit(penalty="mcp", tol=1e-3)


def test_gene_pairs_warn_of_separation_by_a_ratio_and_not_by_one_gene():
    rng = np.random.default_rng(0)
    depth, logs = 10 * rng.standard_normal((60, 1)), rng.standard_normal((60, 4))
    options = {"log": False, "penalty": "mcp", "cv": None, "n_lambdas": 20, "lambda_ratio": 0.01}
    with pytest.warns(bp.DataWarning, match="separated by '1/0'.* or the lasso"):
        bp.gene_pairs(logs + depth, bp.Logistic(logs[:, 0] > logs[:, 1]), **options)

    # Every gene separates these classes by itself, but no ratio does.
    is_case = logs[:, 0] - logs[:, 1] + rng.standard_normal(60) / 2 > 0
    fit = bp.gene_pairs(logs + 20 * is_case[:, None], bp.Logistic(is_case), **options)
    assert len(fit.selected()) >= 2
    assert not any("separated" in note for note in fit.dataset.attrs["warnings"])


def test_a_checkpoint_of_another_penalty_is_refused(tmp_path):
    case = simulate("linear")
    first = case.fit(penalty="mcp", checkpoint=tmp_path)
    assert case.fit(penalty="mcp", checkpoint=tmp_path).coef().equals(first.coef())
    for options, cause in ({}, "penalty"), ({"penalty": "mcp", "concavity": 4}, "concavity"):
        with pytest.raises(bp.InputError, match=f"differs in: {cause}"):
            case.fit(checkpoint=tmp_path, **options)


def test_the_estimator_takes_the_penalty():
    case = simulate("linear")
    expected = case.fit(lambdas=[0.2], penalty="scad", concavity=5).coef()
    model = Regressor(0.2, penalty="scad", concavity=5).fit(case.X, case.y)
    np.testing.assert_allclose(model.coef_, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": "ridge"}, "penalty must be one of"),
        ({"concavity": 3}, "no use with the lasso"),
        ({"penalty": "mcp", "concavity": 1}, "concavity of MCP must be a number above 1"),
        ({"penalty": "scad", "concavity": 2}, "concavity of SCAD must be a number above 2"),
        ({"penalty": "mcp", "sparsity": 0.5}, "sparsity does not go with penalty='mcp'"),
        ({"penalty": "mcp", "solver": "admm", "method": bp.gene_pairs}, "is for the lasso"),
    ],
)
def test_bad_keywords_are_refused(options, message):
    with pytest.raises(bp.InputError, match=message):
        simulate("linear").fit(**options)
