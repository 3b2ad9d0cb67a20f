"""Fits without a penalty: null models, and the models of a likelihood-ratio test."""

import numpy as np

from bigpen.families.base import Loss
from bigpen.solvers.driver import Driver
from bigpen.solvers.kernels.columns import plain_design
from bigpen.solvers.problem import Solved


def fit_unpenalized(loss: Loss, columns: np.ndarray) -> Solved:
    """The fit on an intercept and a few rows of about unit variance."""
    columns = np.ascontiguousarray(columns, np.float64)
    driver = Driver(loss, plain_design(columns, columns[:0], np.empty(0)), np.empty(0, np.int64))
    driver.track.coef[0] = intercept = loss.initial_intercept()
    # There is no λ, so judge gradients by the size of the residual.
    scale = loss.residual_size(loss.evaluate(intercept + loss.data.offset)[1]) or 1.0
    return driver.solve(np.array([scale]), 1e-11)[0]
