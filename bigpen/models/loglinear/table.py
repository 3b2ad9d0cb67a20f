"""Any input of `loglinear`, as a table of counts."""

import math
import os
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.errors import InputError, alternatives, counted, examples, warn
from bigpen.data.inputs.data_frames import as_frame
from bigpen.data.inputs.decisions import Step, begin_flow, decide, lose_samples
from bigpen.data.inputs.input_types import (
    MatrixLike,
    TableLike,
)
from bigpen.data.inputs.sample_columns import as_numbers, labels, numbers, warn_if_spelled_twice
from bigpen.data.options import format_bytes, memory_budget
from bigpen.data.sample_table import as_text
from bigpen.engine.block_matrix import Matrix
from bigpen.engine.budget import Needs
from bigpen.engine.passes.tally import Cells, Levels
from bigpen.io.api import read
from bigpen.io.folders import Location
from bigpen.io.text.tables import read_table
from bigpen.models.inputs.named_columns import matrix_to_fit
from bigpen.solvers.loglinear.newton import BYTES_PER_CELL

_MOST_LEVELS = 200
_COUNT_NAMES = "freq", "frequency", "count", "counts"
_TOTAL_NAMES = "total", "totals", "grand total", "sum", "all"


def as_table(
    data: TableLike, factors: str | Iterable[Hashable] | None, counts: str | None, by: str | None
) -> tuple[xr.DataArray, float]:
    """Counts with a dim for each factor, after the dim `by` if there is one; and the passes.

    A structural zero is NaN.
    """
    if factors is not None:
        factors = list[Hashable]([factors] if isinstance(factors, str) else factors)
    if isinstance(data, str | os.PathLike):
        data = (
            read(data) if (where := Location.of(data)).fs.isdir(where.path) else _read_frame(data)
        )
    if (frame := as_frame(data)) is not None:
        table, passes = _from_frame(frame, factors, counts, by), 1.0
    elif counts is not None and "sample" not in getattr(data, "dims", ()):
        raise InputError("counts names a column, so it needs a DataFrame or a file of cells.")
    elif isinstance(data, xr.DataArray) and "sample" not in data.dims:
        names = _chosen(list(data.dims), factors, by)
        check_size([data.sizes[name] for name in names])
        table = _margin(data, [dim for dim in data.dims if dim not in names]).transpose(*names)
        table = table.rename({name: str(name) for name in names}).astype(float).compute()
        passes = 1.0
    else:
        table, passes = _from_matrix(data, factors, counts, by)
    if (np.isinf(table.values) | (table.values < 0)).any():
        raise InputError("The counts must be finite and not negative.")
    if not (table.values > 0).any():
        raise InputError("The table has no observations.")
    if single := [name for name, size in table.sizes.items() if size < 2 and name != by]:
        raise InputError(
            f"The factor {examples(single)} has only one level. Leave it out with factors=."
        )
    _warn_of_totals(table, by)
    _record_levels(table, by)
    return table, passes


def _margin(table: xr.DataArray, dims: list[Hashable]) -> xr.DataArray:
    """The sums over some dims. A sum of structural zeros alone is one too."""
    if not dims:
        return table
    margin = table.sum(dims, skipna=True, min_count=1)
    if merged := int((table.isnull().any(dims) & margin.notnull()).sum()):
        warn(
            f"Summing over {examples(dims)} joins structural zeros with observed cells, so they "
            f"count as 0 in {counted(merged, 'cell')}. To estimate them, keep those factors."
        )
    return margin


def _warn_of_totals(table: xr.DataArray, by: str | None) -> None:
    """Spreadsheets, R and pandas add margins as one more level. ALL may also be a leukaemia."""
    for name in table.dims:
        for k, level in enumerate(as_text(table[name].values)):
            if name == by or level.lower() not in _TOTAL_NAMES:
                continue
            if np.allclose(2 * table.isel({name: k}).fillna(0), table.sum([name])):
                warn(
                    f"The level {level!r} of {name!r} is the sum of the others, so every "
                    "observation counts twice. Remove the totals from the table."
                )


