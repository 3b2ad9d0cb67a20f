"""Matrices in Parquet files, read lazily a run of columns at a time."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pyarrow as pa

from bigpen.data.errors import InputError, examples, warn
from bigpen.data.labels import Axis
from bigpen.data.lazy import side_by_side
from bigpen.data.matching import ID_NAME
from bigpen.data.options import memory_budget
from bigpen.data.sample_table import Table, as_text
from bigpen.io.contents import Contents, Format, Request
from bigpen.io.folders import Location
from bigpen.io.libraries import check_unchanged, content_stamp, library_errors, starts_with
from bigpen.io.text.orientation import (
    ANNOTATION,
    by_features,
    by_ids,
    has_clinical_columns,
    warn_of_default,
)
from bigpen.io.text.other_tables import companion_columns, refuse_other_table

if TYPE_CHECKING:
    import pyarrow.parquet as pq


def recognizes(location: Location) -> bool:
    # A text matrix may start with the gene PAR1, but not with the page header that follows here.
    return starts_with(location, b"PAR1") and location.read(4, 5) == b"\x15"


def read(location: Location, request: Request) -> Contents:
    import pyarrow.parquet as pq

    with library_errors(location, "Parquet"), location.fs.open(location.path, "rb") as stream:
        file = pq.ParquetFile(stream)
        schema, count = file.schema_arrow, file.metadata.num_rows
        names = schema.names
        index = [n for n in (schema.pandas_metadata or {}).get("index_columns", []) if n in names]
        labels = index + [f.name for f in schema if f.name not in index and not _is_numeric(f.type)]
        if names[0] not in labels and not index and ID_NAME.fullmatch(names[0]):
            labels.insert(0, names[0])
        if not count or len(set(names)) < len(names):
            raise InputError(f"{location} has no rows, or repeats a column name. Save it anew.")
        cells = {name: file.read([name])[0].to_pandas() for name in labels}
        skipped = _check_columns(location, file, list(cells), request)
        names = [name for name in names if name not in skipped]
        in_rows, id_column = _orient(location, names, cells, count, request)
        if not in_rows:
            known = [name for name in names if name not in cells and ANNOTATION.fullmatch(name)]
            cells |= {name: file.read([name])[0].to_pandas() for name in known}
    kept = [name for name in names if name not in cells]
    if not kept:
        raise InputError(f"{location} has no column of numbers among {examples(names)}.")
    rows = Axis(count)
    if id_column is not None:
        ids = as_text(cells.pop(id_column))
        if "" in ids:
            warn(f"{location} has rows without an ID in {id_column!r}, called 'unnamed'.")
        rows.ids = pd.Index([name or "unnamed" for name in ids], dtype=object)
    rows.columns = Table.from_frame(pd.DataFrame(cells), location.name).columns
    columns = Axis(len(kept), pd.Index(kept, dtype=object))

    single = all(schema.field(name).type == pa.float32() for name in kept)
    dtype = np.dtype(np.float32 if single else np.float64)
    width = max(1, min(2**25, memory_budget() // 32) // (dtype.itemsize * count))
    runs = [kept[start : start + width] for start in range(0, len(kept), width)]
    reader = partial(_block, location, dtype, content_stamp(location))
    chunks = (count,), tuple(map(len, runs))
    values = side_by_side(reader, runs, chunks, np.empty((0, 0), dtype))
    if in_rows:
        return Contents(values, rows, columns, "Parquet, samples in rows")
    return Contents(values.T, columns, rows, "Parquet, features in rows")


def _check_columns(
    location: Location, file: "pq.ParquetFile", labels: list[str], request: Request
) -> set[str]:
    """Refuse a table that is no matrix. Returns the columns of numbers that are no samples."""
    if request.orientation == "samples-in-rows":
        return set()
    names = file.schema_arrow.names
    text = {names.index(name) for name in labels}

    def cells_of(column: int) -> Iterator[str]:
        for batch in file.iter_batches(columns=[names[column]]):
            yield from as_text(batch[0].to_pylist())

    refuse_other_table(names, text, cells_of, request.samples, location.name)
    return {names[i] for i in companion_columns(names, text, location.name)}


def _is_numeric(kind: pa.DataType) -> bool:
    tests = pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_decimal
    return pa.types.is_null(kind) or any(test(kind) for test in tests)


def _orient(
    location: Location, names: list[str], cells: dict[str, pd.Series], count: int, request: Request
) -> tuple[bool, str | None]:
    """Whether samples are in rows, and the column of the rows' IDs."""
    first, table = next(iter(cells), None), request.samples
    ordered = [*cells, *(name for name in names if name not in cells)]
    body = [list(row) for row in zip(*map(as_text, cells.values()), strict=True)]
    labels = set(range(len(cells)))
    if table is not None and request.join == "id":
        found = by_ids(ordered, body, labels, table, request.orientation, location.name)
        if found is not None:
            return found[0], first if found[1] is None else ordered[found[1]]
    if request.orientation != "auto":
        return request.orientation == "samples-in-rows", first
    if table is not None and len(table) == count != len(names) - len(cells):
        return True, first
    if (in_rows := by_features(ordered, body, labels, request.features)) is not None:
        return in_rows, first
    if table is None and has_clinical_columns(ordered, location.name):
        return True, first
    warn_of_default(location.name)
    return False, first


def _block(location: Location, dtype: np.dtype, stamp: str, names: list[str]) -> np.ndarray:
    import pyarrow.parquet as pq

    check_unchanged(location, stamp)
    with library_errors(location, "Parquet"), location.fs.open(location.path, "rb") as stream:
        table = pq.ParquetFile(stream).read(names, use_threads=False)
        kind = pa.from_numpy_dtype(dtype)
        return np.stack([table[name].cast(kind).to_numpy() for name in names]).T


FORMAT = Format(recognizes, read)
