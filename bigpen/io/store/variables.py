"""One in-memory variable as a Zarr array, and back, whatever it holds and without pickle."""

import json
import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numcodecs import VLenUTF8

from bigpen.data.errors import InputError
from bigpen.io.folders import Location
from bigpen.io.store import chunks

_CHUNK_CELLS = 2**17
_TIME_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}


def to_json(value: object) -> bytes:
    def plain(item: object) -> object:
        if isinstance(item, np.ndarray | np.generic):
            return item.tolist()
        raise InputError(f"Cannot save {item!r:.80}. Turn it into text or a number.")

    return json.dumps(value, default=plain).encode()


def write_variable(folder: Location, variable: xr.Variable) -> tuple[dict, dict]:
    """Write the chunks. Returns the Zarr metadata, and the recipe that `read_variable` needs."""
    if isinstance(variable.dtype, pd.CategoricalDtype):
        values, recipe, attributes = _encode_factor(variable.to_index().array)
    else:
        values, recipe, attributes = _encode(np.asarray(variable.values))
    shape, is_text = values.shape, values.dtype == object
    rows = np.atleast_1d(values)
    step = max(1, min(len(rows), _CHUNK_CELLS // max(1, math.prod(shape[1:]))))
    for number, start in enumerate(range(0, len(rows) if rows.size else 0, step)):
        chunk = np.full((step, *shape[1:]), "" if is_text else 0, values.dtype)
        chunk[: len(rows) - start] = rows[start : start + step]
        if is_text:
            chunk = np.frombuffer(VLenUTF8().encode(chunk), np.uint8)
        (folder / _chunk_key(number, len(shape))).write(chunks.pack(chunk))
    if values.dtype.kind == "i" and "dtype" not in recipe and _counts_from_zero(values):
        recipe["range"] = True
    serializer: dict[str, object]
    serializer = {"name": "vlen-utf8", "configuration": {}} if is_text else chunks.LITTLE_ENDIAN
    metadata = chunks.array_metadata(
        shape,
        [step, *(max(1, size) for size in shape[1:])] if shape else [],
        "string" if is_text else values.dtype.name,
        [str(dim) for dim in variable.dims],
        [serializer, *chunks.compression(np.dtype(np.uint8) if is_text else values.dtype)],
        attributes,
    )
    return metadata, {**recipe, "attrs": dict(variable.attrs)}


def read_variable(folder: Location, metadata: dict, recipe: dict, is_index: bool) -> xr.Variable:
    shape, is_text = tuple(metadata["shape"]), metadata["data_type"] == "string"
    dims = metadata.get("dimension_names") or ()
    if is_index and recipe.get("range"):
        return xr.IndexVariable(dims, pd.RangeIndex(shape[0]), recipe["attrs"])
    dtype = np.dtype(object) if is_text else np.dtype(metadata["data_type"]).newbyteorder("<")
    rows = np.empty(shape or 1, dtype)
    step = metadata["chunk_grid"]["configuration"]["chunk_shape"][0] if shape else 1
    for number, start in enumerate(range(0, len(rows) if rows.size else 0, step)):
        file = folder / _chunk_key(number, len(shape))
        packed = np.frombuffer(file.read(), np.uint8)
        if is_text:
            chunk = VLenUTF8().decode(chunks.unpack(packed, file)).reshape(step, *shape[1:])
        else:
            chunk = np.empty((step, *shape[1:]), dtype)
            chunks.unpack(packed, file, chunk)
        rows[start : start + step] = chunk[: len(rows) - start]
    values = _decode(rows, recipe).reshape(shape)
    if "levels" in recipe:
        values = pd.Categorical(values, recipe["levels"], recipe["ordered"])
    return xr.Variable(dims, values, recipe["attrs"])


def _encode_factor(
    factor: pd.Categorical,
) -> tuple[np.ndarray, dict[str, object], dict[str, object]]:
    """The labels themselves are stored, so that a reader who knows no levels still has them."""
    if not all(isinstance(level, str | int | float) for level in factor.categories.tolist()):
        factor = factor.rename_categories(str)  # intervals and dates
    values, recipe, attributes = _encode(np.asarray(factor))
    recipe |= {"levels": factor.categories.tolist(), "ordered": factor.ordered}
    return values, recipe, attributes


def _encode(values: np.ndarray) -> tuple[np.ndarray, dict[str, object], dict[str, object]]:
    """Numbers or strings to store, how to undo that, and what tells xarray to undo it."""
    kind = values.dtype.kind
    if kind in "biuf":
        return values, {}, {}
    if kind in "Mm":
        units = _TIME_UNITS[np.datetime_data(values.dtype)[0]]
        units += " since 1970-01-01" if kind == "M" else ""
        return values.view(np.int64), {"dtype": values.dtype.str}, {"units": units}
    if kind in "US":
        return values.astype(str).astype(object), {"dtype": kind}, {}
    cells = values.astype(object).ravel()
    missing = pd.isna(cells)
    if pd.api.types.infer_dtype(cells[~missing]) not in ("string", "empty"):
        cells[missing] = np.nan
        cells = np.array([to_json(cell).decode() for cell in cells], object)
        return cells.reshape(values.shape), {"json": True}, {}
    if not missing.any():
        return cells.reshape(values.shape), {}, {}
    marker, taken = "", set(cells[~missing])
    while marker in taken:
        marker += "<NA>"
    cells[missing] = marker
    return cells.reshape(values.shape), {"missing": marker}, {}


def _decode(values: np.ndarray, recipe: dict[str, Any]) -> np.ndarray:
    if "dtype" in recipe:
        return values.astype(recipe["dtype"])
    if "json" in recipe:
        return np.frompyfunc(json.loads, 1, 1)(values)
    if "missing" in recipe:
        values[values == recipe["missing"]] = np.nan
    return values


def _counts_from_zero(values: np.ndarray) -> bool:
    is_vector = values.ndim == 1 and values.dtype == np.int64
    return is_vector and np.array_equal(values, np.arange(len(values)))


def _chunk_key(number: int, ndim: int) -> str:
    return "/".join(["c", str(number), *["0"] * (ndim - 1)]) if ndim else "c"
