"""How a delimited file is written: its separator, its decimal mark and where its table starts."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice

from bigpen.data.errors import InputError, counted, examples, warn
from bigpen.data.matching import ID_NAME
from bigpen.data.text_values import is_number, may_be_thousands
from bigpen.io.text.lines import TextFile

SEPARATORS = {"\t": "tab", ";": "semicolon", ",": "comma", "|": "bar", " ": "space"}
_QUOTED = r'"([^"]*(?:""[^"]*)*)"'
_HASHED_HEADER = re.compile(r"#\s?(FID|IID|Sample ?ID|OTU ?ID|CHROM)", re.IGNORECASE)
_BLANK = re.compile(r'[\s;,|"]*')
_SECTIONS = re.compile(r'"?\[(Header|Data)\]"?[\s;,"]*')
_DATA_SECTION = re.compile(r'"?\[(\w+_)?Data\]"?[\s;,"]*')
_HEAD_LINES = 200
_HEAD_BYTES = 2**17
_MAX_COMMENTS = 10_000


@dataclass
class Head:
    """The start of a table."""

    separator: str
    rows: list[list[str]]  # the first of them may be a header
    lines: list[int]  # their line numbers, from 1
    has_spaced_header: bool = False  # though the rows have another separator


def split(line: str, separator: str) -> list[str]:
    """The cells of a line, without quotes and padding. Runs of spaces separate as one does."""
    if '"' not in line:
        return line.split() if separator == " " else [c.strip() for c in line.split(separator)]
    if separator == " ":
        cells = re.findall(rf"{_QUOTED}(?!\S)|(\S+)", line)
    else:
        mark = re.escape(separator)
        cells = re.findall(rf" *{_QUOTED} *{mark}|([^{mark}]*){mark}", line + separator)
    return [(quoted.replace('""', '"') or bare).strip() for quoted, bare in cells]


def parsed_rows(
    lines: Iterable[str], separator: str, start: int, source: str
) -> Iterator[tuple[int, list[str]]]:
    """Each row with the number of its line, from `start`. A quoted cell may span lines."""
    if separator == " ":
        yield from enumerate((split(line, " ") for line in lines), start)
        return
    ended = (f"{line}\n" for line in lines)
    reader = csv.reader(ended, delimiter=separator, skipinitialspace=True, strict=True)
    line = start
    try:
        for row in reader:
            yield line, [cell.strip() for cell in row]
            line = start + reader.line_num
    except csv.Error as error:
        raise InputError(
            f"{source}, line {line:,} has a stray quote or too long a cell ({error}). "
            "A cell with a quote must be in quotes, with its own quotes doubled."
        ) from None


def trimmed(row: list[str]) -> list[str]:
    """The cells up to the last filled one."""
    return row[: next((i + 1 for i in reversed(range(len(row))) if row[i]), 0)]


def read_head(file: TextFile) -> Head:
    lines: dict[int, str] = {}
    comments: dict[int, str] = {}
    size = 0
    for number, line in _table_lines(file):
        if _BLANK.fullmatch(line):
            continue
        if is_comment(line) and not lines:
            comments = {number: line}
            if number > _MAX_COMMENTS:
                raise InputError(f"{file.name} has no table in its first {_MAX_COMMENTS:,} lines.")
        elif not is_comment(line):
            lines[number] = line
            size += len(line)
        if len(lines) >= _HEAD_LINES or (size > _HEAD_BYTES and len(lines) >= 5):
            break
    if not lines:
        raise InputError(f"{file.name} has no table: it is empty, or holds only comments.")
    separator = find_separator([*lines.values()])
    rows = {number: split(line, separator) for number, line in lines.items()}
    spaced = _spaced_header(lines, rows) if separator == "\t" else None
    if spaced is not None:
        rows[spaced] = split(lines[spaced], " ")
    head = skip_titles(Head(separator, [*rows.values()], [*rows]), file.name)
    head.has_spaced_header = head.lines[0] == spaced
    for number, line in comments.items():
        names = split(line.replace("#", "", 1), separator)
        is_spaced = separator == "\t" and len(names) < len(head.rows[0])
        if is_spaced := is_spaced and _HASHED_HEADER.match(line) is not None:
            names = split(line.replace("#", "", 1), " ")
        if head.lines[0] == min(rows) and _is_hashed_header(line, names, head.rows[0]):
            head = Head(separator, [names, *head.rows], [number, *head.lines], is_spaced)
    return head


def _table_lines(file: TextFile) -> Iterator[tuple[int, str]]:
    """With their numbers. Illumina's sample sheets have sections of settings above the table."""
    lines = enumerate(file.lines(), 1)
    for first in islice(lines, 1):
        if _SECTIONS.fullmatch(first[1]) is None:
            yield first
        elif not any(_DATA_SECTION.fullmatch(line) for _, line in chain([first], lines)):
            raise InputError(f"{file.name} is a sample sheet of Illumina without a section [Data].")
    yield from lines


