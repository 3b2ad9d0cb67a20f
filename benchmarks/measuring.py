"""Time and resident memory of a call, in a process of its own. Linux only."""

import multiprocessing
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any


def resident(field: str) -> int:
    """Bytes: ``VmRSS`` is the present figure, and ``VmHWM`` the peak."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * int(next(line for line in lines if line.startswith(field)).split()[1])


def measured(call: Callable[[], Any], warm_up: Callable[[], Any]) -> tuple[Any, float, float]:
    """The result, the seconds, and the peak MB above the idle process that `warm_up` leaves."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, call, warm_up).result()


def _measure(call: Callable[[], Any], warm_up: Callable[[], Any]) -> tuple[Any, float, float]:
    warnings.simplefilter("ignore", UserWarning)
    warm_up()
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    idle, start = resident("VmRSS"), time.perf_counter()
    result = call()
    return result, time.perf_counter() - start, (resident("VmHWM") - idle) / 1e6


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*names: str) -> None:
    row(*names)
    row(*["---"] * len(names))
