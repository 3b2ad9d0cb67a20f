"""Tables of samples, features or groups, from delimited text or an Excel workbook."""

import csv
import datetime
import sys
import warnings
import zipfile
from collections.abc import Collection, Iterator
from itertools import islice

import numpy as np
import pandas as pd

from bigpen.data.errors import InputError, counted, warn
from bigpen.data.sample_table import Table, as_text, column_names
from bigpen.io.folders import Location, PathLike
from bigpen.io.foreign import refuse_foreign
from bigpen.io.libraries import library
from bigpen.io.text.dialect import (
    Head,
    decimal_mark,
    is_comment,
    parsed_rows,
    ragged,
    read_head,
    skip_titles,
    warn_if_thousands,
)
from bigpen.io.text.headers import check_one_header, lists_column_types, missing_header
from bigpen.io.text.lines import TextFile
from bigpen.io.text.long_tables import needed_columns, with_later_rows
from bigpen.io.text.rows import Rows

_HEAD_ROWS = 200  # enough to judge a header by
_FEWEST_HEAD_ROWS, _HEAD_CELLS = 20, 200_000  # of a very wide table
# From this many columns and bytes on, a table of samples is read in batches.
_WIDE, _LARGE_BYTES = 16, 2**19


def read_table(
    source: PathLike | pd.DataFrame | pd.Series, role: str, named: Collection[str] | None = None
) -> Table:
    """Read a table with its cells as text. `role` names a DataFrame in messages.

    If columns are `named`, a large file gives only those and its IDs.
    """
    if isinstance(source, pd.DataFrame | pd.Series):
        table = Table.from_frame(pd.DataFrame(source), f"the {role} table")
    else:
        file = TextFile(Location.of(source))
        if is_workbook(file.location):
            head = _sheet(file.location)
            table = _table(head, Rows.of(zip(head.lines, head.rows, strict=True)), file.name, role)
        else:
            refuse_foreign(file.location)
            table = _text_table(file, role, named)
    if not len(table):
        raise InputError(f"There are no rows in {table.name}.")
    return table


def _text_table(file: TextFile, role: str, named: Collection[str] | None) -> Table:
    head, where = read_head(file), file.location
    width = max(map(len, head.rows))
    if role != "sample" or width < _WIDE or (where.fs.size(where.path) or 0) < _LARGE_BYTES:
        return _table(head, _all_rows(file, head), file.name, role)
    count = max(_FEWEST_HEAD_ROWS, min(_HEAD_ROWS, _HEAD_CELLS // width))
    rows = list(islice(text_rows(file, head), count + 1))
    top = _table(head, Rows.of(rows[:count]), file.name, role)
    names = list(top.columns) if named is None else needed_columns(top, named)
    rest = rows[count][0] if len(rows) > count else sys.maxsize
    return with_later_rows(top, names, file, head.separator, rest)


def text_rows(file: TextFile, head: Head) -> Iterator[tuple[int, list[str]]]:
    start = head.lines[0]
    if head.has_spaced_header:
        yield start, list(head.rows[0])
        start += 1
    lines = islice(file.lines(), start - 1, None)
    yield from parsed_rows(lines, head.separator, start, file.name)


def _all_rows(file: TextFile, head: Head) -> Rows:
    lines = file.all_lines()[head.lines[0] - 1 :]
    if head.has_spaced_header:
        lines[0] = head.separator.join(head.rows[0])
    if '"' in "".join(lines) or max(map(len, lines)) > csv.field_size_limit():
        return Rows.of(parsed_rows(lines, head.separator, head.lines[0], file.name))
    return Rows.split(lines, head.separator, head.lines[0])


def _table(head: Head, rows: Rows, source: str, role: str) -> Table:
    rows = rows.take(rows.filled > 0)
    header, *top = rows.first(_HEAD_ROWS + 1) or [[""]]
    if header[0].startswith("#") and len(header[0]) > 1:
        header[0] = rows.cells[rows.starts[0]] = header[0][1:].strip()
    if names := missing_header(header, top, source, role):
        header = names
        warn(f"{source} has no header, so its first column is called {header[0]!r}.")
    body = _without_comments(rows if names else rows.take(slice(1, None)), source)
    longer = body.lengths == len(header) + 1
    if longer.sum() > len(body) / 2 and (body.filled[longer] > len(header)).any() and header[0]:
        header = ["", *header]  # R leaves out the name of its row names
    while len(header) > max(1, body.filled.max(initial=0)) and not header[-1]:
        header.pop()
    for row in np.flatnonzero((body.lengths < len(header)) | (body.filled > len(header)))[:1]:
        raise ragged(source, int(body.lines[row]), int(body.lengths[row]), len(header))
    if len(body) and lists_column_types(body.first(1)[0], source):
        body = body.take(slice(1, None))
    if role == "sample" and len(body) and not names:
        check_one_header(header, body.first(_HEAD_ROWS), int(body.lines[0]), source)
    columns = {name: body.column(i) for i, name in enumerate(column_names(header, source))}
    decimal = decimal_mark(head.rows[1:], head.separator)
    warn_if_thousands(head.rows[1:], head.separator, source)
    return Table(source, columns, decimal, header=None if names else header)


def _without_comments(rows: Rows, source: str) -> Rows:
    kept = rows.filled > 1
    first = rows.column(0)[~kept]
    kept[~kept] = [not is_comment(cell) for cell in first]
    if not kept.all():
        warn(f"{source}: skipped {counted(int((~kept).sum()), 'comment line')}.")
    return rows.take(kept)


def is_workbook(location: Location) -> bool:
    with location.fs.open(location.path, "rb") as file:
        if file.read(4) != b"PK\x03\x04":
            return False
        try:
            return "xl/workbook.xml" in zipfile.ZipFile(file).namelist()
        except (zipfile.BadZipFile, ValueError, RuntimeError, OSError):
            return False  # reading it as text says what is wrong


def _sheet(location: Location) -> Head:
    """All rows of the first visible sheet that has any."""
    openpyxl = library("openpyxl", "excel", location)
    sheets = {}
    with location.fs.open(location.path, "rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles, which do not matter here
        try:
            for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()  # some programs declare a wrong size
                rows = (as_text(map(_without_midnight, row)) for row in sheet.values)
                filled = {line: row for line, row in enumerate(rows, 1) if any(row)}
                if filled and sheet.sheet_state == "visible":
                    sheets[sheet.title] = filled
        except Exception as error:  # openpyxl lets through whatever its XML parser raises
            raise InputError(f"Cannot read {location} ({error}). Save it again.") from error
    if not sheets:
        raise InputError(f"{location} has no table: its sheets are empty.")
    title, filled = next(iter(sheets.items()))
    if len(sheets) > 1:
        warn(f"{location} has {len(sheets)} sheets. Only the first, {title!r}, was read.")
    width = max(map(len, filled.values()))
    margin = min(next(i for i, cell in enumerate(row) if cell) for row in filled.values())
    padded = [(row + [""] * (width - len(row)))[margin:] for row in filled.values()]
    return skip_titles(Head("\t", padded, [*filled]), location.name)


def _without_midnight(cell: object) -> object:
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return cell.date()
    return cell
