"""What executes a graph: Dask's local scheduler, or the active distributed client."""

import asyncio
import logging
import time
import uuid
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextvars import Context
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar
from urllib.parse import urlsplit

import dask.threaded
import numpy as np
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.optimization import cull
from dask.system import CPU_COUNT
from dask.task_spec import DataNode, TaskRef

from bigpen.data.errors import warn
from bigpen.data.options import OPTIONS, memory_budget, spare_address_space
from bigpen.engine.interrupts import Pool, result_of, stop_if_abandoned
from bigpen.engine.threads import in_threads, local_threads

if TYPE_CHECKING:
    from distributed import Client, Scheduler, Worker

logger = logging.getLogger("bigpen")

T = TypeVar("T")

Key = str | tuple[str | int, ...]
Graph = dict[Key, object]
# From a reference to what the tasks share: their graph, and the keys that are wanted.
Builder = Callable[[object], tuple[Graph, list[Key]]]
# Is told now and then how many tasks are done, and how many there are.
Report = Callable[[int, int], None]
_ATTEMPTS = 4
# An array of this size reaches the workers sooner as a part of the graph than by itself.
_SMALL_BYTES = 1_000_000
# A wait asks this often whether the cluster has workers, and warns after so long without one.
_ASKING_SECONDS, _PATIENT_SECONDS = 1.0, 10.0


class LocalRunner:
    is_local = True
    workers = 1
    cores_per_thread = 1

    def __init__(self, get: Callable[..., Sequence[object]] = dask.threaded.get) -> None:
        self._get = get
        self.threads = local_threads()
        self.memory = memory_budget()

    def run(self, build: Builder, shared: object, report: Report | None = None) -> list[Any]:
        """Compute keys, and bring their results here."""
        return self.keep(*build(DataNode(None, shared)), report)

    def keep(self, graph: Graph, keys: list[Key], report: Report | None = None) -> list[Any]:
        """Compute keys and hold them where tasks run. The results can be arguments of tasks."""
        graph = cull(graph, keys)[0]
        if self._get is not dask.threaded.get or dask.config.get("pool", None):
            return list(self._get(graph, keys, num_workers=self.threads))
        # glibc keeps freed memory for each thread that is alive. The threads of Dask's own pool
        # never end, so the solver's could not use what the pass has freed, nor they the solver's.
        with Pool(self.threads) as pool:
            get = partial(self._get, graph, pool=pool, callbacks=_callbacks(report))
            # Dask waits without waking, and so can miss a Ctrl-C until a task ends.
            (results,) = in_threads(get, [keys], 1)
        return list(results)

    def on_workers(self, function: Callable[[], T]) -> list[T]:
        return [function()]

    def count_workers(self) -> int:
        return 1


class ClusterRunner:
    is_local = False

    def __init__(self, client: "Client") -> None:
        self._client = client
        self._watch = _WorkerWatch(client)
        self._wait_for_a_worker()
        by_address = self._by_worker(_worker_limits)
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

    def run(self, build: Builder, shared: object, report: Report | None = None) -> list[Any]:
        if isinstance(shared, np.ndarray) and shared.nbytes <= _SMALL_BYTES:
            name = f"bigpen-array-{uuid.uuid4().hex}"
            graph, keys = build(TaskRef(name))
            return self._gather(graph | {name: DataNode(name, shared)}, keys, report)
        # The scheduler recomputes whatever a dead worker held, except data that was sent to it.
        attempts = _ATTEMPTS
        while True:
            attempts -= 1
            sent = None
            try:
                # To one worker, from which the others fetch it. A broadcast never returns if a
                # worker dies during it.
                (sent,) = self._watch.call(partial(self._client.scatter, [shared], hash=False))
                return self._gather(*build(sent), report)
            except (CancelledError, OSError, KeyError) as error:
                lost = sent is None or isinstance(error, CancelledError)
                if not lost or not attempts:
                    raise
                logger.info("A worker was lost; repeating the pass.")
                self._wait_for_a_worker()

    def keep(self, graph: Graph, keys: list[Key], report: Report | None = None) -> list[Any]:
        """This does not wait, so it has nothing to report."""
        return self._client.get(cull(graph, keys)[0], keys, sync=False)

    def on_workers(self, function: Callable[[], T]) -> list[T]:
        """The answers of those that are alive."""
        return list(self._by_worker(function).values())

    def count_workers(self) -> int:
        """Those that there are now. More may have joined since the fit began."""
        return max(len(self._client.nthreads()), 1)

    def _by_worker(self, function: Callable[..., T]) -> dict[str, T]:
        for _ in range(_ATTEMPTS):
            answers = self._client.run(function, on_error="return")
            for address, answer in list(answers.items()):
                if isinstance(answer, OSError):  # that is a lost connection
                    del answers[address]
                elif isinstance(answer, BaseException):
                    raise answer
            if answers:
                return answers
            self._wait_for_a_worker()
        raise ConnectionError("No worker of the cluster answers.")

    def _gather(self, graph: Graph, keys: list[Key], report: Report | None) -> list[Any]:
        graph = cull(graph, keys)[0]
        futures = self._client.get(graph, keys, sync=False)

        def look() -> None:
            if report is not None:
                groups = {key[0] for key in graph if isinstance(key, tuple)}
                if left := self._client.run_on_scheduler(_tasks_left, groups):
                    report(max(len(graph) - left, 0), len(graph))

        try:
            return list(self._watch.call(partial(self._client.gather, futures), look))
        finally:  # a traceback would hold them, and their tasks would go on
            for future in futures:
                future.release()

    def _wait_for_a_worker(self) -> None:
        """An adaptive cluster grows only for a task, and keeps a worker that holds a result."""
        if not self._client.nthreads():
            logger.info("Waiting for the cluster's first worker.")
        self._anchor = self._client.submit(bytes, 1, key=f"bigpen-anchor-{uuid.uuid4().hex}")
        try:
            self._watch.call(partial(self._client.gather, self._anchor))
        except BaseException:
            self._anchor.release()
            raise


