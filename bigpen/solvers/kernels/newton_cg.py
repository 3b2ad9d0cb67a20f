"""An inexact Newton step on the nonzero groups, by preconditioned conjugate gradients.

Coordinate descent crawls when columns are strongly correlated or the fit nears saturation.
Conjugate gradients do not, and an iteration costs about as much as an epoch. The Hessian is never
formed. Columns are centred under the model's curvature, which frees the intercept from them.

The iterates lower the objective steadily, but their gradients jump about, and those are what is
certified. So the step is a running mix of them with a small gradient (minimal residual smoothing).
"""

import numpy as np

from bigpen.data.jit import borrowing, internal
from bigpen.families.base import KernelAddress, call_kernel
from bigpen.solvers.kernels.cholesky import substitute
from bigpen.solvers.kernels.columns import Design, add, copy, dot, inner, total
from bigpen.solvers.kernels.epoch import Model
from bigpen.solvers.kernels.face import Face, face_at
from bigpen.solvers.kernels.heavy import heavy_samples, solve_with_heavy
from bigpen.solvers.kernels.penalty import norm
from bigpen.solvers.kernels.point import Goal, Point
from bigpen.solvers.kernels.zero_sum import drop_pivots, fill_pivots

_MAX_ITERATIONS = 200
# The step has to cut the violation to this share. More would be wasted if the support changes.
_FORCING = 0.05


@internal
def newton_step(
    kernel: KernelAddress, goal: Goal, model: Model, point: Point, new: Point
) -> tuple[int, float]:
    """Fill in the point that the whole step reaches.

    Returns the number of iterations, and the violation that is expected there.
    """
    (data, design, lam, tol), (coef, eta, residual, curvature) = goal, point
    new_coef, new_eta = new.coef, new.eta
    size, n, starts = len(coef), len(eta), design.starts
    face = face_at(design, lam, coef, model.diagonal)
    unit, bend, heavy = face.unit, face.bend, heavy_samples(design, model, face)

    gap, scaled, search, product = np.empty(size), np.zeros(size), np.zeros(size), np.empty(size)
    moved, pushed, spare, shifted = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    least, ahead, eta_ahead = np.empty(size), np.zeros(size), np.zeros(n)
    _transposed(design, model, face, residual, gap)
    for slot in range(size):
        gap[slot] -= face.slope[slot]
    drop_pivots(design, model.pivots, coef, gap)
    copy(coef, new_coef)
    copy(eta, new_eta)
    copy(gap, least)
    enough, previous, iterations = max(0.8 * tol, _FORCING * _worst(design, lam, gap)), np.inf, 0
    while iterations < _MAX_ITERATIONS and _worst(design, lam, least) > enough:
        iterations += 1
        copy(gap, scaled)
        scaled[0] /= total(model.h)
        substitute(model.free_factor, starts[0] - 1, scaled[1:])
        solve_with_heavy(heavy, face, starts, scaled)
        current = inner(gap, scaled)
        for slot in range(size):
            search[slot] = scaled[slot] + current / previous * search[slot]
        previous = current
        fill_pivots(design, model.pivots, search)

        lift = _forward(design, model, search, moved)
        if data.is_coupled:  # the Hessian's product, as a difference of gradients
            small = 1e-6 / max(np.sqrt(inner(moved, moved) / n), 1e-100)
            for i in range(n):
                shifted[i] = eta[i] + small * moved[i]
            call_kernel(kernel, data, shifted, pushed, spare)
            for i in range(n):
                pushed[i] = (residual[i] - pushed[i]) / small
        else:
            for i in range(n):
                pushed[i] = curvature[i] * moved[i]
        _transposed(design, model, face, pushed, product)
        for g in range(len(bend)):
            along = 0.0
            for slot in range(starts[g], starts[g + 1]):
                along += unit[slot] * search[slot]
            for slot in range(starts[g], starts[g + 1]):
                # A little damping, since overlap and duplicates make the Hessian singular.
                product[slot] += (1e-9 * model.diagonal[slot] + face.ridge[g]) * search[slot]
                product[slot] += bend[g] * (search[slot] - along * unit[slot])
        product[0] += 1e-9 * total(model.h) * search[0]
        drop_pivots(design, model.pivots, coef, product)

        step = current / inner(search, product)
        if not 0 < step < np.inf:
            break
        along = squares = 0.0
        for slot in range(size):
            gap[slot] -= step * product[slot]
            change = (least[slot] - gap[slot]) * face.weight[slot]
            along += change * least[slot]
            squares += change * (least[slot] - gap[slot])
        share = min(max(along / squares, 0.0), 1.0) if squares > 0 else 1.0
        ahead[0] += step * lift
        _follow(new_coef, ahead, step, search, share)
        _follow(new_eta, eta_ahead, step, moved, share)
        for slot in range(size):
            least[slot] += share * (gap[slot] - least[slot])
    return iterations, _worst(design, lam, least)


@borrowing
def _follow(
    point: np.ndarray, ahead: np.ndarray, step: float, search: np.ndarray, share: float
) -> None:
    """The iterate, which is `ahead` of the point, takes a step. The point goes part of the way."""
    for k in range(len(point)):
        way = ahead[k] + step * search[k]
        point[k], ahead[k] = point[k] + share * way, (1 - share) * way


@borrowing
def first_zero(design: Design, coef: np.ndarray, target: np.ndarray) -> float:
    """The share of a step at which the first group would turn against itself, at most 1."""
    share = 1.0
    for g in range(len(design.penalties)):
        squares = along = 0.0
        for slot in range(design.starts[g], design.starts[g + 1]):
            squares += coef[slot] * coef[slot]
            along += coef[slot] * (target[slot] - coef[slot])
            if design.mix.sparsity and coef[slot] * target[slot] < 0:
                share = min(share, coef[slot] / (coef[slot] - target[slot]) * (1 + 1e-12))
        if along < 0:
            share = min(share, -squares / along * (1 + 1e-12))
    return share


@internal
def _forward(design: Design, model: Model, vector: np.ndarray, result: np.ndarray) -> float:
    """The centred columns times a vector. Returns what that centring adds to the intercept."""
    beta = np.zeros(len(design.factors))
    for slot in range(1, len(vector)):
        beta[design.columns[slot]] += vector[slot]
    result.fill(0.0)
    constant, lift = vector[0], 0.0
    for j in range(len(beta)):
        if beta[j] != 0:
            step = beta[j] * design.factors[j]
            add(design.table, j, design.shifts[j], step, result)
            constant -= step * model.centres[j]
            lift += step * (design.column_means[j] - model.centres[j])
    for i in range(len(result)):
        result[i] += constant
    return lift


@internal
def _transposed(
    design: Design,
    model: Model,
    face: Face,
    vector: np.ndarray,
    result: np.ndarray,
) -> None:
    """The centred columns' products with a vector, and 0 in the slots that do not move."""
    is_used, products = face.is_used, np.zeros(len(face.is_used))
    result[0] = vector_sum = total(vector)
    for j in range(len(is_used)):
        if is_used[j]:
            product = dot(design.table, j, design.shifts[j], vector)
            products[j] = design.factors[j] * (product - model.centres[j] * vector_sum)
    for slot in range(1, len(result)):
        result[slot] = products[design.columns[slot]] if face.weight[slot] else 0.0


@borrowing
def _worst(design: Design, lam: float, gap: np.ndarray) -> float:
    worst = norm(gap, 0, design.starts[0])
    for g in range(len(design.penalties)):
        worst = max(worst, norm(gap, design.starts[g], design.starts[g + 1]) / design.penalties[g])
    return worst / lam
