"""Finding columns of per-sample values, and reading their cells as numbers or as labels."""

import re
import shlex
import unicodedata
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.errors import InputError, examples, warn
from bigpen.data.inputs.data_frames import as_frame, as_unlabelled_series
from bigpen.data.inputs.decisions import decide
from bigpen.data.inputs.input_types import ColumnLike, CovariatesLike
from bigpen.data.labelled import Labelled
from bigpen.data.sample_table import as_text
from bigpen.data.text_values import is_missing, is_number

_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d){1,2}|\d{4}-\d\d"
    r"|\d\d?[- ]?[a-z]{3,9}[- ]?(\d\d){1,2}|[a-z]{3,9} \d\d?,? \d{4})([ t]\d\d?:.*)?",
    re.IGNORECASE,
)
_GENOTYPE = re.compile(r"(([a-z])[/|]?\2\W?)+")  # Aa or B/b, in lower case


def labels(column: pd.Series, levels: Collection[str] = ()) -> np.ndarray:
    """Text, which is empty where the value is missing. Known `levels` never are."""
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    text = as_text(distinct)
    if not isinstance(column.dtype, pd.CategoricalDtype):
        text = ["" if is_missing(label) and label not in levels else label for label in text]
    return np.array(text, object)[codes]


def levels_of(column: pd.Series) -> list[str]:
    """The labels that occur, in a Categorical's own order, or else sorted."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        ordered = as_text(column.cat.remove_unused_categories().cat.categories)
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


def are_dates(text: list[str] | np.ndarray) -> bool:
    some = text[:100]
    return 2 * sum(_DATE.fullmatch(cell) is not None for cell in some) > len(some)


def days(column: pd.Series) -> np.ndarray:
    """Times as numbers. Durations are counted in days."""
    kind = pd.api.types.infer_dtype(column)
    if column.dtype.kind == "m" or kind.startswith("timedelta"):
        decide("Input", f"the duration {column.name!r} is counted in days")
        durations = pd.to_timedelta(column.astype(object))
        return (durations / pd.Timedelta(days=1)).to_numpy(float, na_value=np.nan)
    if column.dtype.kind == "M" or kind.startswith("date") or are_dates(as_numbers(column)[1]):
        raise InputError(
            f"{column.name!r} holds dates. Subtract the date on which follow-up began."
        )
    return numbers(column)


def as_numbers(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Floats with NaN for missing values, and the cells that are neither."""
    if column.dtype.kind in "biuf":
        return column.to_numpy(float, na_value=np.nan), np.empty(0, object)
    text = labels(column.astype(object))  # among numbers, even a Categorical's NA is missing
    flags = pd.Series(text).replace({"True": "1", "False": "0"})
    values = pd.to_numeric(flags, errors="coerce").to_numpy(float)
    return values, text[np.isnan(values) & (text != "")]


def numbers(column: pd.Series) -> np.ndarray:
    values, words = as_numbers(column)
    if len(words):
        raise InputError(
            f"{column.name!r} must hold numbers, but has {examples(pd.unique(words))}. "
            f"{how_to_declare(column.name, pd.unique(words)[:5].tolist())}"
        )
    return values


def how_to_declare(name: object, codes: Collection[str | float]) -> str:
    """The sentence that says how to make some values of a column missing."""
    text = as_text(codes)
    listed = ", ".join(word if is_number(word) else repr(word) for word in text)
    flag = shlex.quote(f"{name}={','.join(text)}")
    return (
        f"If {'that means' if len(text) == 1 else 'those mean'} missing, pass "
        f"na_values={{{name!r}: [{listed}]}} to bigpen.read (--na-values {flag})."
    )


def refuse(bad: np.ndarray, column: pd.Series, ids: pd.Index, what: str, advice: str = "") -> None:
    """Raise an error that names the samples, if there are any."""
    if bad.any():
        raise InputError(
            f"{column.name!r} is {what} for {np.count_nonzero(bad):,} of the samples: "
            f"{examples(ids[bad])}. {advice}".strip()
        )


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
    return {name: matrix.sample_values(given, role, name) for name, given in pairs}


def is_scores(given: object) -> bool:
    """Whether it is the scores of principal components, which may stand among names."""
    return isinstance(given, xr.DataArray) and set(given.indexes) == {"sample", "component"}


def _is_labelled_column(given: object) -> bool:
    return isinstance(given, pd.Series | xr.DataArray) and given.ndim == 1


def _named_values(covariates: Any, matrix: Labelled, role: str) -> list[tuple[str, ColumnLike]]:
    stem = role.removesuffix("s")
    if isinstance(covariates, str):
        return [(covariates, covariates)]
    if isinstance(covariates, pd.Series | xr.DataArray) and covariates.ndim == 1:
        return [(str(covariates.name or f"{stem}_0"), covariates)]
    if is_scores(covariates):
        covariates = covariates.transpose("sample", "component").to_pandas()
    if isinstance(covariates, list | tuple) and any(map(is_scores, covariates)):
        return [pair for each in covariates for pair in _named_values(each, matrix, role)]
    if (frame := as_frame(covariates)) is not None:
        has_ids = frame is covariates or not isinstance(frame.index, pd.RangeIndex)
        return [(str(name), column if has_ids else column.array) for name, column in frame.items()]
    if (series := as_unlabelled_series(covariates)) is not None:
        return [(str(series.name or f"{stem}_0"), series.array)]
    if isinstance(covariates, Mapping):
        return [(str(name), values) for name, values in covariates.items()]
    if not pd.api.types.is_list_like(covariates):
        raise InputError(f"{role} must be names of sample coordinates or a table of values.")
    # As many as there are samples are the rows of a table.
    is_list = isinstance(covariates, list | tuple) and len(covariates) != matrix.samples.size
    if is_list and any(map(_is_labelled_column, covariates)):
        names = [own if isinstance(own, str) else getattr(own, "name", None) for own in covariates]
        return [
            (str(name or f"{stem}_{i}"), own)
            for i, (name, own) in enumerate(zip(names, covariates, strict=True))
        ]
    has_one_each = len(covariates) == matrix.samples.size and np.ndim(covariates) == 1
    if has_one_each and not set(covariates) <= set(matrix.samples.columns):
        return [(f"{stem}_0", covariates)]
    if all(isinstance(name, str) for name in covariates):
        return [(str(name), str(name)) for name in covariates]
    table = np.asarray(covariates)
    return [(f"{stem}_{i}", column) for i, column in enumerate(table.reshape(len(table), -1).T)]
