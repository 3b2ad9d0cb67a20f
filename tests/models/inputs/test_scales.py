"""Values on another scale than a method or a fit expects."""

import numpy as np
import pytest

import bigpen as bp

pytestmark = pytest.mark.filterwarnings("error::bigpen.DataWarning")
QUICK = {"cv": None, "n_lambdas": 4, "lambda_ratio": 0.3}
ARM = np.arange(40) % 2


@pytest.fixture
def counts():
    rng = np.random.default_rng(0)
    return rng.poisson(rng.lognormal(6, 0.7, 200) * rng.lognormal(0, 0.5, (40, 200))) + 1.0


@pytest.mark.parametrize("log", [np.log2, np.log1p, lambda counts: np.log2(counts) + 20])
def test_logs_that_are_logged_again(counts, log):
    with pytest.warns(bp.DataWarning, match="already logged.*log=False"):
        bp.differential(log(counts), ARM, min_count=0)
    assert not bp.differential(log(counts), ARM, log=False).dataset.attrs["warnings"]


def test_low_counts_are_not_taken_for_logs():
    counts = np.random.default_rng(0).poisson(15, (40, 200))
    assert not bp.differential(counts, ARM).dataset.attrs["warnings"]


def test_unlogged_values_that_are_taken_as_logs(counts):
    for values in counts, counts / counts.sum(axis=1, keepdims=True) * 1e6:
        with pytest.warns(bp.DataWarning, match="does not look logged"):
            bp.differential(values, ARM, log=False)
    with pytest.warns(bp.DataWarning, match="does not look logged"):
        bp.gene_pairs(counts, bp.Linear(np.log(counts[:, 0] / counts[:, 1])), log=False, **QUICK)


@pytest.mark.parametrize("method", [bp.regress, bp.interactions])
@pytest.mark.parametrize("change", [lambda X: X + 10, np.exp2, lambda X: X - X.mean(axis=0)])
def test_predict_on_another_scale(counts, method, change):
    X = np.log2(counts)
    fit = method(X[:, :8], bp.Linear(X[:, 0] - X[:, 1]), **QUICK)
    with pytest.warns(bp.DataWarning, match="another scale"):
        fit.predict(change(X[:, :8]))
    for rows in slice(1), slice(3), slice(20, None):
        assert np.isfinite(fit.predict(X[rows, :8])).all()


def test_a_fit_of_counts_notices_logs(counts):
    fit = bp.regress(counts, bp.Linear(counts[:, 0] + counts[:, 1]), **QUICK)
    with pytest.warns(bp.DataWarning, match="another scale"):
        fit.predict(np.log2(counts))


def test_pairs_may_be_rescaled_and_a_rare_carrier_is_no_other_scale(counts):
    fit = bp.gene_pairs(counts, bp.Linear(np.log(counts[:, 0] / counts[:, 1])), **QUICK)
    np.testing.assert_allclose(fit.predict(1000 * counts), fit.predict(counts), atol=1e-8)
    rare = np.eye(200)[:, :5]
    fit = bp.regress(rare, bp.Linear(rare[:, 0] + np.arange(200) % 2 / 100), **QUICK)
    assert fit.predict(rare[:1]) > fit.predict(rare[9:10])
