"""Binary items in tiles that stay where they were made, and the graphs that count on them.

No process needs all tiles in its memory. A cluster's workers share them, and those that outgrow
the budget wait in scratch files. Only sums, and the bits of items that are asked for, come back.
"""

import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, TypeVar, cast

import numpy as np
from dask.task_spec import DataNode, Task, TaskRef

from bigpen.data.group_index import offsets
from bigpen.data.progress import PassProgress
from bigpen.engine.block_matrix import Matrix
from bigpen.engine.blocks.base import Block
from bigpen.engine.blocks.bits import Exceedances, words_for
from bigpen.engine.blocks.item_tile import ItemTile
from bigpen.engine.blocks.stored import Stored
from bigpen.engine.interrupts import Pool, result_of, stop_if_abandoned
from bigpen.engine.reduction import Features, Reduction, positions_of
from bigpen.engine.runners import ClusterRunner, Graph, Key, LocalRunner
from bigpen.engine.threads import serial_blas

S = TypeVar("S")
P = TypeVar("P")
R = TypeVar("R")

# A tile of this size is worth a task, and small enough to be part of a graph.
_TILE_BYTES = 4_000_000

Held = Any  # a task's result: the object itself, or on a cluster its future
Calls = Sequence[tuple[object, ...]]  # the arguments of each task


class Tasks:
    """Makes calls one after another, for work that is already inside a task."""

    at_once = 1

    def keep(self, function: Callable[..., object], calls: Calls) -> list[Held]:
        """The results stay where they are computed, and can be arguments of later calls."""
        return [function(*arguments) for arguments in calls]

    def run(self, function: Callable[..., R], shared: object, calls: Calls) -> list[R]:
        """``function(shared, *arguments)`` for each call."""
        return [function(shared, *arguments) for arguments in calls]


class GraphTasks(Tasks):
    """Makes each call a Dask task."""

    def __init__(self, runner: LocalRunner | ClusterRunner) -> None:
        self.runner = runner
        self.at_once = runner.threads * runner.workers

    def keep(self, function: Callable[..., object], calls: Calls) -> list[Held]:
        return self.runner.keep(*_graph(function, calls))

    def run(self, function: Callable[..., R], shared: object, calls: Calls) -> list[R]:
        if not calls:
            return []
        return self.runner.run(
            lambda sent: _graph(function, [(sent, *arguments) for arguments in calls]), shared
        )


def _graph(function: Callable[..., object], calls: Calls) -> tuple[Graph, list[Key]]:
    name = f"bigpen-{function.__name__.strip('_').replace('_', '-')}-{uuid.uuid4().hex}"
    graph: Graph = {(name, i): Task((name, i), function, *own) for i, own in enumerate(calls)}
    return graph, list(graph)


@dataclass(frozen=True)
class ItemMatrix:
    n: int
    tiles: list[Held]
    bounds: np.ndarray  # the first item of each tile, and the end of the last
    is_on_disk: list[bool]  # for each tile
    held_bytes: int  # the most that the others take of the memory
    tasks: Tasks

    @classmethod
    def of_bits(cls, bits: np.ndarray, n: int, tasks: Tasks) -> "ItemMatrix":
        return cls(n, [], np.zeros(1, np.int64), [], 0, tasks).extended(bits)

    def __len__(self) -> int:
        return int(self.bounds[-1])

    def outline(self) -> "ItemMatrix":
        """Without the tiles, to be sent to a task that gets those as its arguments."""
        return replace(self, tiles=[], tasks=Tasks())

    def extended(self, bits: np.ndarray) -> "ItemMatrix":
        """With a few more items at the end."""
        return replace(
            self,
            tiles=self.tiles + self.tasks.keep(ItemTile.of, [(bits, self.n)]),
            bounds=np.append(self.bounds, len(self) + len(bits)),
            is_on_disk=[*self.is_on_disk, False],
            held_bytes=self.held_bytes + bits.nbytes,
        )

    def of_samples(self, samples: np.ndarray) -> "ItemMatrix":
        scratch = uuid.uuid4().hex
        calls = [
            (tile, samples, scratch if is_on_disk else None)
            for tile, is_on_disk in zip(self.tiles, self.is_on_disk, strict=True)
        ]
        return replace(self, n=len(samples), tiles=self.tasks.keep(ItemTile.of_samples, calls))

    def map(self, function: Callable[[S, ItemTile], R], shared: S) -> list[R]:
        return self.tasks.run(function, shared, [(tile,) for tile in self.tiles])

    def holders(self, samples: np.ndarray) -> np.ndarray:
        """The items that all of these samples have."""
        found = zip(self.map(_holders, samples), self.bounds[:-1], strict=True)
        return np.concatenate([own + first for own, first in found])

    def bits(self, items: np.ndarray) -> np.ndarray:
        """A row of bits for each of a few items, in this process."""
        parts = self._by_tile(items)
        pieces = self.tasks.run(_piece, None, [(tile, own) for tile, own, _ in parts])
        return _assembled(self.n, [rows for *_, rows in parts], None, *pieces).load()

    def gathered(self, items: np.ndarray, scratch: str | None) -> Held:
        """`bits` as a `Stored` array that stays on a worker."""
        parts = self._by_tile(items)
        pieces = self.tasks.keep(ItemTile.take, [(tile, own) for tile, own, _ in parts])
        rows = tuple(rows for *_, rows in parts)
        return self.tasks.keep(_assembled, [(self.n, rows, scratch, *pieces)])[0]

    def _by_tile(self, items: np.ndarray) -> list[tuple[Held, np.ndarray, np.ndarray]]:
        """Each tile with some of the items, their numbers in it, and their places in `items`."""
        order = np.argsort(items, kind="stable")
        cuts = np.searchsorted(items[order], self.bounds)
        return [
            (self.tiles[k], items[order[start:stop]] - self.bounds[k], order[start:stop])
            for k, (start, stop) in enumerate(pairwise(cuts))
            if start < stop
        ]


