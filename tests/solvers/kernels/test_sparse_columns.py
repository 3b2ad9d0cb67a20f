"""The kernels on sparse columns, against dense linear algebra."""

import numpy as np
import pytest
import scipy.sparse as sp
from numba import njit

from bigpen.solvers.kernels.columns import plain_design
from bigpen.solvers.kernels.epoch import Model
from bigpen.solvers.kernels.heavy import heavy_samples, solve_with_heavy
from bigpen.solvers.kernels.support import support_at
from tests.oracles import FAMILIES, assert_optimal, simulate


def with_heavy_samples(n, p, fractions, seed=0):
    """Counts in 2% of the cells, but in half of those of three samples."""
    rng = np.random.default_rng(seed)
    rates = np.where(np.arange(n) < 3, 0.5, 0.02)[:, None]
    X = (rng.random((n, p)) < rates) * rng.integers(1, 4, (n, p))
    X[rng.integers(3, n, p), np.arange(p)] = 1
    return X * (rng.uniform(-1, 1, p) if fractions else 1.0)


@njit
def precondition(design, model, lam, coef, vector):
    support = support_at(design, lam, coef, model.diagonal)
    heavy = heavy_samples(design, model, support)
    solve_with_heavy(heavy, support, design.starts, vector)
    return len(heavy.factor)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_preconditioner_inverts_the_blocks_plus_the_heavy_samples(dtype):
    rng, lam, X = np.random.default_rng(1), 0.7, with_heavy_samples(2000, 240, False)
    columns, h, factors = sp.csr_array(X.T.astype(dtype)), rng.uniform(1, 2, 2000), rng.random(241)
    h[:3] *= 10
    design = plain_design(np.empty((0, 2000)), columns, np.zeros(240))
    design = design._replace(starts=np.arange(1, 242, 3), penalties=np.ones(80), factors=factors)
    Z, coef, vector = X * factors[1:], rng.normal(size=241), rng.normal(size=241)
    coef[1:4] = 0  # a group that may not move
    diagonal = np.append(1, h @ Z**2)

    hessian = np.diag(diagonal[1:]) + Z[:3].T * h[:3] @ Z[:3]
    for first in range(3, 240, 3):
        part, group = slice(first, first + 3), coef[1 + first : 4 + first]
        size = np.linalg.norm(group)
        hessian[part, part] += lam / size * (np.eye(3) - np.outer(group, group) / size**2)
    expected = np.linalg.solve(hessian[3:, 3:], vector[4:])

    model = Model(h, h, h, h, diagonal, np.empty((0, 0)), h, design.pools, np.empty((0, 0)))
    assert precondition(design, model, lam, coef, vector) == 3
    np.testing.assert_allclose(vector[1:], np.append(np.zeros(3), expected), rtol=1e-9)


@pytest.mark.parametrize("fractions", [False, True], ids=["float32", "float64"])
@pytest.mark.parametrize("family", FAMILIES)
def test_sparse_fits_with_heavy_samples_are_optimal(family, fractions):
    case, groups = simulate(family, n=150), {k: range(k, k + 3) for k in range(0, 300, 3)}
    case.X = with_heavy_samples(150, 300, fractions)
    fit = case.fit(sp.csc_array(case.X), groups=groups, standardize=False)
    assert_optimal(case, fit, groups, 1e-8, standardize=False)
