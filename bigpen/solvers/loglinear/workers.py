"""Where tables are solved: on the workers of an active cluster, or in threads of this process."""

import logging
from collections.abc import Callable, Generator, Sequence
from functools import partial
from typing import TypeVar

from bigpen.data.errors import InputError
from bigpen.data.options import format_bytes, memory_budget
from bigpen.engine.blocks.device_choice import choose_device
from bigpen.engine.runners import runner_for
from bigpen.engine.tasks import run_tasks
from bigpen.engine.threads import in_threads
from bigpen.solvers.loglinear.newton import TABLE_BYTES_PER_CELL

logger = logging.getLogger("bigpen")

S = TypeVar("S")
P = TypeVar("P")
R = TypeVar("R")

# Smaller tables are solved in one thread, since Python's share of their time is the largest.
_THREADED_CELLS = 2048
# Tables share a task, and so Python's work, while they have no more cells than this in all.
_TASK_CELLS = 1 << 16
# A graph has so many tasks for each of the cluster's threads. Progress moves between graphs.
_TASKS_PER_THREAD = 4
# A table on a GPU: its coefficients, two steps of their transform, and the structural zeros.
_DEVICE_BYTES_PER_CELL = 32
# The tables in progress may take this share of the bytes that are not held. Callers have the rest.
_TABLES_SHARE = 0.75


class Workers:
    """For tables of so many cells. `held_bytes` are those of their vectors and paths."""

    def __init__(self, cells: int, held_bytes: int) -> None:
        self._cells, each = cells, TABLE_BYTES_PER_CELL * cells
        runner = runner_for(in_memory=False)
        if not runner.is_local and _TABLES_SHARE * (runner.memory - held_bytes) < (
            runner.threads * each
        ):
            logger.info("The workers have too little memory for this table, so it is fitted here.")
            runner = runner_for(in_memory=True)
        self._runner, self.on_cluster = runner, not runner.is_local
        self.device = choose_device(runner.on_workers)
        free = min(self.device.free_bytes(runner.on_workers))
        on_device = free / (_DEVICE_BYTES_PER_CELL * cells)
        if on_device < (runner.threads if self.on_cluster else 1):
            raise InputError(
                f"The GPU has {format_bytes(free)} free, and a table of {cells:,} cells needs "
                f"{format_bytes(_DEVICE_BYTES_PER_CELL * cells)} for each thread. Set "
                'device="cpu", choose fewer factors with factors=, or merge levels.'
            )
        spare = min(runner.memory, memory_budget()) - held_bytes
        self.spare_bytes = int((1 - _TABLES_SHARE) * spare)
        tables = max(1, int(min(_TABLES_SHARE * spare / each, on_device)))  # in one process
        threads = runner.threads
        if runner.is_local:
            threads = 1 if cells < _THREADED_CELLS else min(threads, tables)
        self._tasks_at_once = runner.workers * threads
        self.task_bytes = max(1, tables // threads) * each

    def groups(self, count: int) -> list[slice]:
        """Runs of so many tables, each of which is for one task."""
        most = min(self.task_bytes // TABLE_BYTES_PER_CELL, _TASK_CELLS) // self._cells
        width = max(1, min(most, -(-count // self._tasks_at_once)))
        return [slice(first, first + width) for first in range(0, count, width)]

    def map(
        self, function: Callable[[S, P], R], shared: S, parts: Sequence[P]
    ) -> Generator[R, None, None]:
        """``function(shared, part)`` for each part, in order."""
        if not self.on_cluster:
            yield from in_threads(partial(function, shared), parts, self._tasks_at_once)
            return
        step = _TASKS_PER_THREAD * self._tasks_at_once
        for first in range(0, len(parts), step):
            own = parts[first : first + step]
            # The parts may be large, so they go to the workers as data, and not in the graph.
            yield from run_tasks(self._runner, _tables, (function, shared, own), range(len(own)))


def _tables(work: tuple[Callable[[S, P], R], S, Sequence[P]], index: int) -> R:
    function, shared, parts = work
    return function(shared, parts[index])
