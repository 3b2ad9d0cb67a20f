"""The minimum of the quadratic model where the coefficients sum to zero within each pool.

As in `kernels.zero_sum`, a coefficient j moves together with its pool's pivot k, which takes the
opposite step. Along that direction the model has the slope ``g_j − g_k`` and the curvature

    B_jj + B_kk − 2 B_jk .

Every group has one slot, and that slot is its column.
"""

import numpy as np

from bigpen.data.jit import compiled, inlined, internal
from bigpen.solvers.gram.quadratic import (
    LEAST_CURVATURE,
    MEMORY,
    MOST_UPDATES,
    Model,
    PenaltyTerm,
    State,
    move,
    neg_gradient_at,
    new_step,
    shuffle,
)
from bigpen.solvers.kernels.penalty import slope_share
from bigpen.solvers.kernels.zero_sum import pair_step

# Below this share of two columns' curvatures, that of their difference is float32's rounding.
_LEAST_DIFFERENCE = 1e-6


@compiled
def minimize_zero_sum(
    model: Model,
    term: PenaltyTerm,
    pools: np.ndarray,
    coef: np.ndarray,
    guess: np.ndarray,
    tol: float,
) -> np.ndarray:
    """`quadratic.minimize` under zero sums, which `guess` need not have."""
    free, thresholds = term.starts[0], term.thresholds
    state = model, new_step(model), term.columns
    new = guess.copy()
    for slot in range(len(coef)):
        if guess[slot] != coef[slot]:
            move(state, slot, guess[slot] - coef[slot])
    groups = np.flatnonzero(thresholds < np.inf)
    pivots = _balance(state, term, pools, groups, new)
    random = np.uint64(1)
    for _ in range(MOST_UPDATES * (len(groups) + 100) // (len(groups) + 1)):
        is_settled = True
        for slot in range(free):
            neg_gradient = neg_gradient_at(state, slot)
            is_settled &= abs(neg_gradient) <= tol * term.lam
            change = neg_gradient / _curvature(state, slot, -1)
            new[slot] += change
            move(state, slot, change)
        random = shuffle(groups, random)  # the pivot is a factor common to all directions
        for g in groups:
            pivot = pivots[pools[g]]
            if g != pivot:
                moved = _step(state, term, int(g), pivot, new)
                is_settled &= moved <= tol * (thresholds[g] if thresholds[g] else term.lam)
        pivots = _balance(state, term, pools, groups, new)
        if is_settled:
            break
    return new


@inlined
def _step(state: State, term: PenaltyTerm, g: int, pivot: int, coef: np.ndarray) -> float:
    """Move a group against its pivot. Returns how far the slope between them has moved."""
    j, k = term.starts[g], term.starts[pivot]
    own, other = term.thresholds[g], term.thresholds[pivot]
    own *= slope_share(term.penalty, abs(coef[j]), own)
    other *= slope_share(term.penalty, abs(coef[k]), other)
    neg_gradient = neg_gradient_at(state, j) - neg_gradient_at(state, k)
    curvature = _curvature(state, j, k)
    change = pair_step(coef[j], coef[k], neg_gradient, curvature, own, other)
    if change != 0:
        coef[j] += change
        coef[k] -= change
        move(state, j, change)
        move(state, k, -change)
    return abs(change) * curvature


@inlined
def _curvature(state: State, j: int, k: int) -> float:
    """Along column j less column k, or along j alone if k is −1."""
    model, step, _ = state
    gram, low_rank = model.gram, 0.0
    plain = gram.diagonal[j]
    if k >= 0:
        both, place = plain + gram.diagonal[k], gram.starts[j] + k - gram.first[j]
        shared = gram.values[place] if gram.starts[j] <= place < gram.stops[j] else 0.0
        plain = max(both - 2 * shared, _LEAST_DIFFERENCE * both)
    for m in range(2 * MEMORY):
        difference = model.secants[j, m] - (model.secants[k, m] if k >= 0 else 0.0)
        low_rank += step.signs[m] * difference * difference
    return max(model.scale * plain + low_rank, LEAST_CURVATURE * model.scale * plain)


@internal
def _balance(
    state: State, term: PenaltyTerm, pools: np.ndarray, groups: np.ndarray, coef: np.ndarray
) -> np.ndarray:
    """Give each pool's sum to its largest coefficient, and return the pivots.

    The pivot is that largest one, or in an empty pool the likeliest numerator.
    """
    count = 0
    for g in groups:
        count = max(count, pools[g] + 1)
    pivots, sums, best = np.full(count, -1), np.zeros(count), np.zeros(count)
    for g in groups:
        pool, value = pools[g], coef[term.starts[g]]
        sums[pool] += value
        if abs(value) > best[pool]:
            best[pool] = abs(value)
            pivots[pool] = g
    is_empty = np.ones(count, np.bool_)
    for pool in range(count):
        best[pool] = -np.inf
        if pivots[pool] >= 0:
            slot = term.starts[pivots[pool]]
            coef[slot] -= sums[pool]
            move(state, slot, -sums[pool])
            is_empty[pool] = coef[slot] == 0
    for g in groups:
        if is_empty[pools[g]]:
            excess = neg_gradient_at(state, term.starts[g]) - term.thresholds[g]
            if excess > best[pools[g]] or pivots[pools[g]] < 0:
                best[pools[g]] = excess
                pivots[pools[g]] = g
    return pivots
