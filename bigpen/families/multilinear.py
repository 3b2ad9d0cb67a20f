"""Least squares on several responses: half the mean of each sample's summed squared residuals.

loss = ½ Σ w ‖y − η‖²,    residual = w (y − η),    curvature = w .
"""

from collections.abc import Sequence

import numpy as np

from bigpen.families.base import Loss, LossData


class MultiLinearLoss(Loss):
    name = "multilinear"
    is_quadratic = True

    def __init__(
        self, y: np.ndarray, weights: np.ndarray | None = None, *, responses: Sequence[object]
    ) -> None:
        """`responses` are the names of the columns of `y`."""
        self.names = responses
        super().__init__(y, weights)

    @staticmethod
    def kernel(
        data: LossData, eta: np.ndarray, residual: np.ndarray, curvature: np.ndarray
    ) -> float:
        n = len(data.weights)
        value = 0.0
        for k in range(len(eta) // n):
            for i in range(n):
                at = np.uint64(k * n + i)
                error = data.y[at] - eta[at]
                residual[at] = data.weights[i] * error
                curvature[at] = data.weights[i]
                value += residual[at] * error
        return value / 2

    @staticmethod
    def response(eta: np.ndarray) -> np.ndarray:
        return eta

    def initial_intercept(self) -> np.ndarray:
        return self.data.weights @ self.y

    def degeneracy(self) -> str | None:
        constant = np.flatnonzero(np.ptp(self.y[self.data.weights > 0], axis=0) == 0)
        return f"the response {self.names[constant[0]]!r} is constant" if len(constant) else None
