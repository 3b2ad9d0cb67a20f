"""Finding columns of per-sample values, and reading them as numbers, labels or a yes/no status."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.errors import InputError, examples, warn
from bigpen.data.inputs.data_frames import as_frame, as_unlabelled_series
from bigpen.data.inputs.decisions import decide
from bigpen.data.inputs.input_types import ColumnLike, CovariatesLike, Label
from bigpen.data.labelled import Labelled
from bigpen.data.sample_table import as_text
from bigpen.data.text_values import is_missing

_STATUS = {
    **dict.fromkeys(["1", "1.0", "true", "dead", "deceased"], 1.0),
    **dict.fromkeys(["0", "0.0", "false", "alive", "living"], 0.0),
}
_CODED = re.compile(r"([01]):.*")  # cBioPortal's 1:DECEASED
_GENOTYPE = re.compile(r"(([a-z])[/|]?\2\W?)+")  # Aa or B/b, in lower case


def labels(column: pd.Series) -> np.ndarray:
    """Text, which is empty where the value is missing."""
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    text = ["" if is_missing(label) else label for label in as_text(distinct)]
    return np.array(text, object)[codes]


def levels_of(column: pd.Series) -> list[str]:
    """The labels that occur, in a Categorical's own order, or else sorted."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        ordered = labels(pd.Series(column.cat.remove_unused_categories().cat.categories))
        return [level for level in dict.fromkeys(ordered) if level]
    warn_if_spelled_twice(column)
    return sorted(set(labels(column)) - {""})


def warn_if_spelled_twice(column: pd.Series) -> None:
    """Of labels that differ only in case, spaces, a full stop or the form of a character.

    A Categorical's levels are taken as meant, and so is the case of a genotype.
    """
    if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind in "biuf":
        return
    spellings: dict[str, list[str]] = {}
    for label in sorted(set(labels(column))):
        plain = " ".join(unicodedata.normalize("NFKC", label).rstrip(".").split())
        key = plain if _GENOTYPE.fullmatch(plain.casefold()) else plain.casefold()
        spellings.setdefault(key, []).append(label)
    if twice := [label for same in spellings.values() if len(same) > 1 for label in same]:
        warn(
            f"{column.name!r} has labels that differ only in how they are typed, and each counts "
            f"by itself: {examples(twice, 6)}. Spell each in one way, or make the column a pandas "
            "Categorical if they do differ."
        )


def days(column: pd.Series) -> np.ndarray:
    """Times as numbers. Durations are counted in days."""
    kind = pd.api.types.infer_dtype(column)
    if column.dtype.kind == "m" or kind.startswith("timedelta"):
        decide("Input", f"the duration {column.name!r} is counted in days")
        durations = pd.to_timedelta(column.astype(object))
        return (durations / pd.Timedelta(days=1)).to_numpy(float, na_value=np.nan)
    if column.dtype.kind == "M" or kind.startswith("date"):
        raise InputError(
            f"{column.name!r} holds dates. Subtract the date on which follow-up began."
        )
    return numbers(column)


