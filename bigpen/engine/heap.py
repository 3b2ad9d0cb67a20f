"""Returning freed memory to the system, which glibc does not do by itself.

It keeps what a thread has freed for that thread. And before version 2.38 it often cannot use an
aligned buffer a second time: it cuts slivers off both ends, other objects settle in those, and the
hole between them is a few bytes too small for the same request. Blosc asks for such a buffer for
every chunk, so a pass over small blocks leaves holes that add up to the size of the matrix.

The end of each thread's heap is another matter, since no call returns it. glibc lets it grow to
64 MB, which breaks a small budget. Dask's workers allow 64 kB, and then the system has to supply
and clear the pages of every temporary array, which can take longer than the arithmetic.
"""

import ctypes
import mmap
import os
import sys
import threading
from functools import lru_cache
from pathlib import Path

_STATM = Path("/proc/self/statm")
_libc = ctypes.CDLL(None) if sys.platform == "linux" else None
_trim = getattr(_libc, "malloc_trim", None)
_is_watched = _trim is not None and _STATM.exists()
# Returning less than this is not worth a walk over the heap.
_LEAST_SLACK = 2_000_000
# The parameters of `mallopt`, and the most that glibc would choose for each by itself.
_M_TRIM_THRESHOLD, _MOST_AT_END = -1, 64 << 20
_M_MMAP_THRESHOLD, _LARGEST_ON_HEAP = -3, 32 << 20
_DASKS_THRESHOLD = "65536"

_lock = threading.Lock()
_lowest = 0  # resident bytes, since memory was last returned


def return_freed_memory() -> None:
    if _trim is not None:
        _trim(0)


@lru_cache(maxsize=1)
def keep_for_reuse(size: int) -> None:
    """Let each thread's heap end in so many freed bytes, unless the user has chosen a limit."""
    is_chosen = (
        os.environ.get("MALLOC_TRIM_THRESHOLD_", _DASKS_THRESHOLD) != _DASKS_THRESHOLD
        or "MALLOC_MMAP_THRESHOLD_" in os.environ
        or "glibc.malloc" in os.environ.get("GLIBC_TUNABLES", "")
    )
    if _libc is not None and _trim is not None and not is_chosen:
        _libc.mallopt(_M_MMAP_THRESHOLD, _LARGEST_ON_HEAP)
        _libc.mallopt(_M_TRIM_THRESHOLD, min(size, _MOST_AT_END))


def limit_freed_memory(slack: int) -> None:
    """Return freed memory whenever the process has grown by `slack` bytes."""
    global _lowest
    if not _is_watched:
        return
    with _lock:
        resident = _resident_bytes()
        _lowest = min(_lowest, resident)
        if resident - _lowest > max(slack, _LEAST_SLACK):
            return_freed_memory()
            _lowest = _resident_bytes()


def _resident_bytes() -> int:
    return int(_STATM.read_bytes().split()[1]) * mmap.PAGESIZE
