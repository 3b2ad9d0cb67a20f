"""Calibration: the outcome is regressed on the model's own score, once for each row of weights.

A slope of 1 is right. Below 1 the predictions are too extreme, and above 1 too timid. The slope is
infinite if the score separates the outcome, and NaN if the score is constant.
"""

from collections.abc import Callable

import numpy as np

from bigpen.families.base import Loss
from bigpen.families.measures import Measure, covariance

_MOST_STEPS, _TOLERANCE = 100, 1e-7
# Newton's method has no line search here, so a step moves the link by at most 1 per deviation.
_LONGEST_STEP = 1.0
# A variance or information below this, in units of the whole cohort's, is rounding noise.
_NOTHING = 1e-12

# From a loss, the standardized score and rows of weights, the slope for each row.
Regression = Callable[[Loss, np.ndarray, np.ndarray], np.ndarray]
# The variance of the outcome at each link.
Variance = Callable[[np.ndarray], np.ndarray]


def slope_measure(loss: Loss, link: np.ndarray, regression: Regression) -> Measure:
    """The score is the link without the offset, which stays as it is."""
    score = link - loss.data.offset

    def slope(weights: np.ndarray) -> np.ndarray:
        slopes, spread = np.full(len(weights), np.nan), score.std()
        if spread <= _NOTHING * abs(score).max():
            return slopes
        z = (score - score.mean()) / spread
        varies = weights @ z**2 - (weights @ z) ** 2 > _NOTHING
        slopes[varies] = regression(loss, z, weights[varies])
        return slopes / spread

    return Measure("calibration_slope", slope)


def least_squares_slopes(loss: Loss, z: np.ndarray, weights: np.ndarray) -> np.ndarray:
    y = loss.y - loss.data.offset
    return covariance(z, y, weights) / covariance(z, z, weights)


def canonical_slopes(
    loss: Loss, z: np.ndarray, weights: np.ndarray, *, variance: Variance
) -> np.ndarray:
    start = loss.data.offset + loss.initial_intercept()
    return _newton(loss, variance, np.array([np.ones(len(z)), z]), start, weights)[:, 1]


def hazard_slopes(loss: Loss, z: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.array([_hazard_slope(loss.reweighted(row), z) for row in weights])


def canonical_intercepts(
    loss: Loss, link: np.ndarray, weights: np.ndarray, *, variance: Variance
) -> np.ndarray:
    """What would have to be added to every link for the mean prediction to be right."""
    centre = np.median(link)  # far from 0 if the features are on another scale
    return _newton(loss, variance, np.ones((1, len(link))), link - centre, weights)[:, 0] - centre


def _newton(
    loss: Loss, variance: Variance, columns: np.ndarray, offset: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """(rows of weights, columns) coefficients of a regression with the canonical link."""
    k = len(columns)
    products = (columns[:, None] * columns).reshape(k * k, -1)
    coef, running = np.zeros((len(weights), k)), np.arange(len(weights))
    for _ in range(_MOST_STEPS):
        link, own = coef[running] @ columns + offset, weights[running]
        mean = loss.response(link)
        hessian = ((own * variance(link)) @ products.T).reshape(-1, k, k) + _NOTHING * np.eye(k)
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
