"""Threads of this process: tasks run side by side, and BLAS stays serial inside them."""

import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from functools import lru_cache, partial
from typing import TypeVar

import dask
from dask.system import CPU_COUNT
from threadpoolctl import OpenBLASController, ThreadpoolController

from bigpen.engine.interrupts import Pool, plain_interrupts, result_of, stop_if_abandoned

T = TypeVar("T")
U = TypeVar("U")

_lock = threading.Lock()
_limits = ExitStack()
_users = 0


def local_threads() -> int:
    """Dask's ``num_workers`` setting, or the cores that this process may use."""
    return int(dask.config.get("num_workers", None) or CPU_COUNT)


@lru_cache(maxsize=1)
def _controller(modules: int) -> ThreadpoolController:
    """Finding the libraries takes milliseconds, and only an import can add one."""
    return ThreadpoolController()


@contextmanager
def _from_any_thread() -> Iterator[None]:
    """threadpoolctl 3.8 ignores every thread but the first that set a limit, unless told not to."""
    release = getattr(OpenBLASController, "clear_controlling_thread", lambda force: None)
    release(force=True)
    yield
    release(force=True)


@contextmanager
def serial_blas() -> Iterator[None]:
    """The limit holds for the whole process, so the last thread to leave lifts it.

    Every fit and every pass runs inside this, so it also sees to `plain_interrupts`.
    """
    global _users
    with _lock:
        if _users == 0:
            with _from_any_thread():
                limiter = _controller(len(sys.modules)).limit(limits=1, user_api="blas")
            _limits.callback(limiter.restore_original_limits)
        _users += 1
    try:
        with plain_interrupts():
            yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                with _from_any_thread():
                    _limits.close()


def in_threads(function: Callable[[T], U], items: Iterable[T], threads: int) -> Iterator[U]:
    """Like ``map``, in order, with only a few results waiting at any time.

    The main thread only waits, even for a single call, so that Ctrl-C reaches it at once.
    """
    items = list(items)
    is_serial = threads == 1 or len(items) <= 1
    if is_serial and threading.current_thread() is not threading.main_thread():
        for item in items:
            stop_if_abandoned()
            yield function(item)
        return
    most_waiting = 0 if is_serial else 2 * threads
    waiting: deque[Future[U]] = deque()
    with Pool(1 if is_serial else threads) as pool:
        for item in items:
            stop_if_abandoned()
            waiting.append(pool.submit(function, item))
            if len(waiting) > most_waiting:
                yield result_of(waiting.popleft())
        while waiting:
            yield result_of(waiting.popleft())


@contextmanager
def kept_threads(threads: int) -> Iterator[Callable[[Callable[[T], U], list[T]], list[U]]]:
    """Gives a ``map`` for many short rounds, in which starting threads would take too long."""

    def in_turn(function: Callable[[T], U], items: list[T]) -> list[U]:
        return list(in_threads(function, items, 1))

    def side_by_side(pool: Pool, function: Callable[[T], U], items: list[T]) -> list[U]:
        stop_if_abandoned()
        futures = [pool.submit(function, item) for item in items]
        return [result_of(future) for future in futures]

    if threads == 1:
        yield in_turn
        return
    with Pool(threads) as pool:
        yield partial(side_by_side, pool)
