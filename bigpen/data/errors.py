"""The error and the warnings that bigpen gives, and help with their wording."""

import difflib
import math
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from numbers import Integral, Real
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1] / "_")[:-1]
_RECORD: ContextVar[list[str] | None] = ContextVar("warnings", default=None)
_HELD_BACK: ContextVar[list[tuple[str, type[Warning]]] | None] = ContextVar("held", default=None)
_GIVEN: ContextVar[Collection[str]] = ContextVar("given", default=())


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the way out."""


class DataWarning(UserWarning):
    """Something was dropped, imputed or guessed."""


class ConvergenceWarning(UserWarning):
    """A solution missed the requested tolerance."""


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn, and point at the user's own line however deep the call is."""
    if message in _GIVEN.get():
        return
    if (record := _RECORD.get()) is not None:
        record.append(message)
    if (held := _HELD_BACK.get()) is not None:
        held.append((message, category))
        return
    level, frame = 1, sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Also collect the messages of `warn`, so that a result can keep them for its report."""
    outer = _RECORD.get()
    record: list[str] = [] if outer is None else outer
    token = _RECORD.set(record)
    try:
        yield record
    finally:
        _RECORD.reset(token)


@contextmanager
def unrecorded_warnings() -> Iterator[None]:
    token = _RECORD.set(None)
    try:
        yield
    finally:
        _RECORD.reset(token)


def warnings_so_far() -> list[str]:
    return list(_RECORD.get() or [])


@contextmanager
def held_back_warnings(held: list[tuple[str, type[Warning]]]) -> Iterator[None]:
    """Have `warn` only add to a list, in a thread that is not the user's."""
    token = _HELD_BACK.set(held)
    try:
        yield
    finally:
        _HELD_BACK.reset(token)


@contextmanager
def without_warnings(given: Collection[str]) -> Iterator[None]:
    """Keep `warn` from repeating these messages, while the same input is read again."""
    token = _GIVEN.set(given)
    try:
        yield
    finally:
        _GIVEN.reset(token)


def examples(values: Iterable[object], limit: int = 5) -> str:
    """Quote the first few values for a message: ``'a', 'b' and more``."""
    first = [repr(str(value)[:80]) for value in islice(values, limit + 1)]
    return ", ".join(first[:limit]) + (" and more" if len(first) > limit else "")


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


def check_number(
    argument: str, value: object, low: float, high: float = math.inf, *, closed: bool = False
) -> float:
    """Refuse what is not a finite number between the bounds, which count only if `closed`."""
    if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
        number = float(value)
        if low < number < high or (closed and number in (low, high)):
            return number
    limits = f"from {low:g} to {high:g}" if closed else f"between {low:g} and {high:g}"
    if high == math.inf:
        limits = f"of at least {low:g}" if closed else f"above {low:g}"
        limits = limits if low > -math.inf else "that is finite"
    raise InputError(f"{argument} must be a number {limits}, not {value!r}.")


def check_flag(argument: str, value: object) -> bool:
    if type(value).__name__ != "bool":  # NumPy's has that name too
        raise InputError(f"{argument} must be True or False, not {value!r}.")
    return bool(value)


def check_integer(argument: str, value: object, least: int) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{argument} must be a whole number of at least {least}, not {value!r}.")
    return int(value)
