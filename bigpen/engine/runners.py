"""What executes a graph: Dask's local scheduler, or the active distributed client."""

import logging
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any

import dask.threaded
from dask.base import get_scheduler
from dask.optimization import cull
from dask.task_spec import DataNode

from bigpen.data.options import OPTIONS, memory_budget
from bigpen.engine.threads import local_threads

logger = logging.getLogger("bigpen")

Graph = dict[Any, Any]
_ATTEMPTS = 4


class LocalRunner:
    is_local = True
    workers = 1

    def __init__(self, get: Callable[..., Any] = dask.threaded.get) -> None:
        self._get = get
        self.threads = local_threads()
        self.memory = memory_budget()

    def run(self, build: Callable[[Any], tuple[Graph, Any]], shared: Any) -> Any:
        """Compute one key. `build` gets a reference to `shared` and gives the graph and key."""
        graph, key = build(DataNode(None, shared))
        return self.keep(graph, [key])[0]

    def keep(self, graph: Graph, keys: list[Any]) -> list[Any]:
        """Compute keys and hold them where tasks run. The results can be arguments of tasks."""
        return list(self._get(cull(graph, keys)[0], keys, num_workers=self.threads))

    def on_workers(self, function: Callable[[], Any]) -> list[Any]:
        return [function()]

    def count_workers(self) -> int:
        return 1


class ClusterRunner:
    is_local = False

    def __init__(self, client: Any) -> None:
        self._client = client
        if not client.nthreads():
            logger.info("Waiting for the cluster's first worker.")
            client.wait_for_workers(1)
        limits = client.run(_worker_limits).values()
        self.workers = len(limits)
        self.threads = max(threads for threads, _ in limits)
        limit = min(memory for _, memory in limits)
        # Above 60% of its limit a worker spills to disk, which is no faster than the store.
        self.memory = min(OPTIONS.memory or limit // 2, int(0.6 * limit))

    def run(self, build: Callable[[Any], tuple[Graph, Any]], shared: Any) -> Any:
        # The scheduler recomputes whatever a dead worker held, except data that was sent to it.
        for attempt in range(1, _ATTEMPTS + 1):
            sent = None
            try:
                (sent,) = self._client.scatter([shared], broadcast=True, hash=False)
                graph, key = build(sent)
                return self._client.get(cull(graph, [key])[0], key)
            except (CancelledError, OSError, KeyError) as error:
                lost = sent is None or isinstance(error, CancelledError)
                if not lost or attempt == _ATTEMPTS:
                    raise
                logger.info("A worker was lost; repeating the pass.")
                self._client.wait_for_workers(1)

    def keep(self, graph: Graph, keys: list[Any]) -> list[Any]:
        return self._client.get(cull(graph, keys)[0], keys, sync=False)

    def on_workers(self, function: Callable[[], Any]) -> list[Any]:
        return list(self._client.run(function).values())

    def count_workers(self) -> int:
        """Those that there are now. More may have joined since the fit began."""
        return max(len(self._client.nthreads()), 1)


def runner_for(in_memory: bool) -> LocalRunner | ClusterRunner:
    """A matrix in this process's memory stays here, also while a client is active."""
    get = None if in_memory else get_scheduler()
    if get is None:
        return LocalRunner()
    client = getattr(get, "__self__", None)
    return ClusterRunner(client) if hasattr(client, "scatter") else LocalRunner(get)


def _worker_limits(dask_worker: Any) -> tuple[int, int]:
    from distributed.system import memory_limit

    return dask_worker.state.nthreads, dask_worker.memory_manager.memory_limit or memory_limit()