def _holders(samples: np.ndarray, tile: ItemTile) -> np.ndarray:
    return tile.holders(samples)


def _piece(_: None, tile: ItemTile, items: np.ndarray) -> ItemTile:
    return tile.take(items)


def _assembled(
    n: int, rows: Sequence[np.ndarray], scratch: str | None, *pieces: ItemTile
) -> Stored:
    bits = np.empty((sum(map(len, rows)), words_for(n)), np.uint64)
    for own, piece in zip(rows, pieces, strict=True):
        bits[own] = piece.bits(np.arange(len(piece)))
    return Stored(bits, scratch)


@dataclass
class _TilePass(Reduction[np.ndarray, list[ItemTile], ItemTile]):
    """The items of the features from `first` on. Only a block of them is ever plain bits."""

    exceedances: Exceedances
    first: int
    scratch: str | None

    def tile(self, block: Block, samples: slice, features: Features) -> np.ndarray:
        return self.exceedances.tile(block, samples, positions_of(features) - self.first)

    def merge(self, upper: np.ndarray, lower: np.ndarray) -> np.ndarray:
        return upper | lower

    def finish(self, partial: np.ndarray, features: Features) -> list[ItemTile]:
        return [ItemTile.of(partial.reshape(-1, partial.shape[2]), self.exceedances.n)]

    def close(self, result: list[ItemTile]) -> ItemTile:
        return ItemTile.joined(result, self.scratch)


def make_tiles(
    matrix: Matrix,
    exceedances: Exceedances,
    feature_bytes: np.ndarray,
    tasks: GraphTasks,
    most_bytes: int,
) -> ItemMatrix:
    """One pass. `feature_bytes` bounds each feature's items, and `most_bytes` those in memory."""
    n, cuts, is_below = exceedances.n, exceedances.cuts, exceedances.is_below
    ends = offsets(feature_bytes)
    size = max(1, min(_TILE_BYTES, matrix.budget.block, int(ends[-1]) // tasks.at_once))
    # Tiles are whole blocks, so that no chunk is read twice.
    edges = matrix.layout.feature_bounds
    firsts = np.unique(ends[edges[:-1]] // size, return_index=True)[1]
    edges = np.append(edges[firsts], edges[-1])
    is_on_disk = ends[edges[1:]] > most_bytes
    scratch, tiles = uuid.uuid4().hex, []
    with PassProgress() as report:
        for (start, stop), spills in zip(pairwise(edges.tolist()), is_on_disk, strict=True):
            own = Exceedances(n, cuts[start:stop], is_below[start:stop])
            reduction = _TilePass(own, start, scratch if spills else None)
            if matrix.on_cluster:
                tiles.append(matrix.reduce_on_workers(reduction, np.arange(start, stop)))
            else:
                tiles += tasks.keep(_sent, [(matrix.reduce(reduction, np.arange(start, stop)),)])
                report(len(tiles), len(is_on_disk))
        if matrix.on_cluster:  # wait here, so that the pass shows its progress
            tasks.runner.run(
                lambda _: _graph(len, [(tile,) for tile in tiles]), np.empty(0), report
            )
    held_bytes = int(ends[edges[np.count_nonzero(~is_on_disk)]])
    return ItemMatrix(n, tiles, edges * cuts.shape[1], is_on_disk.tolist(), held_bytes, tasks)


def _sent(tile: ItemTile) -> ItemTile:
    """As a task's result, a tile of the client's survives the loss of a worker."""
    return tile


# Gets all items, what the jobs share, its own part, and a function to call often.
Job = Callable[[ItemMatrix, S, P, Callable[[], None]], R]


def run_jobs(
    items: ItemMatrix,
    runner: LocalRunner | ClusterRunner,
    job: Job[S, P, R],
    shared: S,
    parts: Sequence[P],
    report: Callable[[int], None],
) -> list[R]:
    """A long task for each part. `report` is told a few times a second how many are done."""
    outline = items.outline()

    def meanwhile() -> None:
        stop_if_abandoned()
        report(sum(future.done() for future in futures))

    with Pool(runner.threads) as pool:
        if runner.is_local:
            futures = [
                pool.submit(_job, job, outline, shared, part, stop_if_abandoned, *items.tiles)
                for part in parts
            ]
            return [result_of(future, meanwhile) for future in futures]
        name = f"bigpen-shared-{uuid.uuid4().hex}"
        calls = [
            (job, outline, TaskRef(name), part, _stop_if_cancelled, *items.tiles) for part in parts
        ]
        graph, keys = _graph(_job, calls)
        futures = runner.keep(graph | {name: DataNode(name, shared)}, keys)
        try:
            # The runner does the waiting, since it notices a cluster without workers.
            waiting = pool.submit(GraphTasks(runner).run, _listed, np.empty(0), [tuple(futures)])
            return result_of(waiting, meanwhile)[0]
        finally:  # a traceback would hold them, and their tasks would go on
            for future in cast(list[Held], futures):
                future.release()


def _listed(_: object, *results: R) -> list[R]:
    return list(results)


def _job(
    job: Job[S, P, R],
    outline: ItemMatrix,
    shared: S,
    part: P,
    check: Callable[[], None],
    *tiles: ItemTile,
) -> R:
    with serial_blas():
        return job(replace(outline, tiles=list(tiles)), shared, part, check)


def _stop_if_cancelled() -> None:
    """Dask lets a task run to its end after the client has given it up."""
    from distributed import get_worker

    worker = get_worker()
    if worker.state.tasks[worker.get_current_task()].state == "cancelled":
        raise CancelledError
