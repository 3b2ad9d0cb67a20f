"""Independent tasks that share one object, on the active scheduler."""

import uuid
from collections.abc import Callable, Sequence
from functools import partial
from typing import Protocol, TypeVar

from dask.task_spec import List, Task, TaskRef

from bigpen.engine.runners import ClusterRunner, Graph, LocalRunner, runner_for
from bigpen.engine.threads import serial_blas

S = TypeVar("S")
P = TypeVar("P")
R = TypeVar("R")


class Spread(Protocol):
    """Calls ``function(shared, part)`` for each part."""

    def __call__(self, function: Callable[[S, P], R], shared: S, parts: Sequence[P]) -> list[R]: ...


def as_graph() -> Spread:
    """A function like `inline` that makes each call a Dask task."""
    return partial(run_tasks, runner_for(in_memory=False))


def inline(function: Callable[[S, P], R], shared: S, parts: Sequence[P]) -> list[R]:
    """For work that is already inside a task."""
    return [function(shared, part) for part in parts]


def run_tasks(
    runner: LocalRunner | ClusterRunner,
    function: Callable[..., R],
    shared: object,
    parts: Sequence[object],
    *held: object,
) -> list[R]:
    """A task ``function(*held, shared, part)`` for each part. `held` is on the workers already."""

    def build(reference: object) -> tuple[Graph, str]:
        name = f"bigpen-{function.__name__.strip('_')}-{uuid.uuid4().hex}"
        graph: Graph = {
            (name, i): Task((name, i), _call, function, *held, reference, part)
            for i, part in enumerate(parts)
        }
        graph[name] = Task(name, list, List(*map(TaskRef, graph)))
        return graph, name

    return runner.run(build, shared)


def _call(function: Callable[..., R], *arguments: object) -> R:
    with serial_blas():
        return function(*arguments)
