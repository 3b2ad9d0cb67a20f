"""What a column means, decided by its role in the call, and entered in the record.

The same 0, 1 and 2 are three causes, a count of children, or PLINK's missing, control and case.
"""

import re
import shlex
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bigpen.data.errors import InputError, counted, examples, warn
from bigpen.data.inputs.codes import likely_codes
from bigpen.data.inputs.decisions import column_use, decide, describe_column
from bigpen.data.inputs.history import ColumnOrigin
from bigpen.data.inputs.input_types import Label
from bigpen.data.inputs.sample_columns import as_numbers, days, how_to_declare, labels, numbers
from bigpen.data.sample_table import as_text

_STATUS = {
    **dict.fromkeys(["1", "1.0", "true", "dead", "deceased"], 1.0),
    **dict.fromkeys(["0", "0.0", "false", "alive", "living"], 0.0),
}
_CODED = re.compile(r"([01]):.*")  # cBioPortal's 1:DECEASED
_NO_EVENT = re.compile(r"\b(alive|living|censor|lost|withdr[ae]w|emigrat|no.?event|event.?free)")
_UNKNOWN = re.compile(
    r"-\d+|9+|unknown|unk|missing|refused|do(n.?t| not) know|prefer not to (answer|say)"
)
# Where 0, 1 and 2 make sense as they are, a rarer 0 is still PLINK's missing phenotype.
_RARE_ZEROS = 0.1


def quantity(column: pd.Series, *, is_trait: bool = False) -> np.ndarray:
    """Numbers that are fitted as such, with NaN for the missing ones."""
    values = numbers(column)
    if is_trait and _has_plink_zeros(column):
        if _are_zeros_rare(column):
            values = numbers(_without_zeros(column))
        else:
            warn(
                f"{column.name!r} is fitted as the numbers 0, 1 and 2, though PLINK would take "
                f"its 0 as missing. {how_to_declare(column.name, [0])} {_how_to_keep(column)}"
            )
    _warn_of_codes(column, values, "fitted as numbers")
    _describe_numbers(column, values, "numbers")
    return values


def follow_up(column: pd.Series) -> np.ndarray:
    """Times of an outcome, with NaN for the missing ones."""
    values = days(column)
    _warn_of_codes(column, np.where(values < 0, np.nan, values), "fitted as times")
    _describe_numbers(column, values, "times")
    return values


def check_not_negative(column: pd.Series, values: np.ndarray, ids: pd.Index) -> None:
    if (is_negative := values < 0).any():
        found = np.unique(values[is_negative])
        are_codes = len(found) <= 5 and not (found % 1).any()
        raise InputError(
            f"{column.name!r} is negative for {is_negative.sum():,} of the samples: "
            f"{examples(ids[is_negative])}. Correct or remove them."
            + (f" {how_to_declare(column.name, found.tolist())}" if are_codes else "")
        )


def categories(column: pd.Series, levels: Sequence[Label], kind: str) -> None:
    """Record that a column is taken as these classes, strata or levels."""
    describe_column(column.name, meaning=f"{len(levels):,} {kind}: {examples(levels, 6)}")
    if kind == "classes":
        _warn_of_codes(column, as_numbers(column)[0], "classes of their own")


