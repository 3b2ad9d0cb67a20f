"""The optimality conditions on the columns in memory, in float64."""

from typing import Any

import numpy as np

from bigpen.families.base import LossData, compiled
from bigpen.solvers.kernels.columns import Design, dot, predictor, total
from bigpen.solvers.kernels.penalty import norm, worst_violation


@compiled
def settle(
    kernel: Any,
    data: LossData,
    design: Design,
    limit: float,
    coef: np.ndarray,
    eta: np.ndarray,
    residual: np.ndarray,
    curvature: np.ndarray,
) -> float:
    """Compute η afresh, bring the intercept's gradient below `limit`, and return the loss.

    With that gradient near zero, the certificate is the same for centred and uncentred columns.
    """
    predictor(design, coef, data.offset, eta)
    value = kernel(data, eta, residual, curvature)
    for _ in range(3):
        step = total(residual) / total(curvature)
        if not (abs(total(residual)) > limit and abs(step) < 0.5):
            break
        coef[0] += step
        for i in range(len(eta)):
            eta[i] += step
        value = kernel(data, eta, residual, curvature)
    return value


@compiled
def certify(
    design: Design, lam: float, coef: np.ndarray, residual: np.ndarray, scores: np.ndarray
) -> float:
    """The largest violation. `scores` gets the λ below which each group would enter."""
    gradient = np.full(len(design.factors), np.nan)
    pull, residual_sum = np.empty(len(coef)), total(residual)
    pull[0] = residual_sum
    for slot in range(1, len(coef)):
        j = design.columns[slot]
        if np.isnan(gradient[j]):
            product = dot(design.table, j, design.shifts[j], residual)
            gradient[j] = design.factors[j] * (product - design.lifts[j] * residual_sum)
        pull[slot] = gradient[j]
    for g in range(len(scores)):
        scores[g] = norm(pull, design.starts[g], design.starts[g + 1]) / design.penalties[g]
    return worst_violation(coef, pull, design.starts, design.penalties, lam)
