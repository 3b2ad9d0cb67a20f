"""The lasso whose coefficients sum to zero within each pool of features.

It minimizes ``loss(η) + λ Σ_j w_j |β_j|`` subject to ``Σ_{j in pool} β_j = 0`` (Lin, Shi, Feng and
Li 2014). β is optimal if each pool has a multiplier ν for which ``neg_gradient_j − ν`` equals
``λ w_j sign(β_j)`` where β_j is not zero, and is at most ``λ w_j`` in size elsewhere. One feature
of a pool may have the weight 0. Its violation is then measured against λ.

Every step keeps the sums at zero: each pool has a pivot, its largest coefficient, which takes the
opposite of what the others do. Columns enter only as differences from the pivot, so nothing depends
on how samples were normalized. All groups here have one member, and all columns the factor 1.
"""

import numpy as np

from bigpen.data.jit import borrowing, compiled, internal
from bigpen.families.base import ZERO, part_sum
from bigpen.solvers.kernels.columns import Design, add, dot, update_residual
from bigpen.solvers.kernels.penalty import PenaltyData, slope_share
from bigpen.solvers.kernels.point import Point

# Dinkelbach's iteration ends after finitely many steps, and usually after two or three.
_MULTIPLIER_ITERATIONS, _MULTIPLIER_PRECISION = 30, 1e-13
# A pivot is replaced once it is below this share of its pool's largest coefficient.
_LEAST_PIVOT = 0.25
# Below this share of two columns' variances, that of their difference is rounding error.
_LEAST_VARIANCE = 1e-12
_BISECTIONS = 60  # more than a float64 has bits


def _take_multipliers(
    coef: np.ndarray,
    neg_gradient: np.ndarray,
    weights: np.ndarray,
    pools: np.ndarray,
    lam: float,
    penalty: PenaltyData,
    multipliers: np.ndarray,
) -> None:
    """Find for each pool the ν with the least violation, and subtract it from `neg_gradient`.

    The arguments hold the penalized slots only.
    """
    count = len(multipliers)
    level = np.zeros(count)  # the violation that is allowed; Dinkelbach's iteration finds the least
    for _ in range(_MULTIPLIER_ITERATIONS):
        # At that level ν must lie from `low` to `high`. The level moves so that the two meet.
        low, high = np.full(count, -np.inf), np.full(count, np.inf)
        low_weight, high_weight = np.zeros(count), np.zeros(count)
        for g in range(len(pools)):
            pool = pools[g]
            threshold = lam * weights[g]
            if np.isfinite(threshold):
                slope = threshold * slope_share(penalty, abs(coef[g]), threshold)
                unit = threshold if threshold else lam
                least = neg_gradient[g] - (-slope if coef[g] < 0 else slope) - unit * level[pool]
                most = neg_gradient[g] + (-slope if coef[g] > 0 else slope) + unit * level[pool]
                if least > low[pool]:
                    low[pool] = least
                    low_weight[pool] = unit
                if most < high[pool]:
                    high[pool] = most
                    high_weight[pool] = unit
        moved = 0.0
        for pool in range(count):
            multipliers[pool] = 0.0
            if low_weight[pool] > 0:
                step = (low[pool] - high[pool]) / (low_weight[pool] + high_weight[pool])
                multipliers[pool] = low[pool] - step * low_weight[pool]
                level[pool] += step
                moved = max(moved, abs(step) / (1 + abs(level[pool])))
        if moved < _MULTIPLIER_PRECISION:
            break
    for g in range(len(pools)):
        neg_gradient[g] -= multipliers[pools[g]]


# A version that only kernels call compiles sooner, and only gene pairs need the other.
take_multipliers, inner_take_multipliers = compiled(_take_multipliers), internal(_take_multipliers)


@internal
def largest_slots(design: Design, coef: np.ndarray) -> np.ndarray:
    """Per pool, the slot of its largest coefficient. 0 if its coefficients are all zero."""
    slots = np.zeros(design.n_pools, np.int64)
    for g in range(len(design.pools)):
        pool = design.pools[g]
        slot = design.starts[g]
        if abs(coef[slot]) > (abs(coef[slots[pool]]) if slots[pool] else 0.0):
            slots[pool] = slot
    return slots


@internal
def rebalance(design: Design, coef: np.ndarray, eta: np.ndarray) -> None:
    """Bring each sum back to zero after some coefficients were set to zero."""
    sums = np.zeros(design.n_pools)
    slots = largest_slots(design, coef)
    for g in range(len(design.pools)):
        sums[design.pools[g]] += coef[design.starts[g]]
    for pool in range(len(sums)):
        if sums[pool] != 0:
            j = design.columns[slots[pool]]
            coef[slots[pool]] -= sums[pool]
            add(design.table, j, design.shifts[j], -sums[pool], eta)
            coef[0] -= sums[pool] * design.column_means[j]


@internal
def pivots_hold(design: Design, pivots: np.ndarray, coef: np.ndarray) -> bool:
    """Whether no pivot is about to vanish, which would block the steps that go through it."""
    slots = largest_slots(design, coef)
    for pool in range(len(slots)):  # numba has no generator expressions
        if slots[pool] and abs(coef[pivots[pool]]) < _LEAST_PIVOT * abs(coef[slots[pool]]):
            return False
    return True


