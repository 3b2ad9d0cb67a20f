"""Folds that are solved on shortlists, against folds that are solved on the whole working set."""

import numpy as np
import pytest
import scipy.sparse as sp

import bigpen as bp
from bigpen.solvers import shortlist
from bigpen.solvers.kernels.columns import plain_design
from bigpen.solvers.kernels.many_residuals import column_products
from tests.oracles import assert_agree, assert_optimal, penalties, simulate


@pytest.fixture
def use_shortlists(monkeypatch):
    """Call it to have small problems solved on shortlists, which are so short that many fail."""
    failures = []
    completed = shortlist._completed

    def counted(driver, path, tol):
        results = completed(driver, path, tol)
        failures.extend(
            len(after.solved.solution.groups) != len(before.solution.groups)
            for before, after in zip(path, results, strict=True)
        )
        return results

    def use():
        monkeypatch.setattr("bigpen.solvers.working_set._CACHED_CELLS", 0)
        monkeypatch.setattr(shortlist, "_LARGEST_SHARE", 2)
        monkeypatch.setattr(shortlist, "_GROWTH", 1)
        monkeypatch.setattr(shortlist, "_LEAST_SPARE", 2)
        monkeypatch.setattr(shortlist, "_completed", counted)

    yield use
    assert 0 < sum(failures) < len(failures)


@pytest.mark.parametrize(
    ("family", "penalty"), [("linear", "lasso"), ("logistic", "overlap"), ("cox", "groups")]
)
def test_shortlists_give_the_same_path_and_scores(
    family, penalty, use_shortlists, small_working_sets
):
    case, groups = simulate(family, n=60, p=80, extras=True), penalties(80)[penalty]
    options = {"groups": groups, "cv": 3, "n_lambdas": 30, "lambda_ratio": 0.2}
    expected = case.fit(**options)
    use_shortlists()
    fit = case.fit(**options)
    assert_optimal(case, fit, groups, 1e-8)
    assert_agree(fit, expected, case.X)
    np.testing.assert_allclose(fit.path.cv_mean, expected.path.cv_mean, rtol=1e-6)


@pytest.mark.parametrize("method", ["pairs", "classes"])
def test_shortlists_serve_zero_sums_and_several_responses(method, use_shortlists):
    rng = np.random.default_rng(0)
    counts = rng.poisson(30, (60, 40))
    signal = np.log(counts[:, :3] / counts[:, 3:6]) + rng.standard_normal((60, 3)) / 5
    options = {"cv": 3, "n_lambdas": 25, "lambda_ratio": 0.1, "tol": 1e-8}

    def fitted():
        if method == "pairs":
            return bp.gene_pairs(counts, bp.Linear(signal[:, 0]), **options)
        return bp.regress(counts, bp.Multinomial(signal.argmax(axis=1)), **options)

    expected = fitted()
    use_shortlists()
    fit = fitted()
    np.testing.assert_allclose(fit.path.objective, expected.path.objective, rtol=1e-9)
    np.testing.assert_allclose(fit.path.cv_mean, expected.path.cv_mean, rtol=1e-6)


@pytest.mark.parametrize("convert", [np.float32, np.float64, np.int8, sp.csr_array])
def test_the_products_are_those_of_the_centred_columns(convert):
    rng = np.random.default_rng(0)
    values, residuals = rng.integers(3, size=(700, 50)).astype(float), rng.standard_normal((4, 50))
    means, columns = values.mean(axis=1), convert(values)
    products = column_products(plain_design(np.empty((0, 50)), columns, means), residuals)
    expected = residuals @ np.vstack([np.ones(50), values - means[:, None]]).T
    np.testing.assert_allclose(products, expected, atol=1e-12)
