"""Several tables of samples as one, such as cBioPortal's patients and samples."""

import numpy as np
import pandas as pd

from bigpen.data.errors import InputError, counted, examples, warn
from bigpen.data.matching import counts_rows, is_id_name
from bigpen.data.sample_table import Column, Table, as_text, column_names


def merge_tables(left: Table, right: Table, join: str) -> Table:
    """Join on the IDs that both have. Where they repeat in one, that one sets the rows."""
    name = f"{left.name} + {right.name}"
    keys: tuple[str | None, str | None] = None, None
    if join == "position":
        if len(left) != len(right):
            raise InputError(
                f"Cannot join by position: {left.name} has {counted(len(left), 'row')}, and "
                f"{right.name} has {len(right):,}. Give both a row for each sample."
            )
        rows = np.arange(len(left)), np.arange(len(left))
    else:
        ours, theirs = _keys(left, right)
        if not _is_unique(right, theirs) or (_is_unique(left, ours) and len(right) > len(left)):
            left, right, ours, theirs = right, left, theirs, ours
        keys, rows = (ours, theirs), _rows(left, ours, right, theirs)
    decimal = left.decimal if left.decimal == right.decimal else None
    names: list[str] = []
    columns: list[Column] = []
    for table, key, positions in zip((left, right), keys, rows, strict=True):
        for column in table.columns:
            as_written = decimal or column == key or is_id_name(column)
            cells = table.columns[column] if as_written else table.values(column)
            cells = pd.api.extensions.take(
                cells, positions, allow_fill=True, fill_value="" if decimal else None
            )
            if table is right and column == key:
                k = names.index(keys[0] or "")
                columns[k] = _filled(columns[k], cells)
            if table is right and column in names:
                k = names.index(column)
                both = (rows[0] >= 0) & (rows[1] >= 0)
                if column == key or as_text(cells[both]) == as_text(columns[k][both]):
                    columns[k] = _filled(columns[k], cells)
                    continue
            names.append(column)
            columns.append(cells)
    named = dict(zip(column_names(names, name), columns, strict=True))
    return Table(name, named, decimal, levels=left.levels | right.levels)


def _filled(cells: Column, others: Column) -> Column:
    """The cells, and where they are empty, the others."""
    is_empty = np.array(as_text(cells), object) == ""
    if not is_empty.any():
        return cells
    return (
        pd.Series(np.where(is_empty, np.asarray(others, object), cells)).infer_objects().to_numpy()
    )


def _rows(left: Table, key: str, right: Table, their_key: str) -> tuple[np.ndarray, np.ndarray]:
    """The row of each table, or -1, for each row of the joined one."""
    ours, theirs = left.text(key), right.text(their_key)
    row_of = {cell: row for row, cell in enumerate(theirs) if cell}
    rows = np.array([row_of.get(cell, -1) for cell in ours])
    if (rows < 0).all():
        raise InputError(
            f"The column {key!r} has {examples(ours, 3)} in {left.name}, but "
            f"{examples(theirs, 3)} in {right.name}. Make the IDs agree."
        )
    _warn_of_lacking([ours[row] for row in np.flatnonzero(rows < 0)], right, left, key)
    unused = np.setdiff1d(np.fromiter(row_of.values(), int), rows)
    # If each table has a row for each sample, a call may need only the one that has the sample.
    if _is_unique(left, key) and not _is_shared_by_samples(key, left):
        _warn_of_lacking([theirs[row] for row in unused], left, right, their_key)
    elif len(unused):
        warn(
            f"Left out {counted(len(unused), 'row')} of {right.name}, which {left.name} does not "
            f"have: {examples(theirs[row] for row in unused)}."
        )
        unused = unused[:0]
    return np.append(np.arange(len(left)), np.full(len(unused), -1)), np.append(rows, unused)


def _is_shared_by_samples(key: str, table: Table) -> bool:
    """Whether the key names patients, beside a column that names their samples."""
    return any(
        name != key and "sample" in name.lower() and is_id_name(name) for name in table.columns
    )


def _warn_of_lacking(ids: list[str], table: Table, other: Table, key: str) -> None:
    if ids:
        warn(
            f"{table.name} lacks {counted(len(ids), 'row')} of {other.name}, by {key!r}: "
            f"{examples(ids)}. Its columns are missing for them."
        )


def _keys(left: Table, right: Table) -> tuple[str, str]:
    """A column of IDs in each: those of one name, or else those with most IDs in common."""
    candidates = [
        [name for k, name in enumerate(table.columns) if not k or is_id_name(name)]
        for table in (left, right)
    ]
    scores = {}
    for ours in candidates[0]:
        for theirs in candidates[1]:
            cells, their_cells = left.text(ours), right.text(theirs)
            unique = _is_unique(left, ours) + _is_unique(right, theirs)
            shared = len(set(cells).intersection(their_cells) - {""})
            is_numbered = counts_rows(ours, cells) or counts_rows(theirs, their_cells)
            are_ids = (is_id_name(ours) or is_id_name(theirs)) and not is_numbered
            # Columns of different names may share a value or two by chance.
            is_alike = are_ids and shared >= max(2, min(len(left), len(right)) / 10)
            if unique and (ours == theirs or is_alike):
                is_family = "FID" in (ours, theirs)
                score = not is_numbered, ours == theirs, unique, shared, not is_family
                scores[ours, theirs] = shared > 0, *score
    if not scores:
        raise InputError(
            f"Cannot join {left.name} ({examples(left.columns)}) to {right.name} "
            f"({examples(right.columns)}). Give both an ID column of the same name, such as "
            "'sample_id' or 'patient_id', without repeats in one of them."
        )
    return max(scores, key=scores.__getitem__)


def _is_unique(table: Table, column: str) -> bool:
    cells = [cell for cell in table.text(column) if cell]
    return len(set(cells)) == len(cells)