@internal
def choose_pivots(
    design: Design,
    lam: float,
    point: Point,
    h: np.ndarray,
    centres: np.ndarray,
    pivots: np.ndarray,
    diagonal: np.ndarray,
) -> None:
    """Fill in the pivots, and make `diagonal` the curvature of each difference from its pivot."""
    coef, residual = point.coef, point.residual
    table, shifts = design.table, design.shifts
    residual_sum = part_sum(residual, ZERO, len(h))
    slots = largest_slots(design, coef)
    best = np.full(len(pivots), -np.inf)
    for pool in range(len(pivots)):
        pivots[pool] = slots[pool]
    for g in range(len(design.pools)):  # in an empty pool, the likeliest numerator
        pool = design.pools[g]
        j = design.columns[design.starts[g]]
        if slots[pool] == 0:
            neg_gradient = dot(table, j, shifts[j], residual) - centres[j] * residual_sum
            if neg_gradient - lam * design.penalties[g] > best[pool]:
                best[pool] = neg_gradient - lam * design.penalties[g]
                pivots[pool] = design.starts[g]
    for pool in range(len(pivots)):
        if pivots[pool]:
            k = design.columns[pivots[pool]]
            weighted = np.zeros(len(h))
            update_residual(table, k, shifts[k], -1.0, h, weighted)
            weighted_sum = part_sum(weighted, ZERO, len(h))
            for g in range(len(design.pools)):
                slot = design.starts[g]
                if design.pools[g] == pool and slot != pivots[pool]:
                    j = design.columns[slot]
                    both = diagonal[slot] + diagonal[pivots[pool]]
                    covariance = dot(table, j, shifts[j], weighted) - centres[j] * weighted_sum
                    diagonal[slot] = max(both - 2 * covariance, _LEAST_VARIANCE * both)


@borrowing
def pair_step(
    a: float,
    b: float,
    neg_gradient: float,
    curvature: float,
    threshold_a: float,
    threshold_b: float,
) -> float:
    """The step d of a coefficient a and its pivot b, which minimizes

    ``½ curvature d² − neg_gradient d + threshold_a |a + d| + threshold_b |b − d|``.
    """
    first, last = min(-a, b), max(-a, b)  # the two kinks
    # The penalty's slope between them.
    between = threshold_a - threshold_b if -a < b else threshold_b - threshold_a
    step = (neg_gradient + threshold_a + threshold_b) / curvature
    if step < first:
        return step
    step = (neg_gradient - threshold_a - threshold_b) / curvature
    if step > last:
        return step
    return min(max((neg_gradient - between) / curvature, first), last)


@borrowing
def fill_pivots(design: Design, pivots: np.ndarray, direction: np.ndarray) -> None:
    """Complete a direction, so that it sums to zero in each pool."""
    for pool in range(len(pivots)):
        if pivots[pool]:
            direction[pivots[pool]] = 0.0
    for g in range(len(design.pools)):
        if design.starts[g] != pivots[design.pools[g]]:
            direction[pivots[design.pools[g]]] -= direction[design.starts[g]]


@borrowing
def drop_pivots(design: Design, pivots: np.ndarray, coef: np.ndarray, gradient: np.ndarray) -> None:
    """The transpose of `fill_pivots`, on the nonzero coefficients."""
    for g in range(len(design.pools)):
        slot = design.starts[g]
        pivot = pivots[design.pools[g]]
        if slot != pivot and coef[slot] != 0:
            gradient[slot] -= gradient[pivot]
    for pool in range(len(pivots)):
        if pivots[pool]:
            gradient[pivots[pool]] = 0.0


@compiled
def prox_zero_sum(
    coef: np.ndarray,
    neg_gradient: np.ndarray,
    diagonal: np.ndarray,
    weights: np.ndarray,
    pools: np.ndarray,
    lam: float,
    penalty: PenaltyData,
    count: int,
) -> np.ndarray:
    """A proximal gradient step on the penalized slots. Bisection finds each pool's multiplier."""
    low, high = np.full(count, np.inf), np.full(count, -np.inf)
    result, slopes = np.zeros(len(coef)), np.zeros(len(coef))
    for g in range(len(pools)):
        slopes[g] = lam * weights[g] * slope_share(penalty, abs(coef[g]), lam * weights[g])
        target = diagonal[g] * coef[g] + neg_gradient[g]
        low[pools[g]] = min(low[pools[g]], target)
        high[pools[g]] = max(high[pools[g]], target)
    for _ in range(_BISECTIONS):
        sums = np.zeros(count)
        for g in range(len(pools)):
            target = diagonal[g] * coef[g] + neg_gradient[g] - (low[pools[g]] + high[pools[g]]) / 2
            size = max(abs(target) - slopes[g], 0.0) / diagonal[g]
            result[g] = size if target > 0 else -size
            sums[pools[g]] += result[g]
        for pool in range(count):
            if sums[pool] > 0:
                low[pool] = (low[pool] + high[pool]) / 2
            elif sums[pool] < 0:
                high[pool] = (low[pool] + high[pool]) / 2
    return result
