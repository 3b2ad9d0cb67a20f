"""The path loop under zero-sum constraints, with an optional correlation screen in each fold.

`kernels.zero_sum` states the problem. A feature j at zero violates its condition if
``|z_jᵀr − ν| > λ w_j``, for the residual r and the multiplier ν of its pool. The multipliers come
from the working set, and the sweep subtracts them before it scores. With unit weights and one pool,
λ_max is therefore half the range of ``z_jᵀr`` at the null model.

A pool may have one feature of weight 0, its anchor. The multiplier is then that feature's product.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats

from bigpen.data.arrays import Array
from bigpen.data.group_index import union
from bigpen.engine.passes.products import Gradient
from bigpen.engine.passes.second_moments import Sums
from bigpen.engine.passes.sweep import Scores, Sweep
from bigpen.engine.reduction import Features
from bigpen.solvers.kernels.penalty import LASSO
from bigpen.solvers.kernels.zero_sum import take_multipliers
from bigpen.solvers.path import PathSolver, SweepInput
from bigpen.solvers.problem import Problem
from bigpen.solvers.screening import best_groups
from bigpen.solvers.state import PathState

_NULL_ERROR = 1e-12  # λ_max is reported, so its products are taken in float64
_LEAST_VARIANCE = 1e-12  # below this share of a sum of squares, a variance is rounding error


class _ZeroSumSweep(Sweep):
    """Scores each gradient less its pool's multiplier."""

    pools: np.ndarray
    multipliers: np.ndarray  # (pools, residuals)

    def finish(self, partial: Array, features: Features) -> Any:
        xp, put = self.device.xp, self.device.put
        rows = self.pools[features] if len(self.multipliers) > 1 else slice(None)
        partial -= xp.astype(put(self.multipliers[rows]), partial.dtype)
        return super().finish(partial, features)


class ZeroSumPath(PathSolver):
    """Each residual is followed by its multipliers, one for each pool."""

    def __init__(self, problem: Problem, screen_fdr: float | None, requested: str = "auto") -> None:
        super().__init__(problem, requested)
        self._screen_fdr = screen_fdr
        self._anchors = np.flatnonzero(problem.penalties == 0)

    def _null_scores(self, residuals: np.ndarray) -> tuple[float, np.ndarray]:
        problem = self.problem
        if self._screen_fdr is not None:
            allowed = self._correlated(residuals, self._screen_fdr)
            allowed[self._anchors] = True
            problem.weightings = [
                replace(own, weights=np.where(passes, np.float32(1), np.float32(np.inf)))
                for own, passes in zip(problem.weightings, allowed.T, strict=True)
            ]
            self.advice_if_none_enters = " Too few genes passed the screen: raise screen_fdr."
        self.sweeps += 1
        gradient = Gradient(problem.scaling, residuals, _NULL_ERROR, problem.matrix.device)
        scores = np.ascontiguousarray(problem.matrix.reduce(gradient).T, np.float64)
        zeros = np.zeros(scores.shape[1])
        pools, multipliers = problem.pools, np.empty(problem.n_pools)
        for fit, neg_gradient in enumerate(scores):
            penalties = problem.penalties_of(fit, slice(None))
            take_multipliers(zeros, neg_gradient, penalties, pools, 1.0, LASSO, multipliers)
            rest = np.zeros(problem.n_pools)
            rest[pools[self._anchors]] = neg_gradient[self._anchors]
            neg_gradient[:] = abs(neg_gradient - rest[pools]) / np.where(penalties, penalties, 1)
        return float(scores[0].max()), scores.max(axis=0).astype(np.float32)

    def _screen(
        self, state: PathState, needed: np.ndarray, positions: list[np.ndarray]
    ) -> np.ndarray:
        return super()._screen(state, union(needed, self._leaders(state)), positions)

    def _leaders(self, state: PathState) -> np.ndarray:
        """Each pool's anchor and its two best, since its multiplier comes from the working set."""
        pools = self.problem.pools
        is_usable = np.isfinite(self.problem.penalties)
        if self.problem.n_pools == 1:
            return union(self._anchors, best_groups(state, is_usable, 2))
        ranked = best_groups(state, is_usable, len(pools))
        ranked = ranked[np.argsort(pools[ranked], kind="stable")]
        is_leader = np.append([True, True], pools[ranked[2:]] != pools[ranked[:-2]])
        return union(self._anchors, ranked[is_leader])

    def _sweep(self, given: SweepInput) -> Scores:
        problem = self.problem
        n = problem.matrix.shape[0]
        sweep = self._prepared(_ZeroSumSweep, replace(given, residuals=given.residuals[:n]))
        sweep.pools = problem.pools
        sweep.multipliers = given.residuals[n:].copy()
        return problem.matrix.reduce(sweep)

    def _correlated(self, residuals: np.ndarray, fdr: float) -> np.ndarray:
        """Per feature and fit: whether Pearson's test against the null residual passes at `fdr`."""
        problem = self.problem
        usable = np.flatnonzero(np.isfinite(problem.penalties))
        weights = np.column_stack([loss.data.weights for loss in problem.losses])
        residuals = residuals - weights * residuals.sum(axis=0)
        sums = Sums(problem.scaling.moments, np.hstack([weights, residuals]), weights)
        mean, covariance, squares = np.split(problem.matrix.reduce(sums, usable), 3, axis=1)
        spread = np.divide(residuals**2, weights, out=np.zeros_like(weights), where=weights > 0)
        both = np.maximum(squares - mean**2, _LEAST_VARIANCE * squares + 1e-300) * spread.sum(
            axis=0
        )
        explained = np.minimum(covariance**2 / both, 1)
        freedom = np.maximum(np.count_nonzero(weights, axis=0) - 2 - len(problem.free), 1)
        allowed = np.zeros((len(problem.penalties), weights.shape[1]), bool)
        allowed[usable] = (
            stats.false_discovery_control(stats.beta.sf(explained, 0.5, freedom / 2)) <= fdr
        )
        return allowed
