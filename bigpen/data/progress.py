"""Progress bars, shown only on long work and only where a person is watching."""

import logging
import sys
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


def progress_bar(description: str, total: int | None, unit: str) -> "Bar":
    """A tqdm bar to use in a ``with`` block. It appears after a second of work."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a notebook without widgets gets the text bar
        from tqdm.auto import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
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

    def __init__(self, description: str, total: int, done: int, unit: str) -> None:
        self._bar = progress_bar(description, total, unit)
        self._bar.update(done)
        self._description = description
        self._logged_at = time.monotonic()
        if unit == "B":  # a file that is read in a few seconds still says so
            self._logged_at -= _LINE_SECONDS - _DELAY_SECONDS

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()

    def advance(self, steps: int) -> None:
        self._bar.update(steps)

    def show(self, total: int, line: Callable[[], str] | None) -> None:
        """The total may change as the work goes on. The line is made only if it is shown."""
        self._bar.total = max(total, self._bar.n)
        if line is None or not OPTIONS.progress or not _IS_SHOWN.get():
            return
        if not self._bar.disable:
            self._bar.set_postfix_str(line(), refresh=False)
            self._bar.update(0)
        elif time.monotonic() - self._logged_at >= _LINE_SECONDS:
            logger.info("%s: %s", self._description, line())
            self._logged_at = time.monotonic()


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
