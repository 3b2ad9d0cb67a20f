"""Any matrix that a model is given, as values with labelled samples and features."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.errors import InputError, alternatives, counted, examples, warn
from bigpen.data.input_types import ColumnLike, MatrixLike
from bigpen.data.labels import Axis, name_features
from bigpen.data.sample_table import as_text


@dataclass(frozen=True)
class Labelled:
    """`values` is (sample, feature): a NumPy, SciPy sparse, pydata sparse, CuPy or Dask array."""

    values: Any
    samples: Axis
    features: Axis

    @property
    def shape(self) -> tuple[int, int]:
        return self.samples.size, self.features.size

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def sample_ids(self) -> pd.Index:
        return _ids(self.samples)

    @property
    def feature_ids(self) -> pd.Index:
        return _ids(self.features)

    def feature_column(self, name: str, role: str) -> np.ndarray:
        columns = self.features.columns
        if name not in columns:
            raise InputError(
                f"{role} names {name!r}, which is not a feature coordinate. "
                f"{alternatives(name, columns)}"
            )
        return columns[name]

    def sample_values(self, given: ColumnLike, role: str) -> pd.Series:
        """One value per sample, from a coordinate's name or from values.

        Labelled values are matched by ID, and are missing for the samples that they lack.
        """
        if isinstance(given, str):
            columns = self.samples.columns
            if given not in columns:
                raise InputError(
                    f"{role} names {given!r}, which is not a sample coordinate. "
                    f"{alternatives(given, columns)}"
                )
            return pd.Series(columns[given], name=given)
        if isinstance(given, xr.DataArray) and given.ndim == 1:
            given = given.to_series() if given.dims[0] in given.indexes else given.values
        elif isinstance(given, pd.DataFrame) and given.shape[1] == 1:
            given = given.iloc[:, 0]
        elif isinstance(given, dict):
            given = pd.Series(given)
        if isinstance(given, pd.Series):
            name = role if given.name is None else str(given.name)
            return self._by_id(given, role).reset_index(drop=True).rename(name)
        if not isinstance(given, pd.api.extensions.ExtensionArray | list | tuple):
            given = np.asarray(given.get() if hasattr(given, "__cuda_array_interface__") else given)
            given = given[:, 0] if given.shape[1:] == (1,) else given
        if np.shape(given) != (self.samples.size,):
            raise InputError(
                f"{role} has shape {np.shape(given)}, but X has "
                f"{counted(self.samples.size, 'sample')} in its rows. Give one value for each."
            )
        return pd.Series(given, name=role)

    def _by_id(self, given: pd.Series, role: str) -> pd.Series:
        if given.index.equals(self.sample_ids):
            return given
        if self.samples.ids is None:
            if len(given) != self.samples.size:
                raise InputError(
                    f"{role} has {counted(len(given), 'value')}, but X has "
                    f"{counted(self.samples.size, 'sample')} and no IDs to match them by."
                )
            warn(f"X has no sample IDs, so the labelled values of {role} are taken in order.")
            return given
        theirs = pd.Index(as_text(given.index))
        if not theirs.is_unique:
            repeated = theirs[theirs.duplicated()].unique()
            raise InputError(f"{role} has several values for the samples {examples(repeated)}.")
        ours = as_text(self.sample_ids)
        if not theirs.isin(ours).any():
            raise InputError(
                f"No label of {role} ({examples(theirs, 3)}) is a sample ID of X "
                f"({examples(ours, 3)}). Index it by sample ID, or pass `.to_numpy()` to take "
                "it in order."
            )
        return given.set_axis(theirs).reindex(ours)


def as_labelled(matrix: MatrixLike) -> Labelled:
    """Wrap the input without reading or copying its values."""
    if isinstance(matrix, Labelled):
        return matrix
    if isinstance(matrix, xr.Dataset) and "X" in matrix:
        matrix = matrix["X"]
    if isinstance(matrix, xr.DataArray):
        result = _from_xarray(matrix)
    elif isinstance(matrix, pd.DataFrame):
        result = Labelled(_frame_values(matrix), _axis(matrix.index), _axis(matrix.columns))
    elif hasattr(matrix, "obs") and hasattr(matrix, "var_names"):
        values = matrix.X.to_memory() if hasattr(matrix.X, "to_memory") else matrix.X
        obs, var = matrix.obs, matrix.var
        result = Labelled(_array(values), _axis(obs.index, obs), _axis(var.index, var))
    else:
        values = _array(matrix)
        result = Labelled(values, Axis(values.shape[0]), Axis(values.shape[1]))
    if result.values.dtype.kind not in "biuf":
        raise InputError(f"X must hold real numbers, but its type is {result.values.dtype}.")
    if 0 in result.values.shape:
        raise InputError(f"X has no {'features' if result.values.shape[0] else 'samples'}.")
    name_features(result.features, None, "X")
    return result


def _ids(axis: Axis) -> pd.Index:
    return pd.RangeIndex(axis.size) if axis.ids is None else axis.ids


def _axis(index: pd.Index, table: pd.DataFrame | None = None) -> Axis:
    if isinstance(index, pd.MultiIndex):
        index = pd.Index([":".join(map(str, parts)) for parts in index])
    columns = {} if table is None else {str(name): table[name].values for name in table}
    return Axis(len(index), index, columns)


def _array(values: Any) -> Any:
    if isinstance(values, str) or hasattr(values, "__fspath__"):
        raise InputError(f"X is the path {str(values)!r}. Open it first, with bigpen.read.")
    module = type(values).__module__.partition(".")[0]
    if module in ("zarr", "h5py"):
        import dask.array as da

        values = da.from_array(values)
    elif module not in ("dask", "scipy", "sparse", "cupy", "cupyx", "bigpen"):
        values = values if isinstance(values, np.ma.MaskedArray) else np.asarray(values)
    if values.ndim != 2:
        raise InputError(f"X must be a samples × features matrix, but has shape {values.shape}.")
    if np.isnan(values.shape).any():
        raise InputError("X has chunks of unknown size. Call its compute_chunk_sizes() first.")
    return values


def _frame_values(frame: pd.DataFrame) -> Any:
    kinds = frame.dtypes.unique()
    if any(dtype.kind not in "biuf" for dtype in kinds):
        text = [name for name, dtype in frame.dtypes.items() if dtype.kind not in "biuf"]
        raise InputError(
            f"X has columns that are not numbers: {examples(text)}. Move IDs to the index, and "
            "pass other columns as covariates."
        )
    if len(kinds) and all(isinstance(k, pd.SparseDtype) and k.fill_value == 0 for k in kinds):
        return frame.sparse.to_coo()
    if len(kinds) == 1 and isinstance(kinds[0], np.dtype):
        return frame.to_numpy()
    return frame.to_numpy(np.float64, na_value=np.nan)


def _from_xarray(matrix: xr.DataArray) -> Labelled:
    dims = ("sample", "gene" if "gene" in matrix.dims else "feature")
    if matrix.dims == ("dim_0", "dim_1"):  # what xarray calls the axes of a bare array
        dims = "dim_0", "dim_1"
    if set(matrix.dims) != set(dims):
        raise InputError(
            f"X must have the dims 'sample' and 'feature' (or 'gene'), but has {matrix.dims}. "
            "Use X.rename(...)."
        )
    if matrix.chunks is None and not matrix.variable._in_memory:
        matrix = matrix.chunk("auto")  # `.data` would load a lazily opened file whole
    values = matrix.data if matrix.dims == dims else matrix.data.T
    axes = []
    for dim in dims:
        index = matrix.indexes.get(dim)
        axis = Axis(matrix.sizes[dim]) if index is None else _axis(index)
        for name, coord in matrix.coords.items():
            if coord.dims == (dim,) and name not in ("sample", "feature"):
                axis.columns[str(name)] = coord.values
        axes.append(axis)
    return Labelled(values, *axes)
