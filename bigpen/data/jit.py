"""How kernels are compiled: serial, free of the GIL, and cached on disk."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import event

from bigpen.data.kernel_cache import cache_folder, cache_root

logger = logging.getLogger("bigpen")

F = TypeVar("F", bound=Callable[..., object])

# The releases of numba on which the whole of `jit_hooks` was tried.
TRIED_VERSIONS = (0, 61), (0, 68)
USES_HOOKS = numba.version_info.short in TRIED_VERSIONS

# Reordering sums lets them vectorize. NaN and infinity keep their meaning.
_PUBLIC: dict[str, object] = {
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
}
_POINTER = _OUTER = _INNER = _BORROWING = _PUBLIC
if USES_HOOKS:
    from bigpen.data.jit_hooks import LargeStackCompiler, LinkOnlyCompiler

    _POINTER = _PUBLIC | {"pipeline_class": LargeStackCompiler}
    _OUTER = _POINTER | {"no_cfunc_wrapper": True, "_nrt": True}
    _INNER = _OUTER | {"no_cpython_wrapper": True, "pipeline_class": LinkOnlyCompiler}
    _BORROWING = _INNER | {"_nrt": False}

# Their stubs do not know all of their options.
_njit: Any = numba.njit
_cfunc: Any = numba.cfunc
_settings_lock = threading.RLock()


def compiled(function: F) -> F:
    """For a function that Python calls."""
    with _cache_for(function) as is_cached:
        return _njit(nogil=True, cache=is_cached, **_OUTER)(function)


def compiled_exactly(function: F) -> F:
    """`compiled`, for one whose arithmetic must be rounded just as it is written."""
    with _cache_for(function) as is_cached:
        return _njit(nogil=True, cache=is_cached, **_OUTER | {"fastmath": False})(function)


def internal(function: F) -> F:
    """For a function that only compiled code calls; from Python it would crash.

    Without the code that converts its arguments it compiles in half the time, and it is cached as
    part of its callers.
    """
    return _njit(**_INNER)(function)


def borrowing(function: F) -> F:
    """`internal` without reference counts, for one that neither makes nor returns a new array."""
    return _njit(**_BORROWING)(function)


def inlined(function: F) -> F:
    """`borrowing` and always inlined, for one that takes longer to call than to run."""
    options = _BORROWING | {"forceinline": True}
    return _njit(**options)(function)


def in_order(function: F) -> F:
    """`inlined`, for one whose sums must be taken as written."""
    options = _BORROWING | {"forceinline": True, "fastmath": {"contract"}}
    return _njit(**options)(function)


def function_pointer(function: Callable[..., object], signature: object) -> Any:
    """Compile a function now, to be passed to kernels as an address."""
    with _cache_for(function) as is_cached:
        return _cfunc(signature, cache=is_cached, **_POINTER)(function)


@contextmanager
def _cache_for(function: Callable[..., object]) -> Iterator[bool]:
    """numba fixes a function's cache folder when it is decorated, from this global setting."""
    folder = cache_folder(Path(function.__code__.co_filename).resolve())
    with _settings_lock:
        before = numba.config.CACHE_DIR  # type: ignore[attr-defined]
        numba.config.CACHE_DIR = str(folder or before)  # type: ignore[attr-defined]
        try:
            yield folder is not None
        finally:
            numba.config.CACHE_DIR = before  # type: ignore[attr-defined]


@internal
def keep_alive(array: object) -> None:
    """numba frees an array after its last use, and a use of its address does not count."""


class _Announcer(event.Listener):
    """Says once in each process that kernels are being compiled, and where they go."""

    has_spoken = False

    def on_start(self, started: event.Event) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if self.has_spoken or not module.startswith("bigpen."):
            return
        self.has_spoken = True
        fate = f"They are cached in {cache_root()} for later runs."
        if cache_root() is None:
            fate = (
                "No folder can be written, so they cannot be cached, and every run compiles them "
                "again. Set NUMBA_CACHE_DIR to a folder that can be."
            )
        logger.warning("Compiling bigpen's kernels, which can take a minute. %s", fate)

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _Announcer())
