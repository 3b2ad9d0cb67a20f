"""Numbers that may be codes for a missing value, such as UK Biobank's −1 and −3, or 999."""

import re

import numpy as np

# Of UK Biobank, PLINK, surveys and statistics programs.
_NEGATIVE = frozenset(
    -code
    for code in (*range(1, 12), 13, 17, 21, 23, 27, 66, 77, 88, 97, 98, 99, 121, 313, 666, 818)
)
_REPEATED_DIGITS = re.compile(r"([6-9])\1+|9+[678]")  # 99, 888, 9999, 997
_MOST_CODES = 5
_BIOBANK_FIELD = re.compile(r"X?\d+[-.]\d+\.\d+|f[._]?\d+[._]\d+[._]\d+|(participant\.)?p\d+(_.*)?")
# Fewer cells than this may share a value by chance.
_REPEATS = 3
# The highest answer on the short scales whose 7, 8 and 9 mean refused, not asked and unknown.
_SHORT_SCALE = 5
_FEWEST_CELLS = 10


def likely_codes(name: str, values: np.ndarray) -> list[float]:
    """Well-known codes that stand apart from the other values of a column."""
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    if len(distinct) < 3 or counts.sum() < _FEWEST_CELLS:
        return []
    is_code = _far_codes(distinct, counts) | _far_codes(-distinct[::-1], counts[::-1])[::-1]
    is_code[~is_code] = _negative_codes(name, distinct[~is_code], counts[~is_code])
    return distinct[is_code].tolist()


def _far_codes(distinct: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The mask of the highest values, if they are codes far above all the rest."""
    first = len(distinct)
    for k in range(len(distinct) - 1, max(1, len(distinct) - _MOST_CODES - 1), -1):
        value, top, span = distinct[k], distinct[k - 1], distinct[k - 1] - distinct[0]
        if value % 1 or not (value in (7, 8, 9) or _REPEATED_DIGITS.fullmatch(f"{value:.0f}")):
            break
        gap, is_repeated = value - top, counts[k:].sum() >= _REPEATS
        if value < 10:
            # Doses of 1, 3 and 9 are no scale with a code: its answers are 0, 1, 2, ... in a row.
            is_scale = span == k - 1 or k > _FEWEST_CELLS
            is_few = 4 * counts[k:].sum() < counts.sum()
            is_apart = is_repeated and is_scale and is_few and top <= _SHORT_SCALE
        else:
            is_apart = gap > (span / 4 if is_repeated else 3 * span)
        if is_apart:
            first = k
    return np.arange(len(distinct)) >= first


def _negative_codes(name: str, distinct: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The mask of the negative values, if the column has no use for negative values but these."""
    is_negative = distinct < 0
    negative, others = distinct[is_negative], distinct[~is_negative]
    if not 0 < len(negative) <= _MOST_CODES or len(others) < 2 or set(negative) - _NEGATIVE:
        return np.zeros(len(distinct), bool)
    if _BIOBANK_FIELD.fullmatch(name):
        return is_negative
    if np.array_equal(distinct, -distinct[::-1]) or 2 * counts[is_negative].sum() > counts.sum():
        return np.zeros(len(distinct), bool)  # a contrast, such as −3, −1, 1, 3
    # A tail skips a whole number now and then, but not many of them, or with many cells beyond.
    skipped = np.diff(distinct[: len(negative) + 1]) - 1
    has_gap = (skipped * np.cumsum(counts[is_negative])).max() >= _REPEATS
    is_measured = (others % 1 != 0).sum() >= _FEWEST_CELLS
    # Counts thin out towards the end of a scale. They do not rise again, or drop off its peak.
    below, lowest = counts[len(negative) - 1], counts[len(negative)]
    is_abrupt = len(negative) == 1 and others[-1] >= 3 and below >= _REPEATS
    is_abrupt &= below > 2 * (lowest + _REPEATS) or lowest > max(counts.max() / 2, 8 * below)
    return is_negative & bool(has_gap or is_measured or is_abrupt)


def code_among_calls(values: np.ndarray) -> float | None:
    """The one value that is out of place, if all other cells of a matrix could be genotypes."""
    first = values[0]
    if len(np.unique(first[(first < -1) | (first > 2)])) > 1:  # as with most measurements
        return None
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    are_whole = not (distinct % 1).any()
    for low in (0, -1) if are_whole else (0,):  # breeders code -1, 0 and 1
        is_outside = (distinct < low) | (distinct > low + 2)
        if not is_outside.any():
            return None
        if is_outside.sum() == 1 and len(distinct) > 2:
            break
    else:
        return None
    code, count = float(distinct[is_outside][0]), int(counts[is_outside][0])
    if code % 1 or count < _REPEATS or 5 * count > counts.sum() + 4 * count * (abs(code) > 3):
        return None
    if are_whole and code == 3:
        # Small counts fall off gradually, so they would also have about this many of 4.
        twos = counts[distinct == 2].sum()
        return code if count**2 > 2 * _FEWEST_CELLS * twos else None
    return code
