from functools import reduce
from itertools import combinations, product

import cvxpy as cp
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

import bigpen as bp
from bigpen.cli import main
from bigpen.engine.blocks.contrasts import Contrasts
from bigpen.engine.device import Device
from bigpen.models.loglinear.resampling import observed_cells
from tests.savings import unpainted

EXACT = {"method": "l1", "cv": None, "tol": 1e-9, "resamples": 0}


def design(shape):
    """The explicit matrix, from polynomials made orthogonal by QR, and each column's term."""
    parts = []
    for levels in shape:
        q, r = np.linalg.qr(np.vander(np.arange(levels), increasing=True))
        parts.append(q * np.sign(np.diag(r)) * np.sqrt(levels))
    terms = [tuple(np.flatnonzero(index)) for index in product(*map(range, shape))]
    return reduce(np.kron, parts), terms


def table(shape=(2, 3, 2, 4), n=120, seed=0):
    rng, (X, terms) = np.random.default_rng(seed), design(shape)
    p = np.exp(
        X @ (rng.normal(0, 0.5, len(terms)) * [len(t) == 1 or t in [(0, 1), (1, 2)] for t in terms])
    )
    levels = [
        (name, [f"{name}{k}" for k in range(size)])
        for name, size in zip("abcdefg", shape, strict=False)
    ]
    return xr.DataArray(rng.multinomial(n, p / p.sum()).reshape(shape), levels)


def cases(counts):
    cells = counts.to_dataframe("n").reset_index()
    return cells.loc[cells.index.repeat(cells.n)].drop(columns="n").sample(frac=1, random_state=0)


def convex(counts, lam, keep=lambda term: True, ridge=False, free=False):
    """The objective, and exp(Xβ) in all cells. Those that are NaN are outside the likelihood."""
    (X, terms), beta = design(counts.shape), cp.Variable(counts.size)
    slots = {term: [j for j, other in enumerate(terms) if other == term] for term in terms if term}
    size = (lambda own: cp.sum_squares(own) / 2) if ridge else cp.norm
    penalty = sum(size(beta[own]) for term, own in slots.items() if len(term) > 1 or not free)
    observed = ~np.isnan(counts.values.ravel())
    f, eta = counts.values.ravel()[observed] / float(counts.sum()), X[observed] @ beta
    zeros = [beta[own] == 0 for term, own in slots.items() if not keep(term)]
    problem = cp.Problem(cp.Minimize(cp.sum(cp.exp(eta)) - f @ eta + lam * penalty), zeros)
    problem.solve("SCS", eps=1e-10)
    return problem.value - 1, np.exp(X @ beta.value).reshape(counts.shape)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.lists(st.sampled_from([2, 2, 2, 3, 5]), min_size=1, max_size=7).filter(
        lambda s: np.prod(s) < 700
    )
)
def test_transforms_equal_the_explicit_design(shape):
    X, rows = design(shape)[0], np.random.default_rng(0).standard_normal((2, np.prod(shape)))
    contrasts = Contrasts(tuple(shape), Device())
    np.testing.assert_allclose(contrasts.apply(rows.copy()), rows @ X.T, atol=1e-9)
    np.testing.assert_allclose(contrasts.apply(rows.copy(), transpose=True), rows @ X, atol=1e-9)


@pytest.mark.parametrize("method", ["l1", "ridge"])
@pytest.mark.parametrize("order", [2, None])
@pytest.mark.parametrize("shape", [(2, 3, 2, 4), (2,) * 6])
def test_matches_cvxpy(shape, order, method):
    counts = table(shape)
    assert (counts == 0).sum() > 5
    fit = bp.loglinear(
        counts, **EXACT | {"method": method}, max_order=order, n_lambdas=10, lambda_ratio=0.01
    )
    assert fit.path.kkt.max() <= 1e-9
    assert fit.path.lambda_[0] == pytest.approx(fit.lambda_max * (1000 if method == "ridge" else 1))
    for lam in fit.path.lambda_.values[[0, 4, -1]]:
        objective, p = convex(
            counts, lam, lambda term: len(term) <= (order or 9), method == "ridge"
        )
        assert fit.path.objective.sel(lambda_=lam) == pytest.approx(objective, abs=1e-7)
        np.testing.assert_allclose(fit.probabilities(lam), p, atol=1e-7)


def test_the_order_of_levels_and_factors_does_not_matter():
    counts = table()
    first, second = (
        bp.loglinear(c, tol=1e-9, n_lambdas=8, cv=3, resamples=0).probabilities()
        for c in (counts, counts.isel(b=[2, 0, 1], a=[1, 0], d=[3, 1, 0, 2]).T)
    )
    assert abs(first - second).max() < 1e-8


