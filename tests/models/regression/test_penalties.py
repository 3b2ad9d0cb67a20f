"""The elastic net, the sparse group lasso, refits and the cap."""

import shutil
import subprocess
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import statsmodels.api as sm
from sklearn.linear_model import ElasticNet

import bigpen as bp
from tests.oracles import (
    FAMILIES,
    assert_agree,
    assert_optimal,
    assert_same_link,
    convex_solve,
    group_lists,
    penalties,
    simulate,
)
from tests.savings import one_thread

pytestmark = pytest.mark.usefixtures("small_working_sets")


@pytest.mark.parametrize(
    ("penalty", "a", "s"),
    [
        ("lasso", 0.4, 0),
        ("groups", 1, 0.6),
        ("overlap", 1, 0.5),
        ("overlap", 0.5, 0.3),
        ("groups", 0.7, 1),
    ],
)
@pytest.mark.parametrize("family", FAMILIES)
def test_the_general_penalty_matches_cvxpy(family, penalty, a, s):
    case, groups = simulate(family, n=50, extras=True), penalties(20)[penalty]
    groups = groups and groups | {"twin": groups["g0"]}
    lists = group_lists(groups, 20)
    weights = np.ones(len(lists))
    weights[1] = 0.6 if groups else 1
    named = {list(groups)[1]: 0.6} if groups else None
    fit = case.fit(groups=groups, l1_ratio=a, sparsity=s, penalty_weights=named)
    assert fit.path.kkt.max() <= 1e-8
    assert fit.selected(fit.lambda_max).empty
    assert len(
        case.fit(
            groups=groups,
            l1_ratio=a,
            sparsity=s,
            penalty_weights=named,
            lambdas=[0.9999 * fit.lambda_max],
        ).selected()
    )

    gammas, lam = [cp.Variable(len(members)) for members in lists], fit.path.lambda_.values[5]
    terms = [
        w
        * g.size**0.5
        * (
            a * ((1 - s) * cp.norm(g) + s * cp.norm1(g) / g.size**0.5)
            + (1 - a) * cp.sum_squares(g) / 2
        )
        for w, g in zip(weights, gammas, strict=True)
    ]
    objective, eta = convex_solve(
        case,
        sum(case.scaled()[:, m] @ g for m, g in zip(lists, gammas, strict=True)),
        lam * sum(terms),
    )
    assert fit.path.objective.sel(lambda_=lam) == pytest.approx(objective, abs=1e-8)
    assert_same_link(case, case.link(fit, lam), eta)


@pytest.mark.parametrize("sparsity", [0.5, 1])
@one_thread()
def test_sparse_groups_are_screened_and_streamed_on_the_device(gpu, sparsity, monkeypatch):
    monkeypatch.setattr("bigpen.engine.chunking.MAX_WIDTH", 150)
    case = simulate("logistic", p=400)
    options = {
        "groups": penalties(400)["overlap"],
        "sparsity": sparsity,
        "l1_ratio": 0.8,
        "lambda_ratio": 0.3,
    }
    options["penalty_weights"] = {"g2": 0.5}
    with gpu():
        fits = [case.fit(solver=solver, **options) for solver in ("auto", "proximal")]
    monkeypatch.setattr("bigpen.solvers.screening._CHEAP_CELLS", 10**8)
    whole = case.fit(**options)
    for fit in fits:
        assert fit.sweeps > whole.sweeps == 1
        assert_agree(fit, whole, case.X)


def test_the_elastic_net_matches_scikit_learn():
    case = simulate("linear", p=80)
    peer = ElasticNet(0.1, l1_ratio=0.3, tol=1e-12, max_iter=10**5).fit(case.X, case.y)
    np.testing.assert_allclose(
        case.fit(l1_ratio=0.3, lambdas=[0.1], standardize=False).coef(), peer.coef_, atol=1e-7
    )


