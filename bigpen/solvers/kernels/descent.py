"""Accelerated block descent on a few groups, until their optimality conditions hold."""

from typing import Any

import numpy as np

from bigpen.families.base import LossData, compiled
from bigpen.solvers.kernels.anderson import DEPTH, keep_orthant, mix, new_history
from bigpen.solvers.kernels.certificate import certify, settle
from bigpen.solvers.kernels.columns import Design, copy
from bigpen.solvers.kernels.epoch import Model, epoch, is_outdated, refresh
from bigpen.solvers.kernels.penalty import penalty

MAX_EPOCHS = 100_000
# Give up after this many epochs in which neither the objective nor the violation has improved.
_PATIENCE = 500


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
    """Improve `coef` in place. Fills in η and the residual; returns loss, violation and epochs."""
    n, size, free = len(eta), len(coef), design.starts[0] - 1
    curvature, scores = np.empty(n), np.empty(len(stiffness))
    model = Model(np.zeros(n), np.zeros(size), np.zeros(size), np.empty((free, free)), stiffness)
    history, mixed_coef, mixed_eta = new_history(size, n), np.empty(size), np.empty(n)

    loss = settle(kernel, data, design, np.inf, coef, eta, residual, curvature)
    objective = loss + lam * penalty(coef, design.starts, design.penalties)
    count, stale, least, improved, goal = 0, True, np.inf, 0, tol
    for epochs in range(1, MAX_EPOCHS + 1):
        if stale or is_outdated(model.h, curvature):
            refresh(model, design, data.weights, curvature)
            count, stale = 0, False
        new_coef, new_eta = history.coefs[count % DEPTH], history.etas[count % DEPTH]
        seen, decrease = epoch(model, design, lam, coef, eta, residual, new_coef, new_eta)
        count += 1
        # Near the optimum the objective's changes drown in its rounding.
        noise = abs(objective)
        for i in range(n):
            noise += abs(residual[i] * eta[i])
        noise *= 2e-14

        mix(history, count, coef, model.diagonal, mixed_coef, mixed_eta)
        value = np.inf
        if count > 1:
            keep_orthant(design, new_coef, mixed_coef, mixed_eta)
            value = kernel(data, mixed_eta, residual, curvature)
            value += lam * penalty(mixed_coef, design.starts, design.penalties)
        if not value <= objective - 0.1 * decrease + noise:
            # Take the plain step, or as much of it as goes downhill.
            share = 1.0
            for _ in range(60):
                for slot in range(size):
                    mixed_coef[slot] = new_coef[slot] + (1 - share) * (coef[slot] - new_coef[slot])
                for i in range(n):
                    mixed_eta[i] = eta[i] + share * (new_eta[i] - eta[i])
                value = kernel(data, mixed_eta, residual, curvature)
                value += lam * penalty(mixed_coef, design.starts, design.penalties)
                if value <= objective + noise:
                    break
                share, stale = share / 2, True
            if not value <= objective + noise:
                break
        if value < objective - noise or seen < 0.9 * least:
            improved, least = epochs, min(least, seen)
        objective = value
        copy(mixed_coef, coef)
        copy(mixed_eta, eta)

        if seen <= goal:
            loss = settle(kernel, data, design, 1e-4 * tol * lam, coef, eta, residual, curvature)
            worst = certify(design, lam, coef, residual, scores)
            if worst <= tol:
                return loss, worst, epochs
            objective = loss + lam * penalty(coef, design.starts, design.penalties)
            goal = max(0.8 * seen, 0.2 * tol)
        if epochs > improved + _PATIENCE:
            break
    loss = settle(kernel, data, design, 1e-4 * tol * lam, coef, eta, residual, curvature)
    return loss, certify(design, lam, coef, residual, scores), epochs
