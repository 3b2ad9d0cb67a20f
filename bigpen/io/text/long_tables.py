"""Some columns of a table that is too large to hold as text, a batch of lines at a time."""

import csv
import difflib
import re
from collections.abc import Collection, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from bigpen.data.errors import InputError, counted, warn
from bigpen.data.matching import ID_NAME, is_id_name
from bigpen.data.options import format_bytes, memory_budget
from bigpen.data.sample_table import Column, Table
from bigpen.data.text_values import is_number
from bigpen.io.text.dialect import is_comment, parsed_rows, ragged
from bigpen.io.text.lines import TextFile, count_lines

# Besides those that are named as IDs, this many columns are kept because they could hold some.
_MOST_UNNAMED_IDS = 6
# A cell is a pointer as text, as it is matched, and as a number. A distinct one is also a string.
_CELL_BYTES, _STRING_BYTES = 24, 60
# A table of fewer bytes than this is read whatever the budget.
_SMALL_TABLE = 2**27
_LONGEST_CELL = csv.field_size_limit()
_BLOCK_BYTES = 2**21
_COMMENT = re.compile(rb"\n#(?!N/?A\b)[^\n\t,;|]*(?=\n)")


def needed_columns(top: Table, named: Collection[str]) -> list[str]:
    """The named columns, and those that the first rows show to be possible IDs."""
    names = list(top.columns)
    ids = [name for name in names if is_id_name(name) or name in ("PAT", "MAT")]
    is_named = any(name and ID_NAME.fullmatch(name) for name in ids)
    unnamed = [name for name in names if _may_be_ids(top.text(name), as_numbers=not is_named)]
    # So that the error about a misspelt name can suggest the right one.
    misspelt = [name for name in named if name not in top.columns]
    close = [near for name in misspelt for near in difflib.get_close_matches(name, names, 2, 0.8)]
    kept = {names[0], *ids, *unnamed[:_MOST_UNNAMED_IDS], *named, *close}
    return [name for name in names if name in kept]


def _may_be_ids(cells: list[str], as_numbers: bool) -> bool:
    if len(set(cells) - {""}) < len(cells):
        return False
    return not any(map(is_number, cells)) or (as_numbers and all(map(str.isdecimal, cells)))


def with_later_rows(
    top: Table, names: list[str], file: TextFile, separator: str, first_line: int
) -> Table:
    """Some columns of `top`, continued by the rows of the file from `first_line` on."""
    position_of = {name: k for k, name in enumerate(top.columns)}
    positions = [position_of[name] for name in names]
    parts = [[top.columns[name]] for name in names]
    held, budget = 0, memory_budget()
    for line, columns in column_batches(file, separator, first_line, len(position_of), positions):
        for own, column in zip(parts, columns, strict=True):
            coded = column.dictionary_encode()
            distinct = pc.utf8_trim_whitespace(coded.dictionary).to_numpy(zero_copy_only=False)
            own.append(distinct[coded.indices.to_numpy()])
            held += _CELL_BYTES * len(column) + _STRING_BYTES * len(distinct)
        if held > max(budget, _SMALL_TABLE):
            raise InputError(
                f"{counted(len(names), 'column')} of {file.name} outgrow the memory budget of "
                f"{format_bytes(budget)} by line {line:,}. Raise memory=, or give a table of only "
                "the columns that you need, as from pandas.read_csv(usecols=). The commands that "
                "fit read only the columns that they name."
            )
    joined: dict[str, Column] = {name: np.concatenate(parts.pop(0)) for name in names}
    header = top.header and [top.header[k] for k in positions]
    return Table(top.name, joined, top.decimal, header)


