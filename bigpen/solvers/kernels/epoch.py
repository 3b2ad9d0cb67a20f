"""One pass of block coordinate descent on a quadratic model of the loss.

For a change e of η, the model is ``−residualᵀe + ½ Σ_i h_i e_i²``: the exact gradient and a
diagonal curvature h, as in glmnet (Friedman, Hastie and Tibshirani 2010). The intercept is profiled
out, which centres every column under h without touching the column. With the model's own residual
``r = residual − h e``, the blocks take these steps d in turn:

- The unpenalized columns C take the exact one, ``d = (Cᵀ diag(h) C)⁻¹ Cᵀr``.
- Group g takes a proximal step. It minimizes ``½ L_g dᵀDd − (Z_gᵀr)ᵀd + λ w_g P(γ_g + d)``, where D
  is the `diagonal` of ``Z_gᵀ diag(h) Z_g``, and L_g is ``lipschitz[g]``, found by backtracking.
- Under a zero-sum constraint, a coefficient and its pivot take the exact step (d, −d).
"""

from typing import NamedTuple

import numpy as np

from bigpen.data.jit import borrowing, internal
from bigpen.solvers.kernels.cholesky import factorize, substitute
from bigpen.solvers.kernels.columns import Design, copy, dot, sums, total, update_residual
from bigpen.solvers.kernels.penalty import prox, violation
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
# A step still descends if it meets under twice the curvature that it assumed. This leaves a margin.
_MOST_EXCESS_CURVATURE = 1.5
# These only keep divisors above zero.
_TINY_CURVATURE, _TINY_DIAGONAL = 1e-100, 1e-200
_UNPENALIZED = -1  # the number of the block before the groups


class Model(NamedTuple):
    h: np.ndarray  # per sample
    centres: np.ndarray  # per column: its mean under h
    diagonal: np.ndarray  # per coefficient
    free_factor: np.ndarray  # Cholesky factor for the unpenalized columns
    # Per group: the multiple of the diagonal that stands for its block of the Hessian. Steps
    # that meet more curvature raise it, so no block is ever formed.
    lipschitz: np.ndarray
    pivots: np.ndarray  # per zero-sum pool: a slot, or 0
    scratch: np.ndarray  # (2, coefficients)