def test_a_small_lambda_gives_iterative_proportional_fitting():
    counts = table(n=5000) + 1
    f = counts.values / counts.values.sum()
    p = np.ones_like(f) / f.size
    for _, others in product(range(200), combinations(range(f.ndim), f.ndim - 2)):
        p = p * f.sum(others, keepdims=True) / p.sum(others, keepdims=True)
    fit = bp.loglinear(counts, method="l1", cv=None, max_order=2, lambdas=[1e-9])
    assert abs(fit.probabilities() - counts.copy(data=p)).max() < 1e-8


def test_cross_validation_equals_refitting_and_chooses_the_order():
    counts, options = table(n=2000), {"cv": 3, "n_lambdas": 8, "tol": 1e-9, "resamples": 0}
    fit = bp.loglinear(counts, main_effects="penalized", **options)
    by_order = [
        bp.loglinear(counts, method="l1", max_order=order, **options) for order in (1, 2, 3, 4)
    ]
    assert (
        fit.dataset.attrs["order"]
        == 1 + np.argmin([one.path.cv_mean.min() for one in by_order])
        == 2
    )
    xr.testing.assert_allclose(fit.path, by_order[1].path)

    cells, folds = observed_cells(counts, 3, 0)
    assert sorted(folds.sum(axis=1)) == [666, 667, 667]
    score = 0
    for held in folds:
        test = np.bincount(cells, held, counts.size).reshape(counts.shape)
        alone = bp.loglinear(counts - test, max_order=2, lambdas=[fit.lambda_at()], **EXACT)
        score -= float((test * np.log(alone.probabilities())).sum()) / 2000
    assert fit.path.cv_mean.min() == pytest.approx(score, abs=1e-8)


def test_relaxed_refits_the_lasso_s_terms():
    counts = table(n=2000)
    fit = bp.loglinear(counts, method="relaxed", tol=1e-9, n_lambdas=12, resamples=0)
    lam, phi = fit.lambda_at(), fit.dataset.attrs["relaxation"]
    support = set(bp.loglinear(counts, lambdas=[lam], **EXACT).terms().index)
    assert phi < 1
    p = convex(counts, phi * lam, lambda term: ":".join("abcd"[k] for k in term) in support)[1]
    np.testing.assert_allclose(fit.probabilities(), p, atol=1e-7)


def test_terms_generators_and_graph():
    counts, (X, terms) = table((2,) * 4, n=100_000), design((2,) * 4)
    fit = bp.loglinear(counts, lambdas=[0.02], max_order=2, **EXACT)
    beta = X.T @ np.log(convex(counts, 0.02, lambda term: len(term) <= 2)[1]).ravel() / 16
    pairs = [t for t, value in zip(terms, beta, strict=True) if len(t) == 2 and abs(value) > 1e-5]
    assert sorted(fit.generators()) == [*sorted(("abc"[j], "abc"[k]) for j, k in pairs), ("d",)]
    weights = {":".join(edge): weight for *edge, weight in fit.graph().edges(data="weight")}
    assert weights == pytest.approx(fit.terms().query("order == 2").norm.to_dict())
    saturated = bp.loglinear(table((2,) * 5), lambdas=[0.1], **EXACT)
    nonzero = [set(term.split(":")) for term in saturated.terms().index]
    maximal = [sorted(term) for term in nonzero if not any(term < other for other in nonzero)]
    assert sorted(map(list, saturated.generators())) == sorted(maximal)
    log = np.log(fit.probabilities().values[:, :, 0, 0])
    assert fit.terms().coef["a:b"] == pytest.approx(
        (log[0, 0] + log[1, 1] - log[0, 1] - log[1, 0]) / 4
    )


def as_matrix(counts, chunks):
    rows = cases(counts)
    values = da.from_array(
        rows.apply(lambda column: column.str[1].astype(float)).to_numpy(), chunks
    )
    return xr.DataArray(values, {"feature": list(rows)}, ("sample", "feature"))


def test_all_forms_of_input_agree(tmp_path, cluster):
    counts, options = table(), {"n_lambdas": 6, "max_order": 2, "cv": 3, "resamples": 2}
    expected = bp.loglinear(counts, **options).probabilities().values
    cases(counts).to_csv(tmp_path / "cases.csv")
    bp.convert(as_matrix(counts, -1), tmp_path / "x.zarr")
    for data, more in [
        (cases(counts).assign(other=1), {"factors": list("abcd")}),
        (counts.to_dataframe("n").reset_index(), {"counts": "n"}),
        (tmp_path / "cases.csv", {}),
        (tmp_path / "x.zarr", {}),
        (as_matrix(counts, (50, 3))[:, ::-1], {"factors": list("abcd")}),
    ]:
        np.testing.assert_allclose(bp.loglinear(data, **options, **more).probabilities(), expected)
    with cluster():
        np.testing.assert_allclose(
            bp.loglinear(as_matrix(counts, (50, 3)), **options).probabilities(), expected
        )


