"""The error and the warnings that bigpen gives, and help with their wording."""

import difflib
import sys
import warnings
from collections.abc import Collection, Iterable
from itertools import islice
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1] / "_")[:-1]


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the way out."""


class DataWarning(UserWarning):
    """Something was dropped, imputed or guessed."""


class ConvergenceWarning(UserWarning):
    """A solution missed the requested tolerance."""


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn, and point at the user's own line however deep the call is."""
    level, frame = 1, sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def examples(values: Iterable[object], limit: int = 5) -> str:
    """Quote the first few values for a message: ``'a', 'b', ...``."""
    first = [repr(str(value)[:80]) for value in islice(values, limit + 1)]
    return ", ".join(first[:limit] + ["..."] * (len(first) > limit))


def counted(count: int, noun: str) -> str:
    """``1 sample``, ``1,200 samples``."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def alternatives(name: str, choices: Iterable[object]) -> str:
    """A sentence that suggests what a name that was not found may have meant."""
    names = {str(choice).lower(): str(choice) for choice in choices}
    if close := difflib.get_close_matches(name.lower(), names, n=3):
        return f"Did you mean {' or '.join(repr(names[match]) for match in close)}?"
    return f"There are: {examples(names.values(), 12)}." if names else "There are none."


def check_choice(argument: str, value: object, choices: Collection[str]) -> None:
    """Refuse a keyword whose value is not one of a few words."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{argument} must be one of {examples(choices, 12)}, not {value!r}.")
