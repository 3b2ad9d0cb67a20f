"""One pass of block coordinate descent on a quadratic model of the loss.

For a change e of η, the model is ``−residualᵀe + ½ Σ_i h_i e_i²``: the exact gradient and a
diagonal curvature h, as in glmnet (Friedman, Hastie and Tibshirani 2010). The intercepts are
profiled out, which centres every column under h without touching the column. With the model's own
residual ``r = residual − h e``, the blocks take these steps d in turn:

- The unpenalized columns C take the exact one, ``d = (Cᵀ diag(h) C)⁻¹ Cᵀr``.
- A group takes the step of `block_descent`, whose Hessian is here ``Zᵀ diag(h) Z``.
- Under a zero-sum constraint, a coefficient and its pivot take the exact step (d, −d).
"""

from typing import NamedTuple

import numpy as np

from bigpen.data.jit import borrowing, inlined, internal
from bigpen.families.base import ZERO, part_sum
from bigpen.solvers.kernels.block_descent import NEG_GRADIENT, SCRATCH_ROWS, TARGET, block_step_for
from bigpen.solvers.kernels.cholesky import factorize, substitute
from bigpen.solvers.kernels.columns import (
    RESPONSE,
    Design,
    add_intercepts,
    copy,
    dot,
    sums,
    totals,
    update_residual,
)
from bigpen.solvers.kernels.penalty import norm, slope_share, violation
from bigpen.solvers.kernels.point import Point, Subproblem
from bigpen.solvers.kernels.zero_sum import choose_pivots, pair_step, pivots_hold

# The model is outdated once a sample's curvature has grown by this factor, which would make steps
# too long, or once the curvatures have changed by this share of their sum.
_MOST_GROWTH, _MOST_CHANGE = 1.5, 0.25
# `epoch` divides by h to get the change of η. So h is at least the first share of what a sample's
# weight would give it, and the second share of the mean where that weight is zero.
_LEAST_H, _LEAST_UNWEIGHTED_H = 1e-3, 1e-20
# Below this share of a column's sum of squares, its variance is rounding error.
_LEAST_VARIANCE = 1e-12
# A covariate may be constant within a fold, so their Hessian gets this share of Σh as a ridge.
_FREE_RIDGE = 1e-10
# These only keep divisors above zero.
_TINY_CURVATURE, _TINY_DIAGONAL = 1e-100, 1e-200


class Model(NamedTuple):
    h: np.ndarray  # per entry of η
    sizes: np.ndarray  # per response: the sum of h
    residual_sums: np.ndarray  # per response, during an epoch
    centres: np.ndarray  # per column: its mean under h
    diagonal: np.ndarray  # per coefficient
    free_factor: np.ndarray  # Cholesky factor for the unpenalized columns
    # Per group: the multiple of the diagonal that stands for its block of the Hessian. Steps
    # that meet more curvature raise it, so no block is ever formed.
    lipschitz: np.ndarray
    pivots: np.ndarray  # per zero-sum pool: a slot, or 0
    scratch: np.ndarray  # for `block_descent`


@internal
def new_model(design: Design, n: int, lipschitz: np.ndarray) -> Model:
    size = len(design.columns)
    free = design.starts[0] - design.n_responses
    return Model(
        h=np.zeros(n),
        sizes=np.zeros(design.n_responses),
        residual_sums=np.zeros(design.n_responses),
        centres=np.zeros(size),
        diagonal=np.zeros(size),
        free_factor=np.empty((free, free)),
        lipschitz=lipschitz,
        pivots=np.zeros(design.n_pools, np.int64),
        scratch=np.empty((SCRATCH_ROWS, size)),
    )


@borrowing
def is_outdated(model: Model, design: Design, point: Point) -> bool:
    h, curvature = model.h, point.curvature
    gap = size = 0.0
    steeper = 0
    for i in range(len(h)):
        gap += abs(curvature[i] - h[i])
        size += curvature[i]
        steeper += curvature[i] > _MOST_GROWTH * h[i]  # without a branch, so that it vectorizes
    if steeper > 0 or gap > _MOST_CHANGE * size:
        return True
    return not pivots_hold(design, model.pivots, point.coef)


@internal
def refresh(model: Model, problem: Subproblem, point: Point) -> None:
    """Set the model's curvature to the point's."""
    design = problem.design
    table, shifts, factors = design.table, design.shifts, design.factors
    weights = problem.data.weights
    curvature = point.curvature
    h, sizes = model.h, model.sizes
    n = len(weights)
    first_free = design.n_responses
    size = max(part_sum(curvature, ZERO, len(h)) / design.n_responses, _TINY_CURVATURE)
    for response in range(design.n_responses):
        for i in range(n):
            at = np.uint64(response * n + i)
            h[at] = max(curvature[at], size * (_LEAST_H * weights[i] + _LEAST_UNWEIGHTED_H / n))
    totals(h, design.n_responses, sizes)
    variances = np.empty(len(factors))
    for j in range(first_free, len(factors)):
        first, second = sums(table, j, shifts[j], h)
        model.centres[j] = first / sizes[table[j, RESPONSE]]
        variance = max(second - first * model.centres[j], _LEAST_VARIANCE * second)
        variances[j] = variance * factors[j] ** 2
    for slot in range(first_free, len(design.columns)):
        model.diagonal[slot] = max(variances[design.columns[slot]], _TINY_DIAGONAL)
    if design.n_pools:
        choose_pivots(design, problem.lam, point, h, model.centres, model.pivots, model.diagonal)

    free = design.starts[0] - first_free
    weighted_sums = model.residual_sums  # borrowed
    for a in range(free):
        j = design.columns[first_free + a]
        weighted = np.zeros(len(h))
        update_residual(table, j, shifts[j], -factors[j], h, weighted)
        totals(weighted, design.n_responses, weighted_sums)
        for b in range(a + 1):
            k = design.columns[first_free + b]
            product = dot(table, k, shifts[k], weighted)
            product -= model.centres[k] * weighted_sums[table[k, RESPONSE]]
            model.free_factor[a, b] = factors[k] * product
        model.free_factor[a, a] += _FREE_RIDGE * size
    factorize(model.free_factor, free, _FREE_RIDGE * size)


