"""Joining tables of samples and of features to a matrix."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bigpen.data.errors import InputError, counted, examples, warn
from bigpen.data.labels import GENE_NAME, Axis
from bigpen.data.matching import ID_NAME, Match, best_match, counts_rows
from bigpen.data.runs import by_sample
from bigpen.data.sample_table import Column, Table, as_text


class Joined(NamedTuple):
    kept: np.ndarray  # the positions of the samples that the table has
    samples: Axis  # their labels
    how: str  # they were found
    n_unused: int  # samples that only the table has


def join_samples(samples: Axis, table: Table, join: str) -> Joined:
    if join == "position":
        _join_by_position(samples, table, "sample")
        return Joined(np.arange(samples.size), samples, "samples joined by position", 0)
    ids = _ids(samples, table, "sample")
    table, match = _find(samples, ids, by_sample(table, ids), "sample")
    kept = np.flatnonzero(match.rows >= 0)
    rows = match.rows[kept]
    theirs = table.text(match.column)
    how = f"samples matched by {match.column!r}" if match.column else "samples matched by row name"
    if lost := [ids[i] for i in np.flatnonzero(match.rows < 0)]:
        how += f"; {counted(len(lost), 'sample')} left out"
        warn(
            f"Left out {len(lost):,} of the matrix's {counted(len(ids), 'sample')}, which "
            f"{table.name} does not have: {examples(lost)}."
        )
    if unused := [theirs[row] for row in np.setdiff1d(np.arange(len(table)), rows)]:
        warn(
            f"Left out {len(unused):,} of the {counted(len(table), 'row')} of {table.name}, "
            f"which the matrix does not have: {examples(unused)}."
        )
    samples = samples.take(kept)
    _add_columns(samples, table, rows, match.column, "sample")
    return Joined(kept, samples, how, len(set(unused) - {""}))


def join_features(features: Axis, table: Table, join: str) -> None:
    """Add the table's columns. Features that it lacks are kept, with missing values."""
    if join == "position" and (features.ids is None or isinstance(features.ids, pd.RangeIndex)):
        _join_by_position(features, table, "feature")
        return
    ids = _ids(features, table, "feature")
    table, match = _find(features, ids, table, "feature")
    if lost := [ids[i] for i in np.flatnonzero(match.rows < 0)]:
        warn(
            f"{table.name} lacks {len(lost):,} of the matrix's {counted(len(ids), 'feature')}: "
            f"{examples(lost)}. They are kept, with missing annotations."
        )
    _add_columns(features, table, match.rows, match.column, "feature")


def _find(axis: Axis, ids: list[str], table: Table, dim: str) -> tuple[Table, Match]:
    """The table as the IDs show it to be, and its row for each of them."""
    match = best_match(ids, table, dim)
    name = dict(zip(table.columns, table.header or (), strict=False)).get(match.column, "")
    if not ID_NAME.fullmatch(name) and name in ids and match.rows[ids.index(name)] < 0:
        warn(
            f"{table.name} has no header, since its first line has the {dim} {name!r}. Its "
            "columns are called 'column_1', 'column_2' and so on."
        )
        table = table.with_header_as_row()
        match = best_match(ids, table, dim)
    theirs = table.text(match.column)
    is_numbered = counts_rows(match.column, theirs)
    if is_numbered or axis.is_numbered:
        numbered = table.name if is_numbered else "the matrix"
        if ids != theirs:
            raise InputError(
                f"The {dim}s of {numbered} have row numbers, and no IDs: the matrix has "
                f"{examples(ids, 3)}, and {table.name} has {examples(theirs, 3)}. Give both the "
                f"IDs, in a column named {dim!r}, or if the rows are in the same order, pass "
                "join='position' (--join position)."
            )
        warn(
            f"The {dim}s of {numbered} have row numbers, and no IDs, so the rows were joined in "
            "order. join='position' (--join position) says that this is meant."
        )
    if match.reading:
        pairs = [(ids[i], theirs[row]) for i, row in enumerate(match.rows) if row >= 0]
        ours, other = next((pair for pair in pairs if pair[0] != pair[1]), pairs[0])
        warn(
            f"Matched {counted(len(pairs), dim)} to the column {match.column!r} of "
            f"{table.name} {match.reading}: {ours!r} is taken to be {other!r}."
        )
    return table, match


def _ids(axis: Axis, table: Table, dim: str) -> list[str]:
    # Numbers from 0 are what a matrix without IDs gets, so matching them is joining by position.
    # Other ranges are IDs: pandas 3 makes a range of any column of integers in sequence.
    if axis.ids is None or (isinstance(axis.ids, pd.RangeIndex) and axis.ids.start == 0):
        raise InputError(
            f"The matrix has no {dim} IDs to find in {table.name}. If the table's rows are in "
            "the order of the matrix, pass join='position' (--join position). If its labels "
            "0, 1, 2, ... are IDs, make them text."
        )
    return as_text(axis.ids)


def _join_by_position(axis: Axis, table: Table, dim: str) -> None:
    if len(table) != axis.size:
        raise InputError(
            f"Cannot join by position: the matrix has {counted(axis.size, dim)}, and {table.name} "
            f"has {counted(len(table), 'row')}. Check orientation=, and that the table's first "
            "line names its columns."
        )
    _add_columns(axis, table, np.arange(axis.size), None, dim)


def _add_columns(axis: Axis, table: Table, rows: np.ndarray, key: str | None, dim: str) -> None:
    # Rows that are left out have no say in the type of a column.
    used, order = np.unique(rows[rows >= 0], return_inverse=True)
    table = table.take(used)
    positions = np.full(len(rows), -1)
    positions[rows >= 0] = order
    columns = {}
    for name in table.columns:
        if name == key and name in ("", dim):
            continue
        is_label = name == key or (dim == "feature" and GENE_NAME.fullmatch(name))
        if is_label or (table.decimal and dim == "sample" and name and ID_NAME.fullmatch(name)):
            values = np.array([cell or np.nan for cell in table.text(name)], object)
        else:
            values = table.values(name)
        columns[name or "row_name"] = pd.api.extensions.take(values, positions, allow_fill=True)
    if replaced := [
        name for name in columns if name != key and _differs(axis.columns.get(name), columns[name])
    ]:
        warn(f"The columns {examples(replaced)} of {table.name} replace those of the matrix.")
    axis.columns.update(columns)


def _differs(old: Column | None, new: Column) -> bool:
    """Whether replacing a column changes a value that was known."""
    if old is None:
        return False
    known = ~pd.isna(old)
    return as_text(old[known]) != as_text(new[known])
