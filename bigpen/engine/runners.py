"""What executes a graph: Dask's local scheduler, or the active distributed client."""

import logging
import uuid
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, TypeVar
from urllib.parse import urlsplit

import dask.threaded
import numpy as np
from dask.base import get_scheduler
from dask.optimization import cull
from dask.system import CPU_COUNT
from dask.task_spec import DataNode, TaskRef

from bigpen.data.options import OPTIONS, memory_budget
from bigpen.engine.threads import local_threads

if TYPE_CHECKING:
    from distributed import Client, Worker

logger = logging.getLogger("bigpen")

T = TypeVar("T")

Key = str | tuple[str | int, ...]
Graph = dict[Key, object]
# From a reference to what the tasks share: their graph, and the keys that are wanted.
Builder = Callable[[object], tuple[Graph, list[Key]]]
_ATTEMPTS = 4
# An array of this size reaches the workers sooner as a part of the graph than by itself.
_SMALL_BYTES = 1_000_000


class LocalRunner:
    is_local = True
    workers = 1
    cores_per_thread = 1

    def __init__(self, get: Callable[..., Sequence[object]] = dask.threaded.get) -> None:
        self._get = get
        self.threads = local_threads()
        self.memory = memory_budget()

    def run(self, build: Builder, shared: object) -> list[Any]:
        """Compute keys, and bring their results here."""
        return self.keep(*build(DataNode(None, shared)))

    def keep(self, graph: Graph, keys: list[Key]) -> list[Any]:
        """Compute keys and hold them where tasks run. The results can be arguments of tasks."""
        graph = cull(graph, keys)[0]
        if self._get is not dask.threaded.get or dask.config.get("pool", None):
            return list(self._get(graph, keys, num_workers=self.threads))
        # glibc keeps freed memory for each thread that is alive. The threads of Dask's own pool
        # never end, so the solver's could not use what the pass has freed, nor they the solver's.
        with ThreadPoolExecutor(self.threads, thread_name_prefix="bigpen") as pool:
            return list(self._get(graph, keys, pool=pool))

    def on_workers(self, function: Callable[[], T]) -> list[T]:
        return [function()]

    def count_workers(self) -> int:
        return 1


class ClusterRunner:
    is_local = False

    def __init__(self, client: "Client") -> None:
        self._client = client
        self._wait_for_a_worker()
        by_address = client.run(_worker_limits)
        limits = by_address.values()
        self.workers = len(limits)
        self.threads = max(threads for threads, _, _ in limits)
        limit = min(memory for _, memory, _ in limits)
        hosts = Counter(urlsplit(address).hostname for address in by_address)
        self.cores_per_thread = min(
            max(1, cores // (threads * hosts[urlsplit(address).hostname]))
            for address, (threads, _, cores) in by_address.items()
        )
        # Above 60% of its limit a worker spills to disk, which is no faster than the store.
        self.memory = min(OPTIONS.memory or limit // 2, int(0.6 * limit))

    def run(self, build: Builder, shared: object) -> list[Any]:
        if isinstance(shared, np.ndarray) and shared.nbytes <= _SMALL_BYTES:
            name = f"bigpen-array-{uuid.uuid4().hex}"
            graph, keys = build(TaskRef(name))
            return self._client.gather(self.keep(graph | {name: DataNode(name, shared)}, keys))
        # The scheduler recomputes whatever a dead worker held, except data that was sent to it.
        attempts = _ATTEMPTS
        while True:
            attempts -= 1
            sent = None
            try:
                # To one worker, from which the others fetch it. A broadcast never returns if a
                # worker dies during it.
                (sent,) = self._client.scatter([shared], hash=False)
                graph, keys = build(sent)
                return list(self._client.get(cull(graph, keys)[0], keys))
            except (CancelledError, OSError, KeyError) as error:
                lost = sent is None or isinstance(error, CancelledError)
                if not lost or not attempts:
                    raise
                logger.info("A worker was lost; repeating the pass.")
                self._wait_for_a_worker()

    def keep(self, graph: Graph, keys: list[Key]) -> list[Any]:
        return self._client.get(cull(graph, keys)[0], keys, sync=False)

    def on_workers(self, function: Callable[[], T]) -> list[T]:
        """The answers of those that are alive."""
        for _ in range(_ATTEMPTS):
            answers = self._client.run(function, on_error="return").values()
            errors = [answer for answer in answers if isinstance(answer, BaseException)]
            for error in errors:
                if not isinstance(error, OSError):  # that is a lost connection
                    raise error
            if len(errors) < len(answers):
                return [answer for answer in answers if not isinstance(answer, BaseException)]
            self._wait_for_a_worker()
        raise ConnectionError("No worker of the cluster answers.")

    def count_workers(self) -> int:
        """Those that there are now. More may have joined since the fit began."""
        return max(len(self._client.nthreads()), 1)

    def _wait_for_a_worker(self) -> None:
        """An adaptive cluster grows only for a task, and keeps a worker that holds a result."""
        if not self._client.nthreads():
            logger.info("Waiting for the cluster's first worker.")
        self._anchor = self._client.submit(bytes, 1, key=f"bigpen-anchor-{uuid.uuid4().hex}")
        self._anchor.result()


def runner_for(in_memory: bool) -> LocalRunner | ClusterRunner:
    """A matrix in this process's memory stays here, also while a client is active."""
    get = None if in_memory else get_scheduler()
    if get is None:
        return LocalRunner()
    client = getattr(get, "__self__", None)
    if client is not None and hasattr(client, "scatter"):
        return ClusterRunner(client)
    return LocalRunner(get)


def _worker_limits(dask_worker: "Worker") -> tuple[int, int, int]:
    """Its threads, its memory, and the cores that it may use."""
    from distributed.system import memory_limit

    memory = dask_worker.memory_manager.memory_limit or memory_limit()
    return dask_worker.state.nthreads, memory, CPU_COUNT
