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


def free_link(coef: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """η from an intercept and coefficients on some rows, each with one value for each response."""
    coef = coef.reshape(1 + len(columns), -1)
    return (coef[0, :, None] + coef[1:].T @ columns).ravel()


def free_products(residual: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The transpose of `free_link`."""
    parts = residual.reshape(-1, columns.shape[1])
    return np.append(parts.sum(axis=1), columns @ parts.T)


def fit_unpenalized(loss: Loss, columns: np.ndarray) -> Solved:
    """The fit on an intercept and a few rows of about unit variance."""
    moving = slice(0 if loss.has_intercept else loss.n_responses, None)
    coef = np.zeros((1 + len(columns)) * loss.n_responses)
    coef[: loss.n_responses] = loss.initial_intercept()
    eta = loss.initial_link()
    value, residual, curvature = loss.evaluate(eta)
    scale = loss.residual_size(residual) or 1.0
    neg_gradient = free_products(residual, columns)[moving]
    for _ in range(_MOST_STEPS):
        worst = abs(neg_gradient).max(initial=0)
        if worst <= _TOLERANCE * scale:
            break
        step = _newton_step(loss, columns, eta, residual, curvature)
        rounding = (2e-14 + 2e-16 * len(eta)) * (abs(value) + abs(residual) @ abs(eta))
        for _ in range(_MOST_HALVINGS):
            trial = eta + free_link(step, columns)
            evaluated = loss.evaluate(trial)
            if evaluated[0] <= value + rounding:
                break
            step /= 2
        else:
            break
        neg_gradient = free_products(evaluated[1], columns)[moving]
        if evaluated[0] > value - rounding and abs(neg_gradient).max() >= worst:
            break  # only rounding is left
        coef += step
        eta, (value, residual, curvature) = trial, evaluated
    kkt = float(abs(free_products(residual, columns)[moving]).max(initial=0) / scale)
    solution = Solution(scale, coef, np.empty(0, np.int64), np.empty(0), value, kkt)
    return Solved(solution, eta, residual)


def diverging_direction(
    loss: Loss, columns: np.ndarray, start: np.ndarray | None = None
) -> np.ndarray | None:
    """A change of the columns' coefficients along which the loss never rises, if there is one.

    `start` holds an intercept and coefficients, such as those of a similar fit. Of several
    responses, the change is that of the one that moves most.
    """
    weights = loss.data.weights
    used = loss.in_eta(weights > 0)
    negligible = _NO_GAIN * weights[weights > 0].mean()
    eta = loss.initial_link() if start is None else loss.data.offset + free_link(start, columns)
    value, residual, curvature = loss.evaluate(eta)
    for _ in range(_MOST_STEPS):
        step = _newton_step(loss, columns, eta, residual, curvature)
        change = np.where(used, free_link(step, columns), 0)
        reach = np.ptp(change[used])
        if max(reach, abs(change).max() if loss.has_intercept else 0) < _SHORT_STEP:
            return None
        is_flat = reach >= _SHORT_STEP and residual @ change < negligible
        if is_flat and loss.evaluate(eta + _FAR / reach * change)[0] <= value + negligible:
            slopes = step.reshape(-1, loss.n_responses)[1:]
            return slopes[:, np.argmax(abs(slopes).max(axis=0))]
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
    loss: Loss, columns: np.ndarray, eta: np.ndarray, residual: np.ndarray, curvature: np.ndarray
) -> np.ndarray:
    count, neg_gradient = loss.n_responses, free_products(residual, columns)
    moving = slice(0 if loss.has_intercept else count, None)
    hessian = np.zeros((len(neg_gradient), len(neg_gradient)))
    if loss.is_coupled:
        for row, unit in zip(hessian[moving], np.eye(len(hessian))[moving], strict=True):
            shifted = loss.evaluate(eta + free_link(_DIFFERENCE * unit, columns))[1]
            row[:] = free_products(residual - shifted, columns) / _DIFFERENCE
    else:
        design = np.vstack([np.ones(columns.shape[1]), columns])
        for k, own in enumerate(curvature.reshape(count, -1)):
            hessian[k::count, k::count] = (design * own) @ design.T
    # A covariate may be constant within a fold, which makes the Hessian singular.
    rcond = 1e-8 if loss.is_coupled else 1e-14
    step = np.zeros(len(hessian))
    step[moving] = np.linalg.lstsq(hessian[moving, moving], neg_gradient[moving], rcond=rcond)[0]
    return step
