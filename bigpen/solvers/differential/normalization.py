"""Joint normalization and differential expression, from five passes after the first."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from bigpen.engine.block_matrix import Matrix
from bigpen.engine.passes.differential import WeightedSums
from bigpen.engine.passes.products import Gradient, Predictor, Scaling
from bigpen.solvers.differential.moderation import moderated, precision_table, shrunk


@dataclass(frozen=True)
class Basis:
    """An orthonormal design: the intercept, the confounders, then the rest of the tested terms."""

    basis: np.ndarray  # (samples, columns)
    triangle: np.ndarray  # the tested terms, less the others' part, in the last columns of `basis`

    @classmethod
    def of(cls, confounders: np.ndarray, tested: np.ndarray) -> "Basis":
        columns = np.hstack([confounders, tested])
        basis, triangle = np.linalg.qr(
            np.column_stack([np.ones(len(tested)), columns - columns.mean(axis=0)])
        )
        return cls(basis, triangle[-tested.shape[1] :, -tested.shape[1] :])

    @property
    def freedom(self) -> int:
        return self.basis.shape[0] - self.basis.shape[1]

    @property
    def tested(self) -> slice:
        return slice(-len(self.triangle), None)


@dataclass(frozen=True)
class GeneFits:
    """Least squares for each gene, on the log scale of the matrix."""

    profile: np.ndarray  # per sample: the weighted mean of the centred genes
    coef: np.ndarray  # (genes, columns of the basis), of the genes less that profile
    variance: np.ndarray  # residual, with divisor n
    shrunk: np.ndarray  # one over the weights of `profile`


def fit_genes(
    matrix: Matrix, scaling: Scaling, genes: np.ndarray, design: Basis, profile: np.ndarray
) -> GeneFits:
    """Algorithm 2 of Liu et al., from a first profile.

    Left to converge, the weights collapse onto one gene when samples are few. So there are two
    reweightings, and the variances are shrunk before each.
    """
    n, basis = matrix.shape[0], design.basis
    squares = n * scaling.moments.sd[genes] ** 2
    for _ in range(2):
        rest = profile - basis @ (basis.T @ profile)
        products = matrix.reduce(
            Gradient(scaling, np.column_stack([basis, rest]), 0, matrix.device), genes
        )
        residual = squares - (products[:, :-1] ** 2).sum(axis=1) - 2 * products[:, -1] + rest @ rest
        variance = np.maximum(residual, 1e-14 * squares.mean() + 1e-100) / n
        steadied = shrunk(variance, n)
        weights = 1 / steadied / np.sum(1 / steadied)
        profile = matrix.reduce(Predictor(scaling, genes, weights[:, None]), genes)[:, 0]
    return GeneFits(profile, products[:, :-1] - profile @ basis, variance, steadied)


@dataclass(frozen=True)
class Tests:
    estimate: np.ndarray  # (genes, terms)
    se: np.ndarray
    statistic: np.ndarray  # t for one term, else F
    p: np.ndarray
    freedom: float


def moderated_tests(
    matrix: Matrix,
    scaling: Scaling,
    genes: np.ndarray,
    design: Basis,
    fits: GeneFits,
    offset: np.ndarray,
    trend: bool,
) -> Tests:
    """Weighted least squares of each gene less the offsets, and moderated t or F tests."""
    basis, mean, terms = design.basis, scaling.moments.mean, len(design.triangle)
    k, offset = basis.shape[1], offset - offset.mean()
    table, bounds = precision_table(mean[genes], fits.variance) if trend else (np.ones(1), (0, 1))
    fitted = np.zeros((len(mean), k))
    fitted[genes] = fits.coef + (fits.profile - offset) @ basis
    sums = matrix.reduce(WeightedSums(basis, offset, mean, fitted, table, bounds), genes)

    information, (rows, columns) = np.empty((len(genes), k, k)), np.triu_indices(k)
    information[:, rows, columns] = information[:, columns, rows] = sums[:, : len(rows)]
    inverse, products = np.linalg.inv(information), sums[:, len(rows) : -1]
    coef = np.einsum("gab,gb->ga", inverse, products)
    residual = np.maximum(sums[:, -1] - (coef * products).sum(axis=1), 1e-14 * sums[:, -1] + 1e-100)
    variance, prior = moderated(residual / design.freedom, design.freedom)

    back = np.linalg.inv(design.triangle)
    estimate = coef[:, design.tested] @ back.T
    covariance = back @ inverse[:, design.tested, design.tested] @ back.T * variance[:, None, None]
    se = np.sqrt(np.einsum("gaa->ga", covariance))
    ratio = (estimate * np.linalg.solve(covariance, estimate[:, :, None])[:, :, 0]).sum(
        axis=1
    ) / terms
    freedom = design.freedom + prior
    statistic = (estimate / se)[:, 0] if terms == 1 else ratio
    return Tests(estimate, se, statistic, stats.f.sf(ratio, terms, freedom), freedom)
