"""Several tables of samples as one, such as cBioPortal's patients and samples."""

import re

import numpy as np
import pandas as pd

from bigpen.data.errors import InputError, counted, examples, warn
from bigpen.data.matching import ID_NAME
from bigpen.data.sample_table import Table, as_text, column_names


def merge_tables(left: Table, right: Table, join: str) -> Table:
    """Join on the ID column that both have. Where it repeats in one, that one sets the rows."""
    name = f"{left.name} + {right.name}"
    key = None
    if join == "position":
        if len(left) != len(right):
            raise InputError(
                f"Cannot join by position: {left.name} has {counted(len(left), 'row')}, and "
                f"{right.name} has {len(right):,}. Give both a row for each sample."
            )
        rows = np.arange(len(left))
    else:
        key = _key(left, right)
        if not _is_unique(right, key) or (_is_unique(left, key) and len(right) > len(left)):
            left, right = right, left
        rows = _rows(left, right, key)
    decimal = left.decimal if left.decimal == right.decimal else None
    names, columns = [], []
    for table, positions in (left, np.arange(len(left))), (right, rows):
        for column in table.columns:
            as_written = decimal or column == key or _is_id(column)
            cells = table.columns[column] if as_written else table.values(column)
            cells = pd.api.extensions.take(
                cells, positions, allow_fill=True, fill_value="" if decimal else None
            )
            is_copy = column in names and as_text(cells) == left.text(column)
            if table is left or (column != key and not is_copy):
                names.append(column)
                columns.append(cells)
    return Table(name, dict(zip(column_names(names, name), columns, strict=True)), decimal)


def _rows(left: Table, right: Table, key: str) -> np.ndarray:
    ours, theirs = left.text(key), right.text(key)
    row_of = {cell: row for row, cell in enumerate(theirs) if cell}
    rows = np.array([row_of.get(cell, -1) for cell in ours])
    if (rows < 0).all():
        raise InputError(
            f"The column {key!r} has {examples(ours, 3)} in {left.name}, but "
            f"{examples(theirs, 3)} in {right.name}. Make the IDs agree."
        )
    if lacking := [cell for cell, row in zip(ours, rows, strict=True) if row < 0]:
        warn(
            f"{right.name} lacks {counted(len(lacking), 'row')} of {left.name}, by {key!r}: "
            f"{examples(lacking)}. Its columns are missing for them."
        )
    if unused := [theirs[row] for row in np.setdiff1d(np.arange(len(right)), rows)]:
        warn(
            f"Left out {counted(len(unused), 'row')} of {right.name}, which {left.name} does not "
            f"have: {examples(unused)}."
        )
    return rows


def _key(left: Table, right: Table) -> str:
    shared = [name for name in left.columns if name in right.columns]
    firsts = next(iter(left.columns)), next(iter(right.columns))
    named = [name for name in shared if _is_id(name) or (name, name) == firsts]
    unique = {name: _is_unique(left, name) + _is_unique(right, name) for name in named}
    if not any(unique.values()):
        raise InputError(
            f"Cannot join {left.name} ({examples(left.columns)}) to {right.name} "
            f"({examples(right.columns)}). Give both an ID column of the same name, such as "
            "'sample_id' or 'patient_id', without repeats in one of them."
        )
    return max(unique, key=unique.__getitem__)


def _is_id(name: str) -> bool:
    return bool(ID_NAME.fullmatch(name) or re.search(r"(^f|[\W_])id$|barcode", name, re.I))


def _is_unique(table: Table, column: str) -> bool:
    cells = [cell for cell in table.text(column) if cell]
    return len(set(cells)) == len(cells)
