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
# Added to the priority of a group that violated its condition earlier; twice if just now.
VIOLATOR = 1000
# A score strays from its forecast by up to this multiple of the share by which λ falls, and more.
_DRIFT, _LEAST_DRIFT = 0.55, 0.03
# The share of the expected gap to the bound that a sweep may use up by its coarseness.
_GAP_SHARE = 0.8
# Groups that an outlook has beyond the needed ones and their growth.
_LEAST_SPARE, _MOST_SPARE = 100, 2000
# What the solver holds per coefficient of the working set: shared, and in each thread.
_SLOT_BYTES, _THREAD_SLOT_BYTES = 100, 60


def with_violators(by_band: np.ndarray, earlier: np.ndarray | None) -> np.ndarray:
    """Priorities from a sweep's scores, whose first band is that of the verified residuals.

    While a repair keeps failing, `earlier` violators stay, or two sets could take turns.
    """
    stays = False if earlier is None else earlier > VIOLATOR
    violated = np.where(by_band[0] >= 1, 2, stays).astype(np.float32)
    return by_band.max(axis=0) + np.float32(VIOLATOR) * violated


class Outlook(NamedTuple):
    """A working set that should serve up to some λ."""

    groups: np.ndarray
    end: int  # the position of the first λ that it was not chosen for
    margins: (
        np.ndarray
    )  # per position: most of the gap that the groups outside should leave below 1


def look_ahead(
    problem: Problem, state: PathState, needed: np.ndarray, end: int, is_forecast: bool
) -> Outlook:
    """The needed groups, and those near their bound, for a solver to which a spare one is cheap.

    The priorities are the highest scores of all fits: forecast for the end, or else at the last λ.
    """
    last = state.solutions[0][state.frontier - 1].lam
    reach = np.minimum(state.lambdas[:end] / last, 1)
    drift = _DRIFT * (1 - reach)
    usable = np.isfinite(problem.penalties)
    priority = np.where(usable, state.priority / (1 if is_forecast else reach[-1]), -np.inf)
    priority[needed] = np.inf
    near = int(np.count_nonzero(priority > 1 - _LEAST_DRIFT - drift[-1]))
    count = min(near, (1 + _GROWTH) * len(needed) + _MOST_SPARE)
    count = max(count, len(needed) + _LEAST_SPARE)
    if count >= np.count_nonzero(usable):
        return Outlook(np.flatnonzero(usable), end, np.zeros(end))
    ranked = np.argpartition(-priority, count)
    margins = _GAP_SHARE * (1 - priority[ranked[count]] - drift)
    margins[: state.frontier] = 0  # a repair must not fail by a margin again
    return Outlook(np.sort(ranked[:count]), end, margins)


def choose_working_set(
    problem: Problem,
    needed: np.ndarray,
    priority: np.ndarray,
    memory: float | None,
) -> np.ndarray | None:
    """The needed groups, and as many of the highest `priority` as is worthwhile and fits.

    None if `memory` has no room for the needed groups and a fair part of the violators. Without
    `memory` the set is for the streaming solver, which reads all of it in every iteration.
    """
    groups, entries = problem.groups, problem.scaling.moments.entries
    priority = np.where(np.isfinite(problem.penalties), priority, -np.inf)
    priority[needed] = np.inf
    n, per_column = problem.matrix.shape[0] * problem.n_responses, max(float(entries.mean()), 1.0)
    limit = max(_GROWTH * len(needed), int(4 * _CHEAP_CELLS / per_column), 256) + len(needed)
    ranked = (
        np.argpartition(-priority, limit)[:limit] if limit < len(groups) else np.arange(len(groups))
    )
    ranked = ranked[np.argsort(-priority[ranked], kind="stable")]
    ranked = ranked[priority[ranked] > -np.inf]
    if not len(ranked):
        return ranked

    # Few more groups are ever nonzero at once than η has entries.
    likely = max(min(int(np.sum(priority[ranked] > 1)), len(needed) + n), len(needed) + 1)
    if memory is None:
        return np.sort(ranked[: max(likely, 2 * len(needed)) + 50])

    # What each group adds: the columns that no earlier group has, and its own coefficients.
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

    base = cells[len(needed) - 1] if len(needed) else 0
    worthwhile = np.searchsorted(cells, max(_CHEAP_CELLS, (1 + _GROWTH) * base), side="right")
    count = min(max(int(worthwhile), likely), len(ranked))
    is_everything = len(ranked) == np.count_nonzero(priority > -np.inf)
    if is_everything and cells[-1] <= max(2 * cells[count - 1], 4 * _CHEAP_CELLS):
        count = len(ranked)  # with every group in the working set, no λ can fail
    fitting = int(np.searchsorted(held, memory, side="right"))
    violators = int(np.sum(priority[ranked] > 2 * VIOLATOR)) - len(needed)
    if fitting < min(count, len(needed) + 1 + min(violators, len(needed) // 4)):
        return None
    return np.sort(ranked[: min(count, fitting)])
