"""An inexact Newton step on the nonzero groups, by preconditioned conjugate gradients.

With the loss's Hessian H in η, and the penalty's gradient and Hessian Q from `support`, it solves

    (ZᵀHZ + Q) d = Zᵀ residual − gradient

(Nocedal and Wright, Numerical Optimization, sections 5.1 and 7.1). `remainder` is the right side
less the left, and `heavy` has the preconditioner. The Hessian is never formed. Columns are centred
under the model's curvature, which frees the intercepts from them.

Coordinate descent crawls when columns are strongly correlated or the fit nears saturation.
Conjugate gradients do not, and an iteration costs about as much as an epoch.

The iterates lower the objective steadily, but their remainders jump about, and those are what is
certified. So the step follows each iterate only by the share that makes its own remainder,
`smoothed`, least (minimal residual smoothing; Zhou and Walker 1994).
"""

import numpy as np

from bigpen.data.jit import borrowing, internal
from bigpen.families.base import ZERO, KernelAddress, call_kernel
from bigpen.solvers.kernels.cholesky import substitute
from bigpen.solvers.kernels.columns import (
    RESPONSE,
    Design,
    add,
    add_intercepts,
    copy,
    dot,
    inner,
    totals,
)
from bigpen.solvers.kernels.epoch import Model
from bigpen.solvers.kernels.heavy import heavy_samples, solve_with_heavy
from bigpen.solvers.kernels.penalty import norm
from bigpen.solvers.kernels.point import Point, Subproblem
from bigpen.solvers.kernels.support import Support, support_at
from bigpen.solvers.kernels.zero_sum import drop_pivots, fill_pivots

_MAX_ITERATIONS = 200
# The step has to cut the violation to this share. More would be wasted if the support changes.
_FORCING = 0.05
# It aims a little below the tolerance, since the model is not the loss.
_TOL_SHARE = 0.8
# Overlap and duplicates make the Hessian singular, so this share of its diagonal is added.
_DAMPING = 1e-9
# The root mean square change of η in a difference of gradients: far above rounding, yet linear.
_DIFFERENCE = 1e-6
_TINY = 1e-100  # keeps a direction of length zero from dividing by zero
# A step goes this much beyond a zero, so that rounding cannot leave the group just short of it.
_OVERSHOOT = 1 + 1e-12


@internal
def newton_step(
    kernel: KernelAddress, problem: Subproblem, model: Model, point: Point, new: Point
) -> tuple[int, float]:
    """Fill in the point that the whole step reaches.

    Returns the number of iterations, and the violation that is expected there.
    """
    data, design, lam, tol = problem
    coef, eta, residual, curvature = point
    new_coef, new_eta = new.coef, new.eta
    size = len(coef)
    n = len(eta)
    starts, n_responses = design.starts, design.n_responses
    support = support_at(design, lam, coef, model.diagonal)
    unit, tangential = support.unit, support.tangential
    heavy = heavy_samples(design, model, support)

    remainder = np.empty(size)
    smoothed = np.empty(size)
    preconditioned = np.zeros(size)
    search = np.zeros(size)
    product = np.empty(size)  # (ZᵀHZ + Q) search
    eta_search = np.empty(n)  # Z search
    eta_product = np.empty(n)  # H Z search
    shifted = np.empty(n)
    spare = np.empty(n)
    ahead = np.zeros(size)  # the iterate less the new point
    eta_ahead = np.zeros(n)
    intercept_changes = np.empty(n_responses)
    _transposed(design, model, support, residual, remainder)
    for slot in range(size):
        remainder[slot] -= support.gradient[slot]
    drop_pivots(design, model.pivots, coef, remainder)
    copy(coef, new_coef)
    copy(eta, new_eta)
    copy(remainder, smoothed)
    enough = max(_TOL_SHARE * tol, _FORCING * _worst(design, lam, remainder))
    previous = np.inf
    iterations = 0
    while iterations < _MAX_ITERATIONS and _worst(design, lam, smoothed) > enough:
        iterations += 1
        copy(remainder, preconditioned)
        for k in range(n_responses):
            preconditioned[k] /= model.sizes[k]
        substitute(model.free_factor, starts[0] - n_responses, preconditioned[n_responses:])
        solve_with_heavy(heavy, support, starts, preconditioned)
        current = inner(remainder, preconditioned)
        for slot in range(size):
            search[slot] = preconditioned[slot] + current / previous * search[slot]
        previous = current
        fill_pivots(design, model.pivots, search)

        _forward(design, model, search, eta_search, intercept_changes)
        if data.is_coupled:  # the Hessian's product, as a difference of gradients
            small = _DIFFERENCE / max(np.sqrt(inner(eta_search, eta_search) / n), _TINY)
            for i in range(n):
                shifted[i] = eta[i] + small * eta_search[i]
            call_kernel(kernel, data, shifted, eta_product, spare)
            for i in range(n):
                eta_product[i] = (residual[i] - eta_product[i]) / small
        else:
            for i in range(n):
                eta_product[i] = curvature[i] * eta_search[i]
        _transposed(design, model, support, eta_product, product)
        for g in range(len(tangential)):
            along = 0.0
            for slot in range(starts[g], starts[g + 1]):
                along += unit[slot] * search[slot]
            for slot in range(starts[g], starts[g + 1]):
                product[slot] += (_DAMPING * model.diagonal[slot] + support.ridge[g]) * search[slot]
                product[slot] += tangential[g] * (search[slot] - along * unit[slot])
                product[slot] += support.second_derivative[g] * along * unit[slot]
        for k in range(n_responses):
            product[k] += _DAMPING * model.sizes[k] * search[k]
        drop_pivots(design, model.pivots, coef, product)

        step = current / inner(search, product)
        if not 0 < step < np.inf:
            break
        along = squares = 0.0
        for slot in range(size):
            remainder[slot] -= step * product[slot]
            change = (smoothed[slot] - remainder[slot]) * support.weight[slot]
            along += change * smoothed[slot]
            squares += change * (smoothed[slot] - remainder[slot])
        share = min(max(along / squares, 0.0), 1.0) if squares > 0 else 1.0
        for k in range(n_responses):
            ahead[k] += step * intercept_changes[k]
        _follow(new_coef, ahead, step, search, share)
        _follow(new_eta, eta_ahead, step, eta_search, share)
        for slot in range(size):
            smoothed[slot] += share * (remainder[slot] - smoothed[slot])
    return iterations, _worst(design, lam, smoothed)


