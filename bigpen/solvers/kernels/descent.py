"""Solving for a few groups, until their optimality conditions hold.

Epochs of accelerated block descent find the support, and are often enough. When they slow down,
Newton steps take over between them. Every step lowers the objective.
"""

from typing import Any, NamedTuple

import numpy as np

from bigpen.families.base import LossData, compiled
from bigpen.solvers.kernels.anderson import DEPTH, keep_orthant, mix, new_history
from bigpen.solvers.kernels.certificate import certify, settle
from bigpen.solvers.kernels.columns import Design, copy
from bigpen.solvers.kernels.epoch import Model, epoch, is_outdated, refresh
from bigpen.solvers.kernels.newton import first_zero, newton_direction
from bigpen.solvers.kernels.penalty import penalty

_MAX_WORK = 100_000
# Give up after this much work in which neither the objective nor the violation has improved.
_PATIENCE = 1000
# Epochs are slow if this many of them have not cut the violation to this share.
_WINDOW, _PROGRESS = 3, 0.6


class Point(NamedTuple):
    coef: np.ndarray
    eta: np.ndarray


@compiled
def descend(
    kernel: Any,
    data: LossData,
    design: Design,
    lam: float,
    tol: float,
    stiffness: np.ndarray,
    coef: np.ndarray,
    eta: np.ndarray,
    residual: np.ndarray,
) -> tuple[float, float, int]:
    """Improve `coef` in place, and fill in η and the residual.

    Returns the loss, the largest violation, and the work in epochs and Newton iterations.
    """
    n, size, free = len(eta), len(coef), design.starts[0] - 1
    curvature, scores = np.empty(n), np.empty(len(stiffness))
    model = Model(np.zeros(n), np.zeros(size), np.zeros(size), np.empty((free, free)), stiffness)
    point, trial = Point(coef, eta), Point(np.empty(size), np.empty(n))
    history, recent = new_history(size, n), np.full(_WINDOW, np.inf)

    loss = settle(kernel, data, design, np.inf, coef, eta, residual, curvature)
    objective = loss + lam * penalty(coef, design.starts, design.penalties)
    work = epochs = remembered = improved = 0
    least, goal, is_stale = np.inf, tol, True
    while work < min(_MAX_WORK, improved + _PATIENCE):
        if is_stale or is_outdated(model.h, curvature):
            refresh(model, design, data.weights, curvature)
            remembered, is_stale = 0, False
        new = Point(history.coefs[remembered % DEPTH], history.etas[remembered % DEPTH])
        seen, decrease = epoch(model, design, lam, coef, eta, residual, new.coef, new.eta)
        work, epochs, remembered = work + 1, epochs + 1, remembered + 1
        before, noise = objective, _rounding(objective, residual, eta)

        mix(history, remembered, coef, model.diagonal, trial.coef, trial.eta)
        objective = np.inf
        if remembered > 1:
            objective = _try(kernel, data, design, lam, new, trial, residual, curvature)
        if not objective <= before - 0.1 * decrease + noise:
            objective, share = _search(
                kernel,
                data,
                design,
                lam,
                point,
                new,
                False,
                before + noise,
                trial,
                residual,
                curvature,
            )
            is_stale = share < 1
            if share == 0:
                break
        _accept(trial, point)

        if seen <= goal:
            loss = settle(kernel, data, design, 1e-4 * tol * lam, coef, eta, residual, curvature)
            worst = certify(design, lam, coef, residual, scores)
            if worst <= tol:
                return loss, worst, work
            objective = loss + lam * penalty(coef, design.starts, design.penalties)
            goal = max(0.8 * seen, 0.2 * tol)
        elif seen > _PROGRESS * recent[epochs % _WINDOW]:
            work += newton_direction(
                kernel,
                data,
                design,
                model,
                lam,
                tol,
                coef,
                eta,
                residual,
                curvature,
                new.coef,
                new.eta,
            )
            value, share = _search(
                kernel,
                data,
                design,
                lam,
                point,
                new,
                True,
                objective + noise,
                trial,
                residual,
                curvature,
            )
            if share > 0:
                objective = value
                _accept(trial, point)
            else:
                kernel(data, eta, residual, curvature)
            remembered = 0
            recent.fill(0.0)  # so that the second epoch from now is slow too
            recent[(epochs + 1) % _WINDOW] = np.inf
        recent[epochs % _WINDOW] = seen
        if objective < before - noise or seen < 0.9 * least:
            improved, least = work, min(least, seen)
    loss = settle(kernel, data, design, 1e-4 * tol * lam, coef, eta, residual, curvature)
    return loss, certify(design, lam, coef, residual, scores), work


@compiled
def _rounding(objective: float, residual: np.ndarray, eta: np.ndarray) -> float:
    """Near the optimum, the objective's changes drown in this."""
    size = abs(objective)
    for i in range(len(eta)):
        size += abs(residual[i] * eta[i])
    return 2e-14 * size


@compiled
def _try(
    kernel: Any,
    data: LossData,
    design: Design,
    lam: float,
    signs: Point,
    trial: Point,
    residual: np.ndarray,
    curvature: np.ndarray,
) -> float:
    """The objective at `trial`, once the groups that turned against `signs` are zero."""
    keep_orthant(design, signs.coef, trial.coef, trial.eta)
    loss = kernel(data, trial.eta, residual, curvature)
    return loss + lam * penalty(trial.coef, design.starts, design.penalties)


@compiled
def _search(
    kernel: Any,
    data: LossData,
    design: Design,
    lam: float,
    point: Point,
    target: Point,
    is_newton: bool,
    ceiling: float,
    trial: Point,
    residual: np.ndarray,
    curvature: np.ndarray,
) -> tuple[float, float]:
    """Go as much of the way to `target` as keeps the objective below `ceiling`.

    Returns the objective at `trial` and the share of the way, which is 0 if none does.
    """
    # A Newton step holds only until the first group reaches zero, so that is worth a try.
    share, edge = 1.0, first_zero(design, point.coef, target.coef) if is_newton else 1.0
    for _ in range(16 if is_newton else 60):
        for slot in range(len(trial.coef)):
            trial.coef[slot] = target.coef[slot] + (1 - share) * (
                point.coef[slot] - target.coef[slot]
            )
        for i in range(len(trial.eta)):
            trial.eta[i] = point.eta[i] + share * (target.eta[i] - point.eta[i])
        value = _try(
            kernel, data, design, lam, point if is_newton else trial, trial, residual, curvature
        )
        if value <= ceiling:
            return value, share
        share = edge if edge < share < max(2 * edge, 0.01) else share / 2
    return np.inf, 0.0


@compiled
def _accept(trial: Point, point: Point) -> None:
    copy(trial.coef, point.coef)
    copy(trial.eta, point.eta)
