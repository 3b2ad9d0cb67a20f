"""Score statistics of a few hundred features, from their columns.

At a fit with the residuals r, the scores are ``u = Z r`` and their covariance is ``Z diag(v) Zᵀ``.
Here v holds the variances of r, and Z has the columns less their regression on the free ones.
"""

import numpy as np

from bigpen.engine.block_matrix import Matrix

# The columns are plain numbers, so they are limited to this many cells, and to the budget.
_MOST_CELLS = 10_000_000
_BYTES_PER_CELL = 32
# So many samples of those columns stay in the cache.
_SLAB_SAMPLES = 512


def affordable_columns(matrix: Matrix) -> int:
    """How many columns may be held as plain numbers."""
    return min(_MOST_CELLS, matrix.budget.working_set // _BYTES_PER_CELL) // matrix.shape[0]


def residual_variances(
    residual: np.ndarray, curvature: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The model's variances, scaled to the residuals' own size, which allows for overdispersion."""
    variances = weights * np.maximum(curvature, 0)
    return variances * (residual @ residual) / max(variances.sum(), np.finfo(float).tiny)


def scores_and_covariance(
    columns: np.ndarray, free: np.ndarray, residual: np.ndarray, variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`columns` and `free` are (columns, samples). The intercept is added."""
    design = np.vstack([np.ones(len(residual)), free])
    weighted = design * variances
    slopes = np.linalg.lstsq(weighted @ design.T, weighted @ columns.T, rcond=None)[0].T
    covariance = np.zeros((len(columns), len(columns)))
    for first in range(0, len(residual), _SLAB_SAMPLES):
        slab = slice(first, first + _SLAB_SAMPLES)
        scaled = (columns[:, slab] - slopes @ design[:, slab]) * np.sqrt(variances[slab])
        covariance += scaled @ scaled.T
    return columns @ residual - slopes @ (design @ residual), covariance
