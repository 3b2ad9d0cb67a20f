"""Products with each fit's ZT: by passes over the matrix, or with a small stand-in for it.

Ridge sees ZT only through the samples' kernel ``K = Z T² Zᵀ``. So with few samples, any L with
``LLᵀ = K`` can stand in for it, and one pass builds K. Pivoted Cholesky gives an L whose rows for
the pivot samples P are a triangle, and the coefficients c of L then stand for

    u = T Z_Pᵀ L_P⁻ᵀ c .
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy.linalg import lapack, solve_triangular

from bigpen.engine.block_matrix import Matrix
from bigpen.engine.blocks.base import FLOAT64
from bigpen.engine.passes.gather import gather_dense
from bigpen.engine.passes.kernel import Kernels
from bigpen.engine.passes.products import Gradient, Predictor
from bigpen.solvers.problem import Problem, Weighting

# Up to this many features or samples, a stand-in in memory is always the quicker way.
_FEW = 800
# Samples times kernels, up to which building those costs less than the passes that they spare: over
# a matrix in memory, and over one that has to be read.
_KERNEL_SAMPLES, _KERNEL_SAMPLES_IF_READ = 3000, 15_000
# Of the solver's memory. The subspaces get the rest.
_HELD_SHARE = 0.6


class Products(ABC):
    """Vectors are rows, and `fits` says whose each is."""

    reason: str
    sweeps = 0
    nbytes = 0

    def __init__(self, problem: Problem, scales: dict[Weighting, np.ndarray]) -> None:
        """`scales` has the diagonal of T."""
        self.problem, self.scales = problem, scales

    @abstractmethod
    def width(self, fit: int) -> int:
        """The number of columns."""

    @abstractmethod
    def gradients(self, fits: np.ndarray, residuals: np.ndarray, error: float) -> np.ndarray:
        """``R Z T``, each row within this norm of the truth if float64 allows it."""

    @abstractmethod
    def links(self, fits: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """``B T Zᵀ``."""

    @abstractmethod
    def on_features(self, coef: np.ndarray) -> np.ndarray:
        """u, from coefficients of fit 0."""


class ByPasses(Products):
    reason = "the samples and the features are too many for a kernel"
    link_type: np.dtype = FLOAT64

    def width(self, fit: int) -> int:
        return self.problem.matrix.shape[1]

    def gradients(self, fits: np.ndarray, residuals: np.ndarray, error: float) -> np.ndarray:
        problem, matrix = self.problem, self.problem.matrix
        self.sweeps += 1
        error /= max(np.linalg.norm(own) for own in self.scales.values())
        products = matrix.reduce(Gradient(problem.scaling, residuals.T, error, matrix.device))
        return self._scaled(fits, products.T)

    def links(self, fits: np.ndarray, coef: np.ndarray) -> np.ndarray:
        everything, coef = np.arange(coef.shape[1]), self._scaled(fits, coef)
        predictor = Predictor(self.problem.scaling, everything, coef.T, self.link_type)
        return self.problem.matrix.reduce(predictor).T

    def on_features(self, coef: np.ndarray) -> np.ndarray:
        return coef

    def _scaled(self, fits: np.ndarray, rows: np.ndarray) -> np.ndarray:
        result = np.empty(rows.shape)
        for fit, row, target in zip(fits.tolist(), rows, result, strict=True):
            np.multiply(row, self.scales[self.problem.weightings[fit]], out=target)
        return result


class InMemory(Products):
    """Each weighting has its stand-in as (columns, samples), all of the same shape."""

    columns: dict[Weighting, np.ndarray]

    def columns_of(self, fit: int) -> np.ndarray:
        return self.columns[self.problem.weightings[fit]]

    def width(self, fit: int) -> int:
        return len(self.columns_of(fit))

    def gradients(self, fits: np.ndarray, residuals: np.ndarray, error: float) -> np.ndarray:
        result = np.empty((len(fits), self.width(0)))
        for rows, columns in self._by_weighting(fits):
            result[rows] = residuals[rows] @ columns.T
        return result

    def links(self, fits: np.ndarray, coef: np.ndarray) -> np.ndarray:
        result = np.empty((len(fits), self.problem.matrix.shape[0]))
        for rows, columns in self._by_weighting(fits):
            result[rows] = coef[rows] @ columns
        return result

    def _by_weighting(self, fits: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        owners = np.array(self.problem.weightings, object)[fits]
        return [(owners == own, columns) for own, columns in self.columns.items()]


class OwnColumns(InMemory):
    reason = "the features are few enough to hold"

    def __init__(self, problem: Problem, scales: dict[Weighting, np.ndarray]) -> None:
        super().__init__(problem, scales)
        scaling = problem.scaling
        self._features = features = np.flatnonzero(scaling.factor)
        z = gather_dense(problem.matrix, scaling.moments, features)
        z -= scaling.moments.mean[features, None]
        z *= scaling.factor[features, None]
        self.columns = {own: z * t[features, None] for own, t in scales.items()}
        self.nbytes = z.nbytes * len(scales)

    def on_features(self, coef: np.ndarray) -> np.ndarray:
        result = np.zeros((len(coef), self.problem.matrix.shape[1]))
        result[:, self._features] = coef
        return result


class KernelRoots(InMemory):
    reason = "the samples are few enough for their kernel"

    def __init__(self, problem: Problem, scales: dict[Weighting, np.ndarray]) -> None:
        super().__init__(problem, scales)
        kernels = problem.matrix.reduce(Kernels(problem.scaling, np.array([*scales.values()])))
        self._pivots: dict[Weighting, np.ndarray] = {}
        self.nbytes = kernels.nbytes
        for own, kernel in zip(scales, kernels, strict=True):
            triangle, order, rank, _ = lapack.dpstrf(kernel)
            order, triangle = order - 1, np.triu(triangle)
            triangle[rank:] = 0
            kernel[:, order], self._pivots[own] = triangle, order[:rank]
        rank = max(map(len, self._pivots.values()))
        self.columns = dict(zip(scales, kernels[:, :rank], strict=True))
        self._passes = ByPasses(problem, scales)

    def on_features(self, coef: np.ndarray) -> np.ndarray:
        pivots = self._pivots[self.problem.weightings[0]]
        triangle = self.columns_of(0)[: len(pivots), pivots]
        alpha = np.zeros((len(coef), self.problem.matrix.shape[0]))
        alpha[:, pivots] = solve_triangular(triangle, coef[:, : len(pivots)].T).T
        self.sweeps += 1
        return self._passes.gradients(np.zeros(len(coef), int), alpha, 0.0)


def choose_products(
    matrix: Matrix, p: int, n_scalings: int = 1, is_kernel_precise: bool = True
) -> type[OwnColumns | KernelRoots | ByPasses]:
    """For p usable features. `is_kernel_precise` says that squaring ZT leaves enough digits."""
    n = matrix.shape[0]
    cells = _HELD_SHARE * matrix.working_bytes() / 8
    if p <= min(n, _FEW) and (1 + n_scalings) * n * p <= cells:
        return OwnColumns
    most = _KERNEL_SAMPLES if matrix.is_resident else _KERNEL_SAMPLES_IF_READ
    pays = n * n_scalings <= most and 2 * n < p and matrix.storage.has_few_zeros
    # Each thread has a sum of its own, and as many again wait to be added.
    copies = n_scalings * (2 + 3 * matrix.budget.threads)
    fits = copies * n * n <= cells and 2 * 8 * n * n <= matrix.spare_device_bytes()
    return KernelRoots if (n <= _FEW or pays) and fits and is_kernel_precise else ByPasses
