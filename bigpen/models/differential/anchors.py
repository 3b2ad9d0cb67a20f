"""What a user may know about the normalization: control genes, or the size factors themselves."""

from collections.abc import Collection, Hashable

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.errors import InputError, counted, examples, warn
from bigpen.data.inputs.input_types import ColumnLike, ShapedArray
from bigpen.data.inputs.sample_columns import labels, numbers, refuse
from bigpen.data.labelled import Labelled
from bigpen.data.sample_table import as_text

ControlsLike = str | Collection[Hashable] | ShapedArray
_YES, _NO = {"true", "1", "yes"}, {"false", "0", "no", ""}


def given_offsets(size_factors: ColumnLike, matrix: Labelled, used: np.ndarray) -> np.ndarray:
    """The natural logs of the size factors."""
    column = matrix.sample_values(size_factors, "size_factors").iloc[used]
    values, ids = numbers(column), matrix.sample_ids[used]
    refuse(np.isnan(values), column, ids, "missing", "Every sample needs a size factor.")
    advice = "A size factor is what the counts are divided by, and not its log."
    refuse(~(values > 0) | np.isinf(values), column, ids, "not a positive number", advice)
    return np.log(values)


def control_mask(controls: ControlsLike, matrix: Labelled) -> np.ndarray:
    """From IDs or gene names, a boolean for each feature, or a coordinate of such booleans."""
    if isinstance(controls, str):
        if controls in matrix.features.columns or controls not in _names(matrix):
            return _marked(pd.Series(matrix.feature_column(controls, "controls")), controls)
        controls = [controls]
    if not pd.api.types.is_list_like(controls):
        raise InputError("controls must be the IDs of genes, or a boolean for each gene.")
    if isinstance(controls, xr.DataArray):
        controls = controls.to_series()
    given = controls if isinstance(controls, pd.Series) else pd.Series(list(controls))  # type: ignore
    if pd.api.types.infer_dtype(given) != "boolean":
        return _matched(as_text(given), matrix)
    mask = given.to_numpy(bool, na_value=False)
    if not isinstance(given.index, pd.RangeIndex) and matrix.features.ids is not None:
        return _matched(as_text(given.index[mask]), matrix)
    if matrix.is_feature is not None and len(mask) == len(matrix.is_feature):
        mask = mask[matrix.is_feature]
    if len(mask) != matrix.features.size:
        raise InputError(
            f"controls has {counted(len(mask), 'boolean')}, but X has "
            f"{counted(matrix.features.size, 'gene')}."
        )
    return _marked(pd.Series(mask), "controls")


def tested_controls(
    mask: np.ndarray, genes: np.ndarray, is_seen: np.ndarray, ids: pd.Index
) -> np.ndarray:
    """The mask among the `genes` that are tested, of which some have more than zeros."""
    lost = np.setdiff1d(np.flatnonzero(mask), genes[is_seen])
    if len(lost) == mask.sum():
        raise InputError(
            f"No control can be used: all have low counts or missing cells ({examples(ids[lost])})."
            " Lower min_count, or choose other controls."
        )
    if len(lost):
        warn(
            f"Not used: {len(lost):,} of {counted(mask.sum(), 'control')}, with low counts or "
            f"missing cells ({examples(ids[lost], 3)})."
        )
    return mask[genes] & is_seen


def _names(matrix: Labelled) -> set[str]:
    return {*as_text(matrix.feature_ids), *as_text(matrix.features.columns.get("gene", []))}


def _marked(column: pd.Series, name: str) -> np.ndarray:
    words = [word.lower() for word in labels(column)]
    if others := sorted(set(words) - _YES - _NO):
        raise InputError(
            f"controls={name!r} must mark each gene as true or false, but has {examples(others)}."
        )
    if not _YES.intersection(words):
        raise InputError(f"{name!r} marks no gene as a control.")
    return np.isin(words, list(_YES))


def _matched(wanted: list[str], matrix: Labelled) -> np.ndarray:
    if not wanted:
        raise InputError("controls is empty. Name some unchanged genes, or leave it out.")
    if len(wanted) == matrix.features.size > 2 and set(wanted) <= {"0", "1"}:
        return _marked(pd.Series(wanted), "controls")
    known = _names(matrix)
    absent = [name for name in dict.fromkeys(wanted) if name not in known]
    if len(absent) == len(set(wanted)):
        raise InputError(
            f"No control ({examples(wanted, 3)}) is a gene of X "
            f"({examples(matrix.feature_ids, 3)})."
        )
    if absent:
        warn(
            f"X lacks {len(absent):,} of {counted(len(set(wanted)), 'control')}: "
            f"{examples(absent)}."
        )
    mask = pd.Index(as_text(matrix.feature_ids)).isin(wanted)
    if "gene" in matrix.features.columns:
        mask |= pd.Index(as_text(matrix.features.columns["gene"])).isin(wanted)
    return mask
