"""The optimality (KKT) conditions on the columns in memory, in float64.

At the optimum, ``Z_gᵀ residual`` lies in ``λ w_g ∂P(γ_g)`` for every group g, and the unpenalized
columns are orthogonal to the residual. A group's violation is its distance from that set, over
``λ w_g``, and an unpenalized column's is its product over λ. Under zero-sum constraints, the
multiplier of each pool is subtracted from the products first.
"""

import numpy as np

from bigpen.data.jit import borrowing, internal
from bigpen.families.base import KernelAddress, evaluate_at_best_intercept
from bigpen.solvers.kernels.columns import Design, dot, predictor, total
from bigpen.solvers.kernels.penalty import worst_violation
from bigpen.solvers.kernels.point import Point, Subproblem
from bigpen.solvers.kernels.zero_sum import take_multipliers


@borrowing
def evaluate_afresh(
    kernel: KernelAddress, problem: Subproblem, point: Point, limit: float
) -> float:
    """Compute η and its derivatives afresh, and return the loss.

    The intercept first moves, if it can, until its violation is below `limit`.
    """
    coef, eta, residual, curvature = point
    predictor(problem.design, coef, problem.data.offset, eta)
    value, shift = evaluate_at_best_intercept(
        kernel, problem.data, eta, residual, curvature, limit * problem.lam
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
    by_column = np.empty(len(design.factors))
    neg_gradient = np.empty(len(coef))
    neg_gradient[0] = residual_sum = total(residual)
    for j in range(1, len(by_column)):
        product = dot(design.table, j, design.shifts[j], residual)
        by_column[j] = design.factors[j] * (product - design.column_means[j] * residual_sum)
    for slot in range(1, len(coef)):
        neg_gradient[slot] = by_column[design.columns[slot]]
    if design.n_pools:
        first = design.starts[0]
        take_multipliers(
            coef[first:], neg_gradient[first:], design.penalties, design.pools, lam, multipliers
        )
    return worst_violation(
        coef, neg_gradient, design.starts, design.penalties, lam, design.mix, scores
    )
