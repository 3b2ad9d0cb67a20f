"""What the rows and columns of a delimited matrix are, judged from its first lines."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import islice

from bigpen.data.errors import InputError, examples, warn
from bigpen.data.matching import ID_NAME, matches
from bigpen.data.sample_table import Table
from bigpen.data.text_values import is_missing, is_number
from bigpen.io.contents import Request
from bigpen.io.text.dialect import Head, decimal_mark, read_head, split, trimmed, warn_if_thousands
from bigpen.io.text.lines import TextFile
from bigpen.io.text.orientation import ANNOTATION, CLINICAL, SAMPLE_ID, orient
from bigpen.io.text.other_tables import companion_columns, refuse_other_table, sample_of

# Meant as a number, if not written as one. It must give an error, not become an annotation.
_NUMERIC = re.compile(r"[-+−(<>$€£ ]*\d[\d.,'’\s]*[%)$€£-]?|[-?]|#[A-Z/0]+[!?]")
_PLINK_COLUMNS = "PAT", "MAT", "SEX", "PHENOTYPE"


@dataclass
class Layout:
    separator: str
    decimal: str
    names: list[str]  # of all columns; empty where the file gives none
    first_line: int  # of the body
    values: list[int]  # the columns of the matrix
    labels: list[int]  # the other columns
    id_column: int | None
    samples_in_rows: bool
    footer: str = ""  # the line that has to end the table
    types_labels: bool = True  # else the columns of labels stay text, as written
    skipped: list[int] = field(default_factory=list)  # columns of numbers that are neither


def declared_layout(
    separator: str, names: list[str], n_labels: int, first_line: int, body: list[list[str]]
) -> Layout:
    """For formats with features in rows, whose first columns are an ID and annotations."""
    numbers = [row[n_labels : n_labels + 500] for row in body]
    decimal = "." if separator == "," else decimal_mark(numbers, separator)
    values, labels = list(range(n_labels, len(names))), list(range(n_labels))
    return Layout(
        separator=separator,
        decimal=decimal,
        names=names,
        first_line=first_line,
        values=values,
        labels=labels,
        id_column=0,
        samples_in_rows=False,
    )


def find_layout(file: TextFile, request: Request) -> Layout:
    head = read_head(file)
    source = file.name
    first, body = head.rows[0], head.rows[1:]
    has_header = _has_header(head, request, source)
    if has_header and not body:
        raise InputError(f"{source} has a header ({examples(first, 3)}) but no rows of values.")
    if has_header:
        names, first_line = _names(first, body), head.lines[0] + 1
    else:
        body, first_line = head.rows, head.lines[0]
        names = [""] * max(1, max(map(_filled, body)))
    # Rows of another length are reported by the parser, with their line.
    body = [row for row in body if len(row) >= len(names)] or [[""] * len(names)]
    labels = {i for i in range(len(names)) if _is_text(body, i)}
    if has_header and _holds_ids(names, body, request.samples, source):
        labels.add(0)

    skipped: set[int] = set()
    if has_header and request.orientation != "samples-in-rows":
        cells_of = partial(_cells, file, head.separator, first_line)
        text = {i for i in labels if _is_text(body, i)}
        refuse_other_table(names, text, cells_of, request.samples, source)
        if skipped := companion_columns(names, labels, source):
            names = ["" if i in skipped else sample_of(name) for i, name in enumerate(names)]
    labels |= skipped
    samples_in_rows, id_column, matched = orient(file, head.separator, names, body, labels, request)
    labels -= matched | skipped
    if has_header and not samples_in_rows:
        labels |= _numeric_annotations(names, labels, matched, skipped, source)
    if samples_in_rows:
        labels |= {i for i, name in enumerate(names) if SAMPLE_ID.fullmatch(name)}
        if "IID" in map(str.upper, names):  # a .raw file of PLINK that was edited
            labels |= {i for i, name in enumerate(names) if name.upper() in _PLINK_COLUMNS}
    values = [i for i in range(len(names)) if i not in labels and i not in skipped]
    if not values:
        raise InputError(
            f"{source} has no column of numbers: line {first_line:,} or the next reads "
            f"{examples(body[0])}. A matrix has IDs in its first row and column, and numbers below."
        )
    if has_header and (unnamed := [i for i in values if not names[i]]):
        raise InputError(
            f"{source}, line {head.lines[0]:,}: column {unnamed[0] + 1:,} has no name. Name it, "
            "or remove it."
        )
    amid = [i for i in sorted(labels) if values[0] < i < values[-1]]
    if samples_in_rows:  # there, columns of words are usual anywhere
        amid = [i for i in amid if _is_text(body, i) and any(is_number(row[i]) for row in body)]
    if amid:
        shown = examples(names[i] or i + 1 for i in amid)
        warn(f"{source}: the columns {shown} were read as annotations, not as values.")
    if id_column is None and labels:
        id_column = _id_column(names, body, labels)
        if samples_in_rows:
            id_column = _sample_id_column(names, body, labels, id_column)
    numbers = [[row[i] for i in values[:500]] for row in body]
    decimal = "." if head.separator == "," else decimal_mark(numbers, head.separator)
    warn_if_thousands(numbers, head.separator, source)
    return Layout(
        separator=head.separator,
        decimal=decimal,
        names=names,
        first_line=first_line,
        values=values,
        labels=sorted(labels),
        id_column=id_column,
        samples_in_rows=samples_in_rows,
        skipped=sorted(skipped),
    )


def _cells(file: TextFile, separator: str, first_line: int, column: int) -> Iterator[str]:
    for line in islice(file.lines(), first_line - 1, None):
        yield from filter(None, split(line, separator)[column : column + 1])


def _has_header(head: Head, request: Request, source: str) -> bool:
    first, body = head.rows[0], head.rows[1:]
    if request.header is not None:
        return request.header
    if not body:
        return not any(map(is_number, first))
    if len(first) == len(body[0]) - 1 and body[0][-1]:
        return True
    numeric = [i for i in range(min(len(first), len(body[0]))) if not _is_text(body, i)]
    if not numeric or any(not is_number(first[i]) and not is_missing(first[i]) for i in numeric):
        return True
    # All that could be a name is a number: numbered samples, or a first row of values.
    cells = [first[i] for i in numeric if first[i]]
    if not all(map(str.isdigit, cells)) or len(set(cells)) < len(cells):
        return bool(first[0]) and ID_NAME.fullmatch(first[0]) is not None
    if ID_NAME.fullmatch(first[0]):
        return True
    if request.samples is not None and request.join == "id":
        found = matches([first[0]], request.samples, respell=False)
        return not found or is_number(first[0])
    fractions = any(not row[i].isdigit() for row in body for i in numeric[:50] if i < len(row))
    guess = not is_number(first[0]) and _shape(first[0]) != _shape(body[0][0]) and fractions
    warn(
        f"{source}: line {head.lines[0]:,} ({examples(first, 3)}) was read as "
        f"{'a header' if guess else 'values'}. If that is wrong, pass header={not guess}."
    )
    return guess


def _names(header: list[str], body: list[list[str]]) -> list[str]:
    """A name for each column, given R's short headers and trailing separators."""
    named, width = _filled(header), max(map(_filled, body))
    longer = sum(_filled(row) == named + 1 for row in body)
    wider = all(len(row) == len(header) + 1 for row in body)
    if width == named + 1 and header[0] and (longer > len(body) / 2 or wider):
        return ["", *header[:named]]
    is_unnamed = named < width <= len(header)
    return header[: width if is_unnamed else max(1, named)]


