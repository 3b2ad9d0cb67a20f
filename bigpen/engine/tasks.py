"""Independent tasks that share one object, on the active scheduler."""

import pickle
import uuid
from collections.abc import Callable, Sequence
from typing import TypeVar

from dask.task_spec import Task

from bigpen.engine.runners import ClusterRunner, Graph, Key, LocalRunner
from bigpen.engine.threads import serial_blas

R = TypeVar("R")


def run_tasks(
    runner: LocalRunner | ClusterRunner,
    function: Callable[..., R],
    shared: object,
    parts: Sequence[object],
    *held: object,
) -> list[R]:
    """A task ``function(*held, shared, part)`` for each part. `held` is on the workers already."""

    call = _call if runner.is_local else _call_for_the_client

    def build(reference: object) -> tuple[Graph, list[Key]]:
        name = f"bigpen-{function.__name__.strip('_')}-{uuid.uuid4().hex}"
        graph: Graph = {
            (name, i): Task((name, i), call, function, *held, reference, part)
            for i, part in enumerate(parts)
        }
        return graph, list(graph)

    results = runner.run(build, shared)
    return results if runner.is_local else [pickle.loads(result) for result in results]


def _call(function: Callable[..., R], *arguments: object) -> R:
    with serial_blas():
        return function(*arguments)


def _call_for_the_client(function: Callable[..., object], *arguments: object) -> bytes:
    """Dask would send each of a result's many small arrays as a frame of its own, which is slow."""
    return pickle.dumps(_call(function, *arguments))
