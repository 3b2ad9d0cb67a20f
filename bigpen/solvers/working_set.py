"""Solving runs of λ values on columns that are gathered into memory.

The problem is that of `bigpen.solvers.kernels`, with every group outside the working set held at
zero. This file gathers the columns and shares the runs among threads. The path loop then checks the
groups outside.
"""

from collections.abc import Callable, Iterator

import numpy as np

from bigpen.engine.blocks.base import Block
from bigpen.engine.blocks.choosing import host_values
from bigpen.engine.passes.gather import gather_on_host
from bigpen.engine.threads import in_threads, serial_blas
from bigpen.solvers import shortlist
from bigpen.solvers.detours import solve_with_detours
from bigpen.solvers.driver import Driver
from bigpen.solvers.kernels.columns import (
    FIELDS,
    KIND,
    LENGTH,
    RESPONSE,
    SPARSE32,
    START,
    Design,
    describe,
)
from bigpen.solvers.kernels.penalty import LASSO
from bigpen.solvers.problem import Problem, Run, Slots, SlotWeighting, Solution, Solved
from bigpen.solvers.review import Candidate, Review

# A working set with more cells than this is worth two threads on one run.
_SPLIT_CELLS = 500_000
# What visiting a column costs, in cells. It is most of the work on very sparse ones.
_COLUMN_CELLS = 40
# Each part of a run starts far from its solution, so more parts than this gain nothing.
_MOST_PARTS = 4
# A call of the kernel cannot be interrupted, so it gets about this many cells times λ values.
_CALL_CELLS = 20_000_000
# A working set with fewer cells stays in the cache, so a shortlist would save little.
_CACHED_CELLS = 1_200_000
# Of the working set's memory, this is for the threads' packed copies of sparse columns, or for the
# products that check their shortlists of dense ones.
COPY_SHARE = 0.15


