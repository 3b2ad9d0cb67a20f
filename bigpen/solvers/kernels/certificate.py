"""The optimality conditions on the columns in memory, in float64."""

import numpy as np

from bigpen.data.jit import borrowing, internal
from bigpen.families.base import KernelAddress, evaluate_at_best_intercept
from bigpen.solvers.kernels.columns import Design, dot, predictor, total
from bigpen.solvers.kernels.penalty import worst_violation
from bigpen.solvers.kernels.point import Goal, Point
from bigpen.solvers.kernels.zero_sum import take_multipliers


@borrowing
def settle(kernel: KernelAddress, goal: Goal, point: Point, limit: float) -> float:
    """Compute η and its derivatives afresh, and return the loss.

    The intercept first moves, if it can, until its violation is below `limit`.
    """
    coef, eta, residual, curvature = point
    predictor(goal.design, coef, goal.data.offset, eta)
    value, shift = evaluate_at_best_intercept(
        kernel, goal.data, eta, residual, curvature, limit * goal.lam
    )
    coef[0] += shift
    return value


@internal
def certify(
    design: Design,
    lam: float,
    coef: np.ndarray,
    residual: np.ndarray,
    scores: np.ndarray,
    multipliers: np.ndarray,
) -> float:
    """The largest violation. `scores` gets the λ below which each group would enter."""
    gradient, neg_gradient = np.empty(len(design.factors)), np.empty(len(coef))
    neg_gradient[0] = residual_sum = total(residual)
    for j in range(1, len(gradient)):
        product = dot(design.table, j, design.shifts[j], residual)
        gradient[j] = design.factors[j] * (product - design.column_means[j] * residual_sum)
    for slot in range(1, len(coef)):
        neg_gradient[slot] = gradient[design.columns[slot]]
    if design.n_pools:
        first = design.starts[0]
        take_multipliers(
            coef[first:], neg_gradient[first:], design.penalties, design.pools, lam, multipliers
        )
    return worst_violation(
        coef, neg_gradient, design.starts, design.penalties, lam, design.mix, scores
    )
