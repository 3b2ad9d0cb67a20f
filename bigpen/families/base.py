"""What every loss provides, and the calling convention of its compiled kernel.

A loss is a function of the linear predictor η, with sample weights w that sum to 1. Its kernel
gives the value, ``residual = −∂loss/∂η`` and ``curvature_i = ∂²loss/∂η_i²``. Newton's step for the
intercept is then ``Σ residual / Σ curvature``.

A loss of several responses has a part of η for each, one after another, with its own intercept.
The same goes for y, the offset, the residual and the curvature, but not for the weights.
"""

import copy
from collections.abc import Callable, Sequence
from functools import cache
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.ccallback import CFunc
from numba.core.typing import Signature

from bigpen.data.jit import borrowing, compiled, function_pointer
from bigpen.engine.intrinsics import Definition, as_function
from bigpen.families.measures import Measure

if TYPE_CHECKING:
    import xarray as xr

# The intercept's gradient ends at this share of the tolerance. Then the certificate is the same for
# centred and uncentred columns.
INTERCEPT_SHARE = 1e-4
# Newton's method on the intercept has no line search, so it takes only a few short steps.
_INTERCEPT_STEPS, _LONGEST_INTERCEPT_STEP = 3, 0.5
# For a literal 0 as an argument, numba would compile the function once more.
ZERO = cast(int, np.int64(0))


class LossData(NamedTuple):
    """The arrays behind a loss, with one entry per sample or per entry of η."""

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

    The class also holds the facts of its family, so that no other code has to ask for its name.
    """

    name: ClassVar[str]  # in saved results, and its key in `registry.FAMILIES`
    title: ClassVar[str] = ""  # in summaries, if that is not the name

    # What kind of outcome it is.
    is_binary: ClassVar[bool] = False
    is_count: ClassVar[bool] = False  # and so the offset is the log of an exposure
    is_survival: ClassVar[bool] = False
    has_competing_events: ClassVar[bool] = False
    has_classes: ClassVar[bool] = False  # each of its responses is one

    # What the solvers need to know.
    # Solvers always carry an intercept. A loss without one must not change with it.
    has_intercept: ClassVar[bool] = True
    is_coupled: ClassVar[bool] = False
    is_quadratic: ClassVar[bool] = False
    # An automatic path stops once the fit explains this share of the null deviance.
    saturation: ClassVar[float] = 0.999

    # How it is scored and reported.
    metrics: ClassVar[tuple[str, ...]] = ("deviance", "mse")
    score_metric: ClassVar[str] = "deviance"  # the default of a result's `score`
    accuracy: ClassVar[str | None] = None  # in a summary: "r2", "auc" or "cindex"
    weight_type: ClassVar[str] = "beta"  # a coefficient, as the PGS Catalog calls it
    separation_sign: ClassVar[str] = "a level has only the lowest outcome"
    # The axis of the outcome's mean in some samples, with its columns' names filled in. None says
    # that no such mean makes sense.
    mean_label: ClassVar[str | None] = "Mean {y}"
    mean_range: ClassVar[tuple[float, float]] = (-np.inf, np.inf)

    def __init__(
        self,
        y: np.ndarray,
        weights: np.ndarray | None = None,
        offset: np.ndarray | None = None,
        integers: Sequence[np.ndarray] = (),
    ) -> None:
        """With several responses, `y` is (samples, responses)."""
        n = len(y)
        self.n_responses = np.size(y) // n
        weights = np.ones(n) if weights is None else np.asarray(weights, float)
        self.total_weight = float(weights.sum())
        self.data = LossData(
            weights=weights / self.total_weight,
            offset=np.zeros(np.size(y)) if offset is None else np.array(offset, float),
            y=np.array(y, np.float64).T.ravel(),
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

    @staticmethod
    def describe(samples: "xr.Dataset") -> str:
        """The outcome of a result, for its summary."""
        return samples.attrs["outcome"]["y"]

    @property
    def pointer(self) -> KernelAddress:
        address = _compile(type(self).kernel).address
        assert address is not None  # it is only before compiling
        return address

    @property
    def y(self) -> np.ndarray:
        return self.by_sample(self.data.y)

    def by_sample(self, values: np.ndarray) -> np.ndarray:
        """Vectors like η, along the last axis, as (samples, responses) if there are several."""
        if self.n_responses == 1:
            return values
        return values.reshape(*values.shape[:-1], self.n_responses, -1).swapaxes(-1, -2)

    def in_eta(self, samples: np.ndarray) -> np.ndarray:
        """From a mask of samples, that of their entries of η."""
        return np.tile(samples, self.n_responses)

    def identity(self) -> tuple[str | np.ndarray, ...]:
        """The outcome, without its weights. Checkpoints hold a digest of it, so it must stay."""
        return self.name, self.data.offset, self.y, self.data.integers

    def evaluate(self, eta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The loss, residual and curvature at η, which includes the offset."""
        return self.evaluate_shifted(np.ascontiguousarray(eta, np.float64), np.inf)[:3]

    def evaluate_shifted(
        self, eta: np.ndarray, limit: float
    ) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        """`evaluate`, once η is shifted in place so that the residuals sum to less than `limit`.

        Each response's shift comes last.
        """
        residual, curvature = np.empty(len(eta)), np.empty(len(eta))
        shifts = np.zeros(self.n_responses)
        value = _call(self.pointer, self.data, eta, residual, curvature, float(limit), shifts)
        return value + self.constant(), residual, curvature, shifts

    def constant(self) -> float:
        """The part of the loss that the kernel leaves out."""
        return 0.0

    def saturated(self) -> float:
        """The infimum of the loss over all η."""
        return 0.0

    def initial_intercept(self) -> float | np.ndarray:
        """One for each response."""
        return 0.0

    def initial_link(self) -> np.ndarray:
        return np.repeat(self.initial_intercept(), len(self.data.weights)) + self.data.offset

    def identified(self, free: np.ndarray) -> np.ndarray:
        """Of the (column, response) unpenalized coefficients that fit alike, those to report."""
        return free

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
        squares = residual.reshape(self.n_responses, -1)[:, used] ** 2
        return float(np.sqrt(np.sum(squares / self.data.weights[used])))

    def restricted(self, samples: np.ndarray) -> Self:
        """The same loss with zero weight outside a boolean mask."""
        weights = np.where(samples, self.data.weights, 0.0)
        other = copy.copy(self)
        other.total_weight = self.total_weight * float(weights.sum())
        other.data = self.data._replace(weights=weights / weights.sum())
        return other

    def reweighted(self, weights: np.ndarray) -> Self:
        other = copy.copy(self)
        other.data = self.data._replace(weights=weights)
        return other.restricted(weights > 0)  # which updates all that follows from the weights

    def held_out_deviance(self, test: np.ndarray) -> Callable[[np.ndarray], float]:
        """A function of η that gives the mean deviance of the samples in a boolean mask."""
        loss = self.restricted(test)
        saturated = loss.saturated()
        return lambda eta: 2 * (loss.evaluate(eta)[0] - saturated)

    def measures(self, link: np.ndarray) -> list[Measure]:
        """What `validate` reports of links that include the offset. The first is its score."""
        eta = link.T.ravel()

        def deviance(weights: np.ndarray) -> np.ndarray:
            losses = map(self.reweighted, weights)
            return np.array([2 * (own.evaluate(eta)[0] - own.saturated()) for own in losses])

        return [Measure("deviance", deviance)]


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
def part_sum(vector: np.ndarray, response: int, n: int) -> float:
    """The sum of one response's part."""
    part = vector[response * n :]
    result = 0.0
    for i in range(n):
        result += part[i]
    return result


