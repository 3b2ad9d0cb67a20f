"""Choosing the next working set from the scores of the last sweep."""

from typing import NamedTuple

import numpy as np

from bigpen.engine.passes.gather import gathered_bytes
from bigpen.solvers.problem import Problem
from bigpen.solvers.state import PathState

# A working set of this many cells costs about as much to check as one λ costs to solve.
_CHEAP_CELLS = 1_000_000
# Beside that, take up to this many new cells or groups for each one that is needed.
_GROWTH = 4
# A score strays from its forecast by up to this multiple of the share by which λ falls, and more.
_DRIFT, _LEAST_DRIFT = 0.55, 0.03
# The share of the expected gap to the bound that a sweep may use up by its coarseness.
_GAP_SHARE = 0.8
# Groups that a lookahead set has beyond the needed ones and their growth.
_LEAST_SPARE, _MOST_SPARE = 100, 2000
# What the solver holds per coefficient of the working set: shared, and in each thread.
_SLOT_BYTES, _THREAD_SLOT_BYTES = 100, 60


def best_groups(state: PathState, is_usable: np.ndarray, count: int) -> np.ndarray:
    """Up to `count`, the best first: violators, earlier violators, and the rest, each by score."""
    is_left, ranked = is_usable.copy(), np.empty(0, np.int64)
    for tier in state.violates, state.has_violated, is_usable:
        groups, wanted = np.flatnonzero(is_left & tier), count - len(ranked)
        is_left[groups] = False
        if wanted < len(groups):
            groups = groups[np.argpartition(-state.priority[groups], wanted)[:wanted]]
        ranked = np.append(ranked, groups[np.argsort(-state.priority[groups], kind="stable")])
    return ranked


def _others(problem: Problem, needed: np.ndarray) -> np.ndarray:
    """The mask of the groups that may join the needed ones."""
    is_other = np.isfinite(problem.penalties)
    is_other[needed] = False
    return is_other


class LookaheadSet(NamedTuple):
    """A working set that should serve up to some λ."""

    groups: np.ndarray
    end: int  # the position of the first λ that it was not chosen for
    # Per position: most of the gap that the groups outside should leave below 1.
    margins: np.ndarray


def look_ahead(
    problem: Problem, state: PathState, needed: np.ndarray, end: int, is_forecast: bool
) -> LookaheadSet:
    """The needed groups, and those near their bound, for a solver to which a spare one is cheap.

    The priorities are the highest scores of all fits: forecast for the end, or else at the last λ.
    """
    last = state.solutions[0][state.frontier - 1].lam
    reach = np.minimum(state.lambdas[:end] / last, 1)
    drift = _DRIFT * (1 - reach)
    is_other = _others(problem, needed)
    forecast = state.priority / (1 if is_forecast else reach[-1])
    is_near = state.has_violated | (forecast > 1 - _LEAST_DRIFT - drift[-1])
    count = min(int(np.count_nonzero(is_other & is_near)), _GROWTH * len(needed) + _MOST_SPARE)
    spare = best_groups(state, is_other, max(count, _LEAST_SPARE))
    groups = np.sort(np.append(needed, spare))
    is_other[spare] = False
    if not is_other.any():
        return LookaheadSet(groups, end, np.zeros(end))
    margins = _GAP_SHARE * (1 - forecast[is_other].max() - drift)
    margins[: state.frontier] = 0  # a repair must not fail by a margin again
    return LookaheadSet(groups, end, margins)


def choose_working_set(
    problem: Problem,
    state: PathState,
    needed: np.ndarray,
    memory: float | None,
) -> np.ndarray | None:
    """The needed groups, and as many of the best others as is worthwhile and fits.

    None if `memory` cannot hold the needed groups and a fair part of the violators. Without
    `memory` the set is for the streaming solver, which reads all of it in every iteration.
    """
    entries, is_other = problem.scaling.moments.entries, _others(problem, needed)
    n, per_column = problem.matrix.shape[0] * problem.n_responses, max(float(entries.mean()), 1.0)
    limit = max(_GROWTH * len(needed), int(4 * _CHEAP_CELLS / per_column), 256)
    others = best_groups(state, is_other, limit)
    ranked = np.append(needed, others)
    if not len(ranked):
        return ranked

    # Few more groups are ever nonzero at once than η has entries.
    entering = np.count_nonzero(state.has_violated[others] | (state.priority[others] > 1))
    likely = len(needed) + max(min(int(entering), n), 1)
    if memory is None:
        return np.sort(ranked[: max(likely, 2 * len(needed)) + 50])

    cells, held = running_costs(problem, ranked)
    base = cells[len(needed) - 1] if len(needed) else 0
    worthwhile = np.searchsorted(cells, max(_CHEAP_CELLS, (1 + _GROWTH) * base), side="right")
    count = min(max(int(worthwhile), likely), len(ranked))
    is_everything = len(others) == np.count_nonzero(is_other)
    if is_everything and cells[-1] <= max(2 * cells[count - 1], 4 * _CHEAP_CELLS):
        count = len(ranked)  # with every group in the working set, no λ can fail
    fitting = int(np.searchsorted(held, memory, side="right"))
    violators = int(np.count_nonzero(state.violates[others]))
    if fitting < min(count, len(needed) + 1 + min(violators, len(needed) // 4)):
        return None
    return np.sort(ranked[: min(count, fitting)])


def running_costs(problem: Problem, ranked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cells and the bytes that descent has with the first group, the first two, and so on.

    Each group adds the columns that no earlier one has, and its own coefficients.
    """
    groups, entries = problem.groups, problem.scaling.moments.entries
    sizes, members = groups.sizes_of(ranked), groups.members_of(ranked)
    first = np.full(groups.n_features, len(ranked), np.int32)
    np.minimum.at(first, members, np.repeat(np.arange(len(ranked), dtype=np.int32), sizes))
    features = np.flatnonzero(first < len(ranked))
    owner = first[features]
    cells = np.cumsum(np.bincount(owner, entries[features], len(ranked)) + 20 * sizes)
    per_slot = _SLOT_BYTES + _THREAD_SLOT_BYTES * problem.matrix.budget.threads
    column_bytes = gathered_bytes(problem.matrix, problem.scaling.moments, features)
    held = np.cumsum(
        np.bincount(owner, column_bytes, len(ranked)) + per_slot * problem.n_responses * sizes
    )
    return cells, held
