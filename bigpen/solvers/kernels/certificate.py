"""The optimality (KKT) conditions on the columns in memory, in float64.

At the optimum, ``Z_gᵀ residual`` lies in ``λ w_g ∂P(γ_g)`` for every group g, and the unpenalized
columns are orthogonal to the residual. A group's violation is its distance from that set, over
``λ w_g``, and an unpenalized column's is its product over λ. Under zero-sum constraints, the
multiplier of each pool is subtracted from the products first.
"""

import numpy as np

from bigpen.data.jit import borrowing, internal
from bigpen.families.base import KernelAddress, evaluate_at_best_intercepts
from bigpen.solvers.kernels.columns import RESPONSE, Design, dot, predictor, totals
from bigpen.solvers.kernels.penalty import inner_worst_violation
from bigpen.solvers.kernels.point import Point, Subproblem
from bigpen.solvers.kernels.zero_sum import inner_take_multipliers


@borrowing
def evaluate_afresh(
    kernel: KernelAddress, problem: Subproblem, point: Point, limit: float
) -> float:
    """Compute η and its derivatives afresh, and return the loss.

    The intercepts first move, if they can, until their violations are below `limit`.
    """
    coef, eta, residual, curvature = point
    predictor(problem.design, coef, problem.data.offset, eta)
    return evaluate_at_best_intercepts(
        kernel, problem.data, eta, residual, curvature, limit * problem.lam, coef
    )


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
    totals(residual, design.n_responses, by_column)
    for j in range(design.n_responses, len(by_column)):
        product = dot(design.table, j, design.shifts[j], residual)
        residual_sum = by_column[design.table[j, RESPONSE]]
        by_column[j] = design.factors[j] * (product - design.column_means[j] * residual_sum)
    for slot in range(len(coef)):
        neg_gradient[slot] = by_column[design.columns[slot]]
    penalties, penalty = design.penalties, design.penalty
    if design.n_pools:
        first = design.starts[0]
        inner_take_multipliers(
            coef[first:], neg_gradient[first:], penalties, design.pools, lam, penalty, multipliers
        )
    return inner_worst_violation(coef, neg_gradient, design.starts, penalties, lam, penalty, scores)
