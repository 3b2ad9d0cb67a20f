"""Any matrix that a model is given, as values with labelled samples and features."""

import hashlib
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeGuard

import numpy as np
import pandas as pd
import scipy.sparse as sp
import xarray as xr

from bigpen.data.errors import InputError, alternatives, counted, examples, warn
from bigpen.data.inputs.data_frames import (
    as_frame,
    as_unlabelled_series,
    holds_numbers,
    names_samples,
)
from bigpen.data.inputs.decisions import describe_column, is_recording
from bigpen.data.inputs.history import ColumnOrigin, History
from bigpen.data.inputs.input_types import AnnDataLike, ColumnLike, MatrixLike
from bigpen.data.inputs.levels import coordinate_values
from bigpen.data.inputs.xarrays import matrix_dims, matrix_of, with_samples
from bigpen.data.labels import Axis, name_features
from bigpen.data.lazy import selection_of
from bigpen.data.sample_table import as_text
from bigpen.data.text_values import MAY_BE_LEVELS, is_missing, is_number


@dataclass(frozen=True)
class Labelled:
    """`values` is (sample, feature): a NumPy, SciPy sparse, pydata sparse, CuPy or Dask array."""

    values: Any
    samples: Axis
    features: Axis
    kind: str | None = None  # "mutations" or "genotypes", where the reader knew it
    decisions: tuple[str, ...] = ()  # what the reader decided
    case_control: tuple[str, ...] = ()  # sample coordinates in which PLINK codes a case as 2
    other_columns: tuple[str, ...] = ()  # of a data frame: those that became sample coordinates
    is_feature: np.ndarray | None = None  # which of the given columns are features, if not all
    history: History = field(default_factory=History)

    @property
    def source(self) -> str | None:
        """Identifies the file that the values are read from, if any, without showing its path."""
        selection = selection_of(self.values)
        if selection is None:
            return None
        return hashlib.sha256(selection.source.token.encode(errors="surrogateescape")).hexdigest()

    def is_from(self, source: object) -> bool:
        """Whether a result's `source` is this file. Earlier results hold the token itself."""
        selection = selection_of(self.values)
        return selection is not None and source in (self.source, selection.source.token)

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

    def of_features(self, values: np.ndarray) -> np.ndarray:
        """Values for each column that was given, without those of the columns that left X."""
        if self.is_feature is not None and values.shape == self.is_feature.shape:
            return values[self.is_feature]
        return values

    def check_some_features(self, count: int) -> None:
        if not count:
            others = examples(self.other_columns)
            raise InputError(
                f"X has no features: {others} are named in the call, or are not numbers."
                if others
                else "X has no features."
            )

    def sample_values(self, given: ColumnLike, role: str, name: str | None = None) -> pd.Series:
        """One value per sample, from a coordinate's name or from values, entered in the record.

        Labelled values are matched by ID, and are missing for the samples that they lack.
        """
        column = self._sample_values(given, role)
        column = column.rename(str(column.name) if name is None else name)
        own = str(column.name)
        origin = ColumnOrigin()
        if own == (given if isinstance(given, str) else getattr(given, "name", None)):
            origin = ColumnOrigin(
                is_declared=own in self.history.declared,
                is_case_control=own in self.case_control,
                missing_words=tuple(self.history.missing_words.get(own, ())),
            )
        words = list(origin.missing_words)
        if isinstance(column.dtype, pd.CategoricalDtype):
            if not origin.is_declared:
                column, removed = _without_missing_levels(column)
                words += removed
        elif column.dtype.kind == "O" and is_recording():
            words += [cell for cell in as_text(column.unique()) if cell and is_missing(cell)]
        describe_column(own, role=role, missing_words=list(dict.fromkeys(words)))
        column.attrs = {"origin": origin}
        return column

    def _sample_values(self, given: ColumnLike, role: str) -> pd.Series:
        if isinstance(given, str):
            columns = self.samples.columns
            if given not in columns:
                raise InputError(
                    f"{role} names {given!r}, which is not a sample coordinate. "
                    f"{_as_a_list(given, columns) or alternatives(given, columns)}"
                )
            return pd.Series(columns[given], name=given)
        values: Any = given
        if isinstance(given, xr.DataArray) and given.ndim == 1:
            values = coordinate_values(given)
            if given.dims[0] in given.indexes:
                values = pd.Series(values, given.indexes[given.dims[0]], name=given.name)
        elif (frame := as_frame(given)) is not None:
            values = frame.iloc[:, 0] if frame.shape[1] == 1 else frame.to_numpy()
            if frame is not given and isinstance(frame.index, pd.RangeIndex):
                values = getattr(values, "array", values)  # row numbers are no IDs
        elif (series := as_unlabelled_series(given)) is not None:
            return self._sample_values(series.array, role).rename(series.name or role)
        elif isinstance(given, Mapping):
            values = pd.Series(dict(given))
        if isinstance(values, pd.Series):
            name = role if values.name is None else str(values.name)
            return self._by_id(values, role).reset_index(drop=True).rename(name)
        if not isinstance(values, pd.api.extensions.ExtensionArray | list | tuple):
            is_on_gpu = hasattr(values, "__cuda_array_interface__")
            values = np.asarray(values.get() if is_on_gpu else values)
            values = values[:, 0] if values.shape[1:] == (1,) else values
        if np.shape(values) != (self.samples.size,):
            raise InputError(
                f"{role} has shape {np.shape(values)}, but X has "
                f"{counted(self.samples.size, 'sample')} in its rows. Give one value for each."
            )
        return pd.Series(values, name=role)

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


