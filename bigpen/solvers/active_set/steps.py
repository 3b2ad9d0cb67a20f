"""One quasi-Newton step of a fit, and what the fit learns from it.

Vectors have the unpenalized columns first. There the model has the coordinates of
`gram.curvature`, in which its Hessian is the identity.

The rows of S are earlier steps, and those of Y the changes of the gradient along them, made
conjugate: ``S Yᵀ = I``. Along them the loss is known better than G knows it, and the step is that
of block BFGS (Schnabel 1983), in three parts. With r the objective's least subgradient at β:

1. Go to the minimum along S, which is ``b = β − Sᵀ S r``, with the gradient ``ḡ = g − Yᵀ S r``.
2. Solve the model there, for x.
3. Along S, the model has taken the gradient to change by ``S c G (x − b)``, and it will by
   ``Y (x − b)``. Move b back along S by the difference, and solve once more.

While no variable joins or leaves, the steps converge as conjugate gradients do. The step from one λ
to the next is the first that a fit remembers, so the first trial extrapolates the path.

Trading a variant for its near twin has almost no curvature, so the minimum along S may lie far
beyond the point where one of them reaches zero. A cautious step stops there, and skips part 3.
"""

from typing import NamedTuple

import numpy as np

from bigpen.data.jit import borrowing, compiled
from bigpen.solvers.active_set.factor import (
    Factor,
    GramBlocks,
    Model,
    gradient_at_minimum,
    minimize,
)

MEMORY = 10
# A step teaches nothing new if less than this share of its curvature is outside the earlier ones.
_LEAST_NOVELTY = 1e-3
# Under one Hessian, sᵀy′ = s′ᵀy. Two steps contradict each other if the square of the difference is
# above this share of their curvatures.
_MOST_ASYMMETRY = 0.05
# The second solve is skipped if it would change the move by less than this share, squared.
_LEAST_CORRECTION = 1e-3
# Rounds of new variables in the first and the second solve of a step.
_ROUNDS, _LATER_ROUNDS = 4, 2


class Steering(NamedTuple):
    """The model's Hessian, with L⁻¹ and M as `gram.curvature` defines them."""

    gram: GramBlocks
    inverse_root: np.ndarray
    cross: np.ndarray


class Terms(NamedTuple):
    """Per column, and for λ = 1, the penalty is ``weights |β| + ridge β² / 2``.

    The unpenalized columns have the weight 0, and infinity keeps a column out.
    """

    weights: np.ndarray
    ridge: np.ndarray
    is_candidate: np.ndarray  # whether its gradient is computed in each step


class Secants(NamedTuple):
    """S and Y, in float32. A step that is forgotten is a row of zeros."""

    steps: np.ndarray
    changes: np.ndarray
    used: np.ndarray  # one number: the rows in use


@compiled
def judge(
    beta: np.ndarray,
    neg_gradient: np.ndarray,
    terms: Terms,
    lam: float,
    is_whole: bool,
    margin: float,
) -> tuple[float, float]:
    """The penalty, and the certificate: of all columns if `is_whole`, and else of the candidates.

    Columns whose gradient is within the share `margin` of their threshold become candidates.
    """
    penalty = worst = 0.0
    for j in range(len(beta)):
        threshold = lam * terms.weights[j]
        slope = neg_gradient[j] - lam * terms.ridge[j] * beta[j]
        if threshold == 0:
            worst = max(worst, abs(slope) / lam)
        elif beta[j] != 0:
            penalty += threshold * abs(beta[j]) + lam * terms.ridge[j] * beta[j] ** 2 / 2
            worst = max(worst, abs(slope / threshold - np.sign(beta[j])))
        elif is_whole or terms.is_candidate[j]:
            worst = max(worst, abs(slope) / threshold - 1)
            terms.is_candidate[j] |= abs(slope) > (1 - margin) * threshold
    return penalty, worst if np.isfinite(neg_gradient[0]) else np.inf


# Each call of NumPy hands Python's lock to another thread, which takes longer than these loops.
@compiled
def complete_link(eta: np.ndarray, offset: np.ndarray, beta: np.ndarray, free: np.ndarray) -> None:
    """Add the offset, the intercept and the unpenalized columns to ``Zβ``."""
    for i in range(len(eta)):
        eta[i] += offset[i] + beta[0]
    for k in range(len(free)):
        for i in range(len(eta)):
            eta[i] += beta[1 + k] * free[k, i]


@compiled
def free_derivatives(
    residual: np.ndarray, curvature: np.ndarray, free: np.ndarray, neg_gradient: np.ndarray
) -> float:
    """Fill in the start of minus the gradient, and give the sum of the curvatures."""
    residuals = curvatures = 0.0
    for i in range(len(residual)):
        residuals += residual[i]
        curvatures += curvature[i]
    neg_gradient[0] = residuals
    for k in range(len(free)):
        product = 0.0
        for i in range(len(residual)):
            product += free[k, i] * residual[i]
        neg_gradient[1 + k] = product
    return curvatures


