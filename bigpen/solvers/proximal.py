"""The streaming solver: accelerated proximal gradient (Ko et al. 2021) over blocks of the matrix.

No column is held. Each iteration is one graph for ``Zᵀr`` and one for ``Zβ``, on the features of
the working set. Many λ values and folds iterate together, so that they share those reads.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from bigpen.engine.products import Gradient, Predictor
from bigpen.families.base import Loss
from bigpen.solvers.kernels.penalty import shrink_all, worst_violation
from bigpen.solvers.kernels.zero_sum import shrink_to_zero_sum, take_multipliers
from bigpen.solvers.problem import Problem, Run, Slots, Solution, Solved

_MAX_ITERATIONS = 100_000
_PATIENCE = 2000  # iterations without a smaller violation, before giving up
_ROUNDING_SHARE = 0.05  # of the tolerance, left for float32 products


class _Iterate:
    """One fit at one λ. `ahead` is the extrapolated point at which the gradient is taken."""

    def __init__(
        self, loss: Loss, penalties: np.ndarray, lam: float, coef: np.ndarray, eta: np.ndarray
    ) -> None:
        self.loss, self.penalties, self.lam = loss, penalties, lam
        self.coef, self.eta = coef, eta + loss.data.offset
        self.momentum, self.least, self.waited = 1.0, np.inf, 0
        self.lipschitz = max(float(self._look(coef, self.eta).sum()), 1e-12)

    def step_to(self, coef: np.ndarray, eta: np.ndarray, metric: np.ndarray) -> None:
        """Accept a proximal step from `ahead`, or shorten the next if this one was too long."""
        step = coef - self.ahead
        # Curvature from gradients, since differences of the loss drown in rounding near the end.
        met = (self.residual - self.loss.evaluate(eta)[1]) @ (eta - self.ahead_eta)
        size = float(step @ (metric * step))
        if not met <= self.lipschitz * size + 1e-30:
            self.lipschitz *= 2
            return
        if step @ (metric * (coef - self.coef)) < 0:  # the momentum points uphill: restart
            self.momentum = 1.0
        following = (1 + np.sqrt(1 + 4 * self.momentum**2)) / 2
        stride, self.momentum = (self.momentum - 1) / following, following
        self._look(coef + stride * (coef - self.coef), eta + stride * (eta - self.eta))
        self.coef, self.eta, self.lipschitz = coef, eta, 0.95 * self.lipschitz

    def _look(self, coef: np.ndarray, eta: np.ndarray) -> np.ndarray:
        self.ahead, self.ahead_eta = coef, eta
        self.value, self.residual, curvature = self.loss.evaluate(eta)
        return curvature


class ProximalSolver:
    name = "proximal"

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def load(self, groups: np.ndarray) -> None:
        scaling = self.problem.scaling
        self.slots = slots = Slots(self.problem, groups)
        count = len(slots.columns)
        entries = np.ones(count), (slots.columns, np.arange(count))
        self._sums = sp.csr_array(entries, shape=(len(slots.features), count))  # γ to β
        # Steps are scaled by each column's variance, which matters without standardization.
        variance = (scaling.moments.sd[slots.features] * scaling.factor[slots.features]) ** 2
        if self.problem.n_pools:  # a constant feature is then as useful as any
            variance[:] = variance.mean()
        self._metric = np.append(np.ones(slots.n_free), np.maximum(variance, 1e-200)[slots.columns])

    def solve(self, runs: list[Run], tol: float, tick: Callable[[int], None]) -> list[list[Solved]]:
        jobs = [
            (run.fit, lam, start or run.behind[-1], start is None)
            for run in runs
            for lam, start in zip(run.lambdas.tolist(), run.starts, strict=True)
        ]
        matrix = self.problem.matrix
        each = 8 * (8 * len(self._metric) + (6 + 4 * matrix.budget.threads) * matrix.shape[0])
        width = max(1, matrix.working_room() // each)
        results = iter(
            [
                solved
                for first in range(0, len(jobs), width)
                for solved in self._together(jobs[first : first + width], tol, tick)
            ]
        )
        return [[next(results) for _ in run.lambdas] for run in runs]

    def _together(
        self, jobs: list[tuple[int, float, Solution, bool]], tol: float, tick: Callable[[int], None]
    ) -> list[Solved]:
        problem, slots, metric = self.problem, self.slots, self._metric
        coefs = np.empty((len(jobs), len(metric)))
        for (_, _, start, _), coef in zip(jobs, coefs, strict=True):
            slots.expand(start, coef)
        running = {
            k: _Iterate(
                problem.losses[fit], problem.penalties_of(fit, slots.groups), lam, coefs[k], eta
            )
            for k, ((fit, lam, _, _), eta) in enumerate(zip(jobs, self._link(coefs), strict=True))
        }
        results: dict[int, Solved] = {}
        for iteration in range(1, _MAX_ITERATIONS + 1):
            steps = []
            for k, pull in zip(
                list(running), self._pulls(list(running.values()), tol), strict=True
            ):
                now = running[k]
                kkt, multipliers = self._certify(now, pull)
                now.least, now.waited = (
                    min(kkt, now.least),
                    0 if kkt < now.least else now.waited + 1,
                )
                gives_up = now.waited > _PATIENCE or iteration == _MAX_ITERATIONS
                if kkt <= (1 - _ROUNDING_SHARE) * tol or gives_up:
                    solution = slots.solution(now.ahead, now.lam, now.value, kkt)
                    results[k] = Solved(
                        solution, now.ahead_eta, np.append(now.residual, multipliers)
                    )
                    del running[k]
                    if jobs[k][3]:
                        tick(1)
                else:
                    steps.append(self._step(now, pull))
            if not running:
                break
            for now, coef, eta in zip(
                running.values(), steps, self._link(np.array(steps)), strict=True
            ):
                now.step_to(coef, eta + now.loss.data.offset, metric)
        return [results[k] for k in range(len(jobs))]

    def _certify(self, now: _Iterate, pull: np.ndarray) -> tuple[float, np.ndarray]:
        slots, multipliers = self.slots, np.zeros(self.problem.n_pools)
        if len(multipliers):
            own = slice(slots.n_free, None)
            take_multipliers(
                now.ahead[own], pull[own], now.penalties, slots.pools, now.lam, multipliers
            )
        return worst_violation(
            now.ahead,
            pull,
            slots.starts,
            now.penalties,
            now.lam,
            self.problem.mix,
            np.empty(len(slots.groups)),
        ), multipliers

    def _step(self, now: _Iterate, pull: np.ndarray) -> np.ndarray:
        slots, diagonal = self.slots, now.lipschitz * self._metric
        coef = shrink_all(
            now.ahead, pull, diagonal, slots.starts, now.penalties, now.lam, self.problem.mix
        )
        if count := self.problem.n_pools:
            own = slice(slots.n_free, None)
            parts = now.ahead[own], pull[own], diagonal[own], now.penalties, slots.pools
            coef[own] = shrink_to_zero_sum(*parts, now.lam, count)
        return coef

    def _link(self, coefs: np.ndarray) -> np.ndarray:
        """η without the offset, for each row of coefficients."""
        problem, free = self.problem, self.slots.n_free
        eta = coefs[:, :1] + coefs[:, 1:free] @ problem.free
        beta = self._sums @ coefs[:, free:].T
        if len(used := np.flatnonzero(beta.any(axis=1))):
            features = self.slots.features[used]
            eta += problem.matrix.reduce(
                Predictor(problem.scaling, features, beta[used]), features
            ).T
        return eta

    def _pulls(self, iterates: list[_Iterate], tol: float) -> np.ndarray:
        """Minus the gradient in every coefficient, with a row for each iterate."""
        problem, lambdas = self.problem, np.array([now.lam for now in iterates])
        residuals = np.column_stack([now.residual for now in iterates])
        error = _ROUNDING_SHARE * tol * problem.least_penalty
        gradient = Gradient(problem.scaling, residuals / lambdas, error, problem.matrix.device)
        products = problem.matrix.reduce(gradient, self.slots.features) * lambdas
        parts = [residuals.sum(axis=0), problem.free @ residuals, products[self.slots.columns]]
        return np.ascontiguousarray(np.vstack(parts).T)
