"""The penalty of a group: its value, proximal step and optimality condition.

`solvers.penalties.base` states the penalty. Its proximal step soft-thresholds each member, and then
shrinks the group as a whole. Under a concave penalty, a step and a violation are those of its
tangent, which has only a share of the lasso's slope.

Each function works on the slots ``start:stop`` of whole coefficient vectors.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Signature

from bigpen.data.jit import borrowing, compiled, inlined, internal
from bigpen.engine.intrinsics import Definition, as_function

# Newton's method for a group's entry level, and for its norm in `prox`: the most iterations, and
# the relative precision. It converges quadratically, so a last step of 1e-8 leaves only rounding.
_LEVEL_ITERATIONS, _LEVEL_PRECISION = 100, 1e-14
_PROX_ITERATIONS, _PROX_PRECISION = 50, 1e-8
# Stands for an infinite threshold, which would not survive a product with 0.
_HUGE = 1e200

KERNEL_SIGNATURE = types.UniTuple(types.float64, 3)(types.float64, types.float64)
CONVEX = 0  # in the place of a kernel's address


class PenaltyData(NamedTuple):
    """A `Penalty`, as compiled code takes it."""

    kernel: int  # the address of its compiled kernel
    concavity: float
    sparsity: float
    ridge: float


LASSO = PenaltyData(kernel=CONVEX, concavity=0.0, sparsity=0.0, ridge=0.0)


def _call_address(
    typing_context: object, address: types.Type, u: types.Type, concavity: types.Type
) -> Definition:
    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        result = context.get_value_type(signature.return_type)
        function = ir.FunctionType(result, [ir.DoubleType()] * 2)
        return builder.call(builder.inttoptr(values[0], function.as_pointer()), values[1:])

    return KERNEL_SIGNATURE.return_type(types.int64, *KERNEL_SIGNATURE.args), generate


_call_kernel: Callable[[int, float, float], tuple[float, float, float]] = as_function(_call_address)


@inlined
def is_convex(penalty: PenaltyData) -> bool:
    return penalty.kernel == CONVEX


@inlined
def at_norm(penalty: PenaltyData, size: float, threshold: float) -> tuple[float, float, float]:
    """``t² p(size / t)``, its slope as a share of the lasso's, and its second derivative."""
    if is_convex(penalty) or size == 0 or not 0 < threshold < _HUGE:
        return threshold * size, 1.0, 0.0
    value, share, second_derivative = _call_kernel(
        penalty.kernel, size / threshold, penalty.concavity
    )
    return threshold * threshold * value, share, second_derivative


@inlined
def slope_share(penalty: PenaltyData, size: float, threshold: float) -> float:
    return at_norm(penalty, size, threshold)[1]


@borrowing
def norm(values: np.ndarray, start: int, stop: int) -> float:
    if stop == start + 1:
        return abs(values[start])
    squares = 0.0
    for slot in range(start, stop):
        squares += values[slot] * values[slot]
    return np.sqrt(squares)


@borrowing
def soft(value: float, threshold: float) -> float:
    return value - min(max(value, -threshold), threshold)


@borrowing
def member_share(penalty: PenaltyData, start: int, stop: int) -> float:
    """The share of the threshold that each member pays on its own."""
    return penalty.sparsity / np.sqrt(stop - start) if penalty.sparsity else 0.0


@compiled
def total_penalty(
    coef: np.ndarray,
    starts: np.ndarray,
    weights: np.ndarray,
    lam: float,
    penalty: PenaltyData,
) -> float:
    value = 0.0
    for g in range(len(weights)):
        size = norm(coef, starts[g], starts[g + 1])
        if size > 0:
            threshold = lam * weights[g]
            value += (1 - penalty.sparsity) * at_norm(penalty, size, threshold)[0]
            value += threshold * penalty.ridge * size * size / 2
            if penalty.sparsity:
                member_threshold = threshold * member_share(penalty, starts[g], starts[g + 1])
                for slot in range(starts[g], starts[g + 1]):
                    value += member_threshold * abs(coef[slot])
    return value


@borrowing
def violation(
    coef: np.ndarray,
    neg_gradient: np.ndarray,
    start: int,
    stop: int,
    threshold: float,
    penalty: PenaltyData,
) -> float:
    """The distance from minus the gradient to the subdifferential, over `threshold`."""
    size = norm(coef, start, stop)
    own = member_share(penalty, start, stop)
    inverse = 1 / threshold
    share = slope_share(penalty, size, threshold)
    along = share * (1 - penalty.sparsity) / size + penalty.ridge if size else 0.0
    squares = 0.0
    for slot in range(start, stop):
        gap = neg_gradient[slot] * inverse - along * coef[slot]
        squares += (gap - np.copysign(own, coef[slot]) if coef[slot] else soft(gap, own)) ** 2
    return np.sqrt(squares) if size else max(np.sqrt(squares) - (1 - penalty.sparsity), 0.0)


def _entry_levels(
    neg_gradient: np.ndarray,
    starts: np.ndarray,
    weights: np.ndarray,
    penalty: PenaltyData,
    levels: np.ndarray,
) -> None:
    """Fill in the λ below which each group, at zero, violates its condition."""
    for g in range(len(weights)):
        start, stop = starts[g], starts[g + 1]
        level = norm(neg_gradient, start, stop)
        if penalty.sparsity and stop > start + 1:
            # The root of ‖soft(gradient, share × level)‖ = (1 − sparsity) level, by Newton.
            level = 0.0
            share = member_share(penalty, start, stop)
            for _ in range(_LEVEL_ITERATIONS):
                squares = slope = 0.0
                for slot in range(start, stop):
                    left = abs(soft(neg_gradient[slot], share * level))
                    squares += left * left
                    slope += share * left
                excess = np.sqrt(squares) - (1 - penalty.sparsity) * level
                if excess <= _LEVEL_PRECISION * level:
                    break
                level += excess / (slope / np.sqrt(squares) + 1 - penalty.sparsity)
        levels[g] = level / weights[g] if weights[g] else 0.0