def status(
    column: pd.Series, positive: Label | None, call: str, *, is_censoring: bool = False
) -> tuple[np.ndarray, list[Label]]:
    """1, 0 or NaN for each sample, and the labels of 0 and of 1."""
    is_case_control = _has_plink_zeros(column) and as_text([positive]) in ([""], ["2"])
    if is_case_control and (not is_censoring or _are_zeros_rare(column)):
        column = _without_zeros(column)
    text = labels(column)
    levels = sorted(set(text) - {""})
    # Only PLINK's own files say which of 1 and 2 is the case.
    if positive is None and _origin(column).is_case_control and set(levels) <= {"1", "2"}:
        positive = 2
    meaning = _known_status(column, levels, call) if positive is None else {}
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
            codes = _unknown_answers(others) or ["0"] * _has_plink_zeros(column)
            warn(
                f"In {column.name!r}, all of {examples(others)} count as not {positive!r}."
                + (f" {_advice_on(column, codes)}" if codes else "")
            )
    values = pd.Series(text).map(meaning).to_numpy(float)
    classes = []
    for code in 0, 1:
        members = column[values == code]
        is_mixed = len({level.lower() for level in levels if meaning[level] == code}) > 1
        label = code if members.empty else members.iloc[:1].tolist()[0]
        classes.append("other" if is_mixed and code == 0 else _plain(label))
    yes, no = ([level for level in levels if meaning[level] == code] for code in (1, 0))
    describe_column(column.name, meaning=f"{examples(yes)} against {examples(no) or 'nothing'}")
    return values, classes


def _known_status(column: pd.Series, levels: list[str], call: str) -> dict[str, float]:
    meaning = {}
    for level in levels:
        coded = _CODED.fullmatch(level)
        meaning[level] = _STATUS.get(coded[1] if coded else level.lower(), np.nan)
    if np.isnan(list(meaning.values())).any():
        codes = _unknown_answers(levels) if len(levels) > 2 else []
        likely = [level for level in levels if level not in codes] or levels
        raise InputError(
            f"{column.name!r} has the values {examples(levels)}, and it is not clear which is "
            f"the event. Name it, as in {call}, positive={likely[-1]!r}), or with --positive."
            + (f" {_advice_on(column, codes)}" if codes else "")
        )
    return meaning


def causes(
    column: pd.Series, positive: Label, censored: Label | Sequence[Label]
) -> tuple[np.ndarray, np.ndarray, list]:
    """1, 0 or NaN for the cause of interest and for the others, and the labels given."""
    given: list[Any] = np.array(censored, object).reshape(-1).tolist()
    wanted, *absent = (label.lower() for label in as_text([positive, *given]))
    if wanted in absent:
        raise InputError(f"positive and censored must differ, but both are {positive!r}.")
    written = labels(column, as_text([positive, *given]))
    text, levels = np.array([cell.lower() for cell in written], object), sorted({*written} - {""})
    if wanted not in text:
        raise InputError(
            f"The cause positive={positive!r} never occurs in {column.name!r}, which has "
            f"{examples(levels)}."
        )
    _check_censoring(column, levels, dict(zip(absent, given, strict=True)))
    others = [level for level in levels if level.lower() not in (wanted, *absent)]
    meaning = f"event {str(positive)!r}; censored {examples(given)}"
    if others:
        decide("Levels", f"in {column.name!r}, {examples(others)} compete with {positive!r}")
        meaning += f"; competing {examples(others)}"
        _warn_of_competitors(column, others, given)
    describe_column(column.name, meaning=meaning)
    is_event, is_other = text == wanted, ~np.isin(text, [wanted, *absent])
    event, competing = (np.where(text == "", np.nan, mask) for mask in (is_event, is_other))
    plain = [_plain(label) for label in given]
    return event, competing, [plain[0] if len(plain) == 1 else plain, _plain(positive)]


def _check_censoring(column: pd.Series, levels: list[str], censored: dict[str, Label]) -> None:
    """Another cohort need not have each kind of censoring, so one of them is enough."""
    unseen = [censored[key] for key in censored.keys() - {level.lower() for level in levels}]
    if len(unseen) < len(censored):
        if unseen:
            warn(f"No sample has {column.name!r} = {examples(unseen)}. It has {examples(levels)}.")
    elif list(censored) != ["0"] or len(as_numbers(column)[1]):
        raise InputError(
            f"censored={unseen[0] if len(unseen) == 1 else unseen!r} is not a value of "
            f"{column.name!r}, which has {examples(levels)}. Name the value that means no event. "
            "If every sample had one, number the causes from 1."
        )
    elif "0" in _origin(column).missing_words and not _origin(column).is_declared:
        raise InputError(
            f"The 0 of {column.name!r} was read as PLINK's missing phenotype, which would leave "
            f"out every censored sample. {_how_to_keep(column, [-9])}"
        )
    else:
        warn(
            f"No sample has {column.name!r} = 0, so none counts as censored. "
            "If some are, pass censored=."
        )


