"""One fit's own Hessian ``Zᵀ H Z``, for where the Gram matrix that all fits share steers badly.

That happens late in a path. Two linked variants differ in a few people, whom a fold may lack. And
once cases are nearly separated, the curvature rests on a few samples, which differ between fits.

H is the diagonal h of `curvature`. Where the loss couples the samples through risk sets, the rest
of its Hessian is added, from differences of residuals:

    H z = h ∘ z + [(r(η) − r(η + εz)) / ε − d ∘ z] / total + h (hᵀz) ,

with d the loss's own diagonal, and `total` what h was divided by. Such a loss does not change with
the intercept. The last term gives that a curvature, and drops out when it is projected out.
"""

from dataclasses import replace

import numpy as np

from bigpen.engine.columns.held import HeldColumns
from bigpen.families.base import Loss
from bigpen.solvers.gram.curvature import (
    Curvature,
    Rows,
    assemble,
    free_roots,
    sample_curvature,
    sample_shares,
)
from bigpen.solvers.problem import batches

_EPSILON = 1e-6
# Columns are multiplied a few at a time: at most so many, and so many cells.
_BATCH, _BATCH_CELLS = 64, 1_000_000
# Besides its products, a slow step costs as much as those with this many cells.
STEP_CELLS = 8_000_000
# Fewer slow steps than this are no sign of a poor model.
_LEAST_STEPS = 20


def steps_to_measure(n: int, count: int) -> float:
    """What a Hessian costs, in steps. It is half a product for each feature, and a step is two."""
    return _LEAST_STEPS + count / 4 * n * count / (n * count + STEP_CELLS)


def hessian_bytes(n: int, count: int, fits: int, threads: int) -> int:
    """For each fit's Hessian, and for each thread to measure one or to factorize it."""
    return 4 * count**2 * fits + 32 * max(count**2, min(_BATCH * n, _BATCH_CELLS), n) * threads


def measure_hessian(
    columns: HeldColumns, free: np.ndarray, loss: Loss, eta: np.ndarray
) -> Curvature:
    if columns.kind.multiplies_bytes:  # genotypes multiply in any precision
        columns = replace(columns, dtype=np.dtype(np.float32))
    n, count = columns.n, len(columns.features)
    curvature = sample_curvature(loss, eta)
    h, response_shares = sample_shares(curvature, n)
    _, residual, diagonal = loss.evaluate(eta)

    is_diagonal = not loss.is_coupled or loss.n_responses > 1

    def times_hessian(z: np.ndarray) -> np.ndarray:
        if is_diagonal:
            return h * z
        change = (residual - loss.evaluate(eta + _EPSILON * z)[1]) / _EPSILON
        return h * z + (change - diagonal * z) / max(curvature.sum(), 1e-300) + h * (h @ z)

    def products(vectors: list[np.ndarray], first: int) -> np.ndarray:
        """With the features from `first` on."""
        result = np.zeros((len(vectors), count))
        is_wanted = np.tile(np.arange(count) >= first, (len(vectors), 1))
        columns.fill_products(vectors, is_wanted, result, threads=1)
        return result[:, first:]

    unpenalized = np.vstack([np.ones(n), free])
    weighted = np.array([times_hessian(column) for column in unpenalized])
    roots = free_roots(weighted @ unpenalized.T)
    cross = products(list(roots[1] @ weighted), 0)

    if is_diagonal:  # one product, which a GPU takes whole
        step = max(count, _BATCH_CELLS // count)
        matrix = columns.gram(h, [slice(i, min(i + step, n)) for i in range(0, n, step)])
        raw_diagonal = matrix.diagonal().astype(float)
        matrix -= cross.T @ cross
        return assemble(Rows.dense(matrix), raw_diagonal, roots, cross, response_shares)

    matrix, raw_diagonal = np.empty((count, count), np.float32), np.empty(count)
    for batch in batches(range(count), min(_BATCH, max(1, _BATCH_CELLS // n))):
        first, end = batch[0], batch[-1] + 1
        features = columns.predict(np.eye(len(batch), count, first), threads=1)
        rows = products([times_hessian(z) for z in features], first)
        raw_diagonal[first:end] = rows.diagonal()
        rows -= cross[:, first:end].T @ cross[:, first:]
        square = rows[:, : len(batch)]
        square[:] = (square + square.T) / 2
        matrix[first:end, first:], matrix[first:, first:end] = rows, rows.T
    return assemble(Rows.dense(matrix), raw_diagonal, roots, cross, response_shares)
