"""The leading eigenvectors of ``K = Z Zᵀ``, by randomized block Lanczos.

The basis Q starts as a random block, and each product with K adds the part of the result that is
new. The eigenpairs (θ, y) of ``H = Qᵀ K Q`` give those of K as (θ, Q y). If R is the newest part,
and y_last the entries of y for the last block, then ``‖K Q y − θ Q y‖ = ‖R y_last‖``.

A component is fitted to its samples' own noise, so a new sample's score is smaller, by the factor

    ρ = 1 / (1 + mean_i θ_i / (θ − θ_i)) ,

where i runs over the eigenvalues of the noise. The first block is random, so the squares of each y
in that block are the weights of a quadrature for that mean, which costs no further product.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# Vectors in a block beyond those that are wanted.
OVERSAMPLING = 10
# Components that stand out from the noise need about half as many. The others never settle.
MOST_PRODUCTS = 12
# A component has converged when its residual is this share of its eigenvalue.
TOLERANCE = 1e-3
# A new direction of this size, relative to the largest eigenvalue, is rounding noise.
_NOISE = 1e-13


class Eigenpairs(NamedTuple):
    values: np.ndarray
    vectors: np.ndarray  # (samples, components)
    residuals: np.ndarray  # relative to the values
    shrinkage: np.ndarray  # ρ


def leading_eigenpairs(
    multiply: Callable[[np.ndarray], np.ndarray], n: int, count: int, seed: int
) -> Eigenpairs:
    """`multiply` gives K times the columns of a block."""
    width = min(count + OVERSAMPLING, n)
    basis = np.empty((n, min(n, width * MOST_PRODUCTS)), order="F")
    projected = np.zeros((basis.shape[1], basis.shape[1]))
    block = np.linalg.qr(np.random.default_rng(seed).standard_normal((n, width)))[0]
    size = 0
    for _ in range(MOST_PRODUCTS):
        last = slice(size, size + block.shape[1])
        size = last.stop
        basis[:, last] = block
        known, product = basis[:, :size], multiply(block)
        projected[:size, last] = known.T @ product
        rest = product - known @ projected[:size, last]
        values, vectors = np.linalg.eigh(projected[:size, :size], UPLO="U")
        values, vectors = values[::-1], vectors[:, ::-1]
        floor = _NOISE * values[0]
        residuals = np.linalg.norm(rest @ vectors[last, :count], axis=0)
        residuals /= np.maximum(values[:count], floor)
        directions, lengths, _ = np.linalg.svd(rest, full_matrices=False)
        block = directions[:, lengths > floor][:, : basis.shape[1] - size]
        if residuals.max() <= TOLERANCE or not block.shape[1]:
            break
        block = np.linalg.qr(block - known @ (known.T @ block))[0]
    weights = (vectors[:width] ** 2).sum(axis=0) / width
    shrinkage = _shrinkage(np.maximum(values, 0), weights, count, n)
    return Eigenpairs(values[:count], known @ vectors[:, :count], residuals, shrinkage)


def _shrinkage(values: np.ndarray, weights: np.ndarray, count: int, n: int) -> np.ndarray:
    """The noise is what follows the components, but for eigenvalues too close to tell apart."""
    noise, weights = (own[min(count, n // 10) :] for own in (values, weights))
    factors = np.empty(count)
    for k, value in enumerate(values[:count]):
        is_below = noise < value * (1 - 1 / np.sqrt(n))
        factors[k] = 1 / (1 + weights[is_below] @ (noise[is_below] / (value - noise[is_below])))
    return factors
