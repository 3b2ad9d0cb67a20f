"""What a call decided about its input, kept so that the result can state it."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal

Topic = Literal["Input", "Levels", "Left out", "Filled in"]

_RECORD: ContextVar[dict[str, list[str]] | None] = ContextVar("decisions", default=None)


def decide(topic: Topic, sentence: str) -> None:
    """Add a short sentence to the result that is being made, if there is one."""
    if (record := _RECORD.get()) is not None and sentence not in record.setdefault(topic, []):
        record[topic].append(sentence)


@contextmanager
def recorded_decisions() -> Iterator[dict[str, list[str]]]:
    """Collect the sentences of `decide` by topic."""
    record: dict[str, list[str]] = {}
    token = _RECORD.set(record)
    try:
        yield record
    finally:
        _RECORD.reset(token)
