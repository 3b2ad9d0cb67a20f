"""Whether the held-out score, which has turned, may fall again further down the path.

An effect that lies in the difference of nearly equal features gives each of them a small gradient.
They enter long after features of pure noise have, so the scores up to the turn cannot show it.
A joint test can. With the scores u of the likely features and their covariance V,

    t_j² = (V⁻¹u)_j² / (V⁻¹)_jj

is what feature j would take off the deviance if all the others were fitted too. It is χ² with one
degree of freedom if there is nothing to gain. In the same units, the standard error of the held-out
deviance of n samples is about √(2n).
"""

import numpy as np

from bigpen.data.group_index import union
from bigpen.engine.passes.gather import gather_dense
from bigpen.models.fitting.score_statistics import (
    affordable_columns,
    residual_variances,
    scores_and_covariance,
)
from bigpen.solvers.problem import Problem, Solution
from bigpen.solvers.unpenalized import free_link

_MOST_FEATURES = 1000
# Noise gives such a t² to one of so many features in under 1% of the fits.
_CLEAR = 20
# Added to the diagonal of the correlations, since features may be exact copies.
_RIDGE = 1e-8


def may_dip_again(problem: Problem, solution: Solution, priority: np.ndarray) -> bool | None:
    """None if the test would have to read the matrix again, or the model is too large for it.

    `solution` is that of all samples at the turn. `priority` ranks the groups that may enter next.
    """
    loss, index, moments = problem.losses[0], problem.groups, problem.scaling.moments
    weights, members = loss.data.weights, index.members_of(solution.groups)
    n, selected = int(np.count_nonzero(weights)), union(members)
    count = min(_MOST_FEATURES, n // 2, affordable_columns(problem.matrix))
    if not problem.matrix.is_resident or 2 * len(selected) >= count:
        return None
    usable = np.flatnonzero(np.isfinite(problem.penalties_of(0, slice(None))))
    likely = index.members_of(usable[np.argsort(-priority[usable], kind="stable")[:count]])
    likely = likely[~np.isin(likely, selected)][: count - len(selected)]
    features = union(selected, likely)
    columns = gather_dense(problem.matrix, moments, features)
    columns -= moments.mean[features, None]

    coef = np.zeros((len(features), loss.n_responses))
    slopes = solution.gamma.reshape(-1, loss.n_responses) * problem.factors_of(0, members)[:, None]
    np.add.at(coef, np.searchsorted(features, members), slopes)
    eta = loss.data.offset + free_link(solution.free, problem.free) + (coef.T @ columns).ravel()
    residuals, curvatures = (own.reshape(loss.n_responses, -1) for own in loss.evaluate(eta)[1:])
    gain = 0.0
    for residual, curvature in zip(residuals, curvatures, strict=True):
        # With the squares, two variants that differ in one outlying sample are no evidence.
        variances = (residual_variances(residual, curvature, weights) + residual**2) / 2
        squares = _joint_squares(*scores_and_covariance(columns, problem.free, residual, variances))
        gain += squares[squares > _CLEAR].sum()
    return bool(gain > np.sqrt(2 * n))


def _joint_squares(scores: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    errors = np.sqrt(np.diag(covariance))
    errors[errors == 0] = 1
    inverse = np.linalg.inv(covariance / np.outer(errors, errors) + _RIDGE * np.eye(len(errors)))
    return (inverse @ (scores / errors)) ** 2 / np.diag(inverse)
