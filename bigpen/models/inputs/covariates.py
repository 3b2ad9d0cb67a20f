"""Unpenalized covariates: numbers as they are, and text as indicator columns."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.errors import InputError, examples, warn
from bigpen.data.input_types import CovariatesLike
from bigpen.data.labelled import Labelled
from bigpen.models.inputs.sample_columns import as_numbers, labels, numbers, refuse

# A covariate's name, and its levels if it is text. The first level is the reference.
Coding = dict[str, list[str] | None]


def covariate_columns(
    covariates: CovariatesLike | None, matrix: Labelled, role: str = "covariates"
) -> dict[str, pd.Series]:
    """The covariates by name, from coordinate names, a table, a mapping or an array."""
    if covariates is None:
        return {}
    stem = role.removesuffix("s")
    if isinstance(covariates, str):
        covariates = [covariates]
    elif isinstance(covariates, pd.Series | xr.DataArray) and covariates.ndim == 1:
        covariates = {covariates.name or f"{stem}_0": covariates}
    if isinstance(covariates, Mapping | pd.DataFrame):
        pairs = [(str(name), values) for name, values in covariates.items()]
    elif not pd.api.types.is_list_like(covariates):
        raise InputError(f"{role} must be names of sample coordinates or a table of values.")
    elif (
        len(covariates) == matrix.samples.size
        and np.ndim(covariates) == 1
        and not set(covariates) <= set(matrix.samples.columns)
    ):
        pairs = [(f"{stem}_0", covariates)]  # a value for each sample
    elif all(isinstance(name, str) for name in covariates):
        pairs = [(str(name), str(name)) for name in covariates]
    else:
        table = np.asarray(covariates)
        pairs = [(f"{stem}_{i}", c) for i, c in enumerate(table.reshape(len(table), -1).T)]
    names = pd.Index([name for name, _ in pairs])
    if not names.is_unique:
        raise InputError(f"{role} lists {examples(names[names.duplicated()])} more than once.")
    return {name: matrix.sample_values(given, role).rename(name) for name, given in pairs}


def is_absent(column: pd.Series) -> np.ndarray:
    return column.isna().to_numpy() if column.dtype.kind in "biuf" else labels(column) == ""


def choose_coding(columns: dict[str, pd.Series]) -> Coding:
    coding: Coding = {}
    for name, column in columns.items():
        if column.dtype.kind in "mM":
            raise InputError(f"The covariate {name!r} holds dates or times. Make it a number.")
        if isinstance(column.dtype, pd.CategoricalDtype):
            coding[name] = list(
                labels(pd.Series(column.cat.remove_unused_categories().cat.categories))
            )
        elif column.dtype.kind in "biuf" or pd.api.types.infer_dtype(column) in _NUMERIC:
            coding[name] = None
        else:
            levels = coding[name] = sorted(set(labels(column)))
            words = as_numbers(pd.Series(levels))[1]
            if len(levels) > max(10, 2 * len(words)):
                warn(
                    f"The covariate {name!r} is text with {len(levels)} levels, and each gets a "
                    f"column. Most look like numbers (words: {examples(words) or 'none'})."
                )
        if len(coding[name] or "..") == 1:
            raise InputError(f"The covariate {name!r} is constant. Leave it out.")
    return coding


_NUMERIC = ("integer", "floating", "mixed-integer-float", "boolean", "decimal")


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
