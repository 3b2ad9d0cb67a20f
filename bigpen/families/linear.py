"""Least squares: half the mean squared residual.

loss = ½ Σ w (y − η)²,    residual = w (y − η),    curvature = w .
"""

import numpy as np

from bigpen.families.base import Loss, LossData


class LinearLoss(Loss):
    name = "linear"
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