def as_numbers(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Floats with NaN for missing values, and the cells that are neither."""
    if column.dtype.kind in "biuf":
        return column.to_numpy(float, na_value=np.nan), np.empty(0, object)
    text = labels(column)
    flags = pd.Series(text).replace({"True": "1", "False": "0"})
    values = pd.to_numeric(flags, errors="coerce").to_numpy(float)
    return values, text[np.isnan(values) & (text != "")]


def numbers(column: pd.Series) -> np.ndarray:
    values, words = as_numbers(column)
    if len(words):
        raise InputError(
            f"{column.name!r} must hold numbers, but has {examples(pd.unique(words))}."
        )
    return values


def refuse(bad: np.ndarray, column: pd.Series, ids: pd.Index, what: str, advice: str = "") -> None:
    """Raise an error that names the samples, if there are any."""
    if bad.any():
        raise InputError(
            f"{column.name!r} is {what} for {np.count_nonzero(bad):,} of the samples: "
            f"{examples(ids[bad])}. {advice}".strip()
        )


def status(column: pd.Series, positive: Label | None, call: str) -> tuple[np.ndarray, list[Label]]:
    """1, 0 or NaN for each sample, and the labels of 0 and of 1."""
    text = labels(column)
    levels = sorted(set(text) - {""})
    if positive is not None:
        wanted = as_text([positive])[0].lower()
        same = {wanted} | ({"1", "true"} if wanted in ("1", "true") else set())
        same |= {"0", "false"} if wanted in ("0", "false") else set()
        meaning = {level: float(level.lower() in same) for level in levels}
        if not any(meaning.values()):
            raise InputError(
                f"positive={positive!r} is not a value of {column.name!r}, which has "
                f"{examples(levels)}."
            )
        others = [level for level in levels if not meaning[level]]
        if len({level.lower() for level in others}) > 1:
            warn(f"In {column.name!r}, all of {examples(others)} count as not {positive!r}.")
    else:
        meaning = {level: _known(level.lower()) for level in levels}
        if np.isnan(list(meaning.values())).any():
            raise InputError(
                f"{column.name!r} has the values {examples(levels)}, and it is not clear which is "
                f"the event. Name it, as in {call}, positive={levels[-1]!r}), or with --positive."
            )
    values = pd.Series(text).map(meaning).to_numpy(float)
    classes = []
    for code in 0, 1:
        members = column[values == code]
        is_mixed = len({level.lower() for level in levels if meaning[level] == code}) > 1
        label = code if members.empty else members.iloc[:1].tolist()[0]
        classes.append("other" if is_mixed and code == 0 else _plain(label))
    return values, classes


def causes(
    column: pd.Series, positive: Label, censored: Label
) -> tuple[np.ndarray, np.ndarray, list[Label]]:
    """1, 0 or NaN for the cause of interest and for the others, and the two labels given."""
    text = np.array([label.lower() for label in labels(column)], object)
    levels = sorted(set(labels(column)) - {""})
    wanted, absent = (label.lower() for label in as_text([positive, censored]))
    if wanted == absent:
        raise InputError(f"positive and censored must differ, but both are {positive!r}.")
    if wanted not in text:
        raise InputError(
            f"The cause positive={positive!r} never occurs in {column.name!r}, which has "
            f"{examples(levels)}."
        )
    if absent not in text:
        if absent != "0" or len(as_numbers(column)[1]):
            raise InputError(
                f"censored={censored!r} is not a value of {column.name!r}, which has "
                f"{examples(levels)}. Name the value that means no event. If every sample had "
                "one, number the causes from 1."
            )
        warn(
            f"No sample has {column.name!r} = 0, so none counts as censored. "
            "If some are, pass censored=."
        )
    if others := [level for level in levels if level.lower() not in (wanted, absent)]:
        decide("Levels", f"in {column.name!r}, {examples(others)} compete with {positive!r}")
    is_event, is_other = text == wanted, (text != wanted) & (text != absent)
    event, competing = (np.where(text == "", np.nan, mask) for mask in (is_event, is_other))
    return event, competing, [_plain(censored), _plain(positive)]


def _known(label: str) -> float:
    coded = _CODED.fullmatch(label)
    return _STATUS.get(coded[1] if coded else label, np.nan)


def _plain(label: object) -> Label:
    """A label that JSON can hold."""
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(label, float) and label.is_integer():
        return int(label)
    return label if isinstance(label, str | int | float) else str(label)


def covariate_columns(
    covariates: CovariatesLike | None, matrix: Labelled, role: str = "covariates"
) -> dict[str, pd.Series]:
    """The covariates by name, from coordinate names, a table, a mapping or an array."""
    if covariates is None:
        return {}
    pairs = _named_values(covariates, matrix, role)
    names = pd.Index([name for name, _ in pairs])
    if not names.is_unique:
        raise InputError(f"{role} lists {examples(names[names.duplicated()])} more than once.")
    return {name: matrix.sample_values(given, role).rename(name) for name, given in pairs}


def _named_values(covariates: Any, matrix: Labelled, role: str) -> list[tuple[str, ColumnLike]]:
    stem = role.removesuffix("s")
    if isinstance(covariates, str):
        return [(covariates, covariates)]
    if isinstance(covariates, pd.Series | xr.DataArray) and covariates.ndim == 1:
        return [(str(covariates.name or f"{stem}_0"), covariates)]
    if (frame := as_frame(covariates)) is not None:
        has_ids = frame is covariates or not isinstance(frame.index, pd.RangeIndex)
        return [(str(name), column if has_ids else column.array) for name, column in frame.items()]
    if (series := as_unlabelled_series(covariates)) is not None:
        return [(str(series.name or f"{stem}_0"), series.array)]
    if isinstance(covariates, Mapping):
        return [(str(name), values) for name, values in covariates.items()]
    if not pd.api.types.is_list_like(covariates):
        raise InputError(f"{role} must be names of sample coordinates or a table of values.")
    has_one_each = len(covariates) == matrix.samples.size and np.ndim(covariates) == 1
    if has_one_each and not set(covariates) <= set(matrix.samples.columns):
        return [(f"{stem}_0", covariates)]
    if all(isinstance(name, str) for name in covariates):
        return [(str(name), str(name)) for name in covariates]
    table = np.asarray(covariates)
    return [(f"{stem}_{i}", column) for i, column in enumerate(table.reshape(len(table), -1).T)]
