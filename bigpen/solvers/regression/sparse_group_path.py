"""The path loop for the sparse group lasso, whose groups are scored after soft thresholding.

`penalties.base` states the penalty. With the sparsity s, a group of k members and weight w stays
at zero as long as (Simon, Friedman, Hastie and Tibshirani 2013)

    ‖soft(Z_gᵀr / λ, s w / √k)‖₂ / w + s ≤ 1 ,

and the left side is its score in the sweep.
"""

import numpy as np

from bigpen.data.arrays import Array
from bigpen.engine.passes.products import Gradient
from bigpen.engine.passes.sweep import Scores, Sweep
from bigpen.solvers.kernels.penalty import entry_levels
from bigpen.solvers.path import PathSolver, SweepInput

# Few groups are left after thresholding at the forecast λ itself, too few to rank by.
_FORECAST_REACH = 1.5
_NULL_ERROR = 1e-12  # λ_max is reported, so its products are taken in float64
_HUGE = 1e30  # stands for an infinite threshold, and fits in a float32


class _SoftSweep(Sweep):
    thresholds: np.ndarray  # per group

    def squares(
        self, products: Array, rows: np.ndarray, groups: np.ndarray
    ) -> tuple[Array, np.ndarray]:
        xp, put = self.device.xp, self.device.put
        if not len(rows):
            return products, rows
        # A feature needs a row for each different threshold among its groups. With weights that
        # differ between fits, any two groups may have different ones.
        own_weights = self.membership.own_weights
        keys = self.thresholds[groups] if own_weights is None else groups
        _, first, places = np.unique(
            np.column_stack([rows, keys]), axis=0, return_index=True, return_inverse=True
        )
        thresholds = self.thresholds[groups[first], None]
        if own_weights is not None:
            thresholds = np.minimum(thresholds * own_weights.at(groups[first]), _HUGE)
        left = xp.abs(xp.take(products, put(rows[first].astype(np.int64)), axis=0))
        left = xp.clip(left - xp.astype(put(thresholds), left.dtype), 0.0, None)
        return left * left, places.ravel()


class SparseGroupPath(PathSolver):
    def _null_scores(self, residuals: np.ndarray) -> tuple[float, np.ndarray]:
        problem, groups = self.problem, self.problem.groups
        self.sweeps += 1
        products = problem.matrix.reduce(
            Gradient(problem.scaling, residuals, _NULL_ERROR, problem.matrix.device)
        )
        levels = np.empty((residuals.shape[1], len(groups)))
        starts = groups.starts.astype(np.int64)
        for fit, own in enumerate(problem.weightings):
            neg_gradient = products[:, fit] * (1.0 if own.scales is None else own.scales)
            by_slot = neg_gradient[groups.members].astype(float)
            penalties = problem.penalties_of(fit, slice(None))
            entry_levels(by_slot, starts, penalties, own.penalty.data, levels[fit])
        return float(levels[0].max()), levels.max(axis=0).astype(np.float32)

    def _sweep(self, given: SweepInput) -> Scores:
        problem = self.problem
        sparsity = problem.weightings[0].penalty.sparsity
        given.residuals[:, given.bands[0].stop :] *= _FORECAST_REACH
        sweep = self._prepared(_SoftSweep, given)
        sweep.thresholds = np.minimum(
            sparsity * problem.penalties / np.sqrt(problem.groups.sizes), _HUGE
        )
        by_group, outside = problem.matrix.reduce(sweep)
        by_group = np.where(by_group > 0, by_group + np.float32(sparsity), 0)
        by_group[1:] /= _FORECAST_REACH
        return Scores(by_group, outside + sparsity)
