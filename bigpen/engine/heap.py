"""Returning freed memory to the system, which glibc does not do by itself.

It keeps what a thread has freed for that thread. And before version 2.38 it often cannot use an
aligned buffer a second time: it cuts slivers off both ends, other objects settle in those, and the
hole between them is a few bytes too small for the same request. Blosc asks for such a buffer for
every chunk, so a pass over small blocks leaves holes that add up to the size of the matrix.
"""

import ctypes
import mmap
import sys
import threading
from pathlib import Path

_STATM = Path("/proc/self/statm")
_trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
_is_watched = _trim is not None and _STATM.exists()
# Returning less than this is not worth a walk over the heap.
_LEAST_SLACK = 2_000_000

_lock = threading.Lock()
_lowest = 0  # resident bytes, since memory was last returned


def return_freed_memory() -> None:
    if _trim is not None:
        _trim(0)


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
