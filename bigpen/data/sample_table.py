"""A table of samples or features, before it is known which column holds the IDs."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import pandas as pd

from bigpen.data.errors import examples, warn
from bigpen.data.text_values import ODD_SPACE, typed

# A categorical keeps its levels and their order.
Column: TypeAlias = np.ndarray | pd.Categorical


@dataclass
class Table:
    """Named columns. Those of a file are still text, so that the ID ``007`` is not 7."""

    name: str
    columns: dict[str, Column]
    decimal: str | None = None  # the decimal mark of columns that are still text
    header: list[str] | None = None  # the line of a file that was taken for the names
    levels: dict[str, list[str]] = field(default_factory=dict)  # that the user gave, by column

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, name: str) -> "Table":
        is_row_number = isinstance(frame.index, pd.RangeIndex) and frame.index.name is None
        named = [] if is_row_number else list(frame.index.to_frame().items())
        if named and frame.index.names == [None]:
            named = [("", named[0][1])]
        named = [pair for pair in named if pair[0] not in frame.columns] + list(frame.items())
        names = column_names([str(column) for column, _ in named], name)
        return cls(name, {new: _array(pair[1]) for new, pair in zip(names, named, strict=True)})

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    def with_header_as_row(self) -> "Table":
        """The table if its first line turns out to hold values."""
        columns = zip(self.header or (), self.columns.values(), strict=True)
        longer = [np.insert(cells, 0, first) for first, cells in columns]
        names = [f"column_{i + 1}" for i in range(len(longer))]
        return Table(self.name, dict(zip(names, longer, strict=True)), self.decimal)

    def text(self, column: str) -> list[str]:
        return as_text(self.columns[column])

    def values(self, column: str) -> Column:
        cells = self.columns[column]
        if self.decimal is None:
            return cells
        what = f"The column {column!r} of {self.name}"
        return typed(cells, self.decimal, what, self.levels.get(column, ()))

    def take(self, rows: np.ndarray) -> "Table":
        columns = {name: cells[rows] for name, cells in self.columns.items()}
        return Table(self.name, columns, self.decimal, levels=self.levels)


def as_text(values: Iterable[object]) -> list[str]:
    """IDs as they are compared. A missing one is empty, and 12.0 is 12."""
    cells = list(values)
    if set(map(type, cells)) <= {str, int}:  # the usual case, without a Python call for each
        text = list(map(str.strip, map(str, cells)))
    else:
        text = [cell.strip() if isinstance(cell, str) else _text(cell) for cell in cells]
    return text if "".join(text).isascii() else [ODD_SPACE.sub(" ", cell) for cell in text]


def column_names(names: list[str], source: str) -> list[str]:
    """Distinct names. Only the first may stay empty, as that of R's row names is."""
    named = [name or (f"column_{i + 1}" if i else "") for i, name in enumerate(names)]
    unique = make_unique(named)
    if renamed := [new for new, old in zip(unique, named, strict=True) if new != old]:
        warn(f"{source} repeats column names. The later ones became {examples(renamed)}.")
    return unique


def make_unique(names: list[str]) -> list[str]:
    """``A, A, A`` becomes ``A, A_2, A_3``, passing over names that are in use."""
    taken, unique = set(names), []
    counts: dict[str, int] = {}
    for name in names:
        new = name
        if name in counts:
            while new in taken:
                counts[name] += 1
                new = f"{name}_{counts[name]}"
            taken.add(new)
        counts.setdefault(name, 1)
        unique.append(new)
    return unique


def _text(value: object) -> str:
    if pd.isna(value) is True:
        return ""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def _array(column: pd.Series) -> Column:
    """Plain NumPy values for pandas' own types, except for categories."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_convert(None)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind != "O":
        return column.to_numpy()
    if column.dtype.kind in "biuf":
        return column.to_numpy(float, na_value=np.nan) if column.hasnans else np.array([*column])
    return column.to_numpy(object, na_value=np.nan)
