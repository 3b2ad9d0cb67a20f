"""What every loss provides, and the calling convention of its compiled kernel."""

import copy
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numba import cfunc, types

from bigpen.data.jit import COMPILE, compiled


class LossData(NamedTuple):
    """The arrays behind a loss, with one entry per sample."""

    weights: np.ndarray  # sum to 1
    offset: np.ndarray
    y: np.ndarray
    integers: np.ndarray  # (rows, n): whatever else the kernel needs
    is_coupled: bool  # whether the Hessian has entries off its diagonal


class Loss:
    """A mean negative log-likelihood, as a function of the linear predictor η.

    A subclass supplies `kernel`, in the subset of Python that numba compiles. Solvers receive it
    as a function pointer, so they are compiled once for all losses.
    """

    name: ClassVar[str]
    # Solvers always carry an intercept. A loss without one must not change with it.
    has_intercept: ClassVar[bool] = True
    is_coupled: ClassVar[bool] = False
    metrics: ClassVar[tuple[str, ...]] = ("deviance", "mse")
    # An automatic path stops once the fit explains this share of the null deviance.
    saturation: ClassVar[float] = 0.999

    def __init__(
        self,
        y: np.ndarray,
        weights: np.ndarray | None = None,
        offset: np.ndarray | None = None,
        integers: Sequence[np.ndarray] = (),
    ) -> None:
        n = len(y)
        weights = np.ones(n) if weights is None else np.asarray(weights, float)
        self.total_weight = float(weights.sum())
        self.data = LossData(
            weights / self.total_weight,
            np.zeros(n) if offset is None else np.array(offset, float),
            np.array(y, np.float64),
            np.array(integers, np.int64).reshape(-1, n),
            self.is_coupled,
        )

    @staticmethod
    def kernel(
        data: LossData, eta: np.ndarray, residual: np.ndarray, curvature: np.ndarray
    ) -> float:
        """Return the loss; fill in minus its gradient and the diagonal of its Hessian."""
        raise NotImplementedError

    @staticmethod
    def response(eta: np.ndarray) -> np.ndarray:
        """The mean, probability or relative hazard."""
        raise NotImplementedError

    @property
    def pointer(self) -> Any:
        return _compile(type(self).kernel)

    @property
    def y(self) -> np.ndarray:
        return self.data.y

    def identity(self) -> tuple[Any, ...]:
        """The outcome, without its weights. Checkpoints hold a digest of it, so it must stay."""
        return self.name, self.data.offset, self.y, self.data.integers

    def evaluate(self, eta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The loss, residual and curvature at η, which includes the offset."""
        residual, curvature = np.empty((2, len(eta)))
        eta = np.ascontiguousarray(eta, np.float64)
        value = _call(self.pointer, self.data, eta, residual, curvature)
        return value + self.constant(), residual, curvature

    def constant(self) -> float:
        """The part of the loss that the kernel leaves out."""
        return 0.0

    def saturated(self) -> float:
        """The infimum of the loss over all η."""
        return 0.0

    def initial_intercept(self) -> float:
        return 0.0

    def fold_classes(self) -> np.ndarray:
        """Labels that every cross-validation fold should hold in like proportions."""
        return np.zeros(len(self.y), int)

    def degeneracy(self) -> str | None:
        """Why there is nothing to fit among the samples of positive weight, if so."""
        y = self.y[self.data.weights > 0]
        return f"the outcome is constant ({y[0]:g})" if y.min() == y.max() else None

    def residual_size(self, residual: np.ndarray) -> float:
        """The largest gradient that a column of unit variance can have."""
        used = self.data.weights > 0
        return float(np.sqrt(np.sum(residual[used] ** 2 / self.data.weights[used])))

    def restricted(self, samples: np.ndarray) -> Self:
        """The same loss with zero weight outside a boolean mask."""
        weights = self.data.weights * samples
        other = copy.copy(self)
        other.total_weight = self.total_weight * float(weights.sum())
        other.data = self.data._replace(weights=weights / weights.sum())
        return other

    def held_out_deviance(self, test: np.ndarray) -> Callable[[np.ndarray], float]:
        """A function of η that gives the mean deviance of the samples in a boolean mask."""
        loss = self.restricted(test)
        saturated = loss.saturated()
        return lambda eta: 2 * (loss.evaluate(eta)[0] - saturated)


@cache
def _compile(kernel: Callable[..., float]) -> Any:
    vector = types.float64[::1]
    data = types.NamedTuple([vector, vector, vector, types.int64[:, ::1], types.boolean], LossData)
    return cfunc(types.float64(data, vector, vector, vector), **COMPILE)(kernel)


@compiled
def _call(
    kernel: Any, data: LossData, eta: np.ndarray, residual: np.ndarray, curvature: np.ndarray
) -> float:
    return kernel(data, eta, residual, curvature)
