"""The coefficients around which the penalty is smooth, and its derivatives there."""

from typing import NamedTuple

import numpy as np

from bigpen.data.jit import borrowing, internal
from bigpen.solvers.kernels.columns import Design
from bigpen.solvers.kernels.penalty import member_share, norm


class Face(NamedTuple):
    """A group's Hessian is ``bend (I − unit unitᵀ) + ridge I``.

    With the loss's diagonal added, its inverse is ``diag(inverse) + radial v vᵀ``, where v is
    inverse × unit (Sherman and Morrison).
    """

    is_used: np.ndarray  # per column
    weight: np.ndarray  # per slot: its squared gradient's part in the certificate; 0 if it is fixed
    slope: np.ndarray  # the penalty's gradient
    unit: np.ndarray
    inverse: np.ndarray
    bend: np.ndarray  # per group
    ridge: np.ndarray
    radial: np.ndarray


@internal
def face_at(design: Design, lam: float, coef: np.ndarray, diagonal: np.ndarray) -> Face:
    size, count, starts, mix = len(coef), len(design.penalties), design.starts, design.mix
    weight, slope, unit, inverse = np.zeros(size), np.zeros(size), np.zeros(size), np.zeros(size)
    bend, ridge, radial = np.zeros(count), np.zeros(count), np.zeros(count)
    is_used = np.zeros(len(design.factors), np.bool_)
    for slot in range(starts[0]):
        weight[slot], is_used[design.columns[slot]] = 1.0, slot > 0
    for g in range(count):
        length, threshold = norm(coef, starts[g], starts[g + 1]), lam * design.penalties[g]
        if length > 0:
            bend[g], ridge[g] = threshold * (1 - mix.sparsity) / length, threshold * mix.ridge
            own, rest = threshold * member_share(mix, starts[g], starts[g + 1]), 0.0
            for slot in range(starts[g], starts[g + 1]):
                if coef[slot] != 0 or own == 0:
                    is_used[design.columns[slot]] = True
                    weight[slot] = 1 / (design.penalties[g] * design.penalties[g])
                    slope[slot] = (bend[g] + ridge[g]) * coef[slot] + np.copysign(own, coef[slot])
                    unit[slot] = coef[slot] / length
                    inverse[slot] = 1 / (diagonal[slot] + ridge[g] + bend[g])
                    rest += unit[slot] * unit[slot] * (diagonal[slot] + ridge[g]) * inverse[slot]
            radial[g] = bend[g] / rest if rest else 0.0
    return Face(is_used, weight, slope, unit, inverse, bend, ridge, radial)


@borrowing
def solve_groups(face: Face, starts: np.ndarray, vector: np.ndarray) -> None:
    """Multiply the penalized slots by the inverse of that block-diagonal Hessian."""
    for g in range(len(face.radial)):
        along = 0.0
        for slot in range(starts[g], starts[g + 1]):
            vector[slot] *= face.inverse[slot]
            along += face.unit[slot] * vector[slot]
        for slot in range(starts[g], starts[g + 1]):
            vector[slot] += face.radial[g] * along * face.unit[slot] * face.inverse[slot]