def _without_missing_levels(column: pd.Series) -> tuple[pd.Series, list[str]]:
    """A Categorical's levels are meant, except those like ``[Not Available]``."""
    levels = column.cat.categories
    text = as_text(levels)
    is_void = [is_missing(level) and level.lower() not in MAY_BE_LEVELS for level in text]
    if kept := [level for level in text if level in ("NA", "NULL")]:
        warn(
            f"{column.name!r} is a Categorical, so its {examples(kept)} is a level. If it means "
            f"missing, pass na_values={{{column.name!r}: {kept}}} to bigpen.read. Listing the "
            "levels in factors= says that it does not."
        )
    removed = [level for level, void in zip(text, is_void, strict=True) if void and level]
    return column.cat.remove_categories(levels[is_void]), removed


def _as_a_list(text: str, columns: Collection[str]) -> str:
    """Advice for several names in one string, as in a formula of R."""
    names = [name.strip() for name in re.split("[+,]", text.strip().removeprefix("~"))]
    if not set(names) <= set(columns):
        return ""
    return f"Give the names alone: {names}, or on the command line with spaces between them."


def as_labelled(matrix: MatrixLike, named: Collection[str] = ()) -> Labelled:
    """Wrap the input without reading it. A data frame's `named` columns are no features."""
    if isinstance(matrix, Labelled):
        return matrix
    if isinstance(matrix, xr.Dataset):
        matrix = matrix_of(matrix)
    if isinstance(matrix, xr.DataArray):
        result = _from_xarray(matrix)
    elif (frame := as_frame(matrix)) is not None:
        result = from_frame(frame, named)
        if frame is not matrix and isinstance(frame.index, pd.RangeIndex):
            result.samples.ids = None  # row numbers are no IDs
    elif _is_anndata(matrix):
        values = matrix.X.to_memory() if hasattr(matrix.X, "to_memory") else matrix.X
        obs, var = matrix.obs, matrix.var
        result = Labelled(_array(values), _axis(obs.index, obs), _axis(var.index, var))
    else:
        array = _array(matrix)
        result = Labelled(array, Axis(array.shape[0]), Axis(array.shape[1]))
    if not result.samples.size:
        raise InputError("X has no samples.")
    result.check_some_features(result.features.size)
    if result.values.dtype.kind not in "biuf":
        raise InputError(f"X must hold real numbers, but its type is {result.values.dtype}.")
    written = result.feature_ids
    name_features(result.features, None, "X")
    if not written.is_unique and list(result.features.columns) == ["gene"]:
        # Not a copy, so that predict can tell that two sets of rows come from one frame.
        result.features.columns["gene"] = written.to_numpy()
    return result


