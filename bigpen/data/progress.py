"""Progress bars, shown only on long work and only where a person is watching."""

import logging
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Self

from bigpen.data.options import OPTIONS

if TYPE_CHECKING:
    from tqdm import tqdm as Bar

logger = logging.getLogger("bigpen")

# Where there is no bar, as in the log of a batch job, a line is logged at most this often.
_LINE_SECONDS = 5.0
# Work that has nothing new to say shows its count and its time this often.
_CLOCK_SECONDS = 4.0
# A bar appears after this long.
_DELAY_SECONDS = 1.0
# A pass over the matrix gets a bar of its own once it has taken this long.
_PASS_SECONDS = 2.0
_IS_SHOWN = ContextVar("progress", default=True)


@contextmanager
def without_progress() -> Iterator[None]:
    """For one of several threads, whose common progress is shown elsewhere."""
    token = _IS_SHOWN.set(False)
    try:
        yield
    finally:
        _IS_SHOWN.reset(token)


def _is_in_notebook() -> bool:
    """A batch job may have imported Jupyter's modules too, but it has no running kernel."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def progress_bar(description: str, total: int | None, unit: str) -> "Bar":
    """A tqdm bar to use in a ``with`` block. It appears after a second of work."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a notebook without widgets gets the text bar
        from tqdm.auto import tqdm

    watched = _is_in_notebook() or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        desc=description,
        total=total,
        unit=unit,
        unit_scale=unit == "B",
        delay=_DELAY_SECONDS,
        leave=False,
        disable=not (OPTIONS.progress and _IS_SHOWN.get() and watched),
    )


class Progress:
    """A bar with a line of text beside it. Without a terminal, the line goes to the log."""

    def __init__(self, description: str, total: int, done: int, unit: str, parts: int = 1) -> None:
        """The counts are in steps, of which `parts` make one unit, as its folds make one λ."""
        self._bar = progress_bar(description, total // parts, unit)
        self._bar.update(done // parts)
        self._parts, self._has_moved = parts, False
        self._description, self._unit = description, unit
        self._total, self._done = total, done
        self._lock, self._has_ended = threading.Lock(), threading.Event()
        self._clock: threading.Thread | None = None
        self._logged_at = time.monotonic()
        if unit == "B":  # a file that is read in a few seconds still says so
            self._logged_at -= _LINE_SECONDS - _DELAY_SECONDS

    def __enter__(self) -> Self:
        if OPTIONS.progress and _IS_SHOWN.get():
            self._clock = threading.Thread(target=self._keep_moving, name="bigpen", daemon=True)
            self._clock.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._has_ended.set()
        if self._clock is not None:
            self._clock.join()
        self._bar.close()

    def advance(self, steps: int) -> None:
        """Any thread may call it."""
        with self._lock:
            units = (self._done + steps) // self._parts - self._done // self._parts
            self._done += steps
            if units and not self._has_moved and not self._bar.disable:
                # The first unit may have waited for the compiler, so the rate starts after it.
                self._has_moved = True
                self._bar.initial = self._bar.last_print_n = self._bar.n + units
                self._bar.last_print_t = time.time()
            self._bar.update(units)

    def show(self, total: int, line: Callable[[], str] | None) -> None:
        """The total may change as the work goes on. The line is made only if it is shown."""
        self._total = max(total, self._done)
        self._bar.total = self._total // self._parts
        if line is None or not OPTIONS.progress or not _IS_SHOWN.get():
            return
        if not self._bar.disable:
            self._bar.set_postfix_str(line(), refresh=False)
            self._bar.update(0)
        elif time.monotonic() - self._logged_at >= _LINE_SECONDS:
            logger.info("%s: %s", self._description, line())
            self._logged_at = time.monotonic()

    def _keep_moving(self) -> None:
        """Between the lines, which may be minutes apart, show the count and the time."""
        started_at = time.monotonic()
        while not self._has_ended.wait(_CLOCK_SECONDS):
            now = time.monotonic()
            if not self._bar.disable:
                self.advance(0)
                self._bar.refresh()
            elif now - self._logged_at >= _CLOCK_SECONDS:
                done, total = self._done // self._parts, self._total // self._parts
                count = f"{done:,}" + (f" of {total:,}" if total else "")
                seconds = now - started_at
                logger.info(
                    "%s: %s %s in %.0f s", self._description, count, self._unit.strip(), seconds
                )


class PassProgress:
    """How far a pass over the matrix is. Most passes are short, and then it costs nothing."""

    def __init__(self) -> None:
        self._started_at = time.monotonic()
        self._progress: Progress | None = None
        self._done = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._progress is not None:
            self._progress.__exit__()

    def __call__(self, done: int, total: int) -> None:
        if self._progress is None:
            if time.monotonic() - self._started_at < _PASS_SECONDS:
                return
            self._progress = Progress("Reading the matrix", total, 0, " tasks")
        self._progress.advance(done - self._done)
        self._progress.show(total, lambda: f"{done / total:.0%} of this pass")
        self._done = done
