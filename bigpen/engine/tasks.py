"""Independent tasks that share one object, on the active scheduler."""

import uuid
from collections.abc import Callable, Sequence
from typing import Any

from dask.task_spec import List, Task, TaskRef

from bigpen.engine.runners import Graph, runner_for
from bigpen.engine.threads import serial_blas

Spread = Callable[[Callable[[Any, Any], Any], Any, Sequence[Any]], list[Any]]


def as_graph() -> Spread:
    """A function like `inline` that makes each call a Dask task."""
    runner = runner_for(in_memory=False)

    def spread(function: Callable[[Any, Any], Any], shared: Any, parts: Sequence[Any]) -> list[Any]:
        def build(reference: Any) -> tuple[Graph, Any]:
            name = f"bigpen-{function.__name__.strip('_')}-{uuid.uuid4().hex}"
            graph: Graph = {
                (name, i): Task((name, i), _call, function, reference, part)
                for i, part in enumerate(parts)
            }
            graph[name] = Task(name, list, List(*map(TaskRef, graph)))
            return graph, name

        return runner.run(build, shared)

    return spread


def inline(function: Callable[[Any, Any], Any], shared: Any, parts: Sequence[Any]) -> list[Any]:
    """For work that is already inside a task."""
    return [function(shared, part) for part in parts]


def _call(function: Callable[[Any, Any], Any], shared: Any, part: Any) -> Any:
    with serial_blas():
        return function(shared, part)