def column_batches(
    file: TextFile,
    separator: str,
    first_line: int,
    width: int,
    positions: list[int],
    is_quiet: bool = False,
) -> Iterator[tuple[int, list[pa.Array]]]:
    """For each batch, its first line and some of its `width` columns. All rows are checked."""
    comments = 0
    for line, batch in _whole_rows(file, first_line):
        text = batch if batch.isascii() else file.decode(batch).encode()
        columns = _regular(text, separator, width, positions)
        if columns is None and b'"' not in text:  # files that were joined have many comments
            rest, count = _COMMENT.subn(b"", b"\n" + text)
            if count and rest[1:] and (columns := _regular(rest[1:], separator, width, positions)):
                comments += count
        if columns is None:
            rows = []
            lines = text.decode().split("\n")[:-1]
            for number, row in parsed_rows(lines, separator, line, file.name):
                if row and is_comment(row[0]) and not any(row[1:]):
                    comments += 1
                elif any(row[width:]) or (any(row) and len(row) < width):
                    raise ragged(file.name, number, len(row), width)
                elif any(row):
                    rows.append([row[k] for k in positions])
            columns = [
                pa.array([row[k] for row in rows], pa.string()) for k in range(len(positions))
            ]
        yield line, columns
    if comments and not is_quiet:
        warn(f"{file.name}: skipped {counted(comments, 'comment line')}.")


def _whole_rows(file: TextFile, first_line: int) -> Iterator[tuple[int, bytes]]:
    """Batches that do not end inside a quoted cell, each with the number of its first line."""
    line, pending = 1, b""
    for batch in file.batches():
        start = 0
        while line < first_line and start < len(batch):
            start = batch.index(b"\n", start) + 1
            line += 1
        batch, pending = pending + batch[start:], b""
        if b'"' in batch and batch.count(b'"') % 2:
            # The last row goes on in the next batch, unless the quote is a stray one long ago.
            cut = len(batch)
            while cut and len(batch) - cut < _LONGEST_CELL and not pending.count(b'"') % 2:
                cut = batch.rfind(b"\n", 0, cut - 1) + 1
                pending = batch[cut:]
            is_open = pending.count(b'"') % 2
            batch, pending = (batch[:cut], pending) if is_open else (batch, b"")
        if batch:
            yield line, batch
            line += count_lines(batch)
    if pending:
        yield line, pending


def _regular(
    text: bytes, separator: str, width: int, positions: list[int]
) -> list[pa.Array] | None:
    """The columns as Arrow parses them, or None if some row needs a closer look."""
    if separator == " ":
        if b'"' in text:
            return None
        lines = pc.split_pattern(pa.array([text[:-1]], pa.string()), "\n").flatten()
        rows = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(lines))
        if (rows.value_lengths().to_numpy() != width).any():
            return None
        columns = [pc.list_element(rows, k) for k in positions]
    else:
        # Separators at the end of each row make further columns, which have to be empty.
        first = text[: text.index(b"\n")]
        padded = max(width, 0 if b'"' in first else first.count(separator.encode()) + 1)
        names = [str(k) for k in sorted({0, *positions, *range(width, padded)})]
        # Threads parse blocks of lines, unless a quoted cell may hold a line break.
        block_size = len(text) + 1 if b'"' in text else max(_BLOCK_BYTES, 16 * len(first))
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(text),
                pyarrow.csv.ReadOptions(
                    block_size=block_size,
                    column_names=[*map(str, range(padded))],
                ),
                pyarrow.csv.ParseOptions(delimiter=separator),
                pyarrow.csv.ConvertOptions(
                    include_columns=names, column_types=dict.fromkeys(names, pa.string())
                ),
            )
        except pa.ArrowInvalid:
            return None
        columns = [table[str(k)].combine_chunks() for k in positions]
        # Arrow does not know of empty rows, padded comments, or quotes after a space.
        is_odd = pc.match_substring_regex(table["0"], r"^\s*($|[#!])")
        if pc.any(is_odd).as_py():
            others = [table[name].filter(is_odd) for name in names[1:]]
            is_filled = [pc.match_substring_regex(own, r"\S").to_numpy() for own in others]
            if not np.any(is_filled, axis=0).all():
                return None
        if any(pc.any(pc.not_equal(table[str(k)], "")).as_py() for k in range(width, padded)):
            return None
        if b'"' in text and any(
            pc.any(pc.match_substring_regex(own, r'^\s+"')).as_py() for own in columns
        ):
            return None
    return columns
