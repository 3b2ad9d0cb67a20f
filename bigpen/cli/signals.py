"""SIGTERM, with which a batch system ends a job: clean up as after Ctrl-C, and then end by it."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def cleanup_on_sigterm() -> Iterator[None]:
    earlier = signal.getsignal(signal.SIGTERM)
    if threading.current_thread() is not threading.main_thread() or earlier in (
        None,
        signal.SIG_IGN,
    ):
        yield
        return
    is_terminated = False

    def interrupt(*_: object) -> None:
        nonlocal is_terminated
        # Slurm and `timeout` may signal both a process and its group. Cleaning up must go on.
        if not is_terminated:
            is_terminated = True
            raise KeyboardInterrupt

    signal.signal(signal.SIGTERM, interrupt)
    try:
        yield
    finally:
        if is_terminated:
            from bigpen.io.atomic import remove_unfinished

            remove_unfinished()
        signal.signal(signal.SIGTERM, earlier)
        if is_terminated:
            signal.raise_signal(signal.SIGTERM)
            raise SystemExit(128 + signal.SIGTERM)  # a container's first process outlives it