@pytest.mark.parametrize(
    ("family", "name"), [("linear", "gaussian"), ("logistic", "binomial"), ("poisson", "poisson")]
)
def test_the_elastic_net_matches_glmnet(family, name, tmp_path):
    if (
        not shutil.which("Rscript")
        or subprocess.run(
            ["Rscript", "-e", "find.package('glmnet')"], capture_output=True
        ).returncode
    ):
        pytest.skip("R with glmnet is not installed")
    case = simulate(family)
    case.y /= case.y.std() if family == "linear" else 1  # glmnet rescales a linear outcome
    np.savetxt(tmp_path / "data", np.column_stack([case.y, case.X]))
    script = f"""d <- as.matrix(read.table("data"));
        fit <- glmnet::glmnet(d[, -1], d[, 1], "{name}", alpha = 0.4,
                              lambda = c(0.2, 0.05), thresh = 1e-20);
        write(format(coef(fit)[, 2], digits = 15), "coef")"""
    subprocess.run(["Rscript", "-e", script.replace("\n", " ")], cwd=tmp_path, check=True)
    fit = case.fit(l1_ratio=0.4, lambdas=[0.05])
    np.testing.assert_allclose(
        [fit.intercept(), *fit.coef().values], np.loadtxt(tmp_path / "coef"), atol=1e-6
    )


@pytest.mark.parametrize("solver", ["auto", "proximal"])
def test_an_unpenalized_refit_is_the_likelihood_s_maximum(solver):
    case = simulate("logistic", n=200, p=30)
    options = {"groups": penalties(30)["overlap"], "sparsity": 0.8, "lambda_ratio": 0.3}
    fit, chosen = (
        case.fit(relax=0, solver=solver, **options),
        case.fit(**options).coef().values != 0,
    )
    assert np.array_equal(fit.coef() != 0, chosen)
    peer = sm.Logit(case.y, sm.add_constant(case.X[:, chosen])).fit(disp=0)
    np.testing.assert_allclose(
        [fit.intercept(), *fit.coef().values[chosen]], peer.params, atol=1e-6
    )


def test_a_relaxed_fit_is_relaxed_in_the_folds_and_in_a_checkpoint(tmp_path):
    case, folds = simulate("cox", n=90), np.arange(90) % 3
    options = {"relax": 0.3, "cv": folds, "standardize": False, "checkpoint": tmp_path}
    fit = case.fit(**options)
    lam, train = fit.path.lambda_.values[3], case.rows(folds != 0)
    chosen = train.fit(lambdas=[lam], standardize=False).coef().values != 0
    alone = replace(train, X=train.X[:, chosen]).fit(lambdas=[0.3 * lam], standardize=False)
    assert_same_link(
        case,
        fit.out_of_fold(lam).values[folds == 0],
        alone.predict(case.X[folds == 0][:, chosen]).values,
    )
    assert case.fit(**options).dataset.training_link.equals(fit.dataset.training_link)
    assert_agree(case.fit(**options), fit, case.X)


def test_the_cap_ends_the_path():
    case, options = (
        simulate("linear", p=100),
        {"groups": penalties(100)["overlap"], "n_lambdas": 40},
    )
    whole, capped = case.fit(**options), case.fit(max_features=15, cv=3, **options)
    assert len(capped.path.lambda_) == np.argmax(whole.path.n_features.values > 15) > 1
    assert "max_features = 15" in capped.path.stop_reason
    with pytest.raises(bp.InputError, match="max_features"):
        case.fit(max_features=1, lambdas=[0.001])


@pytest.mark.parametrize("rho", [0.3, 0.999999])
@pytest.mark.parametrize("family", FAMILIES)
def test_a_tall_matrix_is_solved_on_its_gram_matrix(family, rho, monkeypatch):
    case = simulate(family, n=400, p=24, extras=True, rho=rho)
    case.X[:, 5], case.X[:, 6] = 1.0, case.X[:, 7]
    options = {
        "groups": penalties(24)["overlap"],
        "cv": 2,
        "lambda_ratio": 0.001,
        "standardize": False,
    }
    monkeypatch.setattr("bigpen.engine.chunking.MAX_WIDTH", 13)
    expected = case.fit(**options)
    monkeypatch.setattr("bigpen.solvers.gram.solver._LEAST_CELLS", 0)
    monkeypatch.setattr("bigpen.solvers.gram.solver._LEAST_SAMPLES", 0)
    fit = case.fit(**options)
    assert fit.dataset.attrs["solver"] == "gram"
    assert_agree(fit, expected, case.X)
    assert_optimal(
        case, case.fit(**options | {"tol": 1e-3}), options["groups"], 1e-3, standardize=False
    )


def test_a_long_sum_s_rounding_does_not_stall_the_solver():
    case = simulate("logistic", n=60_000, p=5)
    assert_optimal(case, case.fit(n_lambdas=3), None, 1e-8)