def _record_levels(table: xr.DataArray, by: str | None) -> None:
    """The signs of the coefficients depend on the order of the levels."""
    factors: dict[str, list[str]] = {}
    for name in table.dims:
        if name != by:
            factors.setdefault(examples(as_text(table[name].values), 6), []).append(str(name))
    for levels, names in factors.items():
        decide("Levels", f"{', '.join(names)}: {levels}")


def check_size(shape: list[int], for_paths: int = 0, for_chains: int = 0) -> None:
    """Refuse a table that does not fit the budget, beside the bytes of its paths or chains."""
    cells = math.prod(shape)
    if (needed := 3 * BYTES_PER_CELL * cells + for_paths + for_chains) > memory_budget():
        size = f"{cells:,}" if cells < 10**18 else f"about 10^{math.log10(cells):.0f}"
        remedy = f', or set memory="{format_bytes(needed)}"' if needed < 10**13 else ""
        need = advice = ""
        if for_paths:
            need = f"Its coefficients in all folds and at all λ need {format_bytes(for_paths)}. "
            advice = ", lower max_order, cv or n_lambdas"
        raise InputError(
            f"The table has {size} cells, too many for a memory budget of "
            f"{format_bytes(memory_budget())}. {need}"
            f"Choose fewer factors with factors=, merge levels{advice}{remedy}."
        )


def _read_frame(path: str | os.PathLike[str]) -> pd.DataFrame:
    table = read_table(path, "observation")
    return pd.DataFrame(
        {name: table.values(name) for name in table.columns if name}
    )  # "" is R's row names


def _chosen(
    available: list[Hashable], factors: list[Hashable] | None, by: str | None
) -> list[Hashable]:
    if factors is None:
        factors = [name for name in available if name != by]
    names = factors if by is None else [by, *factors]
    known = dict(zip(as_text(available), available, strict=True))
    for name in as_text(names):
        if name not in known:
            raise InputError(f"There is no factor {name!r}. {alternatives(name, known)}")
    if len(set(as_text(names))) < len(names) or len(names) == (by is not None):
        raise InputError(
            "The factors must be distinct, and at least one. They are: "
            f"{examples(names) or 'none'}."
        )
    return [known[name] for name in as_text(names)]


def _from_frame(
    frame: pd.DataFrame, factors: list[Hashable] | None, counts: str | None, by: str | None
) -> xr.DataArray:
    if not frame.columns.is_unique:
        raise InputError(
            f"The columns {examples(frame.columns[frame.columns.duplicated()])} are repeated."
        )
    if counts is None:
        named = [c for c in frame if c not in (factors or ()) and _holds_counts(frame[c])]
        if named:
            counts = named[0]
            decide("Input", f"each row is a cell with the count {counts!r}")
            warn(f"Each row is taken as a cell with the count {counts!r}. Pass counts= to say so.")
    elif counts not in frame:
        raise InputError(f"There is no column {counts!r}. {alternatives(counts, frame.columns)}")
    names = _chosen([name for name in frame if name != counts], factors, by)
    if counts is None:
        begin_flow([Step(left=len(frame), why="in the table")])
    codes, levels = map(list, zip(*(_levels(frame[name]) for name in names), strict=True))
    known = np.min(codes, axis=0) >= 0
    for k, name in enumerate(names):
        if not isinstance(frame[name].dtype, pd.CategoricalDtype):
            # A level of rows that are left out, such as a last row "Total", would be empty.
            used, codes[k][known] = np.unique(codes[k][known], return_inverse=True)
            levels[k] = levels[k][used]
    check_size(shape := list(map(len, levels)))
    cells = np.full(len(frame), np.nan)
    if known.any():
        cells[known] = np.ravel_multi_index([code[known] for code in codes], shape)
    return _tally(cells, None if counts is None else numbers(frame[counts]), names, levels)


