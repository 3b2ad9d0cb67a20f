"""Solvers that hold no columns. An iteration is one graph for ``Zᵀr`` and one for ``Zβ``.

Many λ values and folds iterate together, so that they share those reads.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bigpen.engine.passes.products import Gradient, Predictor
from bigpen.families.base import Loss
from bigpen.solvers.kernels.penalty import worst_violation
from bigpen.solvers.kernels.zero_sum import take_multipliers
from bigpen.solvers.problem import Problem, Run, Slots, Solution, Solved

_ROUNDING_SHARE = 0.05  # of the tolerance, left for float32 products


class Job(NamedTuple):
    fit: int
    lam: float
    start: Solution
    is_new: bool = False
    is_refit: bool = False  # only the start's nonzero coefficients may move


class Iterate:
    """One fit at one λ. `coef` is the point at which the gradient is taken."""

    def __init__(
        self, loss: Loss, lam: float, penalties: np.ndarray, moves: np.ndarray | bool
    ) -> None:
        self.loss, self.lam, self.penalties, self.moves = loss, lam, penalties, moves
        self.kkt = self.least = np.inf
        self.steps = self.waited = 0

    def look(self, coef: np.ndarray, eta: np.ndarray) -> None:
        self.coef, self.eta = coef, eta
        self.value, self.residual, self.curvature = self.loss.evaluate(eta)


class StreamingSolver:
    """A subclass proposes the next points, and accepts them once their η is known."""

    name: str
    max_iterations: int
    patience: int  # iterations without a smaller violation, before giving up
    iterate: type[Iterate]

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def load(self, groups: np.ndarray) -> None:
        self.slots = slots = Slots(self.problem, groups)
        count = len(slots.columns)
        entries = np.ones(count), (slots.columns, np.arange(count))
        self._sums = sp.csr_array(entries, shape=(len(slots.features), count))  # γ to β

    def solve(self, runs: list[Run], tol: float, tick: Callable[[int], None]) -> list[list[Solved]]:
        jobs = [
            Job(run.fit, lam, start or run.behind[-1], start is None)
            for run in runs
            for lam, start in zip(run.lambdas.tolist(), run.starts, strict=True)
        ]
        results = iter(self._in_batches(jobs, tol, tick))
        return [[next(results) for _ in run.lambdas] for run in runs]

    def refit(self, fit: int, solutions: list[Solution], share: float, tol: float) -> list[Solved]:
        """Solve again on each solution's nonzero features, at a share of its λ."""
        jobs = [Job(fit, share * start.lam, start, is_refit=True) for start in solutions]
        return self._in_batches(jobs, tol, lambda _: None)

    def _propose(self, iterates: list, neg_gradients: np.ndarray, tol: float) -> np.ndarray:
        raise NotImplementedError

    def _accept(self, now: Iterate, coef: np.ndarray, eta: np.ndarray) -> None:
        raise NotImplementedError

    def _in_batches(self, jobs: list[Job], tol: float, tick: Callable[[int], None]) -> list[Solved]:
        matrix = self.problem.matrix
        each = 8 * (
            8 * int(self.slots.starts[-1]) + (7 + 4 * matrix.budget.threads) * matrix.shape[0]
        )
        width = max(1, matrix.working_room() // each)
        batches = (jobs[first : first + width] for first in range(0, len(jobs), width))
        return [solved for batch in batches for solved in self._together(batch, tol, tick)]

    def _together(self, jobs: list[Job], tol: float, tick: Callable[[int], None]) -> list[Solved]:
        running, results = dict(enumerate(self._begin(jobs, tol))), {}
        while running:
            unsolved = []
            for (k, now), neg_gradient in zip(
                list(running.items()), self._neg_gradients([*running.values()], tol), strict=True
            ):
                multipliers = self._certify(now, neg_gradient)
                gives_up = now.waited > self.patience or now.steps >= self.max_iterations
                if now.kkt <= (1 - _ROUNDING_SHARE) * tol or gives_up:
                    solution = self.slots.solution(now.coef, now.lam, now.value, now.kkt)
                    results[k] = Solved(solution, now.eta, np.append(now.residual, multipliers))
                    del running[k]
                    tick(int(jobs[k].is_new))
                else:
                    unsolved.append(neg_gradient)
            if running:
                self._step([*running.values()], np.array(unsolved), tol)
        return [results[k] for k in range(len(jobs))]

    def _step(self, iterates: list[Iterate], neg_gradients: np.ndarray, tol: float) -> None:
        coefs = self._propose(iterates, neg_gradients, tol)
        for now, coef, eta in zip(iterates, coefs, self._link(coefs), strict=True):
            self._accept(now, coef, eta + now.loss.data.offset)
            now.steps += 1

    def _begin(self, jobs: list[Job], tol: float) -> list[Iterate]:
        problem, slots, iterates = self.problem, self.slots, []
        starts = list({id(job.start): job.start for job in jobs}.values())  # new λ values share one
        coefs = np.array([slots.expand(start) for start in starts])
        points = dict(zip(map(id, starts), zip(coefs, self._link(coefs), strict=True), strict=True))
        for job in jobs:
            (coef, eta), loss = points[id(job.start)], problem.losses[job.fit]
            penalties = problem.penalties_of(job.fit, slots.groups)
            iterates.append(
                self.iterate(
                    loss,
                    job.lam,
                    *(slots.support_of(coef, penalties) if job.is_refit else (penalties, True)),
                )
            )
            iterates[-1].look(coef, eta + loss.data.offset)
        return iterates

    def _certify(self, now: Iterate, neg_gradient: np.ndarray) -> np.ndarray:
        """Set the iterate's violation, and return its multipliers, which leave `neg_gradient`."""
        slots, problem, multipliers = self.slots, self.problem, np.zeros(self.problem.n_pools)
        neg_gradient *= now.moves
        if len(multipliers):
            own = slice(slots.n_free, None)
            take_multipliers(
                now.coef[own], neg_gradient[own], now.penalties, slots.pools, now.lam, multipliers
            )
        levels = np.empty(len(slots.groups))
        now.kkt = worst_violation(
            now.coef, neg_gradient, slots.starts, now.penalties, now.lam, problem.mix, levels
        )
        now.waited = 0 if now.kkt < now.least else now.waited + 1
        now.least = min(now.kkt, now.least)
        return multipliers

    def _link(self, coefs: np.ndarray) -> np.ndarray:
        """η without the offset, for each row of coefficients."""
        problem, free = self.problem, self.slots.n_free
        eta = coefs[:, :1] + coefs[:, 1:free] @ problem.free
        beta = self._sums @ coefs[:, free:].T
        used = np.flatnonzero(beta.any(axis=1))
        if problem.matrix.layout.in_memory and len(used) > len(beta) / 4:
            used = np.arange(len(beta))  # whole blocks are multiplied without a copy
        if len(used):
            features = self.slots.features[used]
            eta += problem.matrix.reduce(
                Predictor(problem.scaling, features, beta[used]), features
            ).T
        return eta

    def _neg_gradients(self, iterates: list[Iterate], tol: float) -> np.ndarray:
        """Minus the gradient in every coefficient, with a row for each iterate."""
        problem, lambdas = self.problem, np.array([now.lam for now in iterates])
        residuals = np.array([now.residual for now in iterates]).T
        error = _ROUNDING_SHARE * tol * problem.least_penalty
        gradient = Gradient(problem.scaling, residuals / lambdas, error, problem.matrix.device)
        products = problem.matrix.reduce(gradient, self.slots.features) * lambdas
        parts = [residuals.sum(axis=0), problem.free @ residuals, products[self.slots.columns]]
        return np.ascontiguousarray(np.vstack(parts).T)
