"""Joint normalization and differential expression, from five passes after the first (Liu et al.).

The model of gene i in sample j is ``y_ij = β₀ᵢ + x_jᵀβ_i + d_j + noise``, with the variance σ_i².
`fit_genes` alternates two steps, without a penalty:

    profile_j = Σ_i ω_i (y_ij − ȳ_i),    ω ∝ 1 / shrunk σ² ,
    σ_i² = ‖y_i − profile, less its projection on the design‖² / n .

The offsets d are the profile, up to a multiple of x that `centre` finds. Given them,
`moderated_tests` fits each gene by weighted least squares, as in voom (Law et al. 2014), and tests
it with a moderated variance (Smyth 2004).
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from bigpen.engine.block_matrix import Matrix
from bigpen.engine.passes.differential import WeightedSums
from bigpen.engine.passes.products import Gradient, Predictor, Scaling
from bigpen.solvers.differential.moderation import moderated, precision_table, shrunk

_REWEIGHTINGS = 2  # see `fit_genes`
# A residual sum of squares is a difference, which is only rounding below this share of the whole.
_ROUNDING, _TINY = 1e-14, 1e-100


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
    n = matrix.shape[0]
    basis = design.basis
    squares = n * scaling.moments.sd[genes] ** 2
    for _ in range(_REWEIGHTINGS):
        rest = profile - basis @ (basis.T @ profile)
        products = matrix.reduce(
            Gradient(scaling, np.column_stack([basis, rest]), 0, matrix.device), genes
        )
        residual = squares - (products[:, :-1] ** 2).sum(axis=1) - 2 * products[:, -1] + rest @ rest
        variance = np.maximum(residual, _ROUNDING * squares.mean() + _TINY) / n
        shrunk_variance = shrunk(variance, n)
        weights = 1 / shrunk_variance / np.sum(1 / shrunk_variance)
        profile = matrix.reduce(Predictor(scaling, genes, weights[:, None]), genes)[:, 0]
    return GeneFits(
        profile=profile,
        coef=products[:, :-1] - profile @ basis,
        variance=variance,
        shrunk=shrunk_variance,
    )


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
    basis = design.basis
    mean = scaling.moments.mean
    terms = len(design.triangle)
    k = basis.shape[1]
    offset = offset - offset.mean()
    table, bounds = precision_table(mean[genes], fits.variance) if trend else (np.ones(1), (0, 1))
    fitted = np.zeros((len(mean), k))
    fitted[genes] = fits.coef + (fits.profile - offset) @ basis
    sums = matrix.reduce(WeightedSums(basis, offset, mean, fitted, table, bounds), genes)

    information = np.empty((len(genes), k, k))
    rows, columns = np.triu_indices(k)
    information[:, rows, columns] = information[:, columns, rows] = sums[:, : len(rows)]
    inverse = np.linalg.inv(information)
    products = sums[:, len(rows) : -1]
    coef = np.einsum("gab,gb->ga", inverse, products)
    residual = np.maximum(
        sums[:, -1] - (coef * products).sum(axis=1), _ROUNDING * sums[:, -1] + _TINY
    )
    variance, prior = moderated(residual / design.freedom, design.freedom)

    back = np.linalg.inv(design.triangle)
    estimate = coef[:, design.tested] @ back.T
    covariance = back @ inverse[:, design.tested, design.tested] @ back.T * variance[:, None, None]
    se = np.sqrt(np.einsum("gaa->ga", covariance))
    whitened = np.linalg.solve(covariance, estimate[:, :, None])[:, :, 0]
    ratio = (estimate * whitened).sum(axis=1) / terms
    freedom = design.freedom + prior
    statistic = (estimate / se)[:, 0] if terms == 1 else ratio
    return Tests(
        estimate=estimate,
        se=se,
        statistic=statistic,
        p=stats.f.sf(ratio, terms, freedom),
        freedom=freedom,
    )
