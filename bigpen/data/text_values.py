"""What the text of a cell means: a number, a missing value or a word."""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import compress, filterfalse, repeat

import numpy as np

from bigpen.data.errors import examples, warn

# Compared in lower case. "None" and "Unknown" are left out: they are real categories.
MISSING = frozenset(
    ["", ".", "na", "n/a", "#n/a", "#na", "<na>", "nan", "-nan", "null", "n.a.", "?"]
    + ["'--", "--", "---", "not reported", "not available"]  # the GDC's, and Affymetrix's
    + [f"[{why}]" for why in ("not available", "not applicable", "not evaluated", "unknown")]
    + ["[not reported]", "[discrepancy]", "[pending]"]
)
# Those that may also name something: a knockout, North America, a double negative.
MAY_BE_LEVELS = frozenset(["null", "na", "--"])
_MISSING_NOW: ContextVar[frozenset[str]] = ContextVar("missing words", default=MISSING)
# No-break, thin and wide spaces, which look like any other.
ODD_SPACE = re.compile("[\u00a0\u2000-\u200a\u202f\u205f\u3000]")
_NUMBER = re.compile(r"[-+−]?((\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?|inf|infinity)", re.I | re.A)
_GROUPED = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_WHOLE = re.compile(r"[-+]\d{1,15}|\d{1,16}")
_CODE = re.compile(r"0\d+|\d{16,}")


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING_NOW.get()


def missing_words() -> frozenset[str]:
    return _MISSING_NOW.get()


@contextmanager
def also_missing(words: Iterable[str]) -> Iterator[None]:
    """Further words for a missing value, while a matrix is parsed."""
    token = _MISSING_NOW.set(MISSING | {word.lower() for word in words if not is_number(word)})
    try:
        yield
    finally:
        _MISSING_NOW.reset(token)


def is_number(cell: str) -> bool:
    """Whether this is a number, with either decimal mark."""
    return _NUMBER.fullmatch(cell) is not None


def may_be_thousands(cells: Iterable[str], mark: str) -> bool:
    """Whether each use of the mark could as well group digits, as in ``1,234``."""
    marked = [cell for cell in cells if mark in cell]
    return bool(marked) and all(map(_GROUPED.fullmatch, marked))


def typed(
    cells: Sequence[str] | np.ndarray, decimal: str, what: str, levels: Collection[str] = ()
) -> np.ndarray:
    """A column of text as integers, floats, booleans or else objects, with NaN for missing.

    The `levels` are values, even if they are words for a missing one.
    """
    distinct = dict.fromkeys(cells)
    # A biobank's column has half a million distinct cells, so the loops are those of itertools.
    lowered = map(str.lower, distinct)
    present = list(compress(distinct, [cell not in MISSING for cell in lowered]))
    present += [level for level in levels if level in distinct and level.lower() in MISSING]
    words = list(filterfalse(_NUMBER.fullmatch, present))
    meaning: dict[str, object]
    dtype: type = object
    if words and len(words) == len(distinct) and set(map(str.lower, words)) <= {"true", "false"}:
        meaning, dtype = {word: word.lower() == "true" for word in words}, bool
    elif words or any(map(_CODE.fullmatch, present)):
        meaning = {cell: cell for cell in present}
        if words and len(words) <= len(present) // 4 and not (levels or "chr" in what.lower()):
            warn(f"{what} is text, because it has {examples(words)} among its numbers.")
    elif unclear := _unclear(present, decimal):
        meaning = {cell: cell for cell in present}
        warn(
            f"{what} is text, because the mark in {examples(unclear, 3)} may be a decimal mark or "
            "may group thousands. Save the numbers with decimal points and no grouping."
        )
    else:
        numbers = " ".join(present).replace(",", ".").replace("−", "-").split()
        meaning = dict(zip(present, map(float, numbers), strict=True))
        whole = len(present) == len(distinct) and all(map(_WHOLE.fullmatch, numbers))
        dtype = np.int64 if whole else np.float64
    return np.array(list(map(meaning.get, cells, repeat(np.nan))), dtype)


def _unclear(numbers: list[str], decimal: str) -> list[str]:
    """Numbers with the mark that is not the file's own, unless it can only be a decimal mark."""
    other = "," if decimal == "." else "."
    marked = [cell for cell in numbers if other in cell]
    return marked if may_be_thousands(marked, other) else []
