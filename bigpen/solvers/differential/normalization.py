"""Each gene's variance, and the samples' profile that all genes share (Algorithm 2 of Liu et al.).

The model of gene i in sample j is ``y_ij = β₀ᵢ + x_jᵀβ_i + d_j + noise``, with the variance σ_i².
Two steps alternate, without a penalty:

    profile_j = Σ_i ω_i (y_ij − ȳ_i),    ω ∝ 1 / shrunk σ² ,
    σ_i² = ‖y_i − profile, less its projection on the design‖² / n .

The offsets d are the profile, up to a multiple of x that `centre` finds.
"""

from dataclasses import dataclass

import numpy as np

from bigpen.engine.block_matrix import Matrix
from bigpen.engine.passes.products import Gradient, Scaling
from bigpen.solvers.differential.moderation import shrunk

# A residual sum of squares is a difference, which is only rounding below this share of the whole.
ROUNDING, TINY = 1e-14, 1e-100


@dataclass(frozen=True)
class Basis:
    """An orthonormal design: the intercept, the confounders, then the rest of the tested terms."""

    basis: np.ndarray  # (samples, columns)
    triangle: np.ndarray  # the tested terms, less the others' part, in the last columns of `basis`
    norms: np.ndarray  # of the centred tested terms
    smallest_group: float  # one over the tested terms' largest leverage, so it serves for numbers

    @classmethod
    def of(cls, confounders: np.ndarray, tested: np.ndarray) -> "Basis":
        n, terms = tested.shape
        tested = tested - tested.mean(axis=0)
        basis, triangle = np.linalg.qr(
            np.column_stack([np.ones(n), confounders - confounders.mean(axis=0), tested])
        )
        leverage = 1 / n + (np.linalg.qr(tested)[0] ** 2).sum(axis=1)
        norms = np.linalg.norm(tested, axis=0)
        return cls(basis, triangle[-terms:, -terms:], norms, 1 / leverage.max())

    @property
    def freedom(self) -> int:
        return self.basis.shape[0] - self.basis.shape[1]

    @property
    def tested(self) -> slice:
        return slice(-len(self.triangle), None)

    @property
    def untested(self) -> slice:
        return slice(0, -len(self.triangle))

    @property
    def root(self) -> np.ndarray:
        """`triangle` for the terms at unit norm, which are those that the penalty is on."""
        return self.triangle / self.norms

    def residual(self, values: np.ndarray) -> np.ndarray:
        """The part of per-sample values that the design does not explain."""
        return values - self.basis @ (self.basis.T @ values)


def fit_genes(
    matrix: Matrix, scaling: Scaling, genes: np.ndarray, design: Basis, profiles: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The centred genes' products with the basis, and their σ² given each of some profiles."""
    n, k = design.basis.shape
    squares = n * scaling.moments.sd[genes, None] ** 2
    rest = design.residual(profiles)
    columns = np.hstack([design.basis, rest])
    products = matrix.reduce(Gradient(scaling, columns, 0, matrix.device), genes)
    explained = (products[:, :k] ** 2).sum(axis=1, keepdims=True)
    residual = squares - explained - 2 * products[:, k:] + (rest**2).sum(axis=0)
    return products[:, :k], np.maximum(residual, ROUNDING * squares.mean() + TINY) / n


def pooled(variance: np.ndarray, n: int, equal: bool) -> np.ndarray:
    """The variances that weigh the genes: shrunk towards their mean, or all equal to it."""
    return np.full_like(variance, variance.mean()) if equal else shrunk(variance, n)


def weights_of(variance: np.ndarray, members: np.ndarray) -> np.ndarray:
    """The ω of a profile of some genes. They are all 0 if there is none."""
    precision = members / variance
    return precision / precision.sum() if members.any() else precision
