"""One λ on the working set: predict the solution, descend on likely groups, check the rest."""

from typing import Any, NamedTuple

import numpy as np

from bigpen.data.compiling import compiled
from bigpen.solvers.kernels.certificate import certify
from bigpen.solvers.kernels.columns import Design, pack
from bigpen.solvers.kernels.descent import descend
from bigpen.solvers.kernels.penalty import norm
from bigpen.solvers.kernels.point import Goal, Point

# A group whose predicted score is this close to λ takes part in the descent from the start.
_NEAR = 0.98


class Track(NamedTuple):
    """What one fit carries from λ to λ."""

    coef: np.ndarray
    previous: np.ndarray  # the coefficients one λ earlier
    scores: np.ndarray  # per group, as `certify` gives them
    previous_scores: np.ndarray
    stiffness: np.ndarray
    multipliers: np.ndarray  # per zero-sum pool

    @classmethod
    def blank(cls, slots: int, groups: int, pools: int) -> "Track":
        (coef, previous), (scores, previous_scores) = np.zeros((2, slots)), np.zeros((2, groups))
        return cls(coef, previous, scores, previous_scores, np.ones(groups), np.zeros(pools))


@compiled
def advance(
    kernel: Any,
    goal: Goal,
    track: Track,
    stride: float,
    room: int,
    eta: np.ndarray,
    residual: np.ndarray,
) -> tuple[float, float, int]:
    """Move the track to λ, which lies `stride` times its last step ahead.

    `room` is the bytes that copies of columns may take. Fills in η and the residual. Returns the
    loss, the largest violation and the work.
    """
    data, design, lam, tol = goal
    coef, starts, count = track.coef, design.starts, len(design.penalties)
    chosen, priority = np.zeros(count, np.bool_), np.empty(count)
    _extrapolate(track, 0, starts[0], stride, False)
    for g in range(count):
        chosen[g] = norm(coef, starts[g], starts[g + 1]) > 0
        _extrapolate(track, starts[g], starts[g + 1], stride, True)
        priority[g] = track.scores[g] + stride * (track.scores[g] - track.previous_scores[g])
        track.previous_scores[g] = track.scores[g]
    # From the null model, first see whether it is still optimal: at λ_max, rounding alone could
    # let a group in. And let one in just below, where the null model is within the tolerance.
    is_null = not chosen.any()
    if not is_null:
        _admit(chosen, priority, _NEAR * lam)

    epochs = 0
    while True:
        part, slots, groups = _restrict(design, chosen)
        packed = pack(part.table, len(part.factors), room)
        part_coef, stiffness = np.empty(len(slots)), np.empty(len(groups))
        for k in range(len(slots)):
            part_coef[k] = coef[slots[k]]
        for k in range(len(groups)):
            stiffness[k] = track.stiffness[groups[k]]
        point = Point(part_coef, eta, residual, np.empty(len(eta)))
        loss, reached, used = descend(kernel, Goal(data, part, lam, tol), stiffness, point)
        for k in range(len(slots)):
            coef[slots[k]] = part_coef[k]
        for k in range(len(groups)):
            track.stiffness[groups[k]] = stiffness[k]
        epochs += used
        _keep_alive(packed)
        worst = certify(design, lam, coef, residual, track.scores, track.multipliers)
        if is_null:
            is_null = False
            if _admit(chosen, track.scores, lam * (1 + min(tol, 1e-7))):
                continue
        if worst <= max(tol, reached) or not _admit(chosen, track.scores, lam):
            return loss, worst, epochs


@compiled
def _keep_alive(arrays: tuple[np.ndarray, np.ndarray]) -> None:
    """numba frees an array after its last use, which an address in a table is not."""


@compiled
def _extrapolate(track: Track, start: int, stop: int, stride: float, keep_orthant: bool) -> None:
    agreement = 0.0
    for slot in range(start, stop):
        now = track.coef[slot]
        track.coef[slot] += stride * (now - track.previous[slot])
        track.previous[slot] = now
        agreement += now * track.coef[slot]
    if keep_orthant and agreement <= 0:
        for slot in range(start, stop):
            track.coef[slot] = 0.0


@compiled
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


@compiled
def _restrict(design: Design, chosen: np.ndarray) -> tuple[Design, np.ndarray, np.ndarray]:
    """The design of the chosen groups, with the slots and groups that it has in the whole."""
    starts, count, size = design.starts, 0, design.starts[0]
    for g in range(len(chosen)):
        if chosen[g]:
            count, size = count + 1, size + starts[g + 1] - starts[g]
    groups, slots = np.empty(count, np.int64), np.empty(size, np.int64)
    new_starts, penalties = np.empty(count + 1, np.int64), np.empty(count)
    for slot in range(starts[0]):
        slots[slot] = slot
    count, size = 0, starts[0]
    for g in range(len(chosen)):
        if chosen[g]:
            groups[count], new_starts[count], penalties[count] = g, size, design.penalties[g]
            count += 1
            for slot in range(starts[g], starts[g + 1]):
                slots[size] = slot
                size += 1
    new_starts[count] = size
    # Number the columns anew, so that work per column does not grow with the working set.
    columns, renumbered = np.empty(size, np.int64), np.zeros(len(design.factors), np.int64)
    table = np.zeros((size, 4), np.int64)
    shifts, lifts, factors = np.zeros(size), np.zeros(size), np.zeros(size)
    columns[0], count = 0, 1
    for k in range(1, size):
        j = design.columns[slots[k]]
        if renumbered[j] == 0:
            for field in range(4):
                table[count, field] = design.table[j, field]
            shifts[count], lifts[count] = design.shifts[j], design.lifts[j]
            factors[count] = design.factors[j]
            renumbered[j], count = count, count + 1
        columns[k] = renumbered[j]
    pools = np.empty(len(groups) if design.n_pools else 0, np.int64)
    for k in range(len(pools)):
        pools[k] = design.pools[groups[k]]
    part = Design(
        table, shifts, lifts, factors[:count], columns, new_starts, penalties, pools, design.n_pools
    )
    return part, slots, groups
