"""Products of dense columns in memory with several residuals, for which each is read once."""

import numpy as np

from bigpen.data.jit import compiled
from bigpen.solvers.kernels.columns import RESPONSE, Design, add, totals

# The columns are converted to float64 in tiles that stay in the cache.
_TILE_CELLS = 16_000


@compiled
def column_products(design: Design, residuals: np.ndarray) -> np.ndarray:
    """``residuals @ Z`` by column, in float64."""
    (count, length), width = residuals.shape, len(design.factors)
    products = np.empty((count, width))
    for k in range(count):
        totals(residuals[k], design.n_responses, products[k])
    tile = np.empty((max(1, _TILE_CELLS // length), length))
    shifted = np.empty((count, len(tile)))
    for first in range(design.n_responses, width, len(tile)):
        columns = range(first, min(first + len(tile), width))
        tile.fill(0.0)
        for j in columns:
            add(design.table, j, design.shifts[j], 1.0, tile[j - first])
        np.dot(residuals, tile.T, shifted)
        for k in range(count):
            for j in columns:
                residual_sum = products[k, design.table[j, RESPONSE]]
                centred = shifted[k, j - first] - design.column_means[j] * residual_sum
                products[k, j] = design.factors[j] * centred
    return products