def _filled(row: list[str]) -> int:
    return len(trimmed(row))


def _is_text(body: list[list[str]], column: int) -> bool:
    if is_number(body[0][column]) and column >= 20:  # spares a wide table most of the work
        return False
    cells = [row[column] for row in body if column < len(row) and not is_missing(row[column])]
    words = sum(not is_number(cell) and not _NUMERIC.fullmatch(cell) for cell in cells)
    return words > len(cells) / 2


def _holds_ids(names: list[str], body: list[list[str]], table: Table | None, source: str) -> bool:
    """Whether the first column holds IDs, even if they are numbers."""
    if ID_NAME.fullmatch(names[0]) or _is_text(body, 0):
        return True
    has_other_ids = any(SAMPLE_ID.fullmatch(n) and _is_text(body, i) for i, n in enumerate(names))
    if has_other_ids or CLINICAL.fullmatch(names[0]):
        return False
    cells = [row[0] for row in body]
    if not all(map(is_number, cells)) and not all(is_number(c) or is_missing(c) for c in cells):
        return _shape(names[0]) != _shape(names[-1])
    if not all(map(str.isdigit, cells)) or len(set(cells)) < len(cells):
        return False
    if _shape(names[0]) == _shape(names[-1]) or (table and matches(names[:1], table, False)):
        return False
    warn(f"{source}: the numbers in the first column, {names[0]!r}, were read as IDs.")
    return True


def _numeric_annotations(
    names: list[str], labels: set[int], matched: set[int], skipped: set[int], source: str
) -> set[int]:
    """Columns of numbers that describe the features, and are no samples."""
    others = sorted(set(range(len(names))) - labels - matched - skipped)
    known = {i for i in others if ANNOTATION.fullmatch(names[i])}
    samples = sorted(matched) or [i for i in others if i not in known]
    # Else they stand before the first known sample, or before a leading column of text.
    end = (
        samples[0] if matched else max((i for i in labels | known if i < len(names) / 2), default=0)
    )
    shapes = {_shape(names[i]) for i in samples if i >= end}
    guessed = [i for i in others if i < end and i not in known and _shape(names[i]) not in shapes]
    if guessed:
        warn(
            f"{source}: the columns {examples(names[i] for i in guessed)} were read as "
            "annotations of the features, not as samples."
        )
    return known | set(guessed)


def _id_column(names: list[str], body: list[list[str]], labels: set[int]) -> int | None:
    """The first column of labels, unless it merely numbers the rows."""
    cells = [row[0] for row in body]
    is_counter = any(cells == [str(i + base) for i in range(len(cells))] for base in (0, 1))
    if is_counter and names[0] in ("", "#") and 1 in labels:
        return 1
    text = (i for i in sorted(labels) if _is_text(body, i))
    return 0 if 0 in labels else next(text, None)


def _sample_id_column(
    names: list[str], body: list[list[str]], labels: set[int], first: int | None
) -> int | None:
    """`first`, unless it is an outcome or a category, as in a table that holds a whole study."""
    if first is not None and ID_NAME.fullmatch(names[first]):
        return first
    distinct = [i for i in sorted(labels) if len({row[i] for row in body}) == len(body)]
    if first in distinct:
        return first
    if named := [i for i in distinct if names[i] and ID_NAME.fullmatch(names[i])]:
        return named[0]
    if first is not None and len({row[first] for row in body}) > len(body) / 2:
        return first  # IDs with a few repeats, which are an error
    return next((i for i in distinct if _is_text(body, i)), None)


def _shape(name: str) -> str:
    """``TCGA-02-0003`` and ``TCGA-AB-12X4`` look alike, and unlike ``mean``."""
    return re.sub(r"[^\W_]+", lambda word: "a" if word[0].isalpha() else "0", name)[:2] + str(
        any(map(str.isdigit, name))
    )
