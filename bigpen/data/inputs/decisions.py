"""What a call decided about its input, kept so that the result can state it.

The record is plain JSON. Each `Topic` has a list of sentences, ``"flow"`` has the `Step`s from the
samples in the files to those that are fitted, and ``"columns"`` has a `ColumnUse` for each column.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Literal, SupportsInt, TypedDict, Unpack, cast

Topic = Literal["Input", "Levels", "Left out", "Filled in"]
Decisions = dict[str, list[Any]]


class Step(TypedDict):
    left: int  # samples after this step
    why: str  # follows the number that went, as in "not in pheno.csv"; at first, the number left


class ColumnUse(TypedDict, total=False):
    name: str
    role: str
    meaning: str  # its type, with its range or its levels
    missing: int  # samples
    missing_words: list[str]  # what was taken as missing, besides empty cells


class DryRunEnd(Exception):
    """A dry run has come to the values of the matrix. It has a record for each trait."""

    def __init__(self, records: dict[str, Decisions]) -> None:
        self.records = records


_RECORD: ContextVar[Decisions | None] = ContextVar("decisions", default=None)
_IS_DRY_RUN: ContextVar[bool] = ContextVar("dry run", default=False)


def decide(topic: Topic, sentence: str) -> None:
    """Add a short sentence to the result that is being made, if there is one."""
    if (record := _RECORD.get()) is not None and sentence not in record.setdefault(topic, []):
        record[topic].append(sentence)


def begin_flow(steps: list[Step]) -> None:
    if (record := _RECORD.get()) is not None:
        record["flow"] = list(steps)


def lose_samples(count: SupportsInt, why: str) -> None:
    """Add a step to the flow, if any sample is lost."""
    if int(count) and (flow := decisions_so_far().get("flow")):
        flow.append(Step(left=flow[-1]["left"] - int(count), why=why))


def describe_column(column: object, **facts: Unpack[ColumnUse]) -> None:
    """Add to what is known of a column. It may have several roles."""
    if (record := _RECORD.get()) is None:
        return
    known = column_use(column)
    if "role" in known and "role" in facts:
        facts["role"] = ", ".join(dict.fromkeys([*known["role"].split(", "), facts["role"]]))
    columns = {use["name"]: use for use in record.get("columns", [])}
    record["columns"] = list((columns | {str(column): known | facts}).values())


def column_use(column: object) -> ColumnUse:
    found = (use for use in decisions_so_far().get("columns", []) if use["name"] == str(column))
    return cast(ColumnUse, next(found, {"name": str(column)}))


def decisions_so_far() -> Decisions:
    return _RECORD.get() or {}


def is_recording() -> bool:
    return _RECORD.get() is not None


@contextmanager
def recorded_decisions(earlier: Decisions | None = None) -> Iterator[Decisions]:
    """Collect what is decided, after what was decided `earlier`."""
    record = {key: list(entries) for key, entries in (earlier or {}).items()}
    token = _RECORD.set(record)
    try:
        yield record
    finally:
        _RECORD.reset(token)


@contextmanager
def dry_run() -> Iterator[None]:
    """Have a method end with `DryRunEnd` where it would start to read the matrix."""
    token = _IS_DRY_RUN.set(True)
    try:
        yield
    finally:
        _IS_DRY_RUN.reset(token)


def is_dry_run() -> bool:
    return _IS_DRY_RUN.get()


def end_dry_run() -> None:
    if is_dry_run():
        raise DryRunEnd({"": decisions_so_far()})
