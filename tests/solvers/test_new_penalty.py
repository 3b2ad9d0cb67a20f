"""The recipe of docs/extending.md: a penalty is one file and one line of a table."""

import ast
import sys

import numpy as np
import pytest

import bigpen as bp
from bigpen.solvers.penalties.table import PENALTIES, penalty_named
from tests.oracles import simulate
from tests.recipes import add_file

pytestmark = pytest.mark.filterwarnings("ignore::bigpen.DataWarning")


@pytest.fixture(scope="module", autouse=True)
def log_penalty(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        line = add_file("A penalty", tmp_path_factory.mktemp("penalties"), patch)
        [(name, place)] = ast.literal_eval(f"{{{line}}}").items()
        patch.setitem(PENALTIES, name, place)
        yield
    sys.modules.pop("bigpen.solvers.penalties.log", None)


@pytest.mark.parametrize("size", [1, 3], ids=["features", "groups"])
@pytest.mark.parametrize("solver", ["working set", "gram", "proximal"])
def test_an_orthonormal_design_gives_the_closed_form(solver, size, as_if_large):
    rng, n, p, a = np.random.default_rng(0), 60, 12, 2.5
    X = np.linalg.qr(np.column_stack([np.ones(n), rng.standard_normal((n, p))]))[0][:, 1:] * n**0.5
    y = X @ np.linspace(-0.2, 2, p) + rng.standard_normal(n) / 3
    groups = {k: range(k, k + size) for k in range(0, p, size)}
    options = {"penalty": "log", "concavity": a, "groups": groups, "cv": None, "tol": 1e-9}
    options |= {"lambdas": [1, 0.5, 0.2], "solver": "proximal" if solver == "proximal" else "auto"}
    if solver == "gram":
        with as_if_large():
            fit = bp.regress(X, bp.Linear(y), **options)
    else:
        fit = bp.regress(X, bp.Linear(y), **options)
    assert [use["solver"] for use in fit.dataset.attrs["solvers"]] == [solver]
    assert "LOG (concavity 2.5)" in repr(fit)

    z = (X.T @ y / n).reshape(-1, size)
    length = np.linalg.norm(z, axis=1, keepdims=True)
    for lam in options["lambdas"]:
        # A group's norm b solves b + t / (1 + b / (a t)) = ‖z‖, which is a quadratic.
        t = lam * size**0.5
        half = (length - a * t) / 2
        b = half + np.sqrt(half**2 + a * t * np.maximum(length - t, 0))
        beta = (z * b / length).ravel()
        np.testing.assert_allclose(fit.coef(lam), beta, atol=1e-7)
        objective = np.var(y - X @ beta) / 2 + a * t**2 * np.log1p(b / (a * t)).sum()
        assert fit.path.objective.sel(lambda_=lam) == pytest.approx(objective)


def test_gene_pairs_are_stationary_under_it():
    case = simulate("linear")
    fit = case.fit(method=bp.gene_pairs, log=False, penalty="log")
    lam, beta = fit.lambda_at(), fit.coef().values
    gradient = case.X.T @ (case.y - case.link(fit)) / len(case.y)
    multipliers = (gradient - np.sign(beta) * lam / (1 + abs(beta) / (3 * lam)))[beta != 0]
    assert len(multipliers) > 3
    assert np.ptp(multipliers) < 1e-7
    assert abs(gradient - multipliers[0])[beta == 0].max() <= lam


def test_its_concavity_is_checked():
    with pytest.raises(bp.InputError, match="concavity of LOG"):
        simulate("linear").fit(penalty="log", concavity=1)


@pytest.mark.parametrize("name", [*PENALTIES, "log"])
def test_every_kernel_has_the_derivatives_of_its_value(name):
    penalty, u, h = penalty_named(name, None), np.linspace(0.013, 6, 50), 1e-6
    at = np.vectorize(lambda u: penalty.kernel(u, penalty.concavity))
    differences = (np.array(at(u + h)) - at(u - h)) / (2 * h)
    np.testing.assert_allclose(at(u)[1:], differences[:2], atol=1e-7)
    np.testing.assert_allclose(at(1e-12)[:2], [0, 1], atol=1e-9)
    assert at(u)[1].min() >= 0 >= at(u)[2].max()
