"""The parts from which a family builds its measures of accuracy in another cohort."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Measure(NamedTuple):
    """`of` takes (resamples, samples) weights whose rows sum to 1. NaN means that it cannot."""

    name: str
    of: Callable[[np.ndarray], np.ndarray]
    time: float = np.nan
    response: str = ""


def mean_measure(name: str, values: np.ndarray) -> Measure:
    return Measure(name, lambda weights: weights @ values)


def covariance(a: np.ndarray, b: np.ndarray, weights: np.ndarray) -> np.ndarray:
    a, b = a - np.median(a), b - np.median(b)  # so that a constant is exactly 0
    return weights @ (a * b) - (weights @ a) * (weights @ b)


def area_under_curve(score: np.ndarray, cases: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """The AUC for each row of the cases' and the controls' weights. A tie counts half."""
    order = np.argsort(score)
    starts = np.flatnonzero(np.append(True, np.diff(score[order]) != 0))
    cases, controls = (np.add.reduceat(own[:, order], starts, axis=1) for own in (cases, controls))
    concordant = np.sum(cases * (controls.cumsum(axis=1) - controls / 2), axis=1)
    return concordant / (cases.sum(axis=1) * controls.sum(axis=1))
