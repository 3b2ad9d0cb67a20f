"""Poisson regression. The term log y! is left out, as in glmnet.

loss = Σ w (exp η − yη),    residual = w (y − exp η),    curvature = w exp η .
"""

import numpy as np
from scipy.special import logsumexp, xlogy

from bigpen.families.base import Loss, LossData
from bigpen.families.elementary import exp

# The cap keeps a wild η of a held-out sample from giving 0 × infinity.
_LARGEST_ETA = 300.0


class PoissonLoss(Loss):
    name = "poisson"

    @staticmethod
    def kernel(
        data: LossData, eta: np.ndarray, residual: np.ndarray, curvature: np.ndarray
    ) -> float:
        value = 0.0
        for i in range(len(eta)):
            mean = exp(min(eta[i], _LARGEST_ETA))
            residual[i] = data.weights[i] * (data.y[i] - mean)
            curvature[i] = data.weights[i] * mean
            value += data.weights[i] * (mean - data.y[i] * min(eta[i], _LARGEST_ETA))
        return value

    @staticmethod
    def response(eta: np.ndarray) -> np.ndarray:
        return np.exp(eta)

    def saturated(self) -> float:
        return float(self.data.weights @ (self.y - xlogy(self.y, self.y)))

    def initial_intercept(self) -> float:
        weights = self.data.weights
        return float(np.log(weights @ self.y) - logsumexp(self.data.offset, b=weights))

    def fold_classes(self) -> np.ndarray:
        return (self.y > 0).astype(int)

    def degeneracy(self) -> str | None:
        # Equal counts over unequal exposures are unequal rates.
        counted = self.data.weights > 0
        if self.y[counted].any() and np.ptp(self.data.offset[counted]) > 0:
            return None
        return super().degeneracy()
