import cvxpy as cp
import numpy as np
import pytest

import bigpen as bp
from tests.oracles import assert_same_link, convex_solve, simulate

pytestmark = pytest.mark.usefixtures("small_working_sets")


@pytest.mark.parametrize(
    ("free", "pools"),
    [([7], 1), ([2, 7, 20], 1), ([0, 1, 9, *range(18, 24)], 4)],
    ids=["one", "three", "pathways"],
)
@pytest.mark.parametrize(
    ("family", "solver"), [("linear", "auto"), ("logistic", "auto"), ("linear", "admm")]
)
def test_matches_cvxpy(family, solver, free, pools):
    case, pools = simulate(family, n=70, p=24, extras=pools > 1), np.arange(24) * pools // 24
    weights = np.linspace(0.5, 2, 24)
    weights[free] = 0
    options = {"groups": pools if pools.any() else None, "penalty_weights": weights}
    fit = case.fit(method=bp.gene_pairs, log=False, solver=solver, **options)
    assert set(fit.selected(fit.lambda_max).index) <= set(free)
    for lam in fit.path.lambda_.values[[0, -1]]:
        beta = cp.Variable(24)
        sums = [cp.sum(beta[pools == pool]) == 0 for pool in set(pools)]
        objective, eta = convex_solve(
            case, (case.X - case.X.mean(axis=0)) @ beta, lam * weights @ cp.abs(beta), sums
        )
        assert fit.path.objective.sel(lambda_=lam) == pytest.approx(objective, abs=1e-8)
        assert_same_link(case, case.link(fit, lam), eta)
        assert abs(np.bincount(pools, fit.coef(lam))).max() < 1e-10
    below = case.fit(method=bp.gene_pairs, log=False, lambdas=[0.999 * fit.lambda_max], **options)
    assert not set(below.selected().index) <= set(free)


def test_an_unpenalized_gene_passes_the_screen_and_may_have_a_copy():
    case = simulate("linear", n=200, p=60, rho=0)
    case.X[:, 51] = case.X[:, 50] + 1
    options = {"penalty_weights": {50: 0, 51: 0}, "screen_fdr": 0.01, "cv": 3}
    coef = case.fit(method=bp.gene_pairs, log=False, **options).coef().values
    assert coef[50] != 0 == coef[51]
    assert abs(coef.sum()) < 1e-10
