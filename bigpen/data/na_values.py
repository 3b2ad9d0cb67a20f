"""``na_values=``: further values that mean missing, in the matrix or in columns of the samples."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, TypeAlias

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.tokenize import tokenize

from bigpen.data.arrays import MISSING_INT8
from bigpen.data.errors import InputError, alternatives
from bigpen.data.factors import with_decision, with_sample_columns
from bigpen.data.inputs.levels import coordinate_values, plain_factor
from bigpen.data.lazy import Selection, lazy_array, selection_of
from bigpen.data.sample_table import Column, as_text
from bigpen.data.text_values import is_number, typed

_Values: TypeAlias = str | float | Iterable[str | float]
NaValuesLike: TypeAlias = _Values | Mapping[str, _Values] | None

MATRIX = "X"  # no sample column can have this name


@dataclass(frozen=True)
class NaValues:
    """All as text, so that ``"-1"`` on a command line is the number −1."""

    matrix: list[str] = field(default_factory=list)
    columns: dict[str, list[str]] = field(default_factory=dict)

    @classmethod
    def of(cls, given: NaValuesLike) -> "NaValues":
        if given is None:
            return cls()
        by_name = given if isinstance(given, Mapping) else {MATRIX: given}
        columns = {str(name): _words(values) for name, values in by_name.items()}
        return cls(columns.pop(MATRIX, []), columns)

    def applied(self, matrix: xr.DataArray) -> xr.DataArray:
        """The matrix with NaN in their place. Its values stay unread."""
        matrix = with_sample_columns(matrix, self.columns)
        known = [k for k, v in matrix.coords.items() if v.dims == ("sample",) and k != "sample"]
        for name, words in self.columns.items():
            if name not in known:
                raise InputError(
                    f"na_values names {name!r}, which is no sample column. "
                    f"{alternatives(name, known)}"
                )
            column = _without(coordinate_values(matrix[name]), words, name)
            is_factor = isinstance(column, pd.Categorical)
            coordinate = plain_factor("sample", column) if is_factor else ("sample", column)  # type: ignore[arg-type]
            matrix = matrix.assign_coords({name: coordinate})
        if numbers := _numbers(self.matrix):
            matrix = matrix.copy(deep=False, data=_blanked_matrix(matrix.data, numbers))
        if self.matrix:
            matrix = with_decision(matrix, f"In the matrix, {' or '.join(self.matrix)} is missing.")
        return matrix


def is_among(cells: Column, words: list[str]) -> np.ndarray:
    """Numbers are compared as numbers, so that -1 is also ``-1.0``."""
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    numbers = _numbers(words)
    found = [
        cell in words or any(number in numbers for number in _numbers([cell]))
        for cell in as_text(distinct)
    ]
    return np.array(found, bool)[codes]


def _words(values: Any) -> list[str]:
    listed = list(values) if pd.api.types.is_list_like(values) else [values]
    if not all(isinstance(value, str | Real) for value in listed):
        raise InputError(
            "na_values must be numbers or words for the matrix, or a dict of those by sample "
            f"column, not {values!r}."
        )
    return [word for word in as_text(listed) if word]


def _numbers(words: list[str]) -> list[float]:
    return [float(word.replace(",", ".").replace("−", "-")) for word in words if is_number(word)]


def _without(column: Column, words: list[str], name: str) -> Column:
    if isinstance(column, pd.Categorical):
        levels = column.categories
        return column.remove_categories(levels[is_among(np.asarray(levels), words)])
    is_missing = is_among(column, words)
    if not is_missing.any():
        return column
    if column.dtype.kind in "biuf":
        return np.where(is_missing, np.nan, column)
    cells = np.where(is_missing, "", np.array(as_text(column), object))
    return typed(cells, ".", f"The column {name!r}")


@dataclass(frozen=True)
class Blanked:
    """A `ColumnSource` in which some numbers are missing. Small whole numbers stay bytes."""

    selection: Selection
    numbers: tuple[float, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return self.selection.shape

    @property
    def masked(self) -> bool:
        return self.selection.source.dtype == np.int8

    @property
    def dtype(self) -> np.dtype:
        own = self.selection.source.dtype
        return own if self.masked else np.promote_types(own, np.float32)

    @property
    def chunk_width(self) -> int:
        return self.selection.source.chunk_width

    @property
    def token(self) -> str:
        own = self.selection
        return tokenize(own.source.token, own.samples, own.features, self.numbers)

    def read(self, features: np.ndarray) -> np.ndarray:
        raw = self.selection.take(1, features).raw()
        values = np.array(raw, self.dtype, order="F")
        values[_is_any(raw, self.numbers)] = MISSING_INT8 if self.masked else np.nan
        return values


def _is_any(values: np.ndarray, numbers: Iterable[float]) -> np.ndarray:
    """Compared in the precision of the values, in which -9.9 may have been rounded."""
    found = np.zeros_like(values, bool)
    for number in numbers:
        found |= values == number
    return found


def _blanked_matrix(data: da.Array | np.ndarray, numbers: list[float]) -> da.Array:
    if (selection := selection_of(data)) is not None:
        return lazy_array(Blanked(selection, tuple(numbers)))
    dtype = np.promote_types(data.dtype, np.float32)
    values: da.Array = da.asarray(data)
    is_sparse = hasattr(values._meta, "todense")
    if is_sparse and 0 in numbers:
        raise InputError("na_values cannot hold 0 for a sparse matrix, which omits its zeros.")
    meta = values._meta.astype(dtype)
    return values.map_blocks(_blanked_block, numbers, dtype, is_sparse, meta=meta)


def _blanked_block(
    block: np.ndarray, numbers: list[float], dtype: np.dtype, is_sparse: bool
) -> np.ndarray:
    result = block.astype(dtype).copy()
    cells = np.asarray(result.data) if is_sparse else result
    cells[_is_any(cells, numbers)] = np.nan
    return result