@pytest.mark.parametrize("shape", [(2, 3, 2, 4), (2,) * 5])
def test_on_the_device(gpu, shape):
    counts = table(shape)
    options = {"n_lambdas": 5, "cv": 2, "max_order": 2, "tol": 1e-9, "resamples": 2}
    with gpu():
        fit = bp.loglinear(as_matrix(counts, (50, 3)), **options)
    np.testing.assert_allclose(
        fit.probabilities(), bp.loglinear(counts, **options).probabilities(), atol=1e-8
    )


@unpainted
def test_libraries_side_by_side(tmp_path):
    tables = {"<u>young": table(seed=1), "old": table(seed=2)}
    rows = pd.concat(cases(counts).assign(age=name) for name, counts in tables.items())
    options = {"n_lambdas": 8, "max_order": 2, "cv": 3, "resamples": 5}
    bp.loglinear(rows, by="age", **options).save(tmp_path / "fit.zarr")
    fit = bp.load(tmp_path / "fit.zarr")
    for name, counts in tables.items():
        alone = bp.loglinear(counts, **options)
        np.testing.assert_allclose(fit.probabilities().sel(age=name), alone.probabilities())
        pd.testing.assert_frame_equal(fit.terms().loc[name], alone.terms(), check_index_type=False)
        assert repr(fit[name]) == repr(alone)
    fit.report(tmp_path / "report.html")
    assert "<u>" not in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_bad_input(tmp_path):
    rows = cases(table())
    for data, options, message in [
        (pd.DataFrame(np.eye(40)), {}, "1,099,511,627,776 cells.*fewer factors"),
        (np.eye(40), {}, "1,099,511,627,776 cells"),
        (rows, {"cv": None}, 'method="l1"'),
        (rows, {"factors": ["a", "z"]}, "no factor 'z'"),
        (rows.assign(e=1), {}, "'e' has only one level"),
        (pd.concat([rows] * 2).assign(id=range(240)), {}, "looks like an ID"),
        (rows.assign(n=-1), {"counts": "n"}, "negative"),
        (table() / 2, {}, "whole counts"),
        (table() * 0, {}, "no observations"),
    ]:
        with pytest.raises(bp.InputError, match=message):
            bp.loglinear(data, **options)
    with pytest.warns(bp.DataWarning, match="1 of 120 rows"):
        bp.loglinear(rows.assign(a=[None, *rows.a[1:]]), n_lambdas=2, cv=2, resamples=0)
    uniform = bp.loglinear(xr.ones_like(table()), **EXACT | {"resamples": 2}, n_lambdas=3)
    assert uniform.terms().empty
    uniform.report(tmp_path / "report.html")


def test_it_equals_the_authors_package():
    """The coefficients are those of logilasso 0.1.0 in R."""
    counts = [0, 0, 0, 3, 1, 11, 4, 11, 15, 1, 26, 11, 19, 3, 3, 0]
    counts += [0, 15, 1, 25, 0, 12, 0, 9, 1, 4, 3, 41, 24, 3, 3, 1]
    expected = {
        "e": 0.16026,
        "d:e": 0.152926,
        "c:e": -0.093414,
        "c:d": -0.352772,
        "b": 0.123713,
        "b:e": -0.412422,
        "b:d:e": 0.09952,
        "b:c": -0.137402,
        "b:c:e": -0.064903,
        "b:c:d": -0.219495,
        "a:e": 0.350839,
        "a:c:e": -0.317966,
        "a:b:c": 0.066952,
    }
    counts = xr.DataArray(np.reshape(counts, (2,) * 5), dims=[*"abcde"])
    fit = bp.loglinear(counts, max_order=3, lambdas=[0.099], **EXACT)
    assert fit.terms().coef.to_dict() == pytest.approx(expected, abs=1e-6)


def test_czech_car_workers(real_data):
    fit = bp.loglinear(real_data / "tables/reinis.csv", counts="Freq", lambdas=[0.05], **EXACT)
    assert fit.path.objective.item() == pytest.approx(3.743163, abs=5e-7)


@unpainted
def test_lizards_and_rochdale_by_one_command_each(real_data, tmp_path):
    for name, options in (
        ("lizardRAW.txt", []),
        ("lizardAGG.txt", ["--counts", "Freq"]),
        ("rochdale.csv", ["--counts", "freq"]),
    ):
        command = [
            "loglinear",
            str(real_data / "tables" / name),
            *options,
            *["--n-lambdas", "8", "--max-order", "3", "--cv", "3", "--resamples", "5"],
            "--out",
            str(tmp_path / name),
        ]
        assert CliRunner().invoke(main, command, catch_exceptions=False).exit_code == 0
    raw, tallied = (
        bp.load(tmp_path / name / "fit.zarr") for name in ("lizardRAW.txt", "lizardAGG.txt")
    )
    xr.testing.assert_identical(raw.probabilities(), tallied.probabilities())
