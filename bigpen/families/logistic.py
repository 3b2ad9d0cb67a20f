"""Logistic regression, for y in {0, 1}. With ``p = 1 / (1 + exp(−η))``,

    loss = Σ w [log(1 + exp η) − yη],    residual = w (y − p),    curvature = w p (1 − p) .

The kernel writes these in ``odds = exp(−|η|)``, which neither overflows nor cancels.
"""

import numpy as np
from scipy.special import expit

from bigpen.families.base import Loss, LossData
from bigpen.families.elementary import exp, log1p


class LogisticLoss(Loss):
    name = "logistic"
    metrics = ("deviance", "auc", "error", "mse")
    saturation = 0.99

    @staticmethod
    def kernel(
        data: LossData, eta: np.ndarray, residual: np.ndarray, curvature: np.ndarray
    ) -> float:
        value = 0.0
        for i in range(len(eta)):
            sign = 2 * data.y[i] - 1
            margin = sign * eta[i]
            odds = exp(-abs(margin))
            likelier = 1 / (1 + odds)
            miss = odds * likelier if margin > 0 else likelier
            residual[i] = data.weights[i] * sign * miss
            curvature[i] = data.weights[i] * odds * likelier * likelier
            value += data.weights[i] * (log1p(odds) + max(-margin, 0.0))
        return value

    @staticmethod
    def response(eta: np.ndarray) -> np.ndarray:
        return expit(eta)

    def fold_classes(self) -> np.ndarray:
        return self.y.astype(int)

    def degeneracy(self) -> str | None:
        return "the outcome has only one class" if super().degeneracy() else None
