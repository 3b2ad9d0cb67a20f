"""Warnings that a fit has no finite optimum, because unpenalized columns separate the outcome."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from bigpen.data.errors import examples, warn
from bigpen.engine.block_matrix import Matrix
from bigpen.engine.passes.gather import gather_dense
from bigpen.engine.passes.moments import Moments
from bigpen.families.base import Loss
from bigpen.models.inputs.covariates import Coding
from bigpen.report.style import default_position
from bigpen.solvers.problem import Solved
from bigpen.solvers.unpenalized import diverging_direction

# A solver that follows a diverging direction to its tolerance moves η by far more than this.
_WIDE_LINK = 5
# A refit that explains this share of the deviance may be separated by many small coefficients.
_NEARLY_PERFECT = 0.9
# A column takes part in a direction if it moves η by this share of the most that any does.
_SHARE = 0.05
# The most features of a refit that are examined, and the most cells that they may hold.
_MOST_FEATURES, _MOST_CELLS = 200, 20_000_000


def warn_of_separation(
    losses: Sequence[Loss], columns: np.ndarray, names: list[str], coding: Coding, null: Solved
) -> None:
    """`null` is the fit of the columns under the first loss. The others are its folds or halves."""
    whole, *others = losses
    if whole.is_quadratic or not len(columns):
        return
    sign = whole.separation_sign
    if np.ptp(null.eta - whole.data.offset) > _WIDE_LINK:
        direction = diverging_direction(whole, columns)
        if direction is not None:
            warn(
                f"The outcome is separated by {_culprits(direction, columns, names, coding)}, as "
                f"when {sign}. No finite coefficient is best, so the size of the one that is "
                "reported means nothing. Merge rare levels, or leave out the column or its samples."
            )
            return
    found = [diverging_direction(loss, columns, null.solution.free) for loss in others]
    if directions := [direction for direction in found if direction is not None]:
        culprits = _culprits(directions[0], columns, names, coding)
        warn(
            f"In {len(directions)} of the {len(others)} folds or subsamples, the outcome is "
            f"separated by {culprits}, as when {sign}. No finite coefficient is best there, which "
            "can distort the held-out scores and the selection. Merge rare levels, or leave out "
            "the column."
        )


def warn_of_separated_refits(
    dataset: xr.Dataset,
    losses: Sequence[Loss],
    matrix: Matrix,
    moments: Moments,
    free: np.ndarray,
    pools: np.ndarray | None = None,
) -> None:
    """Examine the features that are refitted without a penalty at the chosen λ and at the last."""
    if losses[0].is_quadratic:
        return
    for k in dict.fromkeys([default_position(dataset), dataset.sizes["lambda_"] - 1]):
        if found := _separation(dataset, k, losses, matrix, moments, free, pools):
            warn(
                f"{found}, so the refit without a penalty has no finite optimum, and the size of "
                "its coefficients means nothing. Use a relax above 0, such as 0.1, or a larger λ."
            )
            return


def warn_of_separated_choice(
    dataset: xr.Dataset,
    loss: Loss,
    matrix: Matrix,
    moments: Moments,
    free: np.ndarray,
    pools: np.ndarray | None = None,
) -> None:
    """Under MCP or SCAD, a path usually ends in separation. That matters at the chosen λ.

    For gene pairs, `pools` says in which zero sum each gene counts.
    """
    if loss.is_quadratic:
        return
    position = default_position(dataset)
    if found := _separation(dataset, position, [loss], matrix, moments, free, pools):
        other = "an l1_ratio below 1" if pools is None else "the lasso"
        warn(
            f"{found}. This penalty does not shrink large coefficients, so their size means "
            f"nothing there. Use a larger λ or concavity, or {other}."
        )


def _separation(
    dataset: xr.Dataset,
    k: int,
    losses: Sequence[Loss],
    matrix: Matrix,
    moments: Moments,
    free: np.ndarray,
    pools: np.ndarray | None = None,
) -> str | None:
    """Which of the features at the k-th λ separate the outcome, if any do."""
    features = _suspects(dataset, k, matrix.shape[0])
    if not len(features):
        return None
    columns = gather_dense(matrix, moments, features) - moments.mean[features, None]
    names = list(dataset.indexes["feature"][features])
    if pools is None:
        columns /= moments.sd[features, None]
    else:
        columns, names = _log_ratios(columns, names, pools[features])
    if not names:
        return None
    columns = np.vstack([columns, free])
    for fit, loss in enumerate(losses):
        if (direction := diverging_direction(loss, columns)) is None:
            continue
        # The covariates alone have their own warning.
        if moving := [names[j] for j in _moving(direction, columns) if j < len(names)]:
            return (
                f"At λ = {dataset.lambda_.values[k]:.4g} the outcome is separated by "
                f"{examples(moving)}{' in a fold' if fit else ''}"
            )
    return None


def _log_ratios(
    columns: np.ndarray, names: list[str], pools: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """Each gene less the first of its pool. These span the models whose sums are zero."""
    _, firsts, pool_of = np.unique(pools, return_index=True, return_inverse=True)
    anchors = firsts[pool_of]
    ratios = columns - columns[anchors]
    varying = np.flatnonzero(ratios.std(axis=1) > 0)
    ratios = ratios[varying] / ratios[varying].std(axis=1, keepdims=True)
    return ratios, [f"{names[gene]}/{names[anchors[gene]]}" for gene in varying]


def _suspects(dataset: xr.Dataset, k: int, n: int) -> np.ndarray:
    """The features at the k-th λ, or none if nothing about its fit suggests separation."""
    mean, sd = dataset.active_mean.values, dataset.active_sd.values
    # A rare variant spans a whole unit, which is many of its standard deviations.
    span = np.where((mean > 0) & (mean < 2), np.maximum(4 * sd, 1), 4 * sd)
    reach = np.atleast_3d(abs(dataset.coef.values))[k].max(axis=1) * span
    is_perfect = dataset.deviance_explained.values[k] > _NEARLY_PERFECT
    if not is_perfect and reach.max(initial=0) <= _WIDE_LINK:
        return np.empty(0, int)
    count = min(int(np.count_nonzero(reach)), _MOST_FEATURES, max(1, _MOST_CELLS // n))
    return np.sort(dataset.active_position.values[np.argsort(-reach)[:count]])


def _moving(direction: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The columns that take part in a direction, the strongest first."""
    reach = abs(direction) * np.ptp(columns, axis=1)
    return np.argsort(-reach)[: np.count_nonzero(reach > _SHARE * reach.max())]


def _culprits(direction: np.ndarray, columns: np.ndarray, names: list[str], coding: Coding) -> str:
    moving = [names[k] for k in _moving(direction, columns)]
    slopes = dict(zip(names, direction * np.ptp(columns, axis=1), strict=True))
    for factor, levels in coding.items():
        if levels is None:
            continue
        reference, *indicators = (f"{factor}[{level}]" for level in levels)
        own = np.array([slopes[name] for name in indicators])
        # All levels that move as one against the reference show that it is the separated one.
        if set(indicators) <= set(moving) and np.ptp(own) <= _SHARE * abs(own).max():
            if len(indicators) == 1:
                moving[moving.index(indicators[0])] += f" against {levels[0]}"
            else:
                moving = [reference, *(name for name in moving if name not in indicators)]
    return examples(moving)