@internal
def new_model(design: Design, n: int, lipschitz: np.ndarray) -> Model:
    size = len(design.columns)
    free = design.starts[0] - 1
    return Model(
        h=np.zeros(n),
        centres=np.zeros(size),
        diagonal=np.zeros(size),
        free_factor=np.empty((free, free)),
        lipschitz=lipschitz,
        pivots=np.zeros(design.n_pools, np.int64),
        scratch=np.empty((2, size)),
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
    h = model.h
    n = len(h)
    size = max(total(curvature), _TINY_CURVATURE)
    for i in range(n):
        h[i] = max(curvature[i], size * (_LEAST_H * weights[i] + _LEAST_UNWEIGHTED_H / n))
    size = total(h)
    variances = np.empty(len(factors))
    for j in range(1, len(factors)):
        first, second = sums(table, j, shifts[j], h)
        model.centres[j] = first / size
        variance = max(second - first * first / size, _LEAST_VARIANCE * second)
        variances[j] = variance * factors[j] ** 2
    for slot in range(1, len(design.columns)):
        model.diagonal[slot] = max(variances[design.columns[slot]], _TINY_DIAGONAL)
    if design.n_pools:
        choose_pivots(design, problem.lam, point, h, model.centres, model.pivots, model.diagonal)

    free = design.starts[0] - 1
    for a in range(free):
        j = design.columns[1 + a]
        weighted = np.zeros(n)
        update_residual(table, j, shifts[j], -factors[j], h, weighted)
        weighted_sum = total(weighted)
        for b in range(a + 1):
            k = design.columns[1 + b]
            product = dot(table, k, shifts[k], weighted) - model.centres[k] * weighted_sum
            model.free_factor[a, b] = factors[k] * product
        model.free_factor[a, a] += _FREE_RIDGE * size
    factorize(model.free_factor, free, _FREE_RIDGE * size)


@borrowing
def epoch(model: Model, problem: Subproblem, point: Point, new: Point) -> tuple[float, float]:
    """Update every block once. Returns the worst violation seen, and a measure of the decrease."""
    design = problem.design
    lam = problem.lam
    coef, eta, residual, _ = point
    new_coef, new_eta, _, _ = new
    table, shifts, factors, columns = design.table, design.shifts, design.factors, design.columns
    h, centres, diagonal = model.h, model.centres, model.diagonal
    model_residual = new_eta  # borrowed until the end
    copy(residual, model_residual)
    copy(coef, new_coef)
    neg_gradient = model.scratch[0]
    target = model.scratch[1]
    size = total(h)
    residual_sum = total(model_residual)
    worst = abs(residual_sum) / lam
    decrease = 0.0
    intercept_change = 0.0

    for g in range(_UNPENALIZED, 0 if design.n_pools else len(design.penalties)):
        start = design.starts[g] if g >= 0 else 1
        stop = design.starts[g + 1]
        for slot in range(start, stop):
            j = columns[slot]
            neg_gradient[slot] = factors[j] * (
                dot(table, j, shifts[j], model_residual) - centres[j] * residual_sum
            )
        threshold = 0.0
        if g >= 0:
            threshold = lam * design.penalties[g]
            worst = max(worst, violation(coef, neg_gradient, start, stop, threshold, design.mix))
        else:
            for slot in range(start, stop):
                worst = max(worst, abs(neg_gradient[slot]) / lam)
                target[slot] = neg_gradient[slot]
            substitute(model.free_factor, stop - start, target[start:])
            for slot in range(start, stop):
                target[slot] += coef[slot]

        for attempt in range(2):
            if g >= 0:
                prox(
                    coef,
                    neg_gradient,
                    diagonal,
                    model.lipschitz[g],
                    start,
                    stop,
                    threshold,
                    design.mix,
                    target,
                )
            assumed = met = 0.0  # the step's curvature under the diagonal, and under the model
            for slot in range(start, stop):
                change = target[slot] - new_coef[slot]
                if change != 0:
                    j = columns[slot]
                    step = change * factors[j]
                    product = update_residual(table, j, shifts[j], step, h, model_residual)
                    now = product - centres[j] * residual_sum
                    residual_sum -= step * centres[j] * size
                    intercept_change += step * design.column_means[j]
                    new_coef[slot] = target[slot]
                    assumed += change * change * diagonal[slot]
                    met += change * (
                        2 * (neg_gradient[slot] - factors[j] * now) + change * diagonal[slot]
                    )
            if (
                attempt == 1
                or g < 0
                or met <= _MOST_EXCESS_CURVATURE * model.lipschitz[g] * assumed
            ):
                break
            # Too long a step: take it again. No correlation matrix has more than its size.
            model.lipschitz[g] = min(met / assumed, stop - start)
        for slot in range(start, stop):
            decrease += (new_coef[slot] - coef[slot]) ** 2 * diagonal[slot]

    for g in range(len(design.pools)):
        slot = design.starts[g]
        pivot = model.pivots[design.pools[g]]
        if slot != pivot:
            j, k = columns[slot], columns[pivot]
            threshold = lam * design.penalties[g]
            neg_slope = dot(table, j, shifts[j], model_residual) - dot(
                table, k, shifts[k], model_residual
            )
            neg_slope -= (centres[j] - centres[k]) * residual_sum
            pivot_threshold = lam * design.penalties[pivot - design.starts[0]]
            step = pair_step(
                new_coef[slot],
                new_coef[pivot],
                neg_slope,
                diagonal[slot],
                threshold,
                pivot_threshold,
            )
            if step != 0:
                update_residual(table, j, shifts[j], step, h, model_residual)
                update_residual(table, k, shifts[k], -step, h, model_residual)
                residual_sum -= step * (centres[j] - centres[k]) * size
                intercept_change += step * (design.column_means[j] - design.column_means[k])
                new_coef[slot] += step
                new_coef[pivot] -= step
                worst = max(worst, abs(step) * diagonal[slot] / (threshold + pivot_threshold))
                decrease += step * step * diagonal[slot]

    shift = residual_sum / size
    new_coef[0] += shift + intercept_change
    for i in range(len(eta)):
        new_eta[i] = eta[i] + (residual[i] - model_residual[i]) / h[i] + shift
    return worst, decrease / 2
