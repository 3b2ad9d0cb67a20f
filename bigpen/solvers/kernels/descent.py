"""Minimizing ``loss(η) + λ Σ_g w_g P(γ_g)`` over a few groups, until the certificate holds.

Each round does this:

1. An epoch of block coordinate descent on a quadratic model of the loss gives a new point.
2. The Anderson extrapolation of the last epochs is taken if it lowers the objective by a share of
   what the epoch promised. If not, the epoch's own step is halved until the objective does not
   rise, as in a proximal Newton method (Lee, Sun and Saunders 2014).
3. If the epochs have become slow, a Newton step on the nonzero groups follows, halved likewise.
4. If the violation seems small enough, η is computed afresh and certified.

Epochs find the support, and are often enough. No step raises the objective beyond rounding.
"""

import numpy as np

from bigpen.data.jit import borrowing, internal
from bigpen.families.base import INTERCEPT_SHARE, KernelAddress, call_kernel
from bigpen.solvers.kernels.anderson import DEPTH, anderson_step, keep_orthant, new_history
from bigpen.solvers.kernels.certificate import certify, evaluate_afresh
from bigpen.solvers.kernels.columns import copy
from bigpen.solvers.kernels.epoch import epoch, is_outdated, new_model, refresh
from bigpen.solvers.kernels.newton_cg import first_zero, newton_step
from bigpen.solvers.kernels.penalty import total_penalty
from bigpen.solvers.kernels.point import Point, Subproblem
from bigpen.solvers.kernels.zero_sum import pivots_hold, rebalance

_MAX_WORK = 100_000  # epochs and Newton iterations
# Give up after this much work in which neither the objective nor the violation has improved.
_PATIENCE = 1000
# Epochs are slow if this many of them have not cut the violation to this share.
_WINDOW, _PROGRESS = 3, 0.5
# A violation counts as improved once it is this share of the least so far.
_IMPROVEMENT = 0.9
# An extrapolation must achieve this share of the decrease that the epoch promised.
_SUFFICIENT_DECREASE = 0.1
# A check costs an epoch. After one fails, the next waits until the epochs' violation has fallen to
# the first share of what it was, or to the second share of the tolerance.
_RECHECK_SHARE, _LEAST_RECHECK_SHARE = 0.8, 0.2
# If a check finds this many times the epoch's violation, η has drifted from the coefficients.
_DRIFT = 4
# The objective's relative rounding error: a fixed part, and one per sample, as like terms add up.
_ROUNDING, _ROUNDING_PER_SAMPLE = 2e-14, 2e-16
# A Newton step may fail, since epochs go on. An epoch's step is halved down to rounding.
_NEWTON_HALVINGS, _EPOCH_HALVINGS = 16, 60
# Below this share of a Newton step, the search goes straight to where a group reaches zero.
_SHORT_STEP = 0.01


