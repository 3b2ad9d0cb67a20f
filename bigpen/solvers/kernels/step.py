"""Each λ on the working set: predict the solution, descend on likely groups, check the rest.

A group's score is the λ below which it would leave zero. From the solutions at the last two values
λ₀ > λ₁, coefficients and scores x are extrapolated along a line:

    x(λ) = x₁ + stride (x₁ − x₀),    stride = (λ₁ − λ) / (λ₀ − λ₁) .

The nonzero groups, and those whose predicted score is near λ, are solved for. Any other group whose
score then exceeds λ joins them, and the descent is repeated. This is the scheme of the strong rules
(Tibshirani et al. 2012), with a prediction in place of their bound.

A path under a concave penalty jumps, and the start decides which stationary point is found. So
there the coefficients start from the last solution itself.
"""

from typing import NamedTuple

import numpy as np

from bigpen.data.jit import borrowing, compiled, internal, keep_alive
from bigpen.families.base import KernelAddress
from bigpen.solvers.kernels.certificate import certify, evaluate_afresh
from bigpen.solvers.kernels.columns import FIELDS, Design, copy, pack
from bigpen.solvers.kernels.descent import descend
from bigpen.solvers.kernels.penalty import is_convex, nonzero_groups
from bigpen.solvers.kernels.point import Point, Subproblem

# A group whose predicted score is this close to λ takes part in the descent from the start.
_NEAR = 0.98
# Extrapolating further than this many times the last step does more harm than good.
_MAX_STRIDE = 1.5
# The first group enters once its score exceeds λ by this share, which rounding cannot explain.
_FIRST_ENTRY = 1e-7
# So many groups may always join at once, however few there are yet.
_LEAST_ADMITTED = 30
# While too many would join, the level rises by this share of the way to the top score, this often.
_LEVEL_RISE, _LEVEL_RISES = 0.2, 20


class WarmStart(NamedTuple):
    """What one fit carries from λ to λ."""

    coef: np.ndarray
    previous: np.ndarray  # the coefficients one λ earlier
    scores: np.ndarray  # per group, as `certify` gives them
    previous_scores: np.ndarray
    lipschitz: np.ndarray
    multipliers: np.ndarray  # per zero-sum pool
    lambdas: np.ndarray  # those of `previous` and of `coef`


@compiled
def advance(
    kernel: KernelAddress,
    problem: Subproblem,
    warm: WarmStart,
    lambdas: np.ndarray,
    rescore: bool,
    spare_bytes: int,
    etas: np.ndarray,
    residuals: np.ndarray,
) -> list[tuple[float, float, float, np.ndarray, np.ndarray]]:
    """Move the warm start through λ values, and fill in a row of η and of residuals for each.

    Copies of columns may take `spare_bytes`. For each λ it gives that λ, the loss, the
    largest violation, the nonzero groups, and the unpenalized coefficients followed by theirs.
    """
    data, design, _, tol = problem
    coef = warm.coef
    n = etas.shape[1]
    curvature = np.empty(n)
    path = []
    if rescore:
        evaluate_afresh(kernel, problem, Point(coef, etas[0], residuals[0, :n], curvature), np.inf)
        certify(design, lambdas[0], coef, residuals[0, :n], warm.scores, warm.multipliers)
        copy(warm.scores, warm.previous_scores)
    for step, lam in enumerate(lambdas):
        # From the null model, first see whether it is still optimal: at λ_max, rounding alone could
        # let a group in. And let one in just below, where the null model is within the tolerance.
        chosen = _predict(design, warm, lam)
        residual = residuals[step, :n]
        is_null = not chosen.any()
        while True:
            for g in range(0 if is_null else len(design.pools)):
                chosen[g] |= design.penalties[g] == 0
            part, slots, groups = _inner_restrict(design, chosen)
            packed = pack(part.table, len(part.factors), spare_bytes)
            point = Point(
                coef=_take(coef, slots), eta=etas[step], residual=residual, curvature=curvature
            )
            lipschitz = _take(warm.lipschitz, groups)
            loss, reached = descend(kernel, Subproblem(data, part, lam, tol), lipschitz, point)
            keep_alive(packed)
            _put(coef, slots, point.coef)
            _put(warm.lipschitz, groups, lipschitz)
            worst = certify(design, lam, coef, residual, warm.scores, warm.multipliers)
            if is_null and _admit(chosen, warm.scores, lam * (1 + min(tol, _FIRST_ENTRY))):
                is_null = False
            elif worst <= max(tol, reached) or not _admit(chosen, warm.scores, lam):
                break
        copy(warm.multipliers, residuals[step, n:])
        slots, groups = _slots_of(design, nonzero_groups(coef, design.starts))
        path.append((lam, loss, worst, groups, _take(coef, slots)))
    return path