@borrowing
def _follow(
    point: np.ndarray, ahead: np.ndarray, step: float, search: np.ndarray, share: float
) -> None:
    """The iterate, which is `ahead` of the point, takes a step. The point goes part of the way."""
    for k in range(len(point)):
        way = ahead[k] + step * search[k]
        point[k] += share * way
        ahead[k] = (1 - share) * way


@borrowing
def first_zero(design: Design, coef: np.ndarray, target: np.ndarray) -> float:
    """The share of a step at which the first group would turn against itself, at most 1."""
    share = 1.0
    for g in range(len(design.penalties)):
        squares = along = 0.0
        for slot in range(design.starts[g], design.starts[g + 1]):
            squares += coef[slot] * coef[slot]
            along += coef[slot] * (target[slot] - coef[slot])
            if design.penalty.sparsity and coef[slot] * target[slot] < 0:
                share = min(share, coef[slot] / (coef[slot] - target[slot]) * _OVERSHOOT)
        if along < 0:
            share = min(share, -squares / along * _OVERSHOOT)
    return share


@internal
def _forward(
    design: Design,
    model: Model,
    vector: np.ndarray,
    result: np.ndarray,
    intercept_changes: np.ndarray,
) -> None:
    """The centred columns times a vector, and what that centring adds to the intercepts."""
    beta = np.zeros(len(design.factors))
    for slot in range(len(vector)):
        beta[design.columns[slot]] += vector[slot]
    result.fill(0.0)
    intercept_changes.fill(0.0)
    for j in range(design.n_responses, len(beta)):
        if beta[j] != 0:
            step = beta[j] * design.factors[j]
            add(design.table, j, design.shifts[j], step, result)
            response = design.table[j, RESPONSE]
            beta[response] -= step * model.centres[j]
            intercept_changes[response] += step * (design.column_means[j] - model.centres[j])
    add_intercepts(beta, design.n_responses, result)


@internal
def _transposed(
    design: Design,
    model: Model,
    support: Support,
    vector: np.ndarray,
    result: np.ndarray,
) -> None:
    """The centred columns' products with a vector, and 0 in the slots that do not move."""
    is_used = support.is_used
    products = np.zeros(len(is_used))
    totals(vector, design.n_responses, products)
    for j in range(len(is_used)):
        if is_used[j]:
            product = dot(design.table, j, design.shifts[j], vector)
            vector_sum = products[design.table[j, RESPONSE]]
            products[j] = design.factors[j] * (product - model.centres[j] * vector_sum)
    for slot in range(len(result)):
        result[slot] = products[design.columns[slot]] if support.weight[slot] else 0.0


@borrowing
def _worst(design: Design, lam: float, remainder: np.ndarray) -> float:
    worst = norm(remainder, ZERO, design.starts[0])
    for g in range(len(design.penalties)):
        size = norm(remainder, design.starts[g], design.starts[g + 1])
        worst = max(worst, size / design.penalties[g] if design.penalties[g] else size)
    return worst / lam
