"""Solving for a few groups, until their optimality conditions hold.

Epochs of accelerated block descent find the support, and are often enough. When they slow down,
Newton steps take over between them. Every step lowers the objective.
"""

import numpy as np

from bigpen.data.jit import borrowing, internal
from bigpen.families.base import INTERCEPT_SHARE, KernelAddress, call_kernel
from bigpen.solvers.kernels.anderson import DEPTH, anderson_step, keep_orthant, new_history
from bigpen.solvers.kernels.certificate import certify, settle
from bigpen.solvers.kernels.columns import copy
from bigpen.solvers.kernels.epoch import epoch, is_outdated, new_model, refresh
from bigpen.solvers.kernels.newton_cg import first_zero, newton_step
from bigpen.solvers.kernels.penalty import penalty
from bigpen.solvers.kernels.point import Goal, Point
from bigpen.solvers.kernels.zero_sum import pivots_hold, rebalance

_MAX_WORK = 100_000  # epochs and Newton iterations
# Give up after this much work in which neither the objective nor the violation has improved.
_PATIENCE = 1000
# Epochs are slow if this many of them have not cut the violation to this share.
_WINDOW, _PROGRESS = 3, 0.5


@internal
def descend(
    kernel: KernelAddress, goal: Goal, lipschitz: np.ndarray, point: Point
) -> tuple[float, float]:
    """Improve the point's coefficients, and fill in the rest of it.

    Returns the loss and the largest violation.
    """
    design, tol, residual, curvature = goal.design, goal.tol, point.residual, point.curvature
    n, size = len(point.eta), len(point.coef)
    scores, multipliers = np.empty(len(lipschitz)), np.empty(design.n_pools)
    # All points share one residual and curvature, which are those of the last one evaluated.
    model, trial = (
        new_model(design, n, lipschitz),
        Point(np.empty(size), np.empty(n), residual, curvature),
    )
    history, recent = new_history(size, n), np.full(_WINDOW, np.inf)

    if design.n_pools:
        rebalance(design, point.coef, trial.eta)
    loss = settle(kernel, goal, point, np.inf)
    objective = loss + _penalty(goal, point)
    work = epochs = remembered = improved = 0
    least, enough, is_stale = np.inf, tol, True
    while work < min(_MAX_WORK, improved + _PATIENCE):
        if is_stale or is_outdated(model, design, point):
            refresh(model, goal, point)
            remembered, is_stale = 0, False
        row = remembered % DEPTH
        new = Point(history.coefs[row], history.etas[row], residual, curvature)
        seen, decrease = epoch(model, goal, point, new)
        work, epochs, remembered = work + 1, epochs + 1, remembered + 1
        before, ceiling = objective, objective + _rounding(objective, point)

        anderson_step(history, remembered, point.coef, model.diagonal, trial.coef, trial.eta)
        objective = _try(kernel, goal, new, trial) if remembered > 1 else np.inf
        if not objective <= ceiling - 0.1 * decrease:
            objective, share = _search(kernel, goal, point, new, trial, ceiling, np.bool_(False))
            is_stale = share < 1
            if share == 0:
                break
        _accept(trial, point)

        expected, is_slow = seen, seen > max(enough, _PROGRESS * recent[epochs % _WINDOW])
        if is_slow and pivots_hold(design, model.pivots, point.coef):
            iterations, left = newton_step(kernel, goal, model, point, new)
            value, share = _search(
                kernel, goal, point, new, trial, objective + ceiling - before, np.bool_(True)
            )
            if share > 0:
                objective, expected = value, left if share == 1 else seen
                _accept(trial, point)
            else:
                call_kernel(kernel, goal.data, point.eta, residual, curvature)
            work, remembered, enough = work + iterations, 0, tol
            recent.fill(0.0)  # so that the second epoch from now is slow too
            recent[(epochs + 1) % _WINDOW] = np.inf
        recent[epochs % _WINDOW] = seen

        if expected <= enough:
            loss = settle(kernel, goal, point, INTERCEPT_SHARE * tol)
            worst = certify(design, goal.lam, point.coef, residual, scores, multipliers)
            if worst <= tol:
                return loss, worst
            objective = loss + _penalty(goal, point)
            if not is_slow:
                enough = max(0.8 * seen, 0.2 * tol)
            if worst > 4 * seen:  # η had drifted from the coefficients, and has in the history too
                remembered = 0
            is_stale |= design.n_pools > 0  # an empty pool may need another pivot
        if before - objective > ceiling - before or seen < 0.9 * least:
            improved, least = work, min(least, seen)
    loss = settle(kernel, goal, point, INTERCEPT_SHARE * tol)
    return loss, certify(design, goal.lam, point.coef, residual, scores, multipliers)


@borrowing
def _penalty(goal: Goal, point: Point) -> float:
    return goal.lam * penalty(
        point.coef, goal.design.starts, goal.design.penalties, goal.design.mix
    )


@borrowing
def _rounding(objective: float, point: Point) -> float:
    """Near the optimum, the objective's changes drown in this."""
    size = abs(objective)
    for i in range(len(point.eta)):
        size += abs(point.residual[i] * point.eta[i])
    return (2e-14 + 2e-16 * len(point.eta)) * size  # the errors of like terms add up


@borrowing
def _try(kernel: KernelAddress, goal: Goal, signs: Point, trial: Point) -> float:
    """The objective at `trial`, once the groups that turned against `signs` are zero."""
    keep_orthant(goal.design, signs.coef, trial.coef, trial.eta)
    if goal.design.n_pools:
        rebalance(goal.design, trial.coef, trial.eta)
    return call_kernel(kernel, goal.data, trial.eta, trial.residual, trial.curvature) + _penalty(
        goal, trial
    )


@borrowing
def _search(
    kernel: KernelAddress,
    goal: Goal,
    point: Point,
    target: Point,
    trial: Point,
    ceiling: float,
    is_newton: bool,
) -> tuple[float, float]:
    """Go as much of the way to `target` as keeps the objective below `ceiling`.

    Returns the objective at `trial` and the share of the way, which is 0 if none does.
    """
    # A Newton step holds only until the first group reaches zero, so that is worth a try.
    share, edge = 1.0, first_zero(goal.design, point.coef, target.coef) if is_newton else 1.0
    for _ in range(16 if is_newton else 60):
        for slot in range(len(trial.coef)):
            end = target.coef[slot]
            trial.coef[slot] = end + (1 - share) * (point.coef[slot] - end)
        for i in range(len(trial.eta)):
            trial.eta[i] = point.eta[i] + share * (target.eta[i] - point.eta[i])
        value = _try(kernel, goal, point if is_newton else trial, trial)
        if value <= ceiling:
            return value, share
        share = edge if edge < share < max(2 * edge, 0.01) else share / 2
    return np.inf, 0.0


@borrowing
def _accept(trial: Point, point: Point) -> None:
    copy(trial.coef, point.coef)
    copy(trial.eta, point.eta)
