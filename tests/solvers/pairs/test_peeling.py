"""Propositions 1 to 5 of Shen, Luo and Jiang (2017), against a linear program over all pairs."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from bigpen.solvers.pairs.peeling import peel, peels_uniquely

betas = st.lists(st.integers(-4, 4), min_size=1, max_size=6).map(
    lambda b: np.array([*b, -sum(b)]) / 3
)
check = settings(max_examples=80, deadline=None, derandomize=True)


def as_matrix(pairs, p):
    alpha = np.zeros((p, p))
    for j, k, value in pairs:
        alpha[j, k], alpha[k, j] = value, -value
    return alpha


def signed_incidence(p):
    """β from the positive and the negative parts of every α."""
    edges = np.array([np.eye(p)[j] - np.eye(p)[k] for j, k in combinations(range(p), 2)]).T
    return np.hstack([edges, -edges])


@check
@given(betas)
def test_pairs_are_the_same_model(beta):
    """Proposition 1."""
    x, pairs = np.random.default_rng(0).lognormal(size=len(beta)), peel(beta)
    np.testing.assert_allclose(as_matrix(pairs, len(beta)).sum(axis=1), beta, atol=1e-12)
    assert sum(a * np.log(x[j] / x[k]) for j, k, a in pairs) == pytest.approx(beta @ np.log(x))


@check
@given(betas)
def test_peeling_has_the_least_norm(beta):
    """Propositions 2 and 5: conditions A, B and C."""
    incidence, alpha = signed_incidence(len(beta)), as_matrix(peel(beta), len(beta))
    least = linprog(np.ones(incidence.shape[1]), A_eq=incidence, b_eq=beta).fun
    assert abs(alpha).sum() / 2 == pytest.approx(least) == abs(beta).sum() / 2
    assert (alpha[:, :, None] * alpha[None] <= 0).all()


@check
@given(betas)
def test_uniqueness(beta):
    """Proposition 3: the minimizers are one point exactly when one gene balances the rest."""
    incidence = signed_incidence(len(beta))
    face = {
        "A_eq": np.vstack([incidence, np.ones(incidence.shape[1])]),
        "b_eq": [*beta, abs(beta).sum() / 2],
    }
    direction = np.random.default_rng(0).standard_normal(incidence.shape[1])
    width = -linprog(direction, **face).fun - linprog(-direction, **face).fun
    assert (
        peels_uniquely(beta) == (width < 1e-7) == np.isclose(2 * abs(beta), abs(beta).sum()).any()
    )


@check
@given(betas)
def test_the_numbers_of_pairs_and_genes(beta):
    """Proposition 4."""
    pairs, genes = len(peel(beta)), np.count_nonzero(beta)
    assert 2 * np.sqrt(pairs) <= genes <= 2 * pairs
    assert genes == pairs + 1 or not (genes and peels_uniquely(beta))