def _warn_of_competitors(column: pd.Series, others: list[str], censored: list[Label]) -> None:
    if _origin(column).is_declared:
        return
    if free := [level for level in others if _NO_EVENT.search(level.lower())]:
        every = [*as_text(censored), *free]
        flags = " ".join(f"--censored {shlex.quote(level)}" for level in every)
        warn(
            f"In {column.name!r}, {examples(free)} counts as a competing event. If it means that "
            f"there was no event, pass censored={every} ({flags})."
        )
    are_numbered = set(others) - set(_unknown_answers(others)) <= set("12345")
    if codes := [code for code in _unknown_answers(others) if are_numbered or code != "9"]:
        warn(
            f"In {column.name!r}, {examples(codes)} counts as a competing event. "
            f"{how_to_declare(column.name, codes)} {_how_to_keep(column)}"
        )


def _unknown_answers(levels: list[str]) -> list[str]:
    """Those levels of a status that look like a code for no answer."""
    return [level for level in levels if _UNKNOWN.fullmatch(level.lower())]


def _advice_on(column: pd.Series, codes: list[str]) -> str:
    return f"Check {examples(codes)}. {how_to_declare(column.name, codes)}"


def _origin(column: pd.Series) -> ColumnOrigin:
    return column.attrs.get("origin", ColumnOrigin())


def _has_plink_zeros(column: pd.Series) -> bool:
    origin = _origin(column)
    if origin.is_declared or not origin.is_case_control or column.dtype.kind not in "iuf":
        return False
    return set(column.dropna().unique()) == {0, 1, 2}


def _are_zeros_rare(column: pd.Series) -> bool:
    return bool((column == 0).sum() < _RARE_ZEROS * column.notna().sum())


def _without_zeros(column: pd.Series) -> pd.Series:
    warn(
        f"Took {counted(int((column == 0).sum()), 'cell')} of 0 in {column.name!r} as missing, "
        f"since PLINK codes controls as 1 and cases as 2. {_how_to_keep(column, [-9])}"
    )
    words = column_use(column.name).get("missing_words", [])
    describe_column(column.name, missing_words=[*words, "0"])
    return column.where(column != 0)


def _how_to_keep(column: pd.Series, codes: Sequence[int] = ()) -> str:
    flag = shlex.quote(f"{column.name}={','.join(map(str, codes))}")
    return (
        f"To take the values as written, pass na_values={{{column.name!r}: {list(codes)}}} "
        f"(--na-values {flag})."
    )


def _warn_of_codes(column: pd.Series, values: np.ndarray, use: str) -> None:
    if not _origin(column).is_declared and (codes := likely_codes(str(column.name), values)):
        is_code = np.isin(values, codes)
        others = values[~is_code & np.isfinite(values)]
        warn(
            f"{column.name!r} is {' or '.join(as_text(codes))} for "
            f"{counted(int(is_code.sum()), 'sample')}, and else from {others.min():g} to "
            f"{others.max():g}. These look like codes, but are {use}. "
            f"{how_to_declare(column.name, codes)} {_how_to_keep(column)}"
        )


def _describe_numbers(column: pd.Series, values: np.ndarray, kind: str) -> None:
    if len(known := values[np.isfinite(values)]):
        describe_column(column.name, meaning=f"{kind} from {known.min():g} to {known.max():g}")


def _plain(label: object) -> Label:
    """A label that JSON can hold."""
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(label, float) and label.is_integer():
        return int(label)
    return label if isinstance(label, str | int | float) else str(label)
