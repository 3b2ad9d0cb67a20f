"""Multinomial regression on K classes. y has an indicator for each. With ``p = softmax(η_i)``,

    loss = Σ w [logsumexp(η_i) − η_i,y],    residual = w (y − p),    Hessian_i = w (diag(p) − ppᵀ) .

Adding a constant to all of a sample's η changes nothing, so the Hessian has only K − 1 directions
over which to spread its trace. The curvature is therefore its diagonal times K / (K − 1), which is
exact for two classes, and for equal probabilities.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import softmax

from bigpen.families.base import Loss, LossData
from bigpen.families.elementary import exp, log


class MultinomialLoss(Loss):
    name = "multinomial"
    is_coupled = True
    metrics = ("deviance", "error", "mse")
    saturation = 0.99

    def __init__(
        self, y: np.ndarray, weights: np.ndarray | None = None, *, responses: Sequence[object]
    ) -> None:
        """`y` has each sample's position among the classes, which are the `responses`."""
        self.classes = responses
        super().__init__(np.equal.outer(y, np.arange(len(responses))), weights)

    @staticmethod
    def kernel(
        data: LossData, eta: np.ndarray, residual: np.ndarray, curvature: np.ndarray
    ) -> float:
        # The inner loops run over samples, and have unsigned indices, so that they vectorize.
        weights, n = data.weights, len(data.weights)
        classes = len(eta) // n
        top, total = np.full(n, -np.inf), np.zeros(n)
        for k in range(classes):
            for i in range(n):
                top[i] = max(top[i], eta[np.uint64(k * n + i)])
        value = 0.0
        for k in range(classes):
            for i in range(n):
                at = np.uint64(k * n + i)
                value += weights[i] * data.y[at] * (top[i] - eta[at])
                residual[at] = exp(eta[at] - top[i])
                total[i] += residual[at]
        for i in range(n):
            value += weights[i] * log(total[i])
        spread = classes / (classes - 1)
        for k in range(classes):
            for i in range(n):
                at = np.uint64(k * n + i)
                probability = residual[at] / total[i]
                residual[at] = weights[i] * (data.y[at] - probability)
                curvature[at] = spread * weights[i] * probability * abs(1 - probability)
        return value

    @staticmethod
    def response(eta: np.ndarray) -> np.ndarray:
        """The classes are along the last axis."""
        return softmax(eta, axis=-1)

    def initial_intercept(self) -> np.ndarray:
        return self.identified(np.log(self.data.weights @ self.y))

    def identified(self, free: np.ndarray) -> np.ndarray:
        return free - free.mean(axis=-1, keepdims=True)

    def fold_classes(self) -> np.ndarray:
        return self.y.argmax(axis=1)

    def degeneracy(self) -> str | None:
        if len(self.classes) < 2:
            return "the outcome has only one class"
        absent = np.flatnonzero(self.data.weights @ self.y == 0)
        return f"the class {self.classes[absent[0]]!r} has no samples" if len(absent) else None
