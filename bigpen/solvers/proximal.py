"""Accelerated proximal gradient with backtracking and restarts: ParProx (Ko et al. 2021).

It minimizes ``f(γ) + λ P(γ)``, where f is the loss and P the penalty. From a point v that runs
ahead of the last iterate, it takes

    γ⁺ = argmin_γ  ∇f(v)ᵀ(γ − v) + ½ L ‖γ − v‖²_D + λ P(γ) ,
    t⁺ = (1 + √(1 + 4t²)) / 2 ,    v⁺ = γ⁺ + (t − 1) / t⁺ (γ⁺ − γ) .

D holds the columns' variances, L is `lipschitz` and t is `momentum`. L doubles whenever a step
meets more curvature, and t returns to 1 when the momentum points uphill.

It holds no columns. An iteration is one graph for ``Zᵀr`` and one for ``Zβ``, and many λ values and
folds iterate together, so that they share those reads.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bigpen.engine.passes.products import Gradient, Predictor
from bigpen.families.base import Loss
from bigpen.solvers.kernels.penalty import prox_all, worst_violation
from bigpen.solvers.kernels.zero_sum import prox_zero_sum, take_multipliers
from bigpen.solvers.problem import Problem, Run, Slots, SlotWeighting, Solution, Solved
from bigpen.solvers.review import Candidate, Review
from bigpen.solvers.unpenalized import free_link, free_products

_ROUNDING_SHARE = 0.05  # of the tolerance, left for float32 products
_MOST_ITERATIONS = 100_000
_PATIENCE = 2000  # iterations without a smaller violation, before giving up
_LIPSCHITZ_DECAY = 0.95  # after each good step, so that L can follow a falling curvature


class _Job(NamedTuple):
    run: Run
    lam: float
    start: Solution
    is_new: bool


class _Iterate:
    """One fit at one λ. `coef` is v, at which the gradient is taken, and `metric` is D."""

    def __init__(self, loss: Loss, job: _Job, weighting: SlotWeighting, metric: np.ndarray) -> None:
        self.loss, self.lam, self.tol, self.metric = loss, job.lam, job.run.tol, metric
        self.penalties, self.scales = weighting.penalties, weighting.scales
        self.penalty = weighting.penalty.data
        self.kkt = self.least_kkt = np.inf
        self.steps = self.waited = 0
        self.last: tuple[np.ndarray, np.ndarray] | None = None  # γ, and its η
        self.momentum = 1.0
        self.lipschitz = 0.0

    def move_to(self, coef: np.ndarray, eta: np.ndarray) -> None:
        self.coef, self.eta = coef, eta
        self.value, self.residual, curvature = self.loss.evaluate(eta)
        self.lipschitz = self.lipschitz or max(curvature.sum() / self.loss.n_responses, 1e-12)


class ProximalSolver:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def release(self) -> None:
        """It holds nothing."""

    def load(self, groups: np.ndarray, least_lambda: float) -> None:
        self.slots = slots = Slots(self.problem, groups)
        scaling = self.problem.scaling
        # Steps are scaled by each column's variance, which matters without standardization.
        variance = (scaling.moments.sd[slots.features] * scaling.factor[slots.features]) ** 2
        if self.problem.n_pools:  # a constant feature is then as useful as any
            variance[:] = variance.mean()
        of_free = np.ones(1 + len(self.problem.free))
        self._variances = slots.for_each_response(of_free, variance)
        self._weightings = slots.weightings(self.problem)

    def solve(
        self, runs: list[Run], review: Review, tick: Callable[[int], None]
    ) -> list[list[Candidate]]:
        jobs = [
            _Job(run, lam, start or run.behind[-1], is_new=start is None)
            for run in runs
            for lam, start in zip(run.lambdas.tolist(), run.starts, strict=True)
        ]
        results = (
            review(job.run.fit, solved)
            for batch in self._batches(jobs)
            for job, solved in zip(batch, self._together(batch, tick), strict=True)
        )
        return [[next(results) for _ in run.lambdas] for run in runs]

    def _batches(self, jobs: list[_Job]) -> list[list[_Job]]:
        matrix, length = self.problem.matrix, len(self.problem.losses[0].data.y)
        floats = 9 * int(self.slots.starts[-1]) + (7 + 4 * matrix.budget.threads) * length
        width = max(1, matrix.working_bytes() // (8 * floats))
        return [jobs[first : first + width] for first in range(0, len(jobs), width)]

    def _together(self, jobs: list[_Job], tick: Callable[[int], None]) -> list[Solved]:
        running, results = dict(enumerate(self._begin(jobs))), {}
        while running:
            neg_gradients, proposals = self._neg_gradients([*running.values()]), []
            for (k, now), neg_gradient in zip([*running.items()], neg_gradients, strict=True):
                multipliers = self._certify(now, neg_gradient)
                gives_up = now.waited > _PATIENCE or now.steps >= _MOST_ITERATIONS
                if now.kkt <= (1 - _ROUNDING_SHARE) * now.tol or gives_up:
                    solution = self.slots.solution(now.coef, now.lam, now.value, now.kkt)
                    results[k] = Solved(solution, now.eta, np.append(now.residual, multipliers))
                    del running[k]
                    tick(int(jobs[k].is_new))
                else:
                    proposals.append(self._proximal_step(now, neg_gradient))
            if running:
                scales = [now.scales for now in running.values()]
                etas = self._link(proposals, scales)
                for now, coef, eta in zip(running.values(), proposals, etas, strict=True):
                    self._accept(now, coef, eta + now.loss.data.offset)
                    now.steps += 1
        return [results[k] for k in range(len(jobs))]

    def _begin(self, jobs: list[_Job]) -> list[_Iterate]:
        problem, slots, iterates = self.problem, self.slots, []
        # The new λ values of a run share one start.
        starts = {(job.run.fit, id(job.start)): job.start for job in jobs}
        coefs = [slots.expand(start) for start in starts.values()]
        etas = self._link(coefs, [self._weightings[fit].scales for fit, _ in starts])
        points = dict(zip(starts, zip(coefs, etas, strict=True), strict=True))
        for job in jobs:
            fit = job.run.fit
            (coef, eta), loss = points[fit, id(job.start)], problem.losses[fit]
            weighting = slots.weighting_from(job.start, job.run, self._weightings[fit])
            metric = slots.by_slot(np.maximum(self._variances * weighting.scales**2, 1e-200))
            iterates.append(_Iterate(loss, job, weighting, metric))
            iterates[-1].move_to(coef, eta + loss.data.offset)
        return iterates

    def _certify(self, now: _Iterate, neg_gradient: np.ndarray) -> np.ndarray:
        """Set the iterate's violation, and return its multipliers, which leave `neg_gradient`."""
        slots, multipliers = self.slots, np.zeros(self.problem.n_pools)
        neg_gradient *= slots.by_slot(now.scales)
        if len(multipliers):
            own = slice(slots.n_free, None)
            parts = now.coef[own], neg_gradient[own], now.penalties, slots.pools
            take_multipliers(*parts, now.lam, now.penalty, multipliers)
        levels = np.empty(len(slots.groups))
        penalty = slots.starts, now.penalties, now.lam, now.penalty
        now.kkt = worst_violation(now.coef, neg_gradient, *penalty, levels)
        now.waited = 0 if now.kkt < now.least_kkt else now.waited + 1
        now.least_kkt = min(now.kkt, now.least_kkt)
        return multipliers

    def _proximal_step(self, now: _Iterate, neg_gradient: np.ndarray) -> np.ndarray:
        """γ⁺."""
        slots, problem, diagonal = self.slots, self.problem, now.lipschitz * now.metric
        penalty = slots.starts, now.penalties, now.lam, now.penalty
        coef = prox_all(now.coef, neg_gradient, diagonal, *penalty)
        if problem.n_pools:
            own = slice(slots.n_free, None)
            parts = now.coef[own], neg_gradient[own], diagonal[own], now.penalties, slots.pools
            coef[own] = prox_zero_sum(*parts, now.lam, now.penalty, problem.n_pools)
        return coef

    def _accept(self, now: _Iterate, coef: np.ndarray, eta: np.ndarray) -> None:
        """Move on to v⁺, unless the step to γ⁺ was too long."""
        step, (last, last_eta) = coef - now.coef, now.last or (now.coef, now.eta)
        # Curvature from gradients, since differences of the loss drown in rounding near the end.
        met = (now.residual - now.loss.evaluate(eta)[1]) @ (eta - now.eta)
        if not met <= now.lipschitz * (step @ (now.metric * step)) + 1e-30:
            now.lipschitz *= 2
            return
        if step @ (now.metric * (coef - last)) < 0:  # the momentum points uphill: restart
            now.momentum = 1.0
        following = (1 + np.sqrt(1 + 4 * now.momentum**2)) / 2
        stride = (now.momentum - 1) / following
        now.move_to(coef + stride * (coef - last), eta + stride * (eta - last_eta))
        now.momentum = following
        now.last = coef, eta
        now.lipschitz *= _LIPSCHITZ_DECAY

    def _link(self, coefs: list[np.ndarray], scales: list[np.ndarray]) -> np.ndarray:
        """η without the offset, for each vector of coefficients with its fit's scales."""
        problem, free = self.problem, self.slots.n_free
        eta = np.array([free_link(coef[:free], problem.free) for coef in coefs])
        pairs = zip(coefs, scales, strict=True)
        beta = np.array([(own * self.slots.by_column(coef))[free:] for coef, own in pairs])
        beta = beta.reshape(len(coefs) * problem.n_responses, -1).T
        used = np.flatnonzero(beta.any(axis=1))
        if problem.matrix.layout.in_memory and len(used) > len(beta) / 4:
            used = np.arange(len(beta))  # whole blocks are multiplied without a copy
        if len(used):
            features = self.slots.features[used]
            product = Predictor(problem.scaling, features, beta[used])
            eta += problem.matrix.reduce(product, features).T.reshape(eta.shape)
        return eta

    def _neg_gradients(self, iterates: list[_Iterate]) -> np.ndarray:
        """Minus the gradient in every slot before its scale, with a row for each iterate."""
        problem, lambdas = self.problem, np.array([now.lam for now in iterates])
        residuals = np.array([now.residual / now.lam for now in iterates])
        by_response = residuals.reshape(-1, problem.matrix.shape[0]).T
        error = _ROUNDING_SHARE * min(now.tol for now in iterates) * problem.least_penalty
        gradient = Gradient(
            problem.scaling, by_response, error, problem.matrix.device, overwrite=True
        )
        products = problem.matrix.reduce(gradient, self.slots.features).T
        products = products.reshape(len(iterates), -1) * lambdas[:, None]
        of_free = [free_products(now.residual, problem.free) for now in iterates]
        return np.ascontiguousarray(np.hstack([of_free, products[:, self.slots.columns]]))
