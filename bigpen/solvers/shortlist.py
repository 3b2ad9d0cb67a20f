"""Solving a fit on its own part of a working set that many fits share.

The working set has the likely groups of every fold, which may be many times those of one. To check
them all at each λ, every column must come from memory, and that takes longer than the descent. So a
fit solves several λ values on a shortlist, and one matrix product then checks those solutions on
the whole working set. A solution that fails is solved again on the whole.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bigpen.data.group_index import union
from bigpen.solvers.driver import Driver
from bigpen.solvers.kernels.many_residuals import column_products
from bigpen.solvers.kernels.penalty import worst_violation
from bigpen.solvers.kernels.zero_sum import take_multipliers
from bigpen.solvers.problem import Solution, Solved, batches

# The λ values that one shortlist serves, at most.
_SERVED = 10
# A shortlist has this many groups for each nonzero one, and some more.
_GROWTH, _LEAST_SPARE = 2, 150
# It pays only if it has less than this share of the working set's groups.
_LARGEST_SHARE = 0.4


class _Checked(NamedTuple):
    solved: Solved  # whose `kkt` covers the whole working set
    scores: np.ndarray  # per group: the λ below which it would enter


def is_worthwhile(driver: Driver, solution: Solution) -> bool:
    """Whether a fit that has this solution uses a small part of the working set."""
    is_short = _length(solution.groups) < _LARGEST_SHARE * len(driver.groups)
    return is_short and _most_served(driver) > 1


def repair(driver: Driver, starts: list[Solution], tol: float) -> Iterator[Solved]:
    """What `Driver.repair` gives."""
    for batch in batches(starts, _most_served(driver)):
        known = _rescored(driver, batch, tol)
        priority = np.max([own.scores / own.solved.solution.lam for own in known], axis=0)
        part = _shortlisted(driver, batch, priority)
        for checked in _completed(driver, list(part.repair(batch, tol)), tol):
            yield checked.solved


def follow(
    driver: Driver, behind: list[Solution], lambdas: np.ndarray, tol: float
) -> Iterator[Solved]:
    """What `Driver.solve` gives, once it is started at the solutions behind."""
    known = _rescored(driver, behind, tol)
    for batch in batches(lambdas.tolist(), _most_served(driver)):
        part = _shortlisted(driver, behind, _heading(known[0], known[-1], batch[-1]))
        part.start_at(*behind)
        path = _completed(driver, part.solve(np.array(batch), tol, rescore=True), tol)
        yield from (checked.solved for checked in path)
        known = [*known, *path][-2:]
        behind = [checked.solved.solution for checked in known]


def _length(nonzero: np.ndarray) -> int:
    return _GROWTH * len(nonzero) + _LEAST_SPARE


def _most_served(driver: Driver) -> int:
    """Each solution has a product for every column, and a score for every group."""
    each = 8 * (len(driver.design.factors) + len(driver.groups))
    return min(_SERVED, driver.spare_bytes // each)


def _heading(earlier: _Checked, last: _Checked, lam: float) -> np.ndarray:
    """Each group's score over λ: now, or at a later λ on a straight line, whichever is higher."""
    before, now = earlier.solved.solution.lam, last.solved.solution.lam
    stride = (now - lam) / (before - now) if before > now else 0.0
    forecast = last.scores + stride * (last.scores - earlier.scores)
    return np.maximum(last.scores / now, forecast / lam)


def _used(driver: Driver, solutions: Sequence[Solution]) -> np.ndarray:
    """The mask of the groups that are unpenalized, or nonzero in any of the solutions."""
    is_used = driver.design.penalties == 0
    is_used[np.searchsorted(driver.groups, union(*(own.groups for own in solutions)))] = True
    return is_used


def _shortlisted(driver: Driver, solutions: Sequence[Solution], priority: np.ndarray) -> Driver:
    chosen = _used(driver, solutions)
    count = min(_length(np.flatnonzero(chosen)), len(chosen))
    chosen[np.argpartition(-priority, count - 1)[:count]] = True
    return driver.restricted(chosen)


def _rescored(driver: Driver, solutions: list[Solution], tol: float) -> list[_Checked]:
    """The scores at earlier solutions. Solving on their own groups brings back their residuals."""
    own = driver.restricted(_used(driver, solutions))
    return _checked(driver, list(own.repair(solutions, tol)))


def _completed(driver: Driver, path: list[Solved], tol: float) -> list[_Checked]:
    """Solutions on a shortlist, as solutions on the whole working set."""
    results = _checked(driver, path)
    for k, (solved, scores) in enumerate(results):
        if solved.solution.kkt > max(tol, path[k].solution.kkt):
            (solved,) = driver.repair([solved.solution], tol)
            scores[:] = driver.warm.scores
            results[k] = _Checked(solved, scores)
    return results


def _checked(driver: Driver, path: list[Solved]) -> list[_Checked]:
    design, length = driver.design, len(path[0].eta)
    starts, penalties, penalty = design.starts, design.penalties, design.penalty
    products = column_products(design, np.array([solved.residual[:length] for solved in path]))
    results = []
    for solved, by_column in zip(path, products, strict=True):
        solution, lam, scores = solved.solution, solved.solution.lam, np.empty(len(penalties))
        coef, neg_gradient = driver.expand(solution), by_column[design.columns]
        if design.n_pools:
            penalized, multipliers = np.s_[starts[0] :], solved.residual[length:]
            of_pools = coef[penalized], neg_gradient[penalized], penalties, design.pools
            take_multipliers(*of_pools, lam, penalty, multipliers)
        kkt = worst_violation(coef, neg_gradient, starts, penalties, lam, penalty, scores)
        results.append(_Checked(solved._replace(solution=solution._replace(kkt=kkt)), scores))
    return results
