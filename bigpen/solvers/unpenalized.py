"""Fits without a penalty: null models, and the models of a likelihood-ratio test.

They minimize ``loss(Cθ + offset)`` over a few columns C by Newton's method: the step is
``(CᵀHC)⁺ Cᵀr``, with r the residuals and H the Hessian in η, and is halved until the loss falls.

If the columns separate the outcome, the loss falls for ever along some direction, and there is no
optimum. Far out the loss is like ``a + b exp(−t)``, so every Newton step moves η by about 1 and
gains almost nothing. Near a finite optimum the steps shrink instead.
"""

import numpy as np

from bigpen.families.base import Loss
from bigpen.solvers.problem import Solution, Solved

# There is no λ, so gradients are judged against this share of the size of the residual.
_TOLERANCE = 1e-11
_MOST_STEPS, _MOST_HALVINGS = 200, 60
# The change of η from which a difference of gradients gives a product with the Hessian.
_DIFFERENCE = 1e-6
# A Newton step that moves η by less than this is close to a finite optimum.
_SHORT_STEP = 0.05
# A direction diverges if a step gains less than this, in units of log-likelihood, and if moving η
# this far along it loses no more.
_NO_GAIN, _FAR = 1e-3, 30.0


def fit_unpenalized(loss: Loss, columns: np.ndarray) -> Solved:
    """The fit on an intercept and a few rows of about unit variance."""
    design = np.vstack([np.ones(len(loss.y)), columns])
    moving = design if loss.has_intercept else design[1:]
    coef = np.zeros(len(design))
    coef[0] = loss.initial_intercept()
    eta = coef[0] + loss.data.offset
    value, residual, curvature = loss.evaluate(eta)
    scale = loss.residual_size(residual) or 1.0
    neg_gradient = moving @ residual
    for _ in range(_MOST_STEPS):
        worst = abs(neg_gradient).max(initial=0)
        if worst <= _TOLERANCE * scale:
            break
        step = _newton_step(loss, moving, eta, residual, curvature)
        rounding = (2e-14 + 2e-16 * len(eta)) * (abs(value) + abs(residual) @ abs(eta))
        for _ in range(_MOST_HALVINGS):
            trial = eta + step @ moving
            evaluated = loss.evaluate(trial)
            if evaluated[0] <= value + rounding:
                break
            step /= 2
        else:
            break
        neg_gradient = moving @ evaluated[1]
        if evaluated[0] > value - rounding and abs(neg_gradient).max() >= worst:
            break  # only rounding is left
        coef[len(design) - len(moving) :] += step
        eta, (value, residual, curvature) = trial, evaluated
    kkt = float(abs(moving @ residual).max(initial=0) / scale)
    solution = Solution(scale, coef, np.empty(0, np.int64), np.empty(0), value, kkt)
    return Solved(solution, eta, residual)


def diverging_direction(
    loss: Loss, columns: np.ndarray, start: np.ndarray | None = None
) -> np.ndarray | None:
    """A change of the columns' coefficients along which the loss never rises, if there is one.

    `start` holds an intercept and coefficients, such as those of a similar fit.
    """
    design = np.vstack([np.ones(len(loss.y)), columns])
    moving = design if loss.has_intercept else design[1:]
    used = loss.data.weights > 0
    negligible = _NO_GAIN * loss.data.weights[used].mean()
    eta = loss.data.offset + (loss.initial_intercept() if start is None else start @ design)
    value, residual, curvature = loss.evaluate(eta)
    for _ in range(_MOST_STEPS):
        step = _newton_step(loss, moving, eta, residual, curvature)
        change = np.where(used, step @ moving, 0)
        reach = np.ptp(change[used])
        if max(reach, abs(change).max() if loss.has_intercept else 0) < _SHORT_STEP:
            return None
        is_flat = reach >= _SHORT_STEP and residual @ change < negligible
        if is_flat and loss.evaluate(eta + _FAR / reach * change)[0] <= value + negligible:
            return step[-len(columns) :]
        for _ in range(_MOST_HALVINGS):
            evaluated = loss.evaluate(eta + change)
            if evaluated[0] < value:
                break
            change /= 2
        else:
            return None
        eta = eta + change
        value, residual, curvature = evaluated
    return None


def _newton_step(
    loss: Loss, moving: np.ndarray, eta: np.ndarray, residual: np.ndarray, curvature: np.ndarray
) -> np.ndarray:
    if loss.is_coupled:
        shifted = (loss.evaluate(eta + _DIFFERENCE * column)[1] for column in moving)
        hessian = np.array([moving @ (residual - own) for own in shifted]) / _DIFFERENCE
    else:
        hessian = (moving * curvature) @ moving.T
    # A covariate may be constant within a fold, which makes the Hessian singular.
    rcond = 1e-8 if loss.is_coupled else 1e-14
    return np.linalg.lstsq(hessian, moving @ residual, rcond=rcond)[0]