@internal
def descend(
    kernel: KernelAddress, problem: Subproblem, lipschitz: np.ndarray, point: Point
) -> tuple[float, float]:
    """Improve the point's coefficients, and fill in the rest of it.

    Returns the loss and the largest violation.
    """
    design = problem.design
    tol = problem.tol
    n = len(point.eta)
    size = len(point.coef)
    scores = np.empty(len(lipschitz))
    multipliers = np.empty(design.n_pools)
    model = new_model(design, n, lipschitz)
    # All points share one residual and curvature, which are those of the last one evaluated.
    residual, curvature = point.residual, point.curvature
    trial = Point(coef=np.empty(size), eta=np.empty(n), residual=residual, curvature=curvature)
    history = new_history(size, n)
    recent = np.full(_WINDOW, np.inf)  # the violations of the last epochs

    if design.n_pools:
        rebalance(design, point.coef, trial.eta)
    loss = evaluate_afresh(kernel, problem, point, np.inf)
    objective = loss + _penalty(problem, point)
    work = epochs = remembered = improved = 0
    least_violation = np.inf
    check_below = tol
    is_stale = True
    while work < min(_MAX_WORK, improved + _PATIENCE):
        if is_stale or is_outdated(model, design, point):
            refresh(model, problem, point)
            remembered = 0
            is_stale = False
        row = remembered % DEPTH
        new = Point(history.coefs[row], history.etas[row], residual, curvature)
        violation, decrease = epoch(model, problem, point, new)
        work += 1
        epochs += 1
        remembered += 1
        before = objective
        ceiling = objective + _rounding(objective, point)

        anderson_step(history, remembered, point.coef, model.diagonal, trial.coef, trial.eta)
        objective = _try(kernel, problem, new, trial) if remembered > 1 else np.inf
        if not objective <= ceiling - _SUFFICIENT_DECREASE * decrease:
            objective, share = _search(kernel, problem, point, new, trial, ceiling, np.bool_(False))
            is_stale = share < 1
            if share == 0:
                break
        _accept(trial, point)

        expected = violation
        is_slow = violation > max(check_below, _PROGRESS * recent[epochs % _WINDOW])
        if is_slow and pivots_hold(design, model.pivots, point.coef):
            iterations, left = newton_step(kernel, problem, model, point, new)
            value, share = _search(
                kernel, problem, point, new, trial, objective + ceiling - before, np.bool_(True)
            )
            if share > 0:
                objective = value
                if share == 1:
                    expected = left
                _accept(trial, point)
            else:
                call_kernel(kernel, problem.data, point.eta, residual, curvature)
            work += iterations
            remembered = 0
            check_below = tol
            recent.fill(0.0)  # so that the second epoch from now is slow too
            recent[(epochs + 1) % _WINDOW] = np.inf
        recent[epochs % _WINDOW] = violation

        if expected <= check_below:
            loss = evaluate_afresh(kernel, problem, point, INTERCEPT_SHARE * tol)
            worst = certify(design, problem.lam, point.coef, residual, scores, multipliers)
            if worst <= tol:
                return loss, worst
            objective = loss + _penalty(problem, point)
            if not is_slow:
                check_below = max(_RECHECK_SHARE * violation, _LEAST_RECHECK_SHARE * tol)
            if worst > _DRIFT * violation:  # then the history has drifted too
                remembered = 0
            if design.n_pools:  # an empty pool may need another pivot
                is_stale = True
        if before - objective > ceiling - before or violation < _IMPROVEMENT * least_violation:
            improved = work
            least_violation = min(least_violation, violation)
    loss = evaluate_afresh(kernel, problem, point, INTERCEPT_SHARE * tol)
    return loss, certify(design, problem.lam, point.coef, residual, scores, multipliers)


@borrowing
def _penalty(problem: Subproblem, point: Point) -> float:
    design = problem.design
    return total_penalty(point.coef, design.starts, design.penalties, problem.lam, design.penalty)


@borrowing
def _rounding(objective: float, point: Point) -> float:
    """Near the optimum, the objective's changes drown in this."""
    size = abs(objective)
    for i in range(len(point.eta)):
        size += abs(point.residual[i] * point.eta[i])
    return (_ROUNDING + _ROUNDING_PER_SAMPLE * len(point.eta)) * size


@borrowing
def _try(kernel: KernelAddress, problem: Subproblem, signs: Point, trial: Point) -> float:
    """The objective at `trial`, once the groups that turned against `signs` are zero."""
    keep_orthant(problem.design, signs.coef, trial.coef, trial.eta)
    if problem.design.n_pools:
        rebalance(problem.design, trial.coef, trial.eta)
    loss = call_kernel(kernel, problem.data, trial.eta, trial.residual, trial.curvature)
    return loss + _penalty(problem, trial)


@borrowing
def _search(
    kernel: KernelAddress,
    problem: Subproblem,
    point: Point,
    target: Point,
    trial: Point,
    ceiling: float,
    is_newton: np.bool_,  # a literal True or False would be compiled as a function of its own
) -> tuple[float, float]:
    """Go as much of the way to `target` as keeps the objective below `ceiling`.

    Returns the objective at `trial` and the share of the way, which is 0 if none does.
    """
    # A Newton step holds only until the first group reaches zero, so that is worth a try.
    edge = first_zero(problem.design, point.coef, target.coef) if is_newton else 1.0
    share = 1.0
    for _ in range(_NEWTON_HALVINGS if is_newton else _EPOCH_HALVINGS):
        for slot in range(len(trial.coef)):
            end = target.coef[slot]
            trial.coef[slot] = end + (1 - share) * (point.coef[slot] - end)
        for i in range(len(trial.eta)):
            trial.eta[i] = point.eta[i] + share * (target.eta[i] - point.eta[i])
        value = _try(kernel, problem, point if is_newton else trial, trial)
        if value <= ceiling:
            return value, share
        share = edge if edge < share < max(2 * edge, _SHORT_STEP) else share / 2
    return np.inf, 0.0


@borrowing
def _accept(trial: Point, point: Point) -> None:
    copy(trial.coef, point.coef)
    copy(trial.eta, point.eta)