def _is_anndata(matrix: object) -> TypeGuard[AnnDataLike]:
    return hasattr(matrix, "obs") and hasattr(matrix, "var_names")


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
    elif module not in ("dask", "sparse", "cupy", "cupyx", "bigpen") and not sp.issparse(values):
        values = values if isinstance(values, np.ma.MaskedArray) else np.asarray(values)
    if values.ndim != 2:
        raise InputError(f"X must be a samples × features matrix, but has shape {values.shape}.")
    if np.isnan(values.shape).any():
        raise InputError("X has chunks of unknown size. Call its compute_chunk_sizes() first.")
    return values


def from_frame(frame: pd.DataFrame, named: Collection[str]) -> Labelled:
    """Columns that are named, or are not measurements, become sample coordinates."""
    is_feature = ~frame.columns.isin(list(named))
    if (repeated := frame.columns[~is_feature]).has_duplicates:
        raise InputError(
            f"X has several columns named {examples(repeated[repeated.duplicated()])}."
        )
    for k, dtype in enumerate(frame.dtypes.tolist()):
        # Whole numbers are IDs only in the first column, where a gene is hardly mistaken for one.
        if is_feature[k] and (dtype.kind not in "biuf" or (k == 0 and dtype.kind in "iu")):
            is_feature[k] = _is_measurement(frame.iloc[:, k])
    if is_feature.all():
        return Labelled(_frame_values(frame), _axis(frame.index), _axis(frame.columns))
    others = frame.iloc[:, ~is_feature]
    samples = _axis(frame.index)
    samples.columns = {str(name): column.values for name, column in others.items()}
    features = frame.iloc[:, is_feature]
    listed = [
        str(name)
        for name, column in others.items()
        if name in named or column.dtype.kind != "O" or not names_samples(column)
    ]
    return Labelled(
        _frame_values(features),
        samples,
        _axis(features.columns),
        other_columns=tuple(listed if is_feature.any() else samples.columns),
        is_feature=is_feature,
    )


def _is_measurement(column: pd.Series) -> bool:
    """Refuses a column of numbers that were read as text, which is a feature gone wrong."""
    if names_samples(column):
        return False
    if holds_numbers(column):
        return True
    if column.dtype.kind == "O" and not isinstance(column.dtype, pd.CategoricalDtype):
        cells = [cell for cell in as_text(column.unique()) if not is_missing(cell)]
        words = [cell for cell in cells if not is_number(cell)]
        if 2 * len(words) < len(cells):
            raise InputError(
                f"The column {column.name!r} of X is text, but most of it looks like numbers: it "
                f"has {examples(words or cells, 3)}. Convert it to numbers, name it as a "
                "covariate, or drop it."
            )
    return False


def _frame_values(frame: pd.DataFrame) -> Any:
    kinds = frame.dtypes.unique()
    if len(kinds) and all(isinstance(k, pd.SparseDtype) and k.fill_value == 0 for k in kinds):
        return frame.sparse.to_coo()
    if any(kind.kind == "O" for kind in kinds):
        return frame.to_numpy(object, na_value=np.nan).astype(np.float64)
    if len(kinds) == 1 and isinstance(kinds[0], np.dtype):
        return frame.to_numpy()
    return frame.to_numpy(np.float64, na_value=np.nan)


def _from_xarray(matrix: xr.DataArray) -> Labelled:
    matrix = with_samples(matrix)
    dims = matrix_dims(matrix)
    if matrix.chunks is None and not matrix.variable._in_memory:
        matrix = matrix.chunk("auto")  # `.data` would load a lazily opened file whole
    values = matrix.data if matrix.dims == dims else matrix.data.T
    axes = []
    for dim in dims:
        index = matrix.indexes.get(dim)
        axis = Axis(matrix.sizes[dim]) if index is None else _axis(index)
        for name, coord in matrix.coords.items():
            if coord.dims == (dim,) and (name == "gene" or name not in ("sample", "feature", dim)):
                axis.columns[str(name)] = coordinate_values(coord)
        axes.append(axis)
    samples, features = axes
    decisions = matrix.attrs.get("bigpen_decisions", ())
    return Labelled(
        values,
        samples,
        features,
        kind=matrix.attrs.get("bigpen_kind"),
        case_control=tuple(matrix.attrs.get("bigpen_case_control", ())),
        decisions=(decisions,) if isinstance(decisions, str) else tuple(map(str, decisions)),
        history=History.of(matrix.attrs),
    )
