"""Warnings about tables whose margins or structural zeros undermine a model."""

import numpy as np
import xarray as xr

from bigpen.data.errors import counted, examples, warn
from bigpen.data.sample_table import as_text
from bigpen.engine.blocks.contrasts import Contrasts, contrasts
from bigpen.report.loglinear import edge_weights
from bigpen.solvers.loglinear.newton import TableSolver, Terms
from bigpen.solvers.loglinear.path import moments_of, null_models

# A factor's imbalance is the norm of its main effect's moments: |2p − 1| if it is binary. For two
# independent factors whose main effects are shrunk by λ, the gradient of the interaction is about λ
# times the sum of their imbalances. So it enters from a sum of 1, and with noise somewhat sooner.
_MOST_IMBALANCE = 0.7
_ROUNDING = 1e-9
_REMEDY = 'Pass main_effects="free" (--main-effects free).'


def warn_of_empty_levels(table: xr.DataArray) -> None:
    empty = [
        f"{name} = {level}"
        for name, margin in zip(table.dims, _margins(table), strict=True)
        for level in as_text(table[name].values[margin == 0])
    ]
    if empty:
        warn(
            f"No observation has {examples(empty)}, so that main effect has no finite optimum. "
            "The level gets a probability near 0, and its coefficients mean nothing."
        )


def warn_if_lopsided(table: xr.DataArray) -> bool:
    """For penalized main effects. Returns whether it warned."""
    imbalance = np.array([np.sqrt(len(p) * np.sum((p - 1 / len(p)) ** 2)) for p in _margins(table)])
    worst = np.argsort(-imbalance, kind="stable")[:2]
    if imbalance[worst].sum() <= _MOST_IMBALANCE:
        return False
    names = [table.dims[k] for k in worst if imbalance[k] > _MOST_IMBALANCE / 2]
    warn(
        f"The levels of {examples(names)} are lopsided. While main effects are penalized, "
        f"interactions stand in for them and can invent edges. {_REMEDY}"
    )
    return True


def check_against_independence(
    dataset: xr.Dataset, design: Contrasts, cells: np.ndarray, fitted: np.ndarray, tests: np.ndarray
) -> None:
    """Warn if the 1se model has edges, although independence would meet the same rule.

    Cross-validation lowers λ to free penalized main effects, even mild ones, and so lets noise in.
    `fitted` has the counts of the table and of each fold's training part, and `tests` the rest.
    """
    if not edge_weights(dataset, dataset.attrs["index_1se"]).any():
        return
    terms = Terms.of(tuple(design.levels), 1, has_free_main_effects=True)
    solver = TableSolver(design, terms, False, _ROUNDING, spare_bytes=0)
    coef = null_models(solver, moments_of(design, terms, cells, fitted[1:]))[0]
    log_sums = [design.distribution(terms.positions, row[None])[0][0] for row in coef]
    scores = log_sums - np.sum(moments_of(design, terms, cells, tests) * coef, axis=1)
    best = dataset.isel(lambda_=dataset.attrs["index_best"])
    if np.average(scores, weights=tests.sum(axis=1)) <= best.cv_mean + best.cv_se:
        warn(
            "Independent factors predict within one standard error of the best model, so "
            f"penalizing the main effects may have invented its edges. {_REMEDY}"
        )


def _margins(table: xr.DataArray) -> list[np.ndarray]:
    counts, axes = np.nan_to_num(table.values), set(range(table.ndim))
    return [counts.sum(axis=tuple(axes - {axis})) / counts.sum() for axis in range(table.ndim)]


def estimable_cells(table: xr.DataArray, structural: np.ndarray, is_free: bool) -> np.ndarray:
    """Which structural zeros have an estimate, with a warning about those that have none.

    There is none if free main effects can move the cell and leave all observed cells alone. As
    ``XᵀX = mI``, such a direction has all of its squared length in the structural zeros.
    """
    if not is_free:
        return np.ones(len(structural), bool)
    places = np.unravel_index(structural, table.shape)
    columns = [contrasts(size)[at, 1:] for size, at in zip(table.shape, places, strict=True)]
    design = np.column_stack([np.ones(len(structural)), *columns])
    shares, directions = np.linalg.eigh(design.T @ design / table.size)
    moved = design @ directions[:, shares > 1 - _ROUNDING]
    is_estimable = (moved**2).sum(axis=1) < _ROUNDING
    if not is_estimable.all():
        warn(
            f"The other cells say nothing about {counted(np.sum(~is_estimable), 'structural zero')}"
            ", as when all cells of a level are missing. The estimate there is NaN."
        )
    return is_estimable
