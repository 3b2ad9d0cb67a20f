"""Whether a set's selected features go with the outcome more strongly than chance allows.

Co-expressed genes are selected together, also on pure noise, so counting them is no valid test.
A fit therefore keeps the marginal z-scores of its first features, and their correlations. For a
set of m features, whose selected ones have z_1 ≥ z_2 ≥ ... in one direction, there are two tests:

    Simes's, for a few strong features:     min_h  (m / h) P(Z > z_h)
    the best subset, for many weak ones:    min_h  h (h + 1) C(m, h) P(Z > (z_1 + ... + z_h) / s_h)

Here s_h is the standard deviation of that sum. The second is Bonferroni's bound over all subsets,
so neither needs the correlations of the other features, and it does not matter how these were
selected. The p-value is twice the smaller.
"""

import numpy as np
import scipy.sparse as sp
import xarray as xr
from scipy.special import gammaln, log_ndtr

from bigpen.engine.passes.gather import gather_dense
from bigpen.families.base import Loss
from bigpen.models.fitting.score_statistics import (
    affordable_columns,
    residual_variances,
    scores_and_covariance,
)
from bigpen.solvers.problem import Problem, Solution

# Later features are weaker, and leaving them out only makes the test cautious. At most half
# are read, since a model with more than that has little to say about sets.
_MOST_FEATURES = 256


def of_first_features(
    problem: Problem, solutions: list[Solution], null_link: np.ndarray
) -> dict[str, xr.Variable]:
    """Of those that enter the path first. Nothing, if the matrix would have to be read again."""
    count = min(
        _MOST_FEATURES, -(-problem.matrix.shape[1] // 2), affordable_columns(problem.matrix)
    )
    if not problem.matrix.is_resident or not count:
        return {}
    first: dict[int, None] = {}
    for solution in solutions:
        sizes = abs(solution.gamma).reshape(-1, problem.n_responses).max(axis=1)
        order = np.argsort(-sizes, kind="stable")[: min(count, np.count_nonzero(sizes))]
        first |= dict.fromkeys(problem.groups.members_of(solution.groups)[order].tolist())
        if len(first) >= count:
            break
    features = np.sort(np.array(list(first)[:count], int))
    columns = gather_dense(problem.matrix, problem.scaling.moments, features)
    columns -= problem.scaling.moments.mean[features, None]
    if problem.n_pools and len(features):  # only ratios count
        columns -= columns.mean(axis=0)
    return _measured(features, columns, problem.losses[0], problem.free, null_link)


def of_items(
    terms: xr.Dataset, loss: Loss, free: np.ndarray, null_link: np.ndarray
) -> dict[str, xr.Variable]:
    """Of the features in the terms of `interactions`, each by its first item."""
    items = terms.active_items.values
    items = items[terms.item_feature.values[items] >= 0]
    features, first = np.unique(terms.item_feature.values[items], return_index=True)
    kept = np.sort(np.argsort(first)[:_MOST_FEATURES])
    items = items[first[kept]]
    is_high = terms.item_present.values[items] != terms.item_is_below.values[items, None]
    return _measured(features[kept], is_high.astype(float), loss, free, null_link)


def _measured(
    features: np.ndarray, columns: np.ndarray, loss: Loss, free: np.ndarray, null_link: np.ndarray
) -> dict[str, xr.Variable]:
    """Several responses have a z-score each, and share the mean of their correlations."""
    weights, count = loss.data.weights, loss.n_responses
    residuals, curvatures = (own.reshape(count, -1) for own in loss.evaluate(null_link)[1:])
    n = np.count_nonzero(weights)
    z, correlation = np.empty((count, len(features))), np.zeros((len(features),) * 2)
    for k in range(count):
        variances = residual_variances(residuals[k], curvatures[k], weights) * n / (n - len(free))
        scores, covariance = scores_and_covariance(columns, free, residuals[k], variances)
        errors = np.sqrt(np.diag(covariance))
        errors[errors == 0] = np.inf
        z[k] = scores / errors
        correlation += covariance / np.outer(errors, errors) / count
    return {
        "association_position": xr.Variable("association", features),
        "association_z": xr.Variable(("association_response", "association"), z),
        "association_correlation": xr.Variable(
            ("association", "other_association"), correlation.astype(np.float32)
        ),
    }


def association_test(
    fitted: xr.Dataset, sets: sp.csr_array, is_selected: np.ndarray, signs: tuple[int, ...]
) -> np.ndarray:
    """A p-value for each row of the (sets, features) marks. The z-scores may have these signs."""
    features, correlation = (fitted[f"association_{v}"].values for v in ("position", "correlation"))
    measured = np.flatnonzero(is_selected[features])
    hits, sizes = sets[:, features[measured]].tocsr(), sets.sum(axis=1)
    rows = [sign * z for z in fitted.association_z.values for sign in signs]
    log_p = np.zeros(len(sizes))
    for number in np.flatnonzero(np.diff(hits.indptr)).tolist():
        own = measured[hits.indices[hits.indptr[number] : hits.indptr[number + 1]]]
        among = correlation[np.ix_(own, own)].astype(float)
        log_p[number] = min(_log_p(z[own], among, sizes[number]) for z in rows)
    return np.minimum(len(rows) * np.exp(log_p), 1)


def _log_p(z: np.ndarray, correlation: np.ndarray, size: int) -> float:
    order, h = np.argsort(-z), np.arange(1, len(z) + 1)
    simes = np.log(size / h) + log_ndtr(-z[order])
    variances = np.diag(correlation[np.ix_(order, order)].cumsum(axis=0).cumsum(axis=1))
    subsets = gammaln(size + 1) - gammaln(h + 1) - gammaln(size - h + 1) + np.log(h * (h + 1))
    # Features that cancel each other have a sum of no variance, which is no evidence.
    best = subsets + log_ndtr(-z[order].cumsum() / np.sqrt(np.maximum(variances, 1)))
    return float(np.log(2) + min(simes.min(), best.min()))
