"""Warnings about labels that are fitted as numbers, and numbers that are fitted as labels."""

import re

import numpy as np
import pandas as pd

from bigpen.data.errors import InputError, examples, warn
from bigpen.data.inputs.sample_columns import are_dates

# More whole numbers than this are a measurement, unless their name or their design says otherwise.
_FEW = 12
# Codes count from 0 or 1, or are serial numbers. Between these two lie ages and scores.
_HIGHEST_FIRST_CODE, _LOWEST_SERIAL = 1, 100
_LABEL_WORDS = frozenset(
    [
        "animal",
        "batch",
        "block",
        "center",
        "centre",
        "chip",
        "cluster",
        "cohort",
        "donor",
        "family",
        "flowcell",
        "group",
        "id",
        "individual",
        "lane",
        "line",
        "litter",
        "mouse",
        "pair",
        "participant",
        "patient",
        "plate",
        "pool",
        "rep",
        "replicate",
        "run",
        "site",
        "subject",
    ]
)
_QUANTITY_WORDS = frozenset(
    [
        "age",
        "bmi",
        "cm",
        "concentration",
        "copies",
        "count",
        "day",
        "dosage",
        "dose",
        "hour",
        "kg",
        "mg",
        "minute",
        "month",
        "n",
        "num",
        "score",
        "time",
        "week",
        "weight",
        "year",
    ]
)
_NUMBER = r"[<>≤≥~]?=?\s*[-+−–]?\s*[$€£]?[.,]?\d[\d.,'’\s]*(e[-+]?\d+)?\s*[%+*]?"
_SPELLED = re.compile(_NUMBER, re.IGNORECASE)
_WITH_UNIT = re.compile(_NUMBER + r"[^\W\d][^\d]{0,9}2?", re.IGNORECASE)


def warn_if_labels(name: str, values: np.ndarray) -> None:
    """`values` are those of a covariate that gets one slope."""
    if _are_labels(name, values):
        distinct = np.unique(values)
        warn(
            f"{name!r} has only {len(distinct)} different whole numbers, from {distinct[0]:.0f} to "
            f"{distinct[-1]:.0f}, and is fitted as one slope. If they are labels, make it a "
            f"factor: pass factors=[{name!r}] to bigpen.read (--factors {name}), or make the "
            "column a pandas Categorical."
        )


def warn_if_numbers(name: str, text: np.ndarray, levels: list[str]) -> None:
    """`text` is a column that becomes a factor with these levels."""
    if len(levels) < 3 or are_dates(levels):  # with two, a slope would fit the same
        return
    if all(level.isdecimal() for level in levels):
        codes = np.array([float(cell) for cell in text if cell])
        if _are_labels(name, codes) or _words(name) & _LABEL_WORDS:
            return
    # A few repeated values with a unit, such as 0h, 6h and 24h, are meant as levels.
    is_varied = len(levels) > min(_FEW, len(text) / 2)
    numbers = [
        level
        for level in levels
        if _SPELLED.fullmatch(level) or (is_varied and _WITH_UNIT.fullmatch(level))
    ]
    if 2 * len(numbers) > len(levels):
        words = sorted(set(levels) - set(numbers))
        odd = [level for level in numbers if not level.replace(".", "", 1).isdecimal()]
        warn(
            f"{name!r} is text with {len(levels)} levels, and each gets a column. Most look like "
            f"numbers (it has {examples([*words, *odd] or numbers, 3)}). Write them as plain "
            "numbers, or make the column a pandas Categorical if they are labels."
        )


def check_level_count(name: str, text: np.ndarray, levels: list[str], is_declared: bool) -> None:
    """Refuse a factor that would fit every sample by itself, and warn of one that nearly does."""
    n, count = len(text), len(levels)
    is_dated = are_dates(levels)
    advice = "If it is an ID, leave it out. To keep families in one fold, give it as cv_groups=."
    if is_dated:
        advice = (
            "It holds dates: make it a number, such as the days since the first, or cut it into "
            f"months or years. If each day is a batch, say so with factors=[{name!r}]."
        )
    found = f"{name!r} has {count:,} levels among {n:,} samples ({examples(levels, 3)})"
    if count >= n > 2:
        raise InputError(f"{found}, a level for each, which leaves nothing to fit. {advice}")
    singles = np.count_nonzero(pd.Series(text).value_counts() == 1)
    is_sparse = count > _FEW and 2 * singles > count
    if not is_declared and (is_sparse or (is_dated and count > min(_FEW, max(2, n / 3)))):
        warn(f"{found}, and each gets an unpenalized column. {advice}")


def _are_labels(name: str, values: np.ndarray) -> bool:
    if (values % 1).any():
        return False
    distinct, counts = np.unique(values, return_counts=True)
    # With two values a slope and a factor are the same model, and labels are repeated.
    if len(distinct) < 3 or 2 * len(distinct) > len(values):
        return False
    words = _words(name)
    if words & _QUANTITY_WORDS:
        return False
    if words & _LABEL_WORDS:
        return True
    first, span = distinct[0], np.ptp(distinct) + 1
    if first > _HIGHEST_FIRST_CODE:
        return bool(first >= _LOWEST_SERIAL and len(distinct) <= _FEW)
    is_balanced = span == len(distinct) and counts.min() == counts.max()
    return bool(first >= 0 and (span <= _FEW or is_balanced))


def _words(name: str) -> set[str]:
    """``AgeAtDx`` and ``age_in_years`` have the word ``age``."""
    words = [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)]
    return {*words, *(word.removesuffix("s") for word in words)}
