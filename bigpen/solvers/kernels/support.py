"""The nonzero coefficients, around which the penalty is smooth, and its derivatives there.

Take a nonzero group γ of k members, with the threshold t = λw and ``unit = γ / ‖γ‖``. Let
``tangential = t (1 − sparsity) / ‖γ‖`` and ``ridge = t × penalty.ridge``. Then its penalty has

    gradient = (tangential + ridge) γ + t × sparsity × sign(γ) / √k ,
    Hessian  = tangential (I − unit unitᵀ) + ridge I .

With the loss's diagonal added, the Hessian's inverse is ``diag(inverse) + radial v vᵀ``, where v is
inverse × unit (the Sherman–Morrison formula).

Under a concave penalty, `tangential` has only the slope's share of t. The Hessian then has the
further term ``second_derivative unit unitᵀ``, which that inverse leaves out.
"""

from typing import NamedTuple

import numpy as np

from bigpen.data.jit import borrowing, internal
from bigpen.solvers.kernels.columns import Design
from bigpen.solvers.kernels.penalty import at_norm, member_share, norm


class Support(NamedTuple):
    is_used: np.ndarray  # per column
    weight: np.ndarray  # per slot: its squared gradient's part in the certificate; 0 if it is fixed
    gradient: np.ndarray  # the penalty's gradient
    unit: np.ndarray
    inverse: np.ndarray
    tangential: np.ndarray  # per group
    ridge: np.ndarray
    radial: np.ndarray
    second_derivative: np.ndarray


@internal
def support_at(design: Design, lam: float, coef: np.ndarray, diagonal: np.ndarray) -> Support:
    starts = design.starts
    penalty = design.penalty
    size = len(coef)
    weight = np.zeros(size)
    gradient = np.zeros(size)
    unit = np.zeros(size)
    inverse = np.zeros(size)
    count = len(design.penalties)
    tangential = np.zeros(count)
    ridge = np.zeros(count)
    radial = np.zeros(count)
    second_derivative = np.zeros(count)
    is_used = np.zeros(len(design.factors), np.bool_)
    for slot in range(starts[0]):
        weight[slot] = 1.0
        is_used[design.columns[slot]] = slot >= design.n_responses
    for g in range(count):
        length = norm(coef, starts[g], starts[g + 1])
        threshold = lam * design.penalties[g]
        if length > 0:
            _, share, second = at_norm(penalty, length, threshold)
            tangential[g] = threshold * share * (1 - penalty.sparsity) / length
            second_derivative[g] = second
            ridge[g] = threshold * penalty.ridge
            member_threshold = threshold * member_share(penalty, starts[g], starts[g + 1])
            rest = 0.0  # 1 − tangential unitᵀv, as a sum that does not cancel
            for slot in range(starts[g], starts[g + 1]):
                if coef[slot] != 0 or member_threshold == 0:
                    is_used[design.columns[slot]] = True
                    weight[slot] = (
                        1 / (design.penalties[g] * design.penalties[g]) if threshold else 1.0
                    )
                    gradient[slot] = (tangential[g] + ridge[g]) * coef[slot] + np.copysign(
                        member_threshold, coef[slot]
                    )
                    unit[slot] = coef[slot] / length
                    inverse[slot] = 1 / (diagonal[slot] + ridge[g] + tangential[g])
                    rest += unit[slot] * unit[slot] * (diagonal[slot] + ridge[g]) * inverse[slot]
            radial[g] = tangential[g] / rest if rest else 0.0
    return Support(
        is_used=is_used,
        weight=weight,
        gradient=gradient,
        unit=unit,
        inverse=inverse,
        tangential=tangential,
        ridge=ridge,
        radial=radial,
        second_derivative=second_derivative,
    )


@borrowing
def solve_groups(support: Support, starts: np.ndarray, vector: np.ndarray) -> None:
    """Multiply the penalized slots by the inverse of that block-diagonal Hessian."""
    for g in range(len(support.radial)):
        along = 0.0
        for slot in range(starts[g], starts[g + 1]):
            vector[slot] *= support.inverse[slot]
            along += support.unit[slot] * vector[slot]
        for slot in range(starts[g], starts[g + 1]):
            vector[slot] += support.radial[g] * along * support.unit[slot] * support.inverse[slot]
