"""The penalty of a group: its value, proximal step and optimality condition.

With a threshold t = λw, a group of k members pays

    t × [(1 − sparsity) ‖γ‖₂ + sparsity ‖γ‖₁ / √k + ridge ‖γ‖₂² / 2] .

This is the sparse group lasso (Simon, Friedman, Hastie and Tibshirani 2013) with a ridge. Its
proximal step soft-thresholds each member, and then shrinks the group as a whole. Under MCP or SCAD
(`concave`), a step and a violation take only a `share` of the first term.

Each function works on the slots ``start:stop`` of whole coefficient vectors.
"""

from typing import NamedTuple

import numpy as np

from bigpen.data.jit import borrowing, compiled, internal
from bigpen.solvers.kernels.concave import Concavity, concave_value, slope_share

# Newton's method for a group's entry level, and for its norm in `prox`: the most iterations, and
# the relative precision. It converges quadratically, so a last step of 1e-8 leaves only rounding.
_LEVEL_ITERATIONS, _LEVEL_PRECISION = 100, 1e-14
_PROX_ITERATIONS, _PROX_PRECISION = 50, 1e-8
# Stands for an infinite threshold, which would not survive a product with 0.
_HUGE = 1e200


class Mix(NamedTuple):
    """The default is the plain group lasso."""

    sparsity: float = 0.0
    ridge: float = 0.0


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
def member_share(mix: Mix, start: int, stop: int) -> float:
    """The share of the threshold that each member pays on its own."""
    return mix.sparsity / np.sqrt(stop - start) if mix.sparsity else 0.0


@compiled
def penalty(
    coef: np.ndarray,
    starts: np.ndarray,
    weights: np.ndarray,
    lam: float,
    mix: Mix,
    concavity: Concavity,
) -> float:
    """The whole penalty."""
    value = 0.0
    for g in range(len(weights)):
        size = norm(coef, starts[g], starts[g + 1])
        if size > 0:
            threshold = lam * weights[g]
            value += (1 - mix.sparsity) * concave_value(concavity, size, threshold)
            value += threshold * mix.ridge * size * size / 2
            if mix.sparsity:
                member_threshold = threshold * member_share(mix, starts[g], starts[g + 1])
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
    mix: Mix,
    share: float = 1.0,
) -> float:
    """The distance from minus the gradient to the subdifferential, over `threshold`."""
    size = norm(coef, start, stop)
    own = member_share(mix, start, stop)
    inverse = 1 / threshold
    along = share * (1 - mix.sparsity) / size + mix.ridge if size else 0.0
    squares = 0.0
    for slot in range(start, stop):
        gap = neg_gradient[slot] * inverse - along * coef[slot]
        squares += (gap - np.copysign(own, coef[slot]) if coef[slot] else soft(gap, own)) ** 2
    return np.sqrt(squares) if size else max(np.sqrt(squares) - (1 - mix.sparsity), 0.0)


def _entry_levels(
    neg_gradient: np.ndarray, starts: np.ndarray, weights: np.ndarray, mix: Mix, levels: np.ndarray
) -> None:
    """Fill in the λ below which each group, at zero, violates its condition."""
    for g in range(len(weights)):
        start, stop = starts[g], starts[g + 1]
        level = norm(neg_gradient, start, stop)
        if mix.sparsity and stop > start + 1:
            # The root of ‖soft(gradient, share × level)‖ = (1 − sparsity) level, by Newton.
            level = 0.0
            share = member_share(mix, start, stop)
            for _ in range(_LEVEL_ITERATIONS):
                squares = slope = 0.0
                for slot in range(start, stop):
                    left = abs(soft(neg_gradient[slot], share * level))
                    squares += left * left
                    slope += share * left
                excess = np.sqrt(squares) - (1 - mix.sparsity) * level
                if excess <= _LEVEL_PRECISION * level:
                    break
                level += excess / (slope / np.sqrt(squares) + 1 - mix.sparsity)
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
    mix: Mix,
    share: float,
    result: np.ndarray,
) -> None:
    """Fill in ``coef + d``, for the d that minimizes ``½ dᵀDd − neg_gradientᵀd`` + its penalty.

    D is lipschitz × diagonal.
    """
    threshold = min(threshold, _HUGE)
    member_threshold = threshold * member_share(mix, start, stop)
    ridge = threshold * mix.ridge
    threshold *= share * (1 - mix.sparsity)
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


def _worst_violation(
    coef: np.ndarray,
    neg_gradient: np.ndarray,
    starts: np.ndarray,
    weights: np.ndarray,
    lam: float,
    mix: Mix,
    concavity: Concavity,
    levels: np.ndarray,
) -> float:
    """The certificate of a whole vector. Fills in `entry_levels` on the way.

    The slots before ``starts[0]`` are unpenalized, and so is a group of one with the weight 0.
    """
    _inner_entry_levels(neg_gradient, starts, weights, mix, levels)
    worst = 0.0
    is_nonzero = nonzero_groups(coef, starts)
    for slot in range(starts[0]):
        worst = max(worst, abs(neg_gradient[slot]) / lam)
    for g in range(len(weights)):
        start, stop = starts[g], starts[g + 1]
        if weights[g] == 0:
            worst = max(worst, abs(neg_gradient[start]) / lam)
        elif levels[g] > lam or is_nonzero[g]:
            threshold = lam * weights[g]
            share = 1.0
            if concavity.bend:
                share = slope_share(concavity, norm(coef, start, stop), threshold)
            worst = max(worst, violation(coef, neg_gradient, start, stop, threshold, mix, share))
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
    mix: Mix,
    concavity: Concavity,
) -> np.ndarray:
    """A proximal gradient step in a diagonal metric."""
    result = np.empty(len(coef))
    for slot in range(starts[0]):
        result[slot] = coef[slot] + neg_gradient[slot] / diagonal[slot]
    for g in range(len(weights)):
        start, stop = starts[g], starts[g + 1]
        threshold = lam * weights[g]
        share = slope_share(concavity, norm(coef, start, stop), threshold)
        prox(coef, neg_gradient, diagonal, 1.0, start, stop, threshold, mix, share, result)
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