@borrowing
def shift_part(vector: np.ndarray, response: int, n: int, shift: float) -> None:
    part = vector[response * n :]
    for i in range(n):
        part[i] += shift


@borrowing
def evaluate_at_best_intercepts(
    kernel: KernelAddress,
    data: LossData,
    eta: np.ndarray,
    residual: np.ndarray,
    curvature: np.ndarray,
    limit: float,
    coef: np.ndarray,
) -> float:
    """Call the kernel, after Newton steps on the intercepts until each gradient is below `limit`.

    The intercepts are the first entries of `coef`, and η moves with them.
    """
    n = len(data.weights)
    for steps in range(_INTERCEPT_STEPS + 1):
        value = call_kernel(kernel, data, eta, residual, curvature)
        if steps == _INTERCEPT_STEPS or limit == np.inf:
            break
        has_moved = False
        for response in range(len(eta) // n):
            neg_gradient = part_sum(residual, response, n)
            step = neg_gradient / part_sum(curvature, response, n)
            if abs(neg_gradient) > limit and abs(step) < _LONGEST_INTERCEPT_STEP:
                coef[response] += step
                shift_part(eta, response, n, step)
                has_moved = True
        if not has_moved:
            break
    return value


@compiled
def _call(
    kernel: KernelAddress,
    data: LossData,
    eta: np.ndarray,
    residual: np.ndarray,
    curvature: np.ndarray,
    limit: float,
    shifts: np.ndarray,
) -> float:
    return evaluate_at_best_intercepts(kernel, data, eta, residual, curvature, limit, shifts)
