"""Names for the kinds of value that users may pass."""

import os
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Protocol, TypeAlias

import pandas as pd
import xarray as xr


class ShapedArray(Protocol):
    """An array of NumPy, SciPy, pydata sparse, CuPy, Dask, Zarr or HDF5, or a library's series."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> object: ...


class AnnDataLike(Protocol):
    """A matrix with tables of its samples and features, as AnnData has them."""

    @property
    def X(self) -> object: ...

    @property
    def obs(self) -> pd.DataFrame: ...

    @property
    def var(self) -> pd.DataFrame: ...


class FrameLike(Protocol):
    """A data frame of pandas, polars, Arrow or another library."""

    @property
    def columns(self) -> object: ...


Label: TypeAlias = str | int | float | bool
"""One value of a column, such as a level of a factor."""

NumbersLike: TypeAlias = float | Sequence[float] | ShapedArray
"""One number or several."""

MatrixLike: TypeAlias = (
    xr.DataArray | xr.Dataset | FrameLike | AnnDataLike | ShapedArray | Sequence[Sequence[float]]
)
"""Samples × features."""

ColumnLike: TypeAlias = str | ShapedArray | Sequence[Label | None] | Mapping[str, Label] | FrameLike
"""One value for each sample: the name of a column of X, values in order, or values by ID."""

CovariatesLike: TypeAlias = (
    ColumnLike | Sequence[Sequence[float] | ShapedArray | str] | Mapping[str, ColumnLike]
)
"""Any number of columns: their names, a table, an array, or a mapping from names to columns."""

FoldsLike: TypeAlias = int | ColumnLike
"""The number of folds, or each sample's fold."""

GroupsLike: TypeAlias = (
    str
    | Mapping[str, Collection[Hashable]]
    | Mapping[int, Collection[Hashable]]
    | Sequence[Collection[Hashable]]
    | Sequence[Label | None]
    | ShapedArray
)
"""A feature coordinate's name, the members of each group, or a label for each feature."""

PenaltyWeightsLike: TypeAlias = (
    str | Mapping[str, float] | Mapping[int, float] | Sequence[float] | ShapedArray
)
"""A feature coordinate's name, weights by name, or one for each group or feature."""

TableLike: TypeAlias = str | os.PathLike[str] | MatrixLike
"""Observations or counts of a contingency table, or the file that holds them."""
