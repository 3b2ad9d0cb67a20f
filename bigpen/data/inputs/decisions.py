"""What a call decided about its input, kept so that the result can state it."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal

Topic = Literal["Input", "Levels", "Left out", "Filled in"]
Decisions = dict[Topic, list[str]]

_RECORD: ContextVar[Decisions | None] = ContextVar("decisions", default=None)


def decide(topic: Topic, sentence: str) -> None:
    """Add a short sentence to the result that is being made, if there is one."""
    if (record := _RECORD.get()) is not None and sentence not in record.setdefault(topic, []):
        record[topic].append(sentence)


def decisions_so_far() -> Decisions:
    return _RECORD.get() or {}


@contextmanager
def recorded_decisions(earlier: Decisions | None = None) -> Iterator[Decisions]:
    """Collect the sentences of `decide` by topic."""
    record = {topic: list(sentences) for topic, sentences in (earlier or {}).items()}
    token = _RECORD.set(record)
    try:
        yield record
    finally:
        _RECORD.reset(token)