@compiled
def remember(
    secants: Secants,
    place: int,
    betas: tuple[np.ndarray, np.ndarray],
    neg_gradients: tuple[np.ndarray, np.ndarray],
    terms: Terms,
    lam: float,
) -> None:
    """Put the step between two points in one of the places, with the change of the gradient.

    Earlier steps go if it contradicts them, as it may unless the loss is quadratic.
    """
    s, y = secants.steps[place], secants.changes[place]
    for j in range(len(s)):
        step = betas[1][j] - betas[0][j]
        change = neg_gradients[1][j] - neg_gradients[0][j]
        s[j] = step
        y[j] = lam * terms.ridge[j] * step - change if terms.is_candidate[j] else 0.0
    secants.used[0] = max(secants.used[0], place + 1)
    whole = new = _dot(s, y)
    alongs = np.zeros(MEMORY)
    for k in range(secants.used[0]):
        if k != place:
            alongs[k] = _dot(secants.changes[k], s)
            if (alongs[k] - _dot(secants.steps[k], y)) ** 2 > _MOST_ASYMMETRY * whole:
                alongs[k] = 0.0
                _forget(secants, k)
            new -= alongs[k] ** 2
    is_new = new > _LEAST_NOVELTY * whole
    for k in range(secants.used[0]):
        if k != place and is_new:
            _add(s, -alongs[k], secants.steps[k])
            _add(y, -alongs[k], secants.changes[k])
        elif k != place:  # the step repeats the earlier ones, and is the more recent
            _forget(secants, k)
    new = _dot(s, y)
    if new > 0:
        for j in range(len(s)):
            s[j] /= np.sqrt(new)
            y[j] /= np.sqrt(new)
    else:
        _forget(secants, place)


@borrowing
def _forget(secants: Secants, place: int) -> None:
    secants.steps[place].fill(0.0)
    secants.changes[place].fill(0.0)


@compiled
def propose(
    steering: Steering,
    factor: Factor,
    secants: Secants,
    terms: Terms,
    beta: np.ndarray,
    neg_gradient: np.ndarray,
    lam: float,
    curvature: float,
    slack: float,
    margin: float,
    is_cautious: bool,
) -> tuple[np.ndarray, bool]:
    """The next trial, and whether the factor could hold all variables that should join."""
    width, free = len(beta), len(steering.cross)
    base, gradient, subgradient = beta.copy(), np.empty(width), np.zeros(width)
    thresholds = np.empty(width)
    for j in range(width):
        threshold = lam * terms.weights[j]
        thresholds[j] = threshold / curvature
        gradient[j] = lam * terms.ridge[j] * beta[j] - neg_gradient[j]
        if beta[j] != 0:
            subgradient[j] = gradient[j] + threshold * np.sign(beta[j])
        elif terms.is_candidate[j] and abs(gradient[j]) > threshold:
            subgradient[j] = gradient[j] - threshold * np.sign(gradient[j])
    alongs = np.empty(secants.used[0])
    for k in range(len(alongs)):
        alongs[k] = _dot(secants.steps[k], subgradient)
        _add(base, -alongs[k], secants.steps[k])
    share = _share_before_zero(beta[free:], base[free:]) if is_cautious else 1.0
    for k in range(len(alongs)):
        _add(base, (1 - share) * alongs[k], secants.steps[k])
        _add(gradient, -share * alongs[k], secants.changes[k])

    for j in range(width):
        gradient[j] /= curvature
    before = gradient.copy()
    free_move = np.empty(free)  # in the model's coordinates
    for k in range(free):
        free_move[k] = -_dot(steering.inverse_root[k], gradient[:free])
    for k in range(free):
        _add(gradient[free:], free_move[k], steering.cross[k])
    # To check a variable takes a row of G, so it is left to the next step unless it is close.
    may_join = np.empty(width, np.bool_)
    for j in range(width):
        is_close = abs(gradient[j]) > (1 - margin / 2) * thresholds[j] or base[j] != 0
        may_join[j] = terms.is_candidate[j] and is_close
    model = Model(base[free:], gradient[free:], thresholds[free:], may_join[free:])
    is_large_enough = minimize(steering.gram, factor, model, slack, _ROUNDS)

    trial, move = np.empty(width), np.empty(width)
    _read_trial(steering, factor, base, free_move, trial, move)
    change = before.copy()  # of the model's gradient, from b to x
    change[:free].fill(0.0)
    gradient_at_minimum(steering.gram, factor, model, change[free:])
    for j in range(width):
        change[j] = curvature * (change[j] - before[j])
    correction = 0.0
    for k in range(secants.used[0]):
        along = _dot(secants.changes[k], move) - _dot(secants.steps[k], change)
        _add(base, -along, secants.steps[k])
        correction += along * along
    if share == 1 and correction > _LEAST_CORRECTION * _dot(change, move):
        is_large_enough = minimize(steering.gram, factor, model, slack, _LATER_ROUNDS)
        _read_trial(steering, factor, base, free_move, trial, move)
    return trial, is_large_enough


@borrowing
def _share_before_zero(start: np.ndarray, end: np.ndarray) -> float:
    """Of the way from one point to the other, until a coefficient changes its sign."""
    share = 1.0
    for j in range(len(start)):
        if start[j] * end[j] < 0:
            share = min(share, start[j] / (start[j] - end[j]))
    return share


@borrowing
def _read_trial(
    steering: Steering,
    factor: Factor,
    base: np.ndarray,
    free_move: np.ndarray,
    trial: np.ndarray,
    move: np.ndarray,
) -> None:
    """Fill in the model's solution, and its distance from the base, in the plain coordinates."""
    free = len(free_move)
    for j in range(len(factor.x)):
        trial[free + j] = factor.x[j]
        move[free + j] = factor.x[j] - base[free + j]
    for k in range(free):
        move[k] = 0.0
    for k in range(free):
        left = free_move[k] - _dot(steering.cross[k], move[free:])
        _add(move[:free], left, steering.inverse_root[k])
    for k in range(free):
        trial[k] = base[k] + move[k]


@borrowing
def _dot(first: np.ndarray, second: np.ndarray) -> float:
    total = 0.0
    for i in range(len(first)):
        total += np.float64(first[i]) * second[i]
    return total


@borrowing
def _add(target: np.ndarray, multiple: float, values: np.ndarray) -> None:
    if multiple != 0:
        for i in range(len(target)):
            target[i] += multiple * values[i]
