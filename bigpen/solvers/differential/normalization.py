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
    """An orthonormal design: a blocking factor, the other confounders, then the tested terms.

    The blocking factor is the confounder with the most levels, such as the donor. It has a column
    for each level, which is zero in all other samples. So under any weights its part of the
    information is diagonal, and can be absorbed. Without such a factor, one level is the intercept.
    """

    basis: np.ndarray  # (samples, columns)
    level: np.ndarray  # each sample's, of the blocking factor
    triangle: np.ndarray  # the tested terms, less the others' part, in the last columns of `basis`
    norms: np.ndarray  # of the centred tested terms
    smallest_group: float  # one over the tested terms' largest leverage, so it serves for numbers

    @classmethod
    def of(cls, confounders: np.ndarray, tested: np.ndarray) -> "Basis":
        n, terms = tested.shape
        tested = tested - tested.mean(axis=0)
        blocking = _longest_factor(confounders)
        indicators = confounders[:, blocking]
        level = (indicators @ np.arange(1, indicators.shape[1] + 1)).astype(int)
        sizes = np.bincount(level)
        others = np.column_stack([np.delete(confounders, blocking, axis=1), tested])
        for column in others.T:
            for _ in range(2):  # once leaves the rounding of a large mean
                column -= (np.bincount(level, column) / sizes)[level]
        rest, triangle = np.linalg.qr(others)
        basis = np.zeros((n, len(sizes) + rest.shape[1]))
        basis[np.arange(n), level] = sizes[level] ** -0.5
        basis[:, len(sizes) :] = rest
        leverage = 1 / n + (np.linalg.qr(tested)[0] ** 2).sum(axis=1)
        norms = np.linalg.norm(tested, axis=0)
        return cls(basis, level, triangle[-terms:, -terms:], norms, 1 / leverage.max())

    @property
    def levels(self) -> int:
        return int(self.level.max()) + 1

    @property
    def unabsorbed(self) -> np.ndarray:
        """The columns after those of the blocking factor."""
        return self.basis[:, self.levels :]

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


def _longest_factor(confounders: np.ndarray) -> slice:
    """The longest run of columns of 0 and 1 in which no sample has two ones."""
    longest, start = slice(0, 0), 0
    last_one = np.full(len(confounders), -1)  # each sample's latest column with a 1
    for j, column in enumerate(confounders.T):
        is_one = column == 1
        if not np.all(is_one | (column == 0)):
            start = j + 1
            continue
        start = max(start, int(last_one[is_one].max(initial=-1)) + 1)
        last_one[is_one] = j
        if j + 1 - start > longest.stop - longest.start:
            longest = slice(start, j + 1)
    return longest


def fit_genes(
    matrix: Matrix, scaling: Scaling, genes: np.ndarray, design: Basis, profiles: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The centred genes' products with the basis, and their σ² given each of some profiles."""
    n, k = design.basis.shape
    squares = n * scaling.moments.sd[genes, None] ** 2
    rest = design.residual(profiles)
    columns = np.hstack([design.basis, rest])
    products = matrix.reduce(Gradient(scaling, columns, 0, matrix.device), genes)
    explained = np.vecdot(products[:, :k], products[:, :k])[:, None]
    residual = squares - explained - 2 * products[:, k:] + (rest**2).sum(axis=0)
    return products[:, :k], np.maximum(residual, ROUNDING * squares.mean() + TINY) / n


def pooled(variance: np.ndarray, n: int, equal: bool) -> np.ndarray:
    """The variances that weigh the genes: shrunk towards their mean, or all equal to it."""
    return np.full_like(variance, variance.mean()) if equal else shrunk(variance, n)


def weights_of(variance: np.ndarray, members: np.ndarray) -> np.ndarray:
    """The ω of a profile of some genes. They are all 0 if there is none."""
    precision = members / variance
    return precision / precision.sum() if members.any() else precision
