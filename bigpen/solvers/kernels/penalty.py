"""The group penalty ``threshold × ‖γ‖₂``: its value, proximal step and optimality condition.

Each function works on the slots ``start:stop`` of whole coefficient vectors.
"""

import numpy as np

from bigpen.data.compiling import compiled


@compiled
def norm(values: np.ndarray, start: int, stop: int) -> float:
    if stop == start + 1:
        return abs(values[start])
    squares = 0.0
    for slot in range(start, stop):
        squares += values[slot] * values[slot]
    return np.sqrt(squares)


@compiled
def penalty(coef: np.ndarray, starts: np.ndarray, weights: np.ndarray) -> float:
    """The whole penalty at λ = 1."""
    value = 0.0
    for g in range(len(weights)):
        value += weights[g] * norm(coef, starts[g], starts[g + 1])
    return value


@compiled
def violation(coef: np.ndarray, pull: np.ndarray, start: int, stop: int, threshold: float) -> float:
    """The distance from `pull`, minus the gradient, to the subdifferential, over `threshold`."""
    size = norm(coef, start, stop)
    if size == 0:
        return max(norm(pull, start, stop) / threshold - 1, 0.0)
    squares = 0.0
    for slot in range(start, stop):
        squares += (pull[slot] / threshold - coef[slot] / size) ** 2
    return np.sqrt(squares)


@compiled
def shrink(
    coef: np.ndarray,
    pull: np.ndarray,
    diagonal: np.ndarray,
    stiffness: float,
    start: int,
    stop: int,
    threshold: float,
    result: np.ndarray,
) -> None:
    """Minimize ``½ dᵀDd − pullᵀd + threshold ‖coef + d‖``, with ``D = stiffness × diagonal``."""
    largest = 0.0
    for slot in range(start, stop):
        result[slot] = stiffness * diagonal[slot] * coef[slot] + pull[slot]
        largest = max(largest, stiffness * diagonal[slot])
    # The solution is result × size / (D × size + threshold), where size is its own norm.
    size = max(norm(result, start, stop) - threshold, 0.0) / largest
    if size > 0 and stop > start + 1:
        # Newton's method on a concave, nearly linear form of that equation, from below.
        for _ in range(50):
            squares = slope = 0.0
            for slot in range(start, stop):
                inverse = 1 / (stiffness * diagonal[slot] * size + threshold)
                term = (result[slot] * inverse) ** 2
                squares += term
                slope += term * inverse * stiffness * diagonal[slot]
            step = squares * (np.sqrt(squares) - 1) / slope
            size = max(size + step, 0.0)
            if step <= 1e-8 * size:
                break
    for slot in range(start, stop):
        result[slot] *= size / (stiffness * diagonal[slot] * size + threshold)


@compiled
def worst_violation(
    coef: np.ndarray, pull: np.ndarray, starts: np.ndarray, weights: np.ndarray, lam: float
) -> float:
    """The certificate of a whole vector. The slots before ``starts[0]`` are unpenalized."""
    worst = 0.0
    for slot in range(starts[0]):
        worst = max(worst, abs(pull[slot]) / lam)
    for g in range(len(weights)):
        worst = max(worst, violation(coef, pull, starts[g], starts[g + 1], lam * weights[g]))
    return worst if np.isfinite(pull[0]) else np.inf


@compiled
def shrink_all(
    coef: np.ndarray,
    pull: np.ndarray,
    diagonal: np.ndarray,
    starts: np.ndarray,
    weights: np.ndarray,
    lam: float,
) -> np.ndarray:
    """A proximal gradient step in a diagonal metric."""
    result = np.empty(len(coef))
    for slot in range(starts[0]):
        result[slot] = coef[slot] + pull[slot] / diagonal[slot]
    for g in range(len(weights)):
        shrink(coef, pull, diagonal, 1.0, starts[g], starts[g + 1], lam * weights[g], result)
    return result


@compiled
def nonzero_groups(coef: np.ndarray, starts: np.ndarray) -> np.ndarray:
    mask = np.empty(len(starts) - 1, np.bool_)
    for g in range(len(mask)):
        mask[g] = norm(coef, starts[g], starts[g + 1]) > 0
    return mask
