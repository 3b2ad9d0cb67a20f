"""Choosing the next working set from the scores of the last sweep."""

import numpy as np

from bigpen.solvers.problem import Problem
from bigpen.solvers.working_set import WorkingSetSolver

# A working set of this many cells costs about as much to check as one λ costs to solve.
_CHEAP_CELLS = 2_500_000
# Beside that, take up to this many new cells or groups for each one that is needed.
_GROWTH = 4
# What the solver holds per coefficient of the working set: shared, and in each thread.
_SLOT_BYTES, _THREAD_SLOT_BYTES = 100, 60


def choose_working_set(
    problem: Problem,
    solver: WorkingSetSolver,
    needed: np.ndarray,
    priority: np.ndarray,
    memory: float,
) -> np.ndarray | None:
    """The needed groups, and as many of the highest `priority` as is worthwhile and fits.

    None if `memory` has no room for the needed groups and at least one more.
    """
    groups, entries = problem.groups, problem.scaling.moments.entries
    priority = np.where(np.isfinite(problem.penalties), priority, -np.inf)
    priority[needed] = np.inf
    n, per_column = problem.matrix.shape[0], max(float(entries.mean()), 1.0)
    limit = max(_GROWTH * len(needed), int(_CHEAP_CELLS / per_column), 256) + len(needed)
    ranked = (
        np.argpartition(-priority, limit)[:limit] if limit < len(groups) else np.arange(len(groups))
    )
    ranked = ranked[np.argsort(-priority[ranked], kind="stable")]
    ranked = ranked[priority[ranked] > -np.inf]
    if not len(ranked):
        return ranked

    # What each group adds: the columns that no earlier group has, and its own coefficients.
    sizes, members = groups.sizes_of(ranked), groups.members_of(ranked)
    features, first = np.unique(members, return_index=True)
    owner = np.repeat(np.arange(len(ranked)), sizes)[first]
    cells = np.cumsum(np.bincount(owner, entries[features], len(ranked)) + 20 * sizes)
    per_slot = _SLOT_BYTES + _THREAD_SLOT_BYTES * problem.matrix.budget.threads
    held = np.cumsum(
        np.bincount(owner, solver.column_bytes(features), len(ranked)) + per_slot * sizes
    )

    base = cells[len(needed) - 1] if len(needed) else 0
    worthwhile = np.searchsorted(cells, max(_CHEAP_CELLS, (1 + _GROWTH) * base), side="right")
    # Few more than n groups are ever nonzero at once.
    likely = min(int(np.sum(priority[ranked] > 1)), len(needed) + n)
    count = min(max(int(worthwhile), likely, len(needed) + 1), len(ranked))
    if len(ranked) == np.count_nonzero(priority > -np.inf) and 2 * cells[count - 1] >= cells[-1]:
        count = len(ranked)  # with every group in the working set, no λ can fail
    fitting = int(np.searchsorted(held, memory, side="right"))
    if fitting < min(count, len(needed) + 1):
        return None
    return np.sort(ranked[: min(count, fitting)])
