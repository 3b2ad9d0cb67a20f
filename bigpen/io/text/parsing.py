"""The body of a delimited matrix, as batches of numbers and of labels."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bigpen.data.errors import InputError, counted, warn
from bigpen.data.text_values import missing_words
from bigpen.io.text import scanner
from bigpen.io.text.dialect import ragged
from bigpen.io.text.layout import Layout
from bigpen.io.text.lines import TextFile


def parse(file: TextFile, layout: Layout) -> Iterator[tuple[np.ndarray, list[list[str]]]]:
    """Yield float64 values (row, value column) and the cells of each label column."""
    width, n_labels = len(layout.names), len(layout.labels)
    slots = np.empty(width, np.int64)
    slots[layout.values] = np.arange(len(layout.values))
    slots[layout.labels] = ~np.arange(n_labels)
    line = 1
    comments = 0
    footer = layout.footer.encode()
    for batch in file.batches():
        start = 0
        while line < layout.first_line and start < len(batch):
            start = batch.index(b"\n", start) + 1
            line += 1
        if footer and (end := batch.find(footer, start)) >= 0:
            batch = batch[: batch.rfind(b"\n", 0, end) + 1]
            footer = b""
        text = np.frombuffer(batch, np.uint8, offset=start)
        # A row takes a byte for each field. One more row takes the line that proves ragged.
        most = min(int(np.count_nonzero(text == ord("\n"))), len(text) // width) + 1
        values = np.empty((most, len(layout.values)))
        spans = np.empty((most, n_labels, 2), np.int64)
        row_lines = np.empty(most, np.int64)
        odd_text = np.empty(len(text), np.uint8)
        odd_ends = np.empty(values.size + 1, np.int32)
        odd_cells = np.empty(values.size, np.int32)
        marks = ord(layout.separator), ord(layout.decimal)
        status, rows, odd, skipped, lines, fields = scanner.scan(
            text, *marks, slots, values, spans, row_lines, odd_text, odd_ends, odd_cells
        )
        if status == scanner.RAGGED:
            raise ragged(file.name, line + lines, fields, width)
        if status == scanner.OPEN_QUOTE:
            raise InputError(
                f"{file.name}, line {line + lines:,} opens a quote that it does not close. Remove "
                "the quote, or the line break inside the cell."
            )
        if odd:
            buffers = [None, pa.py_buffer(odd_ends), pa.py_buffer(odd_text)]
            cells = pa.Array.from_buffers(pa.binary(), odd, buffers)
            try:
                values.ravel()[odd_cells[:odd]] = _numbers(cells, layout.decimal)
            except pa.ArrowInvalid:
                bad = _first_bad(cells, layout.decimal)
                row, slot = divmod(int(odd_cells[bad]), values.shape[1])
                column = layout.values[slot]
                raise InputError(
                    f"{file.name}, line {line + row_lines[row]:,}, column {column + 1:,} "
                    f"({layout.names[column][:80]!r}): {file.decode(cells[bad].as_py())[:80]!r} is "
                    f"not a number. Write numbers with the decimal mark {layout.decimal!r} and "
                    "no thousands separator or unit, and missing values as NA."
                ) from None
        labels = [
            [file.decode(batch[a:b]).replace('""', '"').strip() for a, b in column]
            for column in (spans[:rows] + start).transpose(1, 0, 2).tolist()
        ]
        line += lines
        comments += skipped
        if rows:
            yield values[:rows], labels
    if footer:
        raise InputError(
            f"{file.name} ends at line {line - 1:,} without {layout.footer}, so it may be cut "
            "short. Download it again."
        )
    if comments:
        warn(f"{file.name}: skipped {counted(comments, 'comment line')} below the header.")


def _numbers(cells: pa.Array, decimal: str) -> np.ndarray:
    """Long numbers, exponents and missing values. Raises ArrowInvalid for anything else."""
    text = cells.cast(pa.string())
    if decimal == ",":
        # A point among decimal commas may group thousands, so it must not parse.
        text = pc.replace_substring_regex(text, r"(\d)\.|\.(\d)", "?")
        text = pc.replace_substring(text, ",", ".")
    try:
        text.slice(0, 1000).cast(pa.float64())  # failing is slow, so fail early
        return text.cast(pa.float64()).to_numpy()
    except pa.ArrowInvalid:
        text = pc.replace_substring(pc.utf8_lower(pc.utf8_trim_whitespace(text)), "−", "-")
    missing = pc.is_in(text, pa.array(sorted(missing_words())))
    return pc.if_else(missing, "nan", text).cast(pa.float64()).to_numpy()


def _first_bad(cells: pa.Array, decimal: str) -> int:
    low, high = 0, len(cells)
    while high - low > 1:
        middle = (low + high) // 2
        try:
            _numbers(cells[low:middle], decimal)
            low = middle
        except pa.ArrowInvalid:
            high = middle
    return low
