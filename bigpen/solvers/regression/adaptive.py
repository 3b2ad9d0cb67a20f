"""Penalty weights from marginal associations, which each fit finds in its own samples.

With r the residual of a fit's unpenalized model, feature j has the association

    a_j = ‖x_jᵀ r‖ / sd_j ,

where x_j is centred, and the norm is over the responses. A group has the root mean square of its
members'. Its weight is ``(a / ā)^−power``, with ā the root mean square over all groups, so that a λ
means the same in every fold.
"""

import numpy as np

from bigpen.engine.passes.products import Gradient, Scaling
from bigpen.engine.passes.sweep import side_by_side
from bigpen.solvers.problem import Problem
from bigpen.solvers.unpenalized import fit_unpenalized

# Below this share of ā, an association counts as this share. So no weight is infinite.
_LEAST_ASSOCIATION = 1e-3


def adaptive_weights(problem: Problem, power: float) -> list[np.ndarray]:
    """For each fit, a factor on each group's penalty. It takes one pass."""
    scaling, index, fits = problem.scaling, problem.groups, len(problem.losses)
    is_used = scaling.factor > 0
    per_sd = np.divide(1, scaling.moments.sd, out=np.zeros(len(is_used)), where=is_used)
    residuals = [fit_unpenalized(loss, problem.free).residual for loss in problem.losses]
    products = problem.matrix.reduce(
        Gradient(
            Scaling(scaling.weights, scaling.moments, per_sd),
            side_by_side(residuals, problem.n_responses),
            error=0.0,
            device=problem.matrix.device,
        )
    )
    sizes = np.add.reduceat(is_used[index.members].astype(int), index.starts[:-1])
    takes_part = np.isfinite(problem.penalties) & (sizes > 0)
    weights = []
    for fit in range(fits):
        by_feature = np.sum(products[:, fit::fits] ** 2, axis=1)
        squares = np.add.reduceat(by_feature[index.members], index.starts[:-1])
        squares /= np.maximum(sizes, 1)
        squares /= squares[takes_part].mean() or 1.0
        weights.append(np.maximum(squares, _LEAST_ASSOCIATION**2) ** (-power / 2))
    return weights