def _holds_counts(column: pd.Series) -> bool:
    """By its name. Varied numbers are counts even with a word among them, which is then refused."""
    if str(column.name).lower() not in _COUNT_NAMES:
        return False
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype):
        return column.dtype.kind in "iuf"
    values = as_numbers(column)[0]
    return 2 * len(np.unique(values[~np.isnan(values)])) > len(column)


def _levels(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Codes, with -1 for missing, and levels: in a categorical's own order, or else sorted."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.codes.to_numpy(), column.cat.categories.to_numpy()
    warn_if_spelled_twice(column)
    values = (
        column
        if column.dtype.kind in "biuf"
        else pd.Series(labels(column)).where(lambda text: text != "")
    )
    codes, levels = pd.factorize(values, sort=True)
    _check_levels(column.name, len(levels))
    return codes, np.array(levels.tolist(), object if levels.dtype.kind == "O" else None)


def _check_levels(name: Hashable, count: int) -> None:
    if count > _MOST_LEVELS:
        raise InputError(
            f"{name!r} has over {_MOST_LEVELS} levels, so it looks like an ID or a measurement. "
            "Leave it out with factors=, or cut it into classes."
        )


def _from_matrix(
    data: MatrixLike, factors: list[Hashable] | None, counts: str | None, by: str | None
) -> tuple[xr.DataArray, float]:
    labelled = matrix_to_fit(data, counts, by)
    names = _chosen(list(labelled.feature_ids), factors, None)
    check_size([2] * len(names))
    columns = labelled.feature_ids.get_indexer(names)
    ordered = list(labelled.feature_ids[np.sort(columns)])
    needs = Needs(
        64 * labelled.samples.size,
        purpose="each observation's cell",
        remedy="give a table of the cells, with counts=",
    )
    matrix = Matrix(labelled.values, None, needs, np.sort(columns))
    levels = matrix.reduce(Levels(_MOST_LEVELS))
    for name, values in zip(ordered, levels, strict=True):
        _check_levels(name, len(values))
    check_size(list(map(len, levels)))
    cells = matrix.reduce(Cells(levels))
    levels = [
        values.astype(int) if np.all(abs(values) < 1e15) and not (values % 1).any() else values
        for values in levels
    ]
    if by is not None:
        codes, libraries = _levels(labelled.sample_values(by, "by"))
        cells += np.where(codes >= 0, codes * float(math.prod(map(len, levels))), np.nan)
        ordered, names, levels = [by, *ordered], [by, *names], [libraries, *levels]
        check_size(list(map(len, levels)))
    weights = None if counts is None else numbers(labelled.sample_values(counts, "counts"))
    return _tally(cells, weights, ordered, levels).transpose(*as_text(names)), matrix.passes


def _tally(
    cells: np.ndarray, counts: np.ndarray | None, names: list[Hashable], levels: list[np.ndarray]
) -> xr.DataArray:
    counts = np.ones(len(cells)) if counts is None else counts
    if (counts < 0).any():
        raise InputError(f"Row {np.argmax(counts < 0) + 1} has a negative count.")
    known, shape = ~np.isnan(cells + counts), list(map(len, levels))
    positions = cells[known].astype(np.int64)
    # A cell is a structural zero if it is listed, but never with a count.
    is_structural = ~known & ~np.isnan(cells) & ~np.isin(cells, positions)
    if left_out := int(np.sum(~known & ~is_structural)):
        lose_samples(left_out, "with a missing level or count")
        decide("Left out", f"{counted(left_out, 'row')} with a missing level or count")
        warn(
            f"Left out {left_out:,} of {counted(len(known), 'row')} with a missing level or count."
        )
    table = np.bincount(positions, counts[known], math.prod(shape)).astype(float, copy=False)
    table[cells[is_structural].astype(np.int64)] = np.nan
    return xr.DataArray(table.reshape(shape), list(zip(as_text(names), levels, strict=True)))