# A version that only kernels call compiles sooner, and most fits need no other.
entry_levels, _inner_entry_levels = compiled(_entry_levels), internal(_entry_levels)


@borrowing
def prox(
    coef: np.ndarray,
    neg_gradient: np.ndarray,
    diagonal: np.ndarray,
    lipschitz: float,
    start: int,
    stop: int,
    threshold: float,
    penalty: PenaltyData,
    result: np.ndarray,
) -> None:
    """Fill in ``coef + d``, for the d that minimizes ``½ dᵀDd − neg_gradientᵀd`` + its penalty.

    D is lipschitz × diagonal.
    """
    threshold = min(threshold, _HUGE)
    member_threshold = threshold * member_share(penalty, start, stop)
    ridge = threshold * penalty.ridge
    if not is_convex(penalty):
        threshold *= slope_share(penalty, norm(coef, start, stop), threshold)
    threshold *= 1 - penalty.sparsity
    largest = 0.0
    for slot in range(start, stop):
        result[slot] = soft(
            lipschitz * diagonal[slot] * coef[slot] + neg_gradient[slot], member_threshold
        )
        largest = max(largest, lipschitz * diagonal[slot] + ridge)
    # The solution is result × size / ((D + ridge) size + threshold), where size is its own norm.
    size = max(norm(result, start, stop) - threshold, 0.0) / largest
    if size > 0 and stop > start + 1:
        # Newton's method on a concave, nearly linear form of that equation, from below.
        for _ in range(_PROX_ITERATIONS):
            squares = slope = 0.0
            for slot in range(start, stop):
                curvature = lipschitz * diagonal[slot] + ridge
                inverse = 1 / (curvature * size + threshold)
                term = (result[slot] * inverse) ** 2
                squares += term
                slope += term * inverse * curvature
            step = squares * (np.sqrt(squares) - 1) / slope
            size = max(size + step, 0.0)
            if step <= _PROX_PRECISION * size:
                break
    for slot in range(start, stop):
        result[slot] *= (
            size / ((lipschitz * diagonal[slot] + ridge) * size + threshold) if size else 0.0
        )


@inlined
def prox_of_one(
    coef: float, neg_gradient: float, diagonal: float, threshold: float, penalty: PenaltyData
) -> float:
    """`prox` for a group of one member, where it is soft thresholding."""
    threshold = min(threshold, _HUGE)
    slope = threshold * slope_share(penalty, abs(coef), threshold)
    return soft(diagonal * coef + neg_gradient, slope) / (diagonal + threshold * penalty.ridge)


def _worst_violation(
    coef: np.ndarray,
    neg_gradient: np.ndarray,
    starts: np.ndarray,
    weights: np.ndarray,
    lam: float,
    penalty: PenaltyData,
    levels: np.ndarray,
) -> float:
    """The certificate of a whole vector. Fills in `entry_levels` on the way.

    The slots before ``starts[0]`` are unpenalized, and so is a group of one with the weight 0.
    """
    _inner_entry_levels(neg_gradient, starts, weights, penalty, levels)
    worst = 0.0
    is_nonzero = nonzero_groups(coef, starts)
    for slot in range(starts[0]):
        worst = max(worst, abs(neg_gradient[slot]) / lam)
    for g in range(len(weights)):
        start, stop = starts[g], starts[g + 1]
        if weights[g] == 0:
            worst = max(worst, abs(neg_gradient[start]) / lam)
        elif levels[g] > lam or is_nonzero[g]:
            gap = violation(coef, neg_gradient, start, stop, lam * weights[g], penalty)
            worst = max(worst, gap)
    return worst if np.isfinite(neg_gradient[0]) else np.inf


worst_violation, inner_worst_violation = compiled(_worst_violation), internal(_worst_violation)


@compiled
def prox_all(
    coef: np.ndarray,
    neg_gradient: np.ndarray,
    diagonal: np.ndarray,
    starts: np.ndarray,
    weights: np.ndarray,
    lam: float,
    penalty: PenaltyData,
) -> np.ndarray:
    """A proximal gradient step in a diagonal metric."""
    result = np.empty(len(coef))
    for slot in range(starts[0]):
        result[slot] = coef[slot] + neg_gradient[slot] / diagonal[slot]
    for g in range(len(weights)):
        start, stop = starts[g], starts[g + 1]
        threshold = lam * weights[g]
        prox(coef, neg_gradient, diagonal, 1.0, start, stop, threshold, penalty, result)
    return result


@compiled
def nonzero_groups(coef: np.ndarray, starts: np.ndarray) -> np.ndarray:
    # Counted in one loop. One for each group would end in a mispredicted branch.
    counts = np.empty(len(coef) + 1, np.int64)
    mask = np.empty(len(starts) - 1, np.bool_)
    counts[0] = count = 0
    for slot in range(len(coef)):
        count += abs(coef[slot]) > 0
        counts[slot + 1] = count
    for g in range(len(mask)):
        mask[g] = counts[starts[g + 1]] > counts[starts[g]]
    return mask
