"""Threads of this process: tasks run side by side, and BLAS stays serial inside them."""

import ctypes
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from typing import TypeVar

import dask
from dask.system import CPU_COUNT
from threadpoolctl import OpenBLASController, ThreadpoolController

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
    """The limit holds for the whole process, so the last thread to leave lifts it."""
    global _users
    with _lock:
        if _users == 0:
            with _from_any_thread():
                limiter = _controller(len(sys.modules)).limit(limits=1, user_api="blas")
            _limits.callback(limiter.restore_original_limits)
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                with _from_any_thread():
                    _limits.close()


def in_threads(function: Callable[[T], U], items: Iterable[T], threads: int) -> Iterator[U]:
    """Like ``map``, in order, with only a few results waiting at any time."""
    items = list(items)
    if threads == 1 or len(items) <= 1:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(threads, thread_name_prefix="bigpen")
    waiting: deque[Future[U]] = deque()
    try:
        for item in items:
            waiting.append(pool.submit(function, item))
            if len(waiting) > 2 * threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def return_freed_memory() -> None:
    """glibc keeps what a thread has freed for that thread, so each of many would keep its peak."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
