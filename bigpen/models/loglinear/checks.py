"""Warnings about tables whose margins or structural zeros undermine a model."""

import numpy as np
import xarray as xr

from bigpen.data.errors import counted, examples, warn
from bigpen.data.sample_table import as_text
from bigpen.engine.loglinear import contrasts

# A factor's imbalance is the norm of its main effect's moments: |2p − 1| if it is binary. For two
# independent factors whose main effects are shrunk by λ, the gradient of the interaction is about λ
# times the sum of their imbalances. So it enters from a sum of 1, and with noise somewhat sooner.
_MOST_IMBALANCE = 0.7
_ROUNDING = 1e-9


def check_margins(table: xr.DataArray, is_free: bool, max_order: int) -> None:
    """Free main effects need observations at each level, and penalized ones need balance."""
    counts, axes = np.nan_to_num(table.values), set(range(table.ndim))
    margins = [counts.sum(axis=tuple(axes - {axis})) / counts.sum() for axis in range(table.ndim)]
    if is_free:
        empty = [
            f"{name} = {level}"
            for name, margin in zip(table.dims, margins, strict=True)
            for level in as_text(table[name].values[margin == 0])
        ]
        if empty:
            warn(
                f"No observation has {examples(empty)}, so that main effect has no finite "
                "optimum. The level gets a probability near 0, and its coefficients mean nothing."
            )
        return
    imbalance = np.array([np.sqrt(len(p) * np.sum((p - 1 / len(p)) ** 2)) for p in margins])
    worst = np.argsort(-imbalance, kind="stable")[:2]
    if max_order > 1 and imbalance[worst].sum() > _MOST_IMBALANCE:
        names = [table.dims[k] for k in worst if imbalance[k] > _MOST_IMBALANCE / 2]
        warn(
            f"The levels of {examples(names)} are lopsided. While main effects are penalized, "
            "interactions stand in for them and can invent edges. "
            'Pass main_effects="free" (--main-effects free).'
        )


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
