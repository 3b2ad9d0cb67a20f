"""CSV files that are safe to open in a spreadsheet."""

import re

import pandas as pd

from bigpen.io.folders import Location, PathLike

_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@]")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def write_csv(frame: pd.DataFrame, path: PathLike | Location) -> None:
    """Write `csv_text` atomically."""
    Location.of(path).write_whole(csv_text(frame).encode())


def csv_text(frame: pd.DataFrame) -> str:
    """A table, with an apostrophe before text that would run as a formula.

    The index is written unless it is unnamed and holds integers, as mere row numbers do.
    """
    if any(name is not None for name in frame.index.names) or frame.index.dtype.kind not in "iu":
        frame = frame.reset_index(allow_duplicates=True)
    safe = frame.copy(deep=False)
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind in "OUS":
            cells = [_as_text(cell) for cell in frame.iloc[:, position]]
            safe.isetitem(position, pd.Series(cells, frame.index, dtype=object))
    safe.columns = pd.Index([_as_text(name) for name in frame.columns])
    # With CRLF as the line end, a cell that holds either character is quoted.
    return safe.to_csv(index=False, lineterminator="\r\n")


def _as_text(cell: object) -> object:
    if isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell):
        return "'" + cell
    return cell
