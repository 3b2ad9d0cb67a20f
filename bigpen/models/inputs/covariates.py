"""Unpenalized covariates: numbers as they are, and text as indicator columns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.errors import InputError, examples
from bigpen.data.inputs.data_frames import (
    as_frame,
    as_unlabelled_series,
    holds_numbers,
)
from bigpen.data.inputs.decisions import decide
from bigpen.data.inputs.input_types import ColumnLike, CovariatesLike
from bigpen.data.labelled import Labelled
from bigpen.models.inputs.factor_checks import warn_if_labels, warn_if_numbers
from bigpen.models.inputs.sample_columns import labels, levels_of, numbers, refuse

# A covariate's name, and its levels if it is text. The first level is the reference.
Coding = dict[str, list[str] | None]


def covariate_columns(
    covariates: CovariatesLike | None, matrix: Labelled, role: str = "covariates"
) -> dict[str, pd.Series]:
    """The covariates by name, from coordinate names, a table, a mapping or an array."""
    if covariates is None:
        return {}
    pairs = _named_values(covariates, matrix, role)
    names = pd.Index([name for name, _ in pairs])
    if not names.is_unique:
        raise InputError(f"{role} lists {examples(names[names.duplicated()])} more than once.")
    return {name: matrix.sample_values(given, role).rename(name) for name, given in pairs}


def _named_values(covariates: Any, matrix: Labelled, role: str) -> list[tuple[str, ColumnLike]]:
    stem = role.removesuffix("s")
    if isinstance(covariates, str):
        return [(covariates, covariates)]
    if isinstance(covariates, pd.Series | xr.DataArray) and covariates.ndim == 1:
        return [(str(covariates.name or f"{stem}_0"), covariates)]
    if (frame := as_frame(covariates)) is not None:
        has_ids = frame is covariates or not isinstance(frame.index, pd.RangeIndex)
        return [(str(name), column if has_ids else column.array) for name, column in frame.items()]
    if (series := as_unlabelled_series(covariates)) is not None:
        return [(str(series.name or f"{stem}_0"), series.array)]
    if isinstance(covariates, Mapping):
        return [(str(name), values) for name, values in covariates.items()]
    if not pd.api.types.is_list_like(covariates):
        raise InputError(f"{role} must be names of sample coordinates or a table of values.")
    has_one_each = len(covariates) == matrix.samples.size and np.ndim(covariates) == 1
    if has_one_each and not set(covariates) <= set(matrix.samples.columns):
        return [(f"{stem}_0", covariates)]
    if all(isinstance(name, str) for name in covariates):
        return [(str(name), str(name)) for name in covariates]
    table = np.asarray(covariates)
    return [(f"{stem}_{i}", column) for i, column in enumerate(table.reshape(len(table), -1).T)]


def is_absent(column: pd.Series) -> np.ndarray:
    return column.isna().to_numpy() if column.dtype.kind in "biuf" else labels(column) == ""


def choose_coding(columns: dict[str, pd.Series]) -> Coding:
    coding: Coding = {}
    for name, column in columns.items():
        if column.dtype.kind in "mM":
            raise InputError(f"The covariate {name!r} holds dates or times. Make it a number.")
        if holds_numbers(column):
            coding[name] = None
            values = numbers(column)
            warn_if_labels(name, values[np.isfinite(values)])
            continue
        levels = coding[name] = levels_of(column)
        if len(levels) == 1:
            raise InputError(f"The covariate {name!r} is constant. Leave it out.")
        if not isinstance(column.dtype, pd.CategoricalDtype):
            warn_if_numbers(name, labels(column), levels)
    return coding


def record_coding(coding: Coding) -> None:
    """Keep each factor's levels and reference for the result."""
    for name, levels in coding.items():
        if levels is not None:
            decide("Levels", f"{name}: {examples(levels[1:], 6)} against {examples(levels[:1])}")


def encode(columns: dict[str, pd.Series], coding: Coding, ids: pd.Index) -> pd.DataFrame:
    """The design, with NaN where a covariate is missing."""
    design = {}
    for name, levels in coding.items():
        column = columns[name]
        if levels is None:
            design[name] = numbers(column)
            refuse(np.isinf(design[name]), column, ids, "infinite")
            continue
        text = labels(column)
        if unknown := set(text) - {"", *levels}:
            raise InputError(
                f"The covariate {name!r} has {examples(sorted(unknown))}, which the fit did not "
                f"see. Its levels are {examples(levels, 12)}."
            )
        for level in levels[1:]:
            design[f"{name}[{level}]"] = np.where(text == "", np.nan, text == level)
    return pd.DataFrame(design, index=pd.RangeIndex(len(ids)), dtype=float)


def check_independent(
    design: pd.DataFrame, weights: np.ndarray, strata: np.ndarray | None = None
) -> None:
    """Refuse a column that the intercept (of each stratum) and earlier columns determine."""
    if not design.shape[1]:
        return
    names, values = design.columns, design.to_numpy()[weights > 0]
    strata = np.zeros(len(values), int) if strata is None else strata[weights > 0]
    centred = values - pd.DataFrame(values).groupby(strata).transform("mean").to_numpy()
    sizes = np.linalg.norm(centred, axis=0)
    if (constant := sizes <= 1e-10 * np.linalg.norm(values, axis=0)).any():
        where = " within each stratum" if strata.any() else ""
        raise InputError(
            f"The covariate {examples(names[constant])} is constant{where}. Leave it out."
        )
    triangle = np.asarray(np.linalg.qr(centred / sizes, mode="r"))
    for j in range(len(names)):
        if j >= len(triangle) or abs(triangle[j, j]) < 1e-7:
            parts = np.linalg.solve(triangle[:j, :j], triangle[:j, j])
            raise InputError(
                f"The design is confounded (collinear): {names[j]!r} is determined by "
                f"{examples(names[:j][abs(parts) > 1e-6], 8)}. Leave one of them out."
            )
