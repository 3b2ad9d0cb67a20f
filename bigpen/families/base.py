"""What every loss provides, and the calling convention of its compiled kernel.

A loss is a function of the linear predictor η, with sample weights w that sum to 1. Its kernel
gives the value, ``residual = −∂loss/∂η`` and ``curvature_i = ∂²loss/∂η_i²``. Newton's step for the
intercept is then ``Σ residual / Σ curvature``.
"""

import copy
from collections.abc import Callable, Sequence
from functools import cache
from typing import ClassVar, NamedTuple, Self

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.ccallback import CFunc
from numba.core.typing import Signature

from bigpen.data.jit import borrowing, compiled, function_pointer
from bigpen.engine.intrinsics import Definition, as_function

# The intercept's gradient ends at this share of the tolerance. Then the certificate is the same for
# centred and uncentred columns.
INTERCEPT_SHARE = 1e-4
# Newton's method on the intercept has no line search, so it takes only a few short steps.
_INTERCEPT_STEPS, _LONGEST_INTERCEPT_STEP = 3, 0.5


class LossData(NamedTuple):
    """The arrays behind a loss, with one entry per sample."""

    weights: np.ndarray  # sum to 1
    offset: np.ndarray
    y: np.ndarray
    integers: np.ndarray  # (rows, n): whatever else the kernel needs
    is_coupled: bool  # whether the Hessian has entries off its diagonal


# The address of a compiled `Loss.kernel`, for `call_kernel`.
KernelAddress = int

_VECTOR = types.float64[::1]
_DATA = types.NamedTuple([_VECTOR] * 3 + [types.int64[:, ::1], types.boolean], LossData)
_SIGNATURE = types.float64(_DATA, _VECTOR, _VECTOR, _VECTOR)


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
            weights=weights / self.total_weight,
            offset=np.zeros(n) if offset is None else np.array(offset, float),
            y=np.array(y, np.float64),
            integers=np.array(integers, np.int64).reshape(-1, n),
            is_coupled=self.is_coupled,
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
    def pointer(self) -> KernelAddress:
        address = _compile(type(self).kernel).address
        assert address is not None  # it is only before compiling
        return address

    @property
    def y(self) -> np.ndarray:
        return self.data.y

    def identity(self) -> tuple[str | np.ndarray, ...]:
        """The outcome, without its weights. Checkpoints hold a digest of it, so it must stay."""
        return self.name, self.data.offset, self.y, self.data.integers

    def evaluate(self, eta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The loss, residual and curvature at η, which includes the offset."""
        return self.evaluate_shifted(np.ascontiguousarray(eta, np.float64), np.inf)[:3]

    def evaluate_shifted(
        self, eta: np.ndarray, limit: float
    ) -> tuple[float, np.ndarray, np.ndarray, float]:
        """`evaluate`, once η is shifted in place so that the residuals sum to less than `limit`.

        The shift comes last.
        """
        residual, curvature = np.empty(len(eta)), np.empty(len(eta))
        value, shift = _call(self.pointer, self.data, eta, residual, curvature, float(limit))
        return value + self.constant(), residual, curvature, shift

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
        weights = np.where(samples, self.data.weights, 0.0)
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
def _compile(kernel: Callable[..., float]) -> CFunc:
    return function_pointer(kernel, _SIGNATURE)


def _call_address(
    typing_context: object,
    address: types.Type,
    data: types.Type,
    eta: types.Type,
    residual: types.Type,
    curvature: types.Type,
) -> Definition:
    """numba can pass a compiled function itself, but typing it takes longer than most calls."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        kinds = [context.get_value_type(kind) for kind in _SIGNATURE.args]
        function = ir.FunctionType(ir.DoubleType(), kinds)
        return builder.call(builder.inttoptr(values[0], function.as_pointer()), values[1:])

    return types.float64(types.int64, *_SIGNATURE.args), generate


call_kernel: Callable[[KernelAddress, LossData, np.ndarray, np.ndarray, np.ndarray], float]
call_kernel = as_function(_call_address)


@borrowing
def evaluate_at_best_intercept(
    kernel: KernelAddress,
    data: LossData,
    eta: np.ndarray,
    residual: np.ndarray,
    curvature: np.ndarray,
    limit: float,
) -> tuple[float, float]:
    """Call the kernel, after Newton steps on the intercept until its gradient is below `limit`.

    η moves with the intercept. Returns the kernel's value, and how far the intercept has moved.
    """
    shift = 0.0
    for steps in range(_INTERCEPT_STEPS + 1):
        value = call_kernel(kernel, data, eta, residual, curvature)
        if steps == _INTERCEPT_STEPS or limit == np.inf:
            break
        neg_gradient = hessian = 0.0
        for i in range(len(eta)):
            neg_gradient += residual[i]
            hessian += curvature[i]
        step = neg_gradient / hessian
        if not (abs(neg_gradient) > limit and abs(step) < _LONGEST_INTERCEPT_STEP):
            break
        shift += step
        for i in range(len(eta)):
            eta[i] += step
    return value, shift


@compiled
def _call(
    kernel: KernelAddress,
    data: LossData,
    eta: np.ndarray,
    residual: np.ndarray,
    curvature: np.ndarray,
    limit: float,
) -> tuple[float, float]:
    return evaluate_at_best_intercept(kernel, data, eta, residual, curvature, limit)
