"""One pass of block coordinate descent on a quadratic model of the loss.

The model has the exact gradient and a diagonal curvature h in η. The intercept is profiled out
of it, which centres every column under h without touching the column.
"""

from typing import NamedTuple

import numpy as np

from bigpen.data.jit import borrowing, internal
from bigpen.solvers.kernels.cholesky import factorize, substitute
from bigpen.solvers.kernels.columns import Design, copy, dot, push, sums, total
from bigpen.solvers.kernels.penalty import prox, violation
from bigpen.solvers.kernels.point import Goal, Point
from bigpen.solvers.kernels.zero_sum import choose_pivots, pair_step, pivots_hold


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
    size, free = len(design.columns), design.starts[0] - 1
    factor, pivots = np.empty((free, free)), np.zeros(design.n_pools, np.int64)
    return Model(
        np.zeros(n), np.zeros(size), np.zeros(size), factor, lipschitz, pivots, np.empty((2, size))
    )


@borrowing
def is_outdated(model: Model, design: Design, point: Point) -> bool:
    h, curvature = model.h, point.curvature
    gap = size = 0.0
    steeper = 0
    for i in range(len(h)):
        gap += abs(curvature[i] - h[i])
        size += curvature[i]
        steeper += curvature[i] > 1.5 * h[i]
    return steeper > 0 or gap > 0.25 * size or not pivots_hold(design, model.pivots, point.coef)


@internal
def refresh(model: Model, goal: Goal, point: Point) -> None:
    """Set the model's curvature to the point's."""
    design, weights, curvature = goal.design, goal.data.weights, point.curvature
    table, shifts, factors, h = design.table, design.shifts, design.factors, model.h
    n, size = len(h), max(total(curvature), 1e-100)
    for i in range(n):
        # `epoch` divides by h to get the change of η, also for samples of weight zero.
        h[i] = max(curvature[i], size * (1e-3 * weights[i] + 1e-20 / n))
    size = total(h)
    variances = np.empty(len(factors))
    for j in range(1, len(factors)):
        first, second = sums(table, j, shifts[j], h)
        model.centres[j] = first / size
        variances[j] = max(second - first * first / size, 1e-12 * second) * factors[j] ** 2
    for slot in range(1, len(design.columns)):
        model.diagonal[slot] = max(variances[design.columns[slot]], 1e-200)
    if design.n_pools:
        choose_pivots(design, goal.lam, point, h, model.centres, model.pivots, model.diagonal)

    free = design.starts[0] - 1
    for a in range(free):
        j = design.columns[1 + a]
        weighted = np.zeros(n)
        push(table, j, shifts[j], -factors[j], h, weighted)
        weighted_sum = total(weighted)
        for b in range(a + 1):
            k = design.columns[1 + b]
            product = dot(table, k, shifts[k], weighted) - model.centres[k] * weighted_sum
            model.free_factor[a, b] = factors[k] * product
        model.free_factor[a, a] += 1e-10 * size  # a covariate may be constant within a fold
    factorize(model.free_factor, free, 1e-10 * size)


@borrowing
def epoch(model: Model, goal: Goal, point: Point, new: Point) -> tuple[float, float]:
    """Update every block once. Returns the worst violation seen, and a measure of the decrease."""
    design, lam, (coef, eta, residual, _), (new_coef, new_eta, _, _) = (
        goal.design,
        goal.lam,
        point,
        new,
    )
    table, shifts, factors, columns = design.table, design.shifts, design.factors, design.columns
    h, centres, diagonal = model.h, model.centres, model.diagonal
    work = new_eta  # holds the model's residual until the end
    copy(residual, work)
    copy(coef, new_coef)
    neg_gradient, target = model.scratch[0], model.scratch[1]
    size, work_sum = total(h), total(work)
    worst, decrease, lift = abs(work_sum) / lam, 0.0, 0.0

    for g in range(-1, 0 if design.n_pools else len(design.penalties)):  # -1 is unpenalized
        start, stop = design.starts[g] if g >= 0 else 1, design.starts[g + 1]
        for slot in range(start, stop):
            j = columns[slot]
            neg_gradient[slot] = factors[j] * (
                dot(table, j, shifts[j], work) - centres[j] * work_sum
            )
        threshold = 0.0
        if g >= 0:
            threshold = lam * design.penalties[g]
            worst = max(worst, violation(coef, neg_gradient, start, stop, threshold, design.mix))
        else:
            for slot in range(start, stop):
                worst, target[slot] = max(worst, abs(neg_gradient[slot]) / lam), neg_gradient[slot]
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
                    now = push(table, j, shifts[j], step, h, work) - centres[j] * work_sum
                    work_sum -= step * centres[j] * size
                    lift += step * design.column_means[j]
                    new_coef[slot] = target[slot]
                    assumed += change * change * diagonal[slot]
                    met += change * (
                        2 * (neg_gradient[slot] - factors[j] * now) + change * diagonal[slot]
                    )
            if attempt == 1 or g < 0 or met <= 1.5 * model.lipschitz[g] * assumed:
                break
            # Too long a step: take it again. No correlation matrix has more than its size.
            model.lipschitz[g] = min(met / assumed, stop - start)
        for slot in range(start, stop):
            decrease += (new_coef[slot] - coef[slot]) ** 2 * diagonal[slot]

    for g in range(len(design.pools)):
        slot, pivot = design.starts[g], model.pivots[design.pools[g]]
        if slot != pivot:
            j, k, threshold = columns[slot], columns[pivot], lam * design.penalties[g]
            gain = dot(table, j, shifts[j], work) - dot(table, k, shifts[k], work)
            gain -= (centres[j] - centres[k]) * work_sum
            on_pivot = lam * design.penalties[pivot - design.starts[0]]
            step = pair_step(
                new_coef[slot], new_coef[pivot], gain, diagonal[slot], threshold, on_pivot
            )
            if step != 0:
                push(table, j, shifts[j], step, h, work)
                push(table, k, shifts[k], -step, h, work)
                work_sum -= step * (centres[j] - centres[k]) * size
                lift += step * (design.column_means[j] - design.column_means[k])
                new_coef[slot] += step
                new_coef[pivot] -= step
                worst = max(worst, abs(step) * diagonal[slot] / (threshold + on_pivot))
                decrease += step * step * diagonal[slot]

    shift = work_sum / size
    new_coef[0] += shift + lift
    for i in range(len(eta)):
        new_eta[i] = eta[i] + (residual[i] - work[i]) / h[i] + shift
    return worst, decrease / 2
