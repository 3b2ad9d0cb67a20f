"""The compiled loop that cuts lines into cells and parses plain numbers.

Its cost is per byte, not per column, so a wide table is as quick as a tall one.
"""

import numpy as np

from bigpen.data.jit import compiled_exactly

OK, RAGGED, OPEN_QUOTE = 0, 1, 2
_POWERS = np.array([float(10**i) for i in range(23)])
_DIGITS = np.arange(256) - ord("0")  # signed, which arithmetic on bytes is not
_TAB, _NEWLINE, _SPACE, _BANG, _QUOTE, _HASH, _PLUS, _MINUS, _ZERO, _NINE = b'\t\n !"#+-09'


@compiled_exactly
def scan(
    text: np.ndarray,
    separator: int,
    decimal: int,
    slots: np.ndarray,
    values: np.ndarray,
    labels: np.ndarray,
    row_lines: np.ndarray,
    odd_text: np.ndarray,
    odd_ends: np.ndarray,
    odd_cells: np.ndarray,
) -> tuple[int, int, int, int, int, int]:
    """Fill the arrays from `text`, whose last byte is a newline.

    Column ``c`` goes to ``values[row, slots[c]]``, or if that slot is negative, its (start, end)
    go to ``labels[row, ~slots[c]]``. A number whose digits fit 53 bits and whose power of ten is
    exact takes one correctly rounded operation. All other cells are left to the caller: their
    text is laid out as an Arrow string array in `odd_text` and `odd_ends`, and their flat
    positions are in `odd_cells`.

    Returns the status, and the counts of rows, odd cells, comments and lines that are done, and
    of the fields in the last line.
    """
    at = row = odd = comments = line = 0
    odd_ends[0] = 0
    spaced = separator == _SPACE
    while at < len(text):
        line_start, odd_before, column, blank, surplus = at, odd, 0, True, False
        while True:
            while text[at] == _SPACE or (spaced and text[at] == _TAB):
                at += 1
            if spaced and text[at] == _NEWLINE:
                break
            start = end = at
            if text[at] == _QUOTE:
                start = at = at + 1
                while text[at] != _QUOTE or text[at + 1] == _QUOTE:
                    if text[at] == _NEWLINE:
                        return OPEN_QUOTE, row, odd, comments, line, column
                    at += 2 if text[at] == _QUOTE else 1
                end = at
                at += 1
                while text[at] == _SPACE and not spaced:
                    at += 1
            quoted, closed = at > start, at

            # Parsed on the way to the end of the cell, so that its bytes are visited once.
            cursor = start + (text[start] == _MINUS or text[start] == _PLUS)
            mantissa = digits = power = 0
            while _ZERO <= text[cursor] <= _NINE:
                mantissa = 10 * mantissa + _DIGITS[text[cursor]]
                digits += 1
                cursor += 1
            if text[cursor] == decimal:
                cursor += 1
                while _ZERO <= text[cursor] <= _NINE:
                    mantissa = 10 * mantissa + _DIGITS[text[cursor]]
                    digits += 1
                    power += 1
                    cursor += 1
            at = at if quoted else cursor
            while text[at] != separator and text[at] != _NEWLINE:
                if spaced and text[at] == _TAB:
                    break
                at += 1
            if not quoted or at > closed:
                start, end = start - quoted, at

            blank = blank and end == start
            if column >= len(slots):
                surplus = surplus or end > start
            elif slots[column] < 0:
                labels[row, ~slots[column], 0] = start
                labels[row, ~slots[column], 1] = end
            elif cursor == end and 0 < digits <= 18 and mantissa <= 2**53:
                value = mantissa / _POWERS[power]
                values[row, slots[column]] = -value if text[start] == _MINUS else value
            else:
                offset = odd_ends[odd]
                for i in range(end - start):
                    odd_text[offset + i] = text[start + i]
                odd_cells[odd] = row * values.shape[1] + slots[column]
                odd += 1
                odd_ends[odd] = offset + end - start
            column += 1
            if text[at] == _NEWLINE:
                break
            at += 1
        at += 1
        fits = column >= len(slots) and not surplus
        if blank:
            odd = odd_before
        elif fits:
            row_lines[row] = line
            row += 1
        elif text[line_start] == _HASH or text[line_start] == _BANG:
            odd = odd_before
            comments += 1
        else:
            return RAGGED, row, odd, comments, line, column
        line += 1
    return OK, row, odd, comments, line, 0
