"""Calibration: the outcome is regressed on the model's own score, once for each row of weights.

A slope of 1 is right. Below 1 the predictions are too extreme, and above 1 too timid. The slope is
infinite if the score separates the outcome, and NaN if the score is constant.
"""

import copy

import numpy as np
from scipy.special import expit

from bigpen.families.base import Loss

_MOST_STEPS, _TOLERANCE = 100, 1e-7
# Newton's method has no line search here, so a step moves the link by at most 1 per deviation.
_LONGEST_STEP = 1.0
# A variance or information below this, in units of the whole cohort's, is rounding noise.
_NOTHING = 1e-12


def reweighted(loss: Loss, weights: np.ndarray) -> Loss:
    other = copy.copy(loss)
    other.data = loss.data._replace(weights=weights)
    return other.restricted(weights > 0)  # which updates all that a loss derives from its weights


def calibration_slope(loss: Loss, score: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`score` is the link without the offset, which stays as it is."""
    slopes, spread = np.full(len(weights), np.nan), score.std()
    if spread <= _NOTHING * abs(score).max():
        return slopes
    z = (score - score.mean()) / spread
    variance = weights @ z**2 - (weights @ z) ** 2
    varies = variance > _NOTHING
    weights = weights[varies]
    if loss.name == "linear":
        y = loss.y - loss.data.offset
        y = y - y.mean()
        slopes[varies] = (weights @ (z * y) - (weights @ z) * (weights @ y)) / variance[varies]
    elif loss.has_intercept:
        start = loss.data.offset + loss.initial_intercept()
        slopes[varies] = _newton(loss, np.array([np.ones(len(z)), z]), start, weights)[:, 1]
    else:
        slopes[varies] = [_hazard_slope(reweighted(loss, row), z) for row in weights]
    return slopes / spread


def calibration_intercept(loss: Loss, link: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """What would have to be added to every link for the mean prediction to be right."""
    if loss.name == "linear":
        return weights @ (loss.y - link)
    if loss.name == "poisson":
        return np.log((weights @ loss.y) / (weights @ np.exp(link)))
    centre = np.median(link)  # far from 0 if the features are on another scale
    return _newton(loss, np.ones((1, len(link))), link - centre, weights)[:, 0] - centre


def _newton(loss: Loss, columns: np.ndarray, offset: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(rows of weights, columns) coefficients of a logistic or Poisson regression."""
    k = len(columns)
    products = (columns[:, None] * columns).reshape(k * k, -1)
    coef, running = np.zeros((len(weights), k)), np.arange(len(weights))
    for _ in range(_MOST_STEPS):
        link, own = coef[running] @ columns + offset, weights[running]
        mean = loss.response(link)
        variance = mean * expit(-link) if loss.name == "logistic" else mean
        hessian = ((own * variance) @ products.T).reshape(-1, k, k) + _NOTHING * np.eye(k)
        step = np.linalg.solve(hessian, ((own * (loss.y - mean)) @ columns.T)[..., None])[..., 0]
        length = abs(step).max(axis=1)
        coef[running] += step / np.maximum(length / _LONGEST_STEP, 1)[:, None]
        if not len(running := running[length > _TOLERANCE]):
            break
    coef[running] *= np.inf
    return coef


def _hazard_slope(loss: Loss, z: np.ndarray) -> float:
    """The root of the partial likelihood's derivative, by the secant method."""
    if loss.degeneracy():
        return np.nan
    _, residual, curvature = loss.evaluate(loss.data.offset)
    slope, derivative, information = 0.0, z @ residual, curvature @ z**2
    for _ in range(_MOST_STEPS):
        if not information > _NOTHING:
            break
        step = min(max(derivative / information, -_LONGEST_STEP), _LONGEST_STEP)
        slope += step
        if abs(step) < _TOLERANCE:
            return slope
        before, derivative = derivative, z @ loss.evaluate(slope * z + loss.data.offset)[1]
        information = (before - derivative) / step
    return slope * np.inf
