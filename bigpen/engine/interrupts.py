"""Ctrl-C: it raises `KeyboardInterrupt` at once, and the work that it leaves behind ends soon.

Python handles a signal only in its main thread, and not during a compiled kernel. So long work runs
in other threads while the main one waits.
"""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")

# A signal does not end a wait that begins just after it, nor any on Windows. So the main thread
# wakes this often.
_WAKE_SECONDS = 0.25
# Any of these says that nobody waits for this thread's result any more.
_ABANDONED: ContextVar[tuple[threading.Event, ...]] = ContextVar("abandoned", default=())


class Pool(ThreadPoolExecutor):
    """Leaving its ``with`` block abandons the tasks. After an interrupt it does not wait for them.

    A task runs in the context of the thread that submits it.
    """

    def __init__(self, threads: int) -> None:
        super().__init__(threads, thread_name_prefix="bigpen")
        self._is_left = threading.Event()

    def submit(self, function: Callable[..., T], /, *arguments: Any, **keywords: Any) -> Future[T]:
        context = copy_context()
        context.run(abandon_on, self._is_left)
        return super().submit(lambda: context.run(function, *arguments, **keywords))

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._is_left.set()
        self.shutdown(wait=kind is None or issubclass(kind, Exception), cancel_futures=True)


def abandon_on(event: threading.Event) -> None:
    """Once the event is set, `stop_if_abandoned` raises in this thread and in its pools."""
    _ABANDONED.set((*_ABANDONED.get(), event))


def stop_if_abandoned() -> None:
    """A long task calls this between its steps."""
    if any(event.is_set() for event in _ABANDONED.get()):
        raise CancelledError


def result_of(future: Future[T], meanwhile: Callable[[], None] = stop_if_abandoned) -> T:
    """Wait for a future, and call a function a few times each second."""
    while not future.done():
        if not wait([future], _WAKE_SECONDS).done:
            meanwhile()
    return future.result()


def next_in(queue: SimpleQueue[T]) -> T:
    """Wait for an item, and wake a few times each second."""
    while True:
        with suppress(Empty):
            return queue.get(timeout=_WAKE_SECONDS)


@contextmanager
def plain_interrupts() -> Iterator[None]:
    """An interrupt that arrives as numba converts a kernel's result comes out as a SystemError."""
    try:
        yield
    except SystemError as error:
        cause: BaseException | None = error
        while isinstance(cause, SystemError):
            cause = cause.__cause__
        if cause is None or isinstance(cause, Exception):
            raise
        raise cause from None