@internal
def _predict(design: Design, warm: WarmStart, lam: float) -> np.ndarray:
    """Extrapolate to λ, and return the groups that are likely to be nonzero there."""
    starts = design.starts
    before, now = warm.lambdas
    stride = min((now - lam) / (before - now), _MAX_STRIDE) if before > now > lam else 0.0
    warm.lambdas[0], warm.lambdas[1] = now, lam
    chosen = nonzero_groups(warm.coef, starts)
    priority = np.empty(len(warm.scores))
    coef_stride = stride if is_convex(design.penalty) else 0.0
    for slot in range(len(warm.coef)):
        value = warm.coef[slot]
        predicted = value + coef_stride * (value - warm.previous[slot])
        warm.coef[slot] = predicted if value else 0.0
        warm.previous[slot] = value
    for g in range(len(chosen)):
        if chosen[g]:
            _stop_at_zero(warm, starts[g], starts[g + 1])
        priority[g] = warm.scores[g] + stride * (warm.scores[g] - warm.previous_scores[g])
        warm.previous_scores[g] = warm.scores[g]
    if chosen.any():
        _admit(chosen, priority, _NEAR * lam)
    return chosen


@internal
def _take(values: np.ndarray, positions: np.ndarray) -> np.ndarray:
    result = np.empty(len(positions))
    for k in range(len(positions)):
        result[k] = values[positions[k]]
    return result


@borrowing
def _put(values: np.ndarray, positions: np.ndarray, new: np.ndarray) -> None:
    for k in range(len(positions)):
        values[positions[k]] = new[k]


@borrowing
def _stop_at_zero(warm: WarmStart, start: int, stop: int) -> None:
    agreement = 0.0
    for slot in range(start, stop):
        agreement += warm.previous[slot] * warm.coef[slot]
    if agreement <= 0:
        for slot in range(start, stop):
            warm.coef[slot] = 0.0


@borrowing
def _admit(chosen: np.ndarray, priority: np.ndarray, level: float) -> bool:
    """Choose the groups above a level, raising it if they would more than double the number."""
    most = _LEAST_ADMITTED
    top = level
    for g in range(len(chosen)):
        if chosen[g]:
            most += 1
        else:
            top = max(top, priority[g])
    if not top > level:
        return False
    for _ in range(_LEVEL_RISES):
        above = 0
        for g in range(len(chosen)):
            above += not chosen[g] and priority[g] > level
        if above <= most:
            break
        level += _LEVEL_RISE * (top - level)
    for g in range(len(chosen)):
        chosen[g] |= priority[g] > level or priority[g] == top
    return True


@internal
def _slots_of(design: Design, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The unpenalized slots and those of the chosen groups, and those groups."""
    starts = design.starts
    count = 0
    size = starts[0]
    for g in range(len(chosen)):
        if chosen[g]:
            count += 1
            size += starts[g + 1] - starts[g]
    groups = np.empty(count, np.int64)
    slots = np.empty(size, np.int64)
    for slot in range(starts[0]):
        slots[slot] = slot
    count = 0
    size = starts[0]
    for g in range(len(chosen)):
        if chosen[g]:
            groups[count] = g
            count += 1
            for slot in range(starts[g], starts[g + 1]):
                slots[size] = slot
                size += 1
    return slots, groups


def _restrict(design: Design, chosen: np.ndarray) -> tuple[Design, np.ndarray, np.ndarray]:
    """The design of the chosen groups, with the slots and groups that it has in the whole."""
    slots, groups = _slots_of(design, chosen)
    size = len(slots)
    new_starts = np.empty(len(groups) + 1, np.int64)
    new_starts[0] = design.starts[0]
    for k, g in enumerate(groups):
        new_starts[k + 1] = new_starts[k] + design.starts[g + 1] - design.starts[g]
    # Number the columns anew, so that work per column does not grow with the working set.
    columns = np.empty(size, np.int64)
    renumbered = np.zeros(len(design.factors), np.int64)
    table = np.zeros((size, FIELDS), np.int64)
    shifts = np.zeros(size)
    column_means = np.zeros(size)
    factors = np.zeros(size)
    count = 0
    for k in range(size):
        j = design.columns[slots[k]]
        if renumbered[j] == 0:  # only the first intercept keeps that number, and it has one slot
            for field in range(FIELDS):
                table[count, field] = design.table[j, field]
            shifts[count] = design.shifts[j]
            column_means[count] = design.column_means[j]
            factors[count] = design.factors[j]
            renumbered[j] = count
            count += 1
        columns[k] = renumbered[j]
    pools = np.empty(len(groups) if design.n_pools else 0, np.int64)
    for k in range(len(pools)):
        pools[k] = design.pools[groups[k]]
    part = Design(
        table=table,
        shifts=shifts,
        column_means=column_means,
        factors=factors[:count],
        columns=columns,
        starts=new_starts,
        penalties=_take(design.penalties, groups),
        pools=pools,
        n_pools=design.n_pools,
        penalty=design.penalty,
        n_responses=design.n_responses,
    )
    return part, slots, groups


# A version that only kernels call compiles sooner, and only shortlists need the other.
restrict, _inner_restrict = compiled(_restrict), internal(_restrict)
