"""Data frames and series of any library, as those of pandas."""

import re

import pandas as pd
import xarray as xr

_SAMPLE_ID = re.compile(
    r"#?(i?id|barcode|(sample|patient|subject)s?.?(id|name)?|row.?names?)", re.IGNORECASE
)
_NUMERIC = ("integer", "floating", "mixed-integer-float", "boolean", "decimal")


def names_samples(column: pd.Series) -> bool:
    """Whether a column has the name of sample IDs, and a different label in each row."""
    if not _SAMPLE_ID.fullmatch(str(column.name)) or column.dtype.kind not in "iuOU":
        return False
    return column.is_unique and not column.hasnans


def holds_numbers(column: pd.Series) -> bool:
    """Numbers may also be Python objects, as are decimals, and booleans with missing cells."""
    if column.dtype == object:
        return pd.api.types.infer_dtype(column) in _NUMERIC
    return column.dtype.kind in "biuf"


def as_frame(given: object) -> pd.DataFrame | None:
    """A data frame of any library, or None for anything else.

    Only pandas has an index. In another frame, a column of text that `names_samples` becomes one.
    """
    if isinstance(given, pd.DataFrame):
        return given
    if not hasattr(type(given), "columns"):
        return None
    import narwhals as nw

    frame = nw.from_native(given, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, nw.DataFrame):
        if not hasattr(given, "__arrow_c_stream__"):
            return None
        frame = nw.from_arrow(given, backend="pyarrow")
    if frame.implementation.is_pandas_like():
        return frame.to_pandas()
    if frame.implementation.is_polars():
        # Its Categorical lists levels as it happened to meet them. Only its Enum has an order.
        unordered = [name for name, dtype in frame.schema.items() if dtype == nw.Categorical]
        if unordered:
            frame = frame.with_columns(nw.col(unordered).cast(nw.String))
    table = frame.to_pandas()
    for name, dtype in table.dtypes.items():
        if dtype.kind == "O" and names_samples(table[name]):
            return table.set_index(name, drop=True)
    return table


def as_unlabelled_series(given: object) -> pd.Series | None:
    """A series of a library without an index, such as polars, or None for anything else."""
    if not hasattr(type(given), "to_pandas") or isinstance(given, xr.DataArray):
        return None
    import narwhals as nw

    series = nw.from_native(given, allow_series=True, pass_through=True)
    if not isinstance(series, nw.Series):
        return None
    if series.implementation.is_polars() and series.dtype == nw.Categorical:
        series = series.cast(nw.String)
    return series.to_pandas().reset_index(drop=True).rename(series.name or None)
