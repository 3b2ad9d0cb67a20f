"""Least squares: half the mean squared residual.

loss = ½ Σ w (y − η)²,    residual = w (y − η),    curvature = w .
"""

from dataclasses import dataclass

import numpy as np

from bigpen.data.inputs.input_types import ColumnLike
from bigpen.data.labelled import Labelled
from bigpen.families.base import Loss, LossData
from bigpen.families.calibration import (
    least_squares_slopes,
    slope_measure,
)
from bigpen.families.measures import Measure, covariance, mean_measure
from bigpen.families.outcome import (
    Observed,
    Outcome,
    finite_numbers,
)


class LinearLoss(Loss):
    name = "linear"
    accuracy = "r2"
    is_quadratic = True

    @staticmethod
    def kernel(
        data: LossData, eta: np.ndarray, residual: np.ndarray, curvature: np.ndarray
    ) -> float:
        value = 0.0
        for i in range(len(eta)):
            error = data.y[i] - eta[i]
            residual[i] = data.weights[i] * error
            curvature[i] = data.weights[i]
            value += residual[i] * error
        return value / 2

    @staticmethod
    def response(eta: np.ndarray) -> np.ndarray:
        return eta

    def initial_intercept(self) -> float:
        return float(self.data.weights @ (self.y - self.data.offset))

    def measures(self, link: np.ndarray) -> list[Measure]:
        def r2(weights: np.ndarray) -> np.ndarray:
            return 1 - weights @ (self.y - link) ** 2 / covariance(self.y, self.y, weights)

        def correlation(weights: np.ndarray) -> np.ndarray:
            variances = covariance(self.y, self.y, weights) * covariance(link, link, weights)
            return covariance(self.y, link, weights) / np.sqrt(variances)

        return [
            Measure("r2", r2),
            Measure("correlation", correlation),
            mean_measure("mse", (self.y - link) ** 2),
            slope_measure(self, link, least_squares_slopes),
            mean_measure("calibration_intercept", self.y - link),
        ]


@dataclass(frozen=True, eq=False)
class Linear(Outcome):
    """A continuous outcome. The loss is half the mean squared residual.

    Each argument of an outcome is the name of a sample coordinate or of a column of X, or
    values. Labelled values are matched by sample ID.
    Samples with a missing value are left out, with a warning.

    Parameters
    ----------
    y : str or array_like
        The number to predict.
    weights : str or array_like, optional
        Sample weights, not negative.
    offset : str or array_like, optional
        Added to the linear predictor.

    Examples
    --------
    >>> import numpy as np, bigpen as bp
    >>> X = np.random.default_rng(0).standard_normal((100, 10))
    >>> fit = bp.regress(X, bp.Linear(2 * X[:, 3]), cv=None, lambdas=[0.5])
    >>> fit.selected().index.tolist()
    [3]
    """

    _loss = LinearLoss

    y: ColumnLike

    def _own_columns(self, matrix: Labelled) -> Observed:
        observed, column = Observed(LinearLoss), matrix.sample_values(self.y, "y")
        observed.add("y", column, finite_numbers(column, matrix, is_trait=True))
        return observed
