"""Columns that describe the samples: those among the features, and those that are categories."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.errors import InputError, alternatives, examples
from bigpen.data.inputs.levels import coordinate_values, plain_factor
from bigpen.data.sample_table import as_text
from bigpen.data.text_values import is_missing

# Names of columns, or the levels of each. The first level is the reference.
FactorsLike: TypeAlias = str | Sequence[str] | Mapping[str, Sequence[object] | None] | None


def with_sample_columns(matrix: xr.DataArray, names: Iterable[str]) -> xr.DataArray:
    """Turn the features of these names into sample coordinates.

    A feature stays if a coordinate of its name has other values, as a gene and its staining do.
    """
    features = matrix.indexes["feature"]
    found = [name for name in dict.fromkeys(names) if name in features]
    if not found:
        return matrix
    values = matrix.sel(feature=found).compute().data
    values = values.todense() if hasattr(values, "todense") else values
    values = values.astype(np.int64 if values.dtype.kind in "biu" else float)
    moved = []
    for name, column in zip(found, values.T, strict=True):
        if name not in matrix.coords:
            matrix = matrix.assign_coords({name: ("sample", column)})
        if as_text(matrix[name].values) == as_text(column):
            moved.append(name)
    if not moved:
        return matrix
    if len(moved) == len(features):
        raise InputError(f"There is no feature besides {examples(moved)}. Check orientation=.")
    matrix = matrix.isel(feature=np.flatnonzero(~features.isin(moved)))
    return with_decision(
        matrix, f"The columns {examples(moved, 12)} describe the samples, and are no features."
    )


def with_decision(matrix: xr.DataArray, sentence: str) -> xr.DataArray:
    earlier = matrix.attrs.get("bigpen_decisions", [])
    return matrix.assign_attrs(bigpen_decisions=[*earlier, sentence])


def levels_by_column(factors: FactorsLike) -> dict[str, Sequence[object] | None]:
    factors = [factors] if isinstance(factors, str) else () if factors is None else factors
    return dict(factors) if isinstance(factors, Mapping) else dict.fromkeys(factors)


def with_factors(matrix: xr.DataArray, factors: FactorsLike) -> xr.DataArray:
    levels_of = levels_by_column(factors)
    matrix = with_sample_columns(matrix, levels_of)
    columns = [k for k, v in matrix.coords.items() if v.dims == ("sample",) and k != "sample"]
    for name, levels in levels_of.items():
        if name not in columns:
            raise InputError(
                f"factors names {name!r}, which is no sample column. "
                f"{alternatives(str(name), columns)}"
            )
        factor = _factor(pd.Series(coordinate_values(matrix[name])), levels, name)
        matrix = matrix.assign_coords({name: plain_factor("sample", factor)})
    return matrix


def _factor(column: pd.Series, levels: Sequence[object] | None, name: str) -> pd.Categorical:
    factor = pd.Categorical(column)
    # Levels are compared as text, so that "2" on a command line is the number 2.
    given = [] if levels is None else as_text(levels)
    spelled = zip(factor.categories, as_text(factor.categories), strict=True)
    found = {text: level for level, text in spelled if text in given or not is_missing(text)}
    if levels is not None and (len(set(given)) < len(given) or set(given) != set(found)):
        raise InputError(
            f"factors gives {name!r} the levels {examples(given, 12)}, but the samples have "
            f"{examples(found, 12)}. List each of these once, the reference first."
        )
    factor = factor.set_categories([found[text] for text in given or found])
    if factor.categories.dtype.kind == "f" and (factor.categories % 1 == 0).all():
        return factor.rename_categories(factor.categories.astype(np.int64))
    return factor