class WorkingSetSolver:
    slots: Slots

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._pieces: list[tuple[np.ndarray, Block]] = []
        self._groups: np.ndarray | None = None

    def holds(self, groups: np.ndarray) -> bool:
        """Whether just these groups are the working set."""
        return self._groups is not None and np.array_equal(groups, self._groups)

    def release(self) -> None:
        self._pieces = []
        self._groups = None

    def load(self, groups: np.ndarray, least_lambda: float) -> None:
        """Make these groups the working set. Only features that are not here yet are read."""
        problem = self.problem
        moments = problem.scaling.moments
        if self.holds(groups):
            return
        self._groups = groups
        self.slots = slots = Slots(problem, groups)
        self._weightings = slots.weightings(problem)
        self._drop_all_but(slots.features)
        held = [features for features, _ in self._pieces]
        wanted = np.setdiff1d(slots.features, np.concatenate(held)) if held else slots.features
        self._pieces += gather_on_host(problem.matrix, moments, wanted)

        free = np.vstack([np.zeros((1, FIELDS), np.int64), describe(problem.free)])
        table = np.empty((len(slots.features), FIELDS), np.int64)
        for features, block in self._pieces:
            table[np.searchsorted(slots.features, features)] = describe(host_values(block))
        table = slots.for_each_response(free, table)
        table[:, RESPONSE] = slots.responses()
        table[:, START] = problem.matrix.shape[0] * table[:, RESPONSE]
        means = slots.for_each_response(np.zeros(len(free)), moments.mean[slots.features])
        factors = problem.scaling.factor[slots.features]
        is_sparse = table[:, KIND] >= SPARSE32
        self.design = Design(  # `_driver` puts in each fit's own weighting
            table=table,
            shifts=np.where(is_sparse, 0.0, means),
            column_means=np.where(is_sparse, means, 0.0),
            factors=slots.for_each_response(np.ones(len(free)), factors),
            columns=slots.rows,
            starts=slots.starts,
            penalties=problem.penalties[groups],
            pools=slots.pools,
            n_pools=problem.n_pools,
            penalty=LASSO,
            n_responses=problem.n_responses,
        )
        self._cells = 1 + int(table[:, LENGTH].sum())

    def solve(
        self, runs: list[Run], review: Review, tick: Callable[[int], None]
    ) -> list[list[Candidate]]:
        """Solve the runs side by side. `tick` gets the number of new λ values as they are done."""
        threads = self.problem.matrix.budget.threads
        # The last runs, which would leave threads idle, are shared among them. Not under a
        # concave penalty, where each solution depends on the one before it.
        work = self._cells + _COLUMN_CELLS * self.slots.width
        is_shared = work > _SPLIT_CELLS and (self.problem.is_convex or runs[0].is_refit)
        spare = len(runs) % threads if is_shared else 0
        cuts = [1] * (len(runs) - spare) + [min(threads // max(spare, 1), _MOST_PARTS)] * spare
        parts = [(k, part) for k, run in enumerate(runs) for part in run.split(cuts[k])]
        results: list[list[Candidate]] = [[] for _ in runs]
        with serial_blas():
            for k, solved in in_threads(
                lambda job: (job[0], self._solve(job[1], review, tick)), parts, threads
            ):
                results[k] += solved
        return [sorted(run, key=lambda solved: -solved.solution.lam) for run in results]

    def _driver(self, fit: int, weighting: SlotWeighting) -> Driver:
        matrix = self.problem.matrix
        spare_bytes = int(COPY_SHARE * matrix.working_bytes() / matrix.budget.threads)
        design = self.design._replace(
            factors=self.design.factors * weighting.scales,
            penalties=weighting.penalties,
            penalty=weighting.penalty.data,
        )
        return Driver(self.problem.losses[fit], design, self.slots.groups, spare_bytes)

    def _solve(self, run: Run, review: Review, tick: Callable[[int], None]) -> list[Candidate]:
        starts = [start for start in run.starts if start]
        results = [review(run.fit, solved) for solved in self._repairs(run, starts)]
        # Solutions that this run has just repaired are better than those it was given.
        repaired = {candidate.solution.lam: candidate.solution for candidate in results}
        behind = [repaired.get(solution.lam, solution) for solution in run.behind]
        if len(run.lambdas) > len(starts):
            for solved in self._new_solutions(run, behind, run.lambdas[len(starts) :]):
                results.append(review(run.fit, solved))
                tick(1)
        return results

    def _repairs(self, run: Run, starts: list[Solution]) -> Iterator[Solved]:
        weighting = self._weightings[run.fit]
        if run.is_refit:  # each start has a weighting of its own, and nothing can enter
            for start in starts:
                driver = self._driver(run.fit, self.slots.weighting_from(start, run, weighting))
                driver.start_at(start)
                yield from driver.solve(np.array([start.lam]), run.tol)
        elif starts:
            driver = self._driver(run.fit, weighting)
            if len(starts) > 1 and self._suits_shortlists(driver, starts[-1]):
                yield from shortlist.repair(driver, starts, run.tol)
            else:
                yield from driver.repair(starts, run.tol)

    def _new_solutions(
        self, run: Run, behind: list[Solution], lambdas: np.ndarray
    ) -> Iterator[Solved]:
        weighting, tol = self._weightings[run.fit], run.tol
        driver = self._driver(run.fit, weighting)
        driver.start_at(*behind)
        if not weighting.penalty.is_convex and driver.loss.is_quadratic:
            yield from solve_with_detours(driver, weighting.penalty, lambdas, tol)
        elif len(lambdas) > 1 and self._suits_shortlists(driver, behind[-1]):
            yield from shortlist.follow(driver, behind, lambdas, tol)
        else:
            step = max(1, _CALL_CELLS // self._cells)
            for first in range(0, len(lambdas), step):
                yield from driver.solve(lambdas[first : first + step], tol, rescore=first == 0)

    def _suits_shortlists(self, driver: Driver, solution: Solution) -> bool:
        is_dense = 2 * self._cells > self.problem.matrix.shape[0] * self.slots.width
        is_large = self._cells > _CACHED_CELLS and len(self.problem.losses) > 1
        return is_dense and is_large and shortlist.is_worthwhile(driver, solution)

    def _drop_all_but(self, features: np.ndarray) -> None:
        wanted = np.zeros(self.problem.matrix.shape[1], bool)
        wanted[features] = True
        pieces, self._pieces = self._pieces, []
        while pieces:  # one at a time, so that only one piece is ever held twice
            held, block = pieces.pop()
            keep = np.flatnonzero(wanted[held])
            if len(keep) == len(held):
                self._pieces.append((held, block))
            elif len(keep):
                self._pieces.append((held[keep], block.take(keep)))