class _WorkerWatch:
    """Waits for a client, and warns once each time that its cluster is left without workers."""

    def __init__(self, client: "Client") -> None:
        self._client = client
        self._asked_at = self._seen_at = time.monotonic()
        self._has_warned = False

    def call(self, method: Callable[..., Any], meanwhile: Callable[[], None] = lambda: None) -> Any:
        """A method of the client that needs a worker. `meanwhile` is called each second."""

        async def on_its_loop() -> object:
            return await method(asynchronous=True)

        if not self._has_warned:
            self._asked_at = self._seen_at = time.monotonic()
        loop = self._client.loop.asyncio_loop  # type: ignore[union-attr]
        future = asyncio.run_coroutine_threadsafe(on_its_loop(), loop)
        result = result_of(future, partial(self._look, meanwhile))
        self._has_warned = False
        return result

    def _look(self, meanwhile: Callable[[], None]) -> None:
        stop_if_abandoned()
        now = time.monotonic()
        if now - self._asked_at < _ASKING_SECONDS:
            return
        self._asked_at = now
        if self._client.nthreads():
            self._seen_at, self._has_warned = now, False
            meanwhile()
        elif now - self._seen_at >= _PATIENT_SECONDS and not self._has_warned:
            self._has_warned = True
            since = time.strftime("%H:%M:%S", time.localtime(time.time() - (now - self._seen_at)))
            message = (
                f"The Dask cluster has had no worker since {since}, and the fit is waiting for "
                "one. If they are not just queued, start some, as with cluster.scale(2). Or "
                "interrupt the fit and call client.close(), so that it runs in this process."
            )
            # In a context of its own, the warning is neither held back nor kept in the result.
            Context().run(warn, message, UserWarning)


def runner_for(in_memory: bool) -> LocalRunner | ClusterRunner:
    """A matrix in this process's memory stays here, also while a client is active."""
    get = None if in_memory else get_scheduler()
    if get is None:
        return LocalRunner()
    client = getattr(get, "__self__", None)
    if client is not None and hasattr(client, "scatter"):
        return ClusterRunner(client)
    return LocalRunner(get)


def _callbacks(report: Report | None) -> list[tuple] | None:
    """Those of the user, and one for the end of each task."""
    if report is None:
        return None

    def after_task(key: Key, result: object, graph: Graph, state: dict, thread: int) -> None:
        done = len(state["finished"])
        report(done, done + sum(len(state[name]) for name in ("running", "ready", "waiting")))

    return [*Callback.active, (None, None, None, after_task, None)]


def _tasks_left(groups: set[str], dask_scheduler: "Scheduler") -> int:
    known = (dask_scheduler.task_groups[name] for name in groups & set(dask_scheduler.task_groups))
    states = "waiting", "queued", "no-worker", "processing"
    return sum(count for group in known for state, count in group.states.items() if state in states)


def _worker_limits(dask_worker: "Worker") -> tuple[int, int, int]:
    """Its threads, its memory, and the cores that it may use."""
    from distributed.system import memory_limit

    memory = dask_worker.memory_manager.memory_limit or memory_limit()
    return dask_worker.state.nthreads, int(min(memory, spare_address_space())), CPU_COUNT
