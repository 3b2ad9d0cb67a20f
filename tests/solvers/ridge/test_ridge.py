"""Ridge paths against direct solutions, scikit-learn and their own optimality conditions."""

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.linear_model import LogisticRegression

import bigpen as bp
from bigpen.solvers.ridge import path, products
from tests.oracles import (
    FAMILIES,
    group_lists,
    loss_and_residual,
    penalties,
    polygenic,
    simulate,
    write_bed,
)

pytestmark = pytest.mark.filterwarnings(
    "ignore::bigpen.DataWarning", "error::bigpen.ConvergenceWarning"
)

RIDGE = {"l1_ratio": 0, "lambda_ratio": None, "n_lambdas": 7}
SHAPES = {"features": (60, 20), "kernel": (40, 90), "too many": (50, 70)}


@pytest.fixture(params=SHAPES)
def way(request, monkeypatch):
    """A word of the solver's reason, and a shape that leads to it."""
    if request.param == "too many":
        by_passes(monkeypatch)
    return request.param, *SHAPES[request.param]


def by_passes(monkeypatch, directions=20):
    """With so few directions that the subspaces fill up, and are shrunk."""
    monkeypatch.setattr(products, "_FEW", 0)
    monkeypatch.setattr(products, "_KERNEL_SAMPLES", 0)
    monkeypatch.setattr(products, "_KERNEL_SAMPLES_IF_READ", 0)
    monkeypatch.setattr(path, "_MOST_DIRECTIONS", directions)


def spread(case):
    return np.sqrt(np.cov(case.X.T, aweights=case.w, ddof=0).diagonal())


def direct(case, lam, variances, weights=None):
    """The intercept, θ and β of least squares, whose β_j have these prior variances."""
    w = case.w if weights is None else weights
    columns = np.column_stack([np.ones(len(w)), *([] if case.C is None else [case.C]), case.X])
    ridge = np.append(np.zeros(columns.shape[1] - len(variances)), lam / variances)
    weighted = columns.T * w / w.sum()
    coef = np.linalg.solve(weighted @ columns + np.diag(ridge), weighted @ (case.y - case.shift))
    return coef[-len(variances) :], columns @ coef + case.shift