# What an epoch has changed so far is in the last two: the model's residual, and the coefficients.
_State = tuple[Design, Model, np.ndarray, np.ndarray]


@inlined
def _neg_gradient(state: _State, slot: int) -> float:
    design, model, model_residual, _ = state
    j = design.columns[slot]
    product = dot(design.table, j, design.shifts[j], model_residual)
    product -= model.centres[j] * model.residual_sums[design.table[j, RESPONSE]]
    return design.factors[j] * product


@inlined
def _move(state: _State, slot: int, change: float) -> float:
    design, model, model_residual, coef = state
    j = design.columns[slot]
    response, step = design.table[j, RESPONSE], change * design.factors[j]
    product = update_residual(design.table, j, design.shifts[j], step, model.h, model_residual)
    product -= model.centres[j] * model.residual_sums[response]
    model.residual_sums[response] -= step * model.centres[j] * model.sizes[response]
    coef[response] += step * design.column_means[j]
    return design.factors[j] * product


_block_step = block_step_for(_neg_gradient, _move)


@borrowing
def epoch(model: Model, problem: Subproblem, point: Point, new: Point) -> tuple[float, float]:
    """Update every block once. Returns the worst violation seen, and a measure of the decrease."""
    design = problem.design
    lam = problem.lam
    coef, eta, residual, _ = point
    new_coef, new_eta, _, _ = new
    table, shifts, columns, starts = design.table, design.shifts, design.columns, design.starts
    h, centres, diagonal = model.h, model.centres, model.diagonal
    model_residual = new_eta  # borrowed until the end
    copy(residual, model_residual)
    copy(coef, new_coef)
    neg_gradient, free_step = model.scratch[NEG_GRADIENT], model.scratch[TARGET]
    sizes, residual_sums = model.sizes, model.residual_sums
    totals(model_residual, design.n_responses, residual_sums)
    worst = norm(residual_sums, ZERO, design.n_responses) / lam
    decrease = 0.0

    state = design, model, model_residual, new_coef
    first_free = design.n_responses
    for slot in range(first_free, starts[0]):
        free_step[slot] = _neg_gradient(state, slot)
        worst = max(worst, abs(free_step[slot]) / lam)
    substitute(model.free_factor, starts[0] - first_free, free_step[first_free:])
    for slot in range(first_free, starts[0]):
        _move(state, slot, free_step[slot])
        new_coef[slot] += free_step[slot]
        decrease += free_step[slot] ** 2 * diagonal[slot]

    penalty, lipschitz, scratch = design.penalty, model.lipschitz, model.scratch
    for g in range(0 if design.n_pools else len(design.penalties)):
        start, stop = starts[g], starts[g + 1]
        threshold = lam * design.penalties[g]
        _block_step(state, penalty, threshold, starts, g, diagonal, lipschitz, scratch, new_coef)
        worst = max(worst, violation(coef, neg_gradient, start, stop, threshold, penalty))
        for slot in range(start, stop):
            decrease += (new_coef[slot] - coef[slot]) ** 2 * diagonal[slot]

    for g in range(len(design.pools)):  # there is one response
        slot = design.starts[g]
        pivot = model.pivots[design.pools[g]]
        if slot != pivot:
            j, k = columns[slot], columns[pivot]
            threshold = lam * design.penalties[g]
            neg_slope = dot(table, j, shifts[j], model_residual) - dot(
                table, k, shifts[k], model_residual
            )
            neg_slope -= (centres[j] - centres[k]) * residual_sums[0]
            pivot_threshold = lam * design.penalties[pivot - design.starts[0]]
            step = pair_step(
                new_coef[slot],
                new_coef[pivot],
                neg_slope,
                diagonal[slot],
                threshold * slope_share(penalty, abs(new_coef[slot]), threshold),
                pivot_threshold * slope_share(penalty, abs(new_coef[pivot]), pivot_threshold),
            )
            if step != 0:
                update_residual(table, j, shifts[j], step, h, model_residual)
                update_residual(table, k, shifts[k], -step, h, model_residual)
                residual_sums[0] -= step * (centres[j] - centres[k]) * sizes[0]
                new_coef[0] += step * (design.column_means[j] - design.column_means[k])
                new_coef[slot] += step
                new_coef[pivot] -= step
                worst = max(worst, abs(step) * diagonal[slot] / (threshold + pivot_threshold))
                decrease += step * step * diagonal[slot]

    intercept_steps = residual_sums
    for response in range(design.n_responses):
        intercept_steps[response] /= sizes[response]
        new_coef[response] += intercept_steps[response]
    for i in range(len(eta)):
        new_eta[i] = eta[i] + (residual[i] - model_residual[i]) / h[i]
    add_intercepts(intercept_steps, design.n_responses, new_eta)
    return worst, decrease / 2
