"""Each λ on the working set: predict the solution, descend on likely groups, check the rest."""

from typing import NamedTuple

import numpy as np

from bigpen.data.jit import borrowing, compiled, internal, keep_alive
from bigpen.families.base import KernelAddress
from bigpen.solvers.kernels.certificate import certify, settle
from bigpen.solvers.kernels.columns import Design, copy, pack
from bigpen.solvers.kernels.descent import descend
from bigpen.solvers.kernels.penalty import nonzero_groups
from bigpen.solvers.kernels.point import Goal, Point

# A group whose predicted score is this close to λ takes part in the descent from the start.
_NEAR = 0.98
# Extrapolating further than this many times the last step does more harm than good.
_MAX_STRIDE = 1.5


class Track(NamedTuple):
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
    goal: Goal,
    track: Track,
    lambdas: np.ndarray,
    rescore: bool,
    room: int,
    etas: np.ndarray,
    residuals: np.ndarray,
) -> list[tuple[float, float, float, np.ndarray, np.ndarray]]:
    """Move the track through λ values, and fill in a row of η and of residuals for each.

    `room` is the bytes that copies of columns may take. For each λ it gives that λ, the loss, the
    largest violation, the nonzero groups, and the unpenalized coefficients followed by theirs.
    """
    (data, design, _, tol), coef, n = goal, track.coef, etas.shape[1]
    curvature, path = np.empty(n), []
    if rescore:
        settle(kernel, goal, Point(coef, etas[0], residuals[0, :n], curvature), np.inf)
        certify(design, lambdas[0], coef, residuals[0, :n], track.scores, track.multipliers)
        copy(track.scores, track.previous_scores)
    for step, lam in enumerate(lambdas):
        # From the null model, first see whether it is still optimal: at λ_max, rounding alone could
        # let a group in. And let one in just below, where the null model is within the tolerance.
        chosen, residual = _predict(design, track, lam), residuals[step, :n]
        is_null = not chosen.any()
        while True:
            part, slots, groups = _restrict(design, chosen)
            packed = pack(part.table, len(part.factors), room)
            point, lipschitz = (
                Point(_take(coef, slots), etas[step], residual, curvature),
                _take(track.lipschitz, groups),
            )
            loss, reached = descend(kernel, Goal(data, part, lam, tol), lipschitz, point)
            keep_alive(packed)
            _put(coef, slots, point.coef)
            _put(track.lipschitz, groups, lipschitz)
            worst = certify(design, lam, coef, residual, track.scores, track.multipliers)
            if is_null and _admit(chosen, track.scores, lam * (1 + min(tol, 1e-7))):
                is_null = False
            elif worst <= max(tol, reached) or not _admit(chosen, track.scores, lam):
                break
        copy(track.multipliers, residuals[step, n:])
        slots, groups = _slots_of(design, nonzero_groups(coef, design.starts))
        path.append((lam, loss, worst, groups, _take(coef, slots)))
    return path


@internal
def _predict(design: Design, track: Track, lam: float) -> np.ndarray:
    """Extrapolate the track to λ, and return the groups that are likely to be nonzero there."""
    starts, (before, now) = design.starts, track.lambdas
    stride = min((now - lam) / (before - now), _MAX_STRIDE) if before > now > lam else 0.0
    track.lambdas[0], track.lambdas[1] = now, lam
    chosen, priority = nonzero_groups(track.coef, starts), np.empty(len(track.scores))
    for slot in range(len(track.coef)):
        now = track.coef[slot]
        moved = now + stride * (now - track.previous[slot])
        track.coef[slot], track.previous[slot] = moved if now else 0.0, now
    for g in range(len(chosen)):
        if chosen[g]:
            _stop_at_zero(track, starts[g], starts[g + 1])
        priority[g] = track.scores[g] + stride * (track.scores[g] - track.previous_scores[g])
        track.previous_scores[g] = track.scores[g]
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
def _stop_at_zero(track: Track, start: int, stop: int) -> None:
    agreement = 0.0
    for slot in range(start, stop):
        agreement += track.previous[slot] * track.coef[slot]
    if agreement <= 0:
        for slot in range(start, stop):
            track.coef[slot] = 0.0


@borrowing
def _admit(chosen: np.ndarray, priority: np.ndarray, level: float) -> bool:
    """Choose the groups above a level, raising it if they would more than double the number."""
    room, top = 30, level
    for g in range(len(chosen)):
        room += chosen[g]
        if not chosen[g]:
            top = max(top, priority[g])
    if not top > level:
        return False
    for _ in range(20):
        above = 0
        for g in range(len(chosen)):
            above += not chosen[g] and priority[g] > level
        if above <= room:
            break
        level += 0.2 * (top - level)
    for g in range(len(chosen)):
        chosen[g] |= priority[g] > level or priority[g] == top
    return True


@internal
def _slots_of(design: Design, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The unpenalized slots and those of the chosen groups, and those groups."""
    starts, count, size = design.starts, 0, design.starts[0]
    for g in range(len(chosen)):
        if chosen[g]:
            count, size = count + 1, size + starts[g + 1] - starts[g]
    groups, slots = np.empty(count, np.int64), np.empty(size, np.int64)
    for slot in range(starts[0]):
        slots[slot] = slot
    count, size = 0, starts[0]
    for g in range(len(chosen)):
        if chosen[g]:
            groups[count], count = g, count + 1
            for slot in range(starts[g], starts[g + 1]):
                slots[size], size = slot, size + 1
    return slots, groups


@internal
def _restrict(design: Design, chosen: np.ndarray) -> tuple[Design, np.ndarray, np.ndarray]:
    """The design of the chosen groups, with the slots and groups that it has in the whole."""
    slots, groups = _slots_of(design, chosen)
    size, new_starts, penalties = (
        len(slots),
        np.empty(len(groups) + 1, np.int64),
        _take(design.penalties, groups),
    )
    new_starts[0] = design.starts[0]
    for k, g in enumerate(groups):
        new_starts[k + 1] = new_starts[k] + design.starts[g + 1] - design.starts[g]
    # Number the columns anew, so that work per column does not grow with the working set.
    columns, renumbered = np.empty(size, np.int64), np.zeros(len(design.factors), np.int64)
    table = np.zeros((size, 4), np.int64)
    shifts, column_means, factors = np.zeros(size), np.zeros(size), np.zeros(size)
    columns[0], count = 0, 1
    for k in range(1, size):
        j = design.columns[slots[k]]
        if renumbered[j] == 0:
            for field in range(4):
                table[count, field] = design.table[j, field]
            shifts[count], column_means[count] = design.shifts[j], design.column_means[j]
            factors[count] = design.factors[j]
            renumbered[j], count = count, count + 1
        columns[k] = renumbered[j]
    pools = np.empty(len(groups) if design.n_pools else 0, np.int64)
    for k in range(len(pools)):
        pools[k] = design.pools[groups[k]]
    part = Design(
        table,
        shifts,
        column_means,
        factors[:count],
        columns,
        new_starts,
        penalties,
        pools,
        design.n_pools,
        design.mix,
    )
    return part, slots, groups