@pytest.mark.parametrize("power", [1, 0.5, 0])
def test_least_squares_equals_the_direct_solution_in_every_fold(way, power):
    reason, n, p = way
    case, folds = simulate("linear", n, p, extras=True), np.arange(n) % 3
    tol = 1e-7 if reason == "too many" else 1e-3  # the others are exact
    fit = case.fit(cv=folds, scale_power=power, **RIDGE, tol=tol)
    assert reason in fit.dataset.attrs["solvers"][0]["reason"]
    variances = spread(case) ** (-2 * power)
    for lam in fit.path.lambda_.values:
        beta, link = direct(case, lam, variances)
        np.testing.assert_allclose(fit.coef(lam), beta, atol=1e-6 * abs(beta).max())
        np.testing.assert_allclose(case.link(fit, lam), link, atol=1e-6)
        held_out = direct(case, lam, variances, case.w * (folds != 1))[1][folds == 1]
        np.testing.assert_allclose(fit.out_of_fold(lam)[folds == 1], held_out, atol=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_certificate_is_the_gradient_over_the_penalty_s(way, family):
    _, n, p = way
    case = simulate(family, n, p, extras=True)
    fit, z, sd = case.fit(**RIDGE, tol=1e-6), case.scaled(), spread(case)
    for k, lam in enumerate(fit.path.lambda_.values):
        u = fit.coef(lam).values * sd
        value, residual = loss_and_residual(case, case.link(fit, lam))
        kkt = np.linalg.norm(z.T @ residual - lam * u) / np.linalg.norm(lam * u)
        assert kkt <= fit.path.kkt[k] + 1e-9 <= 1e-6 + 1e-9
        assert abs(case.C.T @ residual).max() < 1e-5 * np.linalg.norm(lam * u)
        if family != "poisson":  # its loss has a constant that the oracle leaves out
            assert fit.path.objective[k] == pytest.approx(value + lam * u @ u / 2)


@pytest.mark.parametrize("classes", [2, 3])
def test_classes_equal_scikit_learn_s(way, classes):
    _, n, p = way
    case = simulate("linear", n, p)
    y = np.searchsorted(np.quantile(case.y, np.linspace(0, 1, classes + 1)[1:-1]), case.y)
    outcome = bp.Logistic(y) if classes == 2 else bp.Multinomial(y)
    fit = bp.regress(case.scaled(), outcome, l1_ratio=0, lambdas=[0.3, 0.02], cv=None, tol=1e-8)
    peer = LogisticRegression(C=1 / (0.02 * n), solver="newton-cg", tol=1e-12).fit(case.scaled(), y)
    np.testing.assert_allclose(np.atleast_2d(fit.coef().T), peer.coef_, atol=1e-6)


def test_several_responses_are_each_their_own_ridge(way):
    _, n, p = way
    case = simulate("linear", n, p)
    outcome = bp.MultiLinear(np.column_stack([case.y, case.X[:, 9] - case.y]))
    fit = bp.regress(case.X, outcome, l1_ratio=0, lambdas=[0.5], cv=None, tol=1e-8)
    np.testing.assert_allclose(
        fit.coef()[:, 0], direct(case, 0.5, spread(case) ** -2)[0], atol=1e-7
    )


def test_a_feature_in_several_groups_has_the_sum_of_their_variances(way):
    _, n, p = way
    case, groups = simulate("linear", n, p), penalties(p)["overlap"]
    variances = np.zeros(p)
    for members in group_lists(groups, p):
        variances[members] += len(members) ** -0.5
    fit = case.fit(groups=groups, l1_ratio=0, lambdas=[0.4])
    beta = direct(case, 0.4, variances / spread(case) ** 2)[0]
    np.testing.assert_allclose(fit.coef(), beta, atol=1e-7)
    own = (beta * spread(case) / variances)[groups["g2"]] / np.sqrt(5)
    assert fit.selected_groups().norm["g2"] == pytest.approx(np.linalg.norm(own))


def test_features_on_very_different_scales_are_not_squared():
    case = simulate("linear", 40, 90)
    case.X[:, :5] *= 1e6
    fit = case.fit(l1_ratio=0, scale_power=0, lambdas=[1.0], tol=1e-3)
    assert "too many" in fit.dataset.attrs["solvers"][0]["reason"]
    case.X -= case.X.mean(axis=0)
    stacked = np.vstack([case.X, np.sqrt(40) * np.eye(90)])
    beta = np.linalg.lstsq(stacked, np.append(case.y - case.y.mean(), np.zeros(90)), rcond=0)[0]
    assert np.linalg.norm(fit.coef() - beta) < 1e-3 * np.linalg.norm(beta)


@pytest.mark.parametrize("kernel", [True, False])
def test_every_storage_and_place_gives_the_same_fit(kernel, tmp_path, monkeypatch, cluster, gpu):
    case, calls = polygenic("linear", 60, 150)
    if not kernel:
        by_passes(monkeypatch, directions=60)
    options = {"l1_ratio": 0, "lambdas": [3.0], "tol": 1e-5}
    expected = direct(case, 3.0, spread(case) ** -2)[0]
    bed = write_bed(tmp_path / "x.bed", calls)
    fits = [case.fit(X, **options) for X in (sp.csr_array(case.X), bed.chunk({"sample": 25}))]
    with gpu():
        fits.append(case.fit(bed, **options))
    with cluster():
        fits.append(case.fit(bed, **options))
    for fit in fits:
        np.testing.assert_allclose(fit.coef(), expected, atol=1e-5 * np.linalg.norm(expected))


def test_one_krylov_space_serves_every_lambda_of_least_squares(monkeypatch):
    by_passes(monkeypatch, directions=160)
    case, _ = polygenic("linear", 200, 300)
    whole = case.fit(l1_ratio=0, n_lambdas=12, lambda_ratio=1e-3, tol=1e-3, cv=3)
    last = case.fit(l1_ratio=0, lambdas=whole.path.lambda_[-1:], tol=1e-3, cv=3)
    assert whole.sweeps <= last.sweeps + 6  # a search and a check more in each further round


def test_the_grid_starts_at_a_tenth_of_a_degree_of_freedom_and_passes_the_best():
    case, _ = polygenic("linear", 150, 300)
    fit = bp.regress(case.X, case.outcome, l1_ratio=0, cv=5)
    values = np.linalg.svd(case.scaled(), compute_uv=False) ** 2 / 150
    assert np.sum(values / (values + fit.lambda_max)) == pytest.approx(0.1, rel=0.02)
    assert 0 < fit.dataset.attrs["index_best"] < len(fit.path.lambda_) - 1


def test_a_path_resumes_from_its_checkpoint(tmp_path, monkeypatch):
    by_passes(monkeypatch)
    case = simulate("cox", 50, 70)
    options = RIDGE | {"n_lambdas": 12, "cv": 3, "tol": 1e-6}
    keep = path.RidgePath._keep

    def interrupted(self, state, *arguments):
        if state.frontier:
            raise KeyboardInterrupt
        keep(self, state, *arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(path.RidgePath, "_keep", interrupted)
        case.fit(checkpoint=tmp_path, **options)
    resumed, whole = case.fit(checkpoint=tmp_path, **options), case.fit(**options)
    np.testing.assert_allclose(resumed.dataset.coef, whole.dataset.coef, atol=1e-5)
    np.testing.assert_allclose(resumed.path.cv_mean, whole.path.cv_mean, rtol=1e-5)
    assert case.fit(checkpoint=tmp_path, **options).sweeps == 0


def test_a_small_budget_gets_fewer_lambdas_or_a_refusal_that_says_so():
    case = simulate("linear", 30, 5000)
    with bp.set_options(memory="12MB"):
        fit = bp.regress(case.X, case.outcome, l1_ratio=0, cv=None)
        assert fit.dataset.coef.nbytes < 12e6 / 10
        assert fit.path.deviance_explained[-1] > 0.9
        with pytest.raises(bp.InputError, match=r"ridge coefficients.*100 λ.*n_lambdas"):
            bp.regress(case.X, case.outcome, l1_ratio=0, cv=None, n_lambdas=100)


@pytest.mark.parametrize(
    "keywords", [{"relax": 0}, {"max_features": 3}, {"penalty": "mcp"}, {"sparsity": 0.5}]
)
def test_what_needs_a_selection_is_refused(keywords):
    with pytest.raises(bp.InputError, match=f"selects nothing.*{next(iter(keywords))}"):
        simulate("linear").fit(l1_ratio=0, **keywords)