def _spaced_header(lines: dict[int, str], rows: dict[int, list[str]]) -> int | None:
    """The line above rows with tabs, if spaces cut it into their names, as `echo` writes them."""
    width = _usual([len(trimmed(row)) for row in rows.values()])
    numbers = list(rows)
    first = next((k for k, number in enumerate(numbers) if len(rows[number]) >= width), 0)
    if not first:
        return None
    above, below = numbers[first - 1], rows[numbers[first]]
    names = split(lines[above], " ")
    if len(names) <= len(rows[above]) or len(names) not in (width, width - 1):
        return None
    # A title may have as many words by chance, but then the header follows.
    later = [cell for number in numbers[first + 1 : first + 4] for cell in rows[number]]
    is_body = any(map(is_number, below)) if any(map(is_number, later)) else len(names) == width
    has_ids = ID_NAME.fullmatch(names[0]) or "IID" in names
    is_header_below = any(map(ID_NAME.fullmatch, filter(None, below)))
    if not is_body or is_header_below or not (has_ids or any(map(is_number, below))):
        return None
    return above


def is_comment(line: str) -> bool:
    # "#" alone names a column of row numbers, and "#N/A" is a missing value.
    return re.match(r'"?(!|#(?!N/?A\b|"?[\t;,].*\w))', line[:200]) is not None


def skip_titles(head: Head, source: str) -> Head:
    """Drop the lines above the table, which spreadsheets pad to its width."""
    rows = head.rows
    # Separators at the ends of the rows do not make the header a title.
    width = min(_usual([len(row) for row in rows]), max(len(trimmed(row)) for row in rows))
    filled = max(sum(map(bool, row)) for row in rows[:20])
    start = 0
    while start < len(rows) - 1 and _is_title(rows[start : start + 3], width, filled):
        start += 1
    for row, line in zip(rows[:start], head.lines, strict=False):
        if max(2, width // 2) < sum(map(bool, row)) < width - 1 and head.separator != " ":
            raise ragged(source, line, len(row), width)
    if titles := [row[0] for row in rows[:start] if not row[0].startswith("sep=")]:
        warn(f"{source}: skipped {counted(start, 'line')} above the table: {examples(titles, 2)}.")
    return Head(head.separator, rows[start:], head.lines[start:])


def ragged(source: str, line: int, found: int, expected: int) -> InputError:
    return InputError(
        f"{source}, line {line:,} has {counted(found, 'field')} where the table has {expected:,}. "
        "The file may be cut short, or a name may hold the separator. Mend or remove the line."
    )


def decimal_mark(rows: list[list[str]], separator: str) -> str:
    """The mark that the numbers use. Where they do not tell, semicolons go with commas."""
    cells = islice(chain.from_iterable(rows), 100_000)
    marked = [cell for cell in cells if ("," in cell or "." in cell) and is_number(cell)]
    for mark in ".,":
        if any(mark in cell for cell in marked) and not may_be_thousands(marked, mark):
            return mark
    if separator == ";":
        return "." if marked and not any("," in cell for cell in marked) else ","
    return "."


def warn_if_thousands(rows: list[list[str]], separator: str, source: str) -> None:
    """Where semicolons separate, points often group digits, and ``1.500`` does not tell."""
    if separator != ";":
        return
    marked = [cell for row in rows for cell in row if is_number(cell) and not cell.isdecimal()]
    if decimal_mark(rows, separator) == "." and may_be_thousands(marked, "."):
        example = next(cell for cell in marked if "." in cell)
        warn(f"{source}: the point in {example!r} was read as a decimal point, not as thousands.")


def find_separator(lines: list[str]) -> str:
    """The one that cuts most lines into equally many cells. Spaces are the last resort."""
    bare = [re.sub(_QUOTED, "_", line) if '"' in line else line for line in lines]
    agreement = {}
    for separator in "\t;,|":
        counts = [line.count(separator) for line in bare]
        if usual := _usual(counts):
            agreement[separator] = counts.count(usual)
    if agreement:
        return max(agreement, key=agreement.__getitem__)
    counts = [len(line.split()) for line in bare]
    usual = _usual(counts)
    return " " if usual > 1 and (usual > 2 or min(counts) > 1) else "\t"


def _usual(counts: list[int]) -> int:
    tally = Counter(counts)
    return max(tally, key=lambda count: (tally[count], count))


def _is_title(rows: list[list[str]], width: int, filled: int) -> bool:
    row = rows[0]
    has_numbers = [any(map(is_number, cells)) for cells in rows]
    if len(row) < width - 1 or row[0].startswith("sep="):
        return True
    if has_numbers[0]:
        return False
    if filled > 1 and row[0] and not any(row[1:]):
        return len(row) > 1 or width > 2 or not has_numbers[1]
    # One field short is how R writes a header, unless the next line is the header.
    return len(row) == width - 1 and has_numbers[1:] == [False, True]


def _is_hashed_header(line: str, names: list[str], below: list[str]) -> bool:
    if (
        "!" in line[:2]
        or len(names) != len(below)
        or sum(map(bool, names)) < max(2, len(below) - 1)
    ):
        return False
    if _HASHED_HEADER.match(line) and not _HASHED_HEADER.match("#" + below[0].replace("_", "")):
        return any(map(is_number, below)) or " " not in names[0].removesuffix(" ID")
    return any(map(is_number, below)) and not any(map(is_number, names))
