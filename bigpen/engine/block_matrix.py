"""The matrix as solvers see it: something to run reductions over, which counts its reads."""

import logging
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import groupby
from typing import Protocol, TypeVar, cast

import dask.array as da
import numpy as np
from dask.task_spec import DataNode, Task, TaskRef

from bigpen.data.arrays import Array, SparseArray
from bigpen.data.options import memory_budget
from bigpen.data.progress import PassProgress
from bigpen.engine.blocks.base import Block
from bigpen.engine.blocks.choosing import Effort, Source, load_block
from bigpen.engine.blocks.device_choice import choose_device
from bigpen.engine.blocks.storage import Storage
from bigpen.engine.budget import MAX_BLOCK_BYTES, Needs, plan_budget, within_devices
from bigpen.engine.chunking import FileLayout, layout_of
from bigpen.engine.device import Device
from bigpen.engine.heap import keep_for_reuse, limit_freed_memory
from bigpen.engine.interrupts import stop_if_abandoned
from bigpen.engine.passes.moments import FirstPass, Moments, StoragePass
from bigpen.engine.reduction import Features, Part, Reduction, Several, Tile
from bigpen.engine.runners import Graph, Key, Report, runner_for
from bigpen.engine.tasks import run_tasks
from bigpen.engine.threads import in_threads, serial_blas
from bigpen.engine.transforms import Log

logger = logging.getLogger("bigpen")

H = TypeVar("H")
S = TypeVar("S")
P = TypeVar("P")
R = TypeVar("R")

# More data than this is not sent through the scheduler with every graph.
_LARGE_GRAPH = 8_000_000
# Partial results that wait for their neighbours take memory, so the tree is narrow.
_FAN_IN = 4
# On a cluster each level of the tree waits for the scheduler, and the workers share that memory.
_CLUSTER_FAN_IN = 16
# A pass keeps this many tasks for each thread, so that few threads wait for the last one.
_TASKS_PER_THREAD = 16
# Products with a narrower block of a tall matrix spend their time on the other factor.
_EFFICIENT_WIDTH = 256
# A pass over fewer cells takes less time than starting its threads.
_THREADED_CELLS = 50_000
# A column of blocks, the features wanted from it (None is all), and their positions in the matrix.
_Job = tuple[int, np.ndarray | None, Features]

# What `_tile` takes after the reduction.
_TileArguments = tuple[Source, np.ndarray | None, np.ndarray | None, "_Loader", slice, Features]


@dataclass(frozen=True)
class _Loader:
    device: Device
    transform: Log | None
    effort: Effort
    slack: int  # freed bytes that the process may hold on to
    threads: int
    reads: bool = True  # unless blocks are views, which leave nothing to free

    def __call__(
        self, source: Source, features: np.ndarray | None, samples: np.ndarray | None
    ) -> Block:
        keep_for_reuse(self.slack // self.threads)
        if self.reads and not isinstance(source, Block):
            limit_freed_memory(self.slack)
        block = load_block(source, features, samples, self.device, self.effort)
        is_done = self.transform is None or isinstance(source, Block)
        return block if is_done else self.transform(block)  # type: ignore[misc]


class Matrix:
    """A (sample, feature) array of any kind, cut into blocks within the memory budget.

    `samples` and `features` are the increasing positions to use, or None for all. `keep=False`
    is for a single pass, which gains nothing from holding blocks. With `compacts`, each feature
    is held in its smallest storage, which takes kernels that a small matrix is not worth compiling.
    """

    storage: Storage  # known after the first pass

    def __init__(
        self,
        array: Array | SparseArray | da.Array,
        samples: np.ndarray | None,
        needs: Needs,
        features: np.ndarray | None = None,
        transform: Log | None = None,
        keep: bool = True,
        compacts: bool = False,
    ) -> None:
        self.compacts = compacts
        effort = Effort.ALL if compacts else Effort.ZEROS
        self.layout = layout = layout_of(array, samples, features, effort)
        self.shape, self.passes = layout.shape, 0.0
        runner = runner_for(layout.in_memory)
        if not runner.is_local and layout.local_bytes() > _LARGE_GRAPH:
            logger.info(
                "X is in this process's memory, so it is fitted here. Workers can read a store."
            )
            runner = runner_for(in_memory=True)
        self._runner = runner
        self.device = choose_device(runner.on_workers)
        self.transform, self._may_keep = transform, keep
        self.dtype = layout.dtype if transform is None else np.dtype(np.float64)  # of the blocks
        growth = 1 if transform is None else 2 * 8 // layout.dtype.itemsize
        least_block = layout.least_block_bytes() * growth
        self.budget = plan_budget(
            needs,
            least_block,
            layout.least_block_bytes() * _EFFICIENT_WIDTH * layout.in_memory,
            client=memory_budget(),
            worker=runner.memory,
            workers=runner.workers,
            threads=runner.threads,
            is_local=runner.is_local,
        )
        slack, threads = self.budget.in_flight, self.budget.threads
        keep_for_reuse(slack // threads)
        self._load = _Loader(self.device, transform, effort, slack, threads)
        free = self.device.free_bytes(runner.on_workers)
        if min(free) < np.inf:
            self.budget = within_devices(
                self.budget, needs, least_block, free, is_local=runner.is_local
            )
        self.device.limit_slabs(self.budget.block * 3 // 4, self.budget.device_slab)
        runner.threads = self.budget.threads
        layout.cut(self.budget.block // growth, self.budget.threads)
        if self.on_cluster:
            layout.place_samples(self._sent_once)
        self._rows = range(len(layout.sample_bounds) - 1)
        self._graph, self._kept_bytes = layout.graph(), 0
        self._kept: dict[int, list[Block]] = {}  # column of blocks -> a block or future per row

    def moments(self, weights: np.ndarray, extra: Reduction | None = None) -> Moments:
        """Make the first pass, and keep the blocks that fit for later ones."""
        layout = self.layout
        widths = np.diff(layout.feature_bounds)
        stays = layout.is_read_in_place(self.device) and self.transform is None
        if not stays:
            each = layout.feature_bytes() if self.transform is None else 8 * self.shape[0]
            self._keep(widths * each, np.ones(len(widths), bool))
        moments, storages = self.reduce(
            Several(FirstPass(weights, extra), StoragePass(self._load.effort))
        )
        self.storage = sum(storages, Storage())
        if self.storage.is_as_read and self.transform is None:
            self._load = replace(self._load, effort=Effort.NONE, reads=not stays)
        # Blocks that turned out to be smaller leave memory for more.
        sizes = np.array([storage.nbytes for storage in storages])
        self._keep(sizes, np.array([not (stays and own.is_as_read) for own in storages]))
        return moments

    def reduce(self, reduction: Reduction[Tile, Part, R], features: np.ndarray | None = None) -> R:
        """Run one pass, over all features or over increasing, distinct ones."""
        jobs = self._jobs(features)
        unread = self._count(jobs)
        with PassProgress() as report:
            if self._runner.is_local and (self.layout.in_memory or not unread):
                width = self.shape[1] if features is None else len(features)
                return self._reduce_here(reduction, jobs, self.shape[0] * width, report)
            return self._runner.run(lambda shared: self._build(shared, jobs), reduction, report)[0]

    def reduce_on_workers(self, reduction: Reduction, features: np.ndarray) -> object:
        """`reduce`, but the result stays on the cluster, where `spread` can use it.

        The reduction is part of the graph, so that a lost result can be computed again.
        """
        jobs = self._jobs(features)
        self._count(jobs)
        name = f"bigpen-reduction-{uuid.uuid4().hex}"
        graph, keys = self._build(TaskRef(name), jobs)
        return self._runner.keep(graph | {name: DataNode(name, reduction)}, keys)[0]

    def spread(
        self, function: Callable[[H, S, P], R], held: H, shared: S, parts: Sequence[P]
    ) -> list[R]:
        """Call the function for each part, in tasks that get a result of `reduce_on_workers`."""
        return run_tasks(self._runner, function, shared, parts, held)

    @property
    def on_cluster(self) -> bool:
        return not self._runner.is_local

    @property
    def tasks_at_once(self) -> int:
        return self._runner.count_workers() * self.budget.threads

    @property
    def task_threads(self) -> int:
        """The threads that one task on a worker may use."""
        return self.device.task_threads(self._runner.cores_per_thread)

    @property
    def is_resident(self) -> bool:
        """Whether passes find every block in memory."""
        return self.layout.in_memory or len(self._kept) == len(self.layout.feature_bounds) - 1

    def spare_worker_bytes(self) -> int:
        """Bytes that each worker, or the device, has left beside its kept blocks."""
        on_device = self.spare_device_bytes()
        if not self.on_cluster:
            return int(self.working_bytes() if on_device == np.inf else on_device)
        return int(min(on_device, (self.budget.kept - self._kept_bytes) / self._runner.workers))

    def spare_device_bytes(self) -> float:
        """Bytes that may stay on each device during a pass, beside what is there. Or infinity."""
        free = min(self.device.free_bytes(self._runner.on_workers))
        return max(0.0, min(free / 2, free - self.budget.device_reserve))

    def working_bytes(self) -> int:
        """Bytes for a solver in this process, which include those that no kept block has taken."""
        is_shared = self._runner.is_local
        return self.budget.working_set + is_shared * (self.budget.kept - self._kept_bytes)

    def transient_bytes(self) -> int:
        """Further bytes that a solver may use while it computes, but not hold during a pass."""
        return 0

    def release(self) -> None:
        """Let go of the kept blocks."""
        self._kept, self._kept_bytes = {}, 0

    def _sent_once(self, samples: np.ndarray) -> np.ndarray:
        """As a task's result and not scattered data, so that it survives the loss of workers."""
        name = f"bigpen-samples-{uuid.uuid4().hex}"
        return self._runner.keep({name: Task(name, np.asarray, samples)}, [name])[0]

    def _count(self, jobs: list[_Job]) -> list[_Job]:
        """Add to the passes, and return the jobs that have to read their blocks."""
        unread = [job for job in jobs if job[0] not in self._kept or self.layout.in_memory]
        self.passes += sum(self.layout.cost(column, wanted) for column, wanted, _ in unread)
        return unread

    def _jobs(self, features: np.ndarray | None) -> list[_Job]:
        bounds = self.layout.feature_bounds
        cuts = bounds if features is None else np.searchsorted(features, bounds)
        jobs: list[_Job] = []
        for column in np.flatnonzero(np.diff(cuts)).tolist():
            span = self.layout.features(column)
            if features is None or cuts[column + 1] - cuts[column] == span.stop - span.start:
                jobs.append((column, None, span))
            else:
                positions = features[cuts[column] : cuts[column + 1]]
                jobs.append((column, positions - span.start, positions))
        return jobs

    def _source(self, row: int, column: int) -> tuple[Source, np.ndarray | None]:
        if column in self._kept:
            return self._kept[column][row], None
        return self.layout.source(row, column)

    def _keep(self, sizes: np.ndarray, wanted: np.ndarray) -> None:
        self._kept_bytes = int(sizes[list(self._kept)].sum())
        spare_bytes = self.budget.kept - self._kept_bytes
        others = np.setdiff1d(np.flatnonzero(wanted), list(self._kept)).astype(int)
        others = others[
            np.argsort(sizes[others] / np.diff(self.layout.feature_bounds)[others], kind="stable")
        ]
        columns = others[np.cumsum(sizes[others]) <= spare_bytes].tolist()
        if not columns or not self._may_keep:
            return
        loads = [self.layout.source(row, column) for column in columns for row in self._rows]
        if self.layout.in_memory:
            blocks = list(
                in_threads(
                    lambda load: self._load(load[0], None, load[1]), loads, self.budget.threads
                )
            )
        else:
            name = f"bigpen-keep-{uuid.uuid4().hex}"
            tasks = {
                (name, i): Task((name, i), self._load, source, None, samples)
                for i, (source, samples) in enumerate(loads)
            }
            with PassProgress() as report:
                blocks = self._runner.keep(self._graph | tasks, list(tasks), report)
            self.passes += sum(self.layout.cost(column, None) for column in columns)
        self._kept_bytes += int(sizes[columns].sum())
        height = len(self._rows)
        self._kept |= {column: blocks[i * height :][:height] for i, column in enumerate(columns)}

    def _reduce_here(
        self, reduction: Reduction[Tile, Part, R], jobs: list[_Job], cells: int, report: Report
    ) -> R:
        # A block takes a moment, so one thread need not hand it to another for Ctrl-C's sake.
        threads = min(self.budget.threads, len(jobs)) if cells >= _THREADED_CELLS else 1
        here = partial(self._here, reduction)

        def parts() -> Iterator[Part]:
            results = in_threads(here, jobs, threads) if threads > 1 else map(here, jobs)
            for done, part in enumerate(results, 1):
                report(done, len(jobs))
                yield part

        with serial_blas():
            return reduction.close(reduce(reduction.combine, parts()))

    def _here(self, reduction: Reduction[Tile, Part, R], job: _Job) -> Part:
        tiles = (_tile(reduction, *self._arguments(row, job)) for row in self._rows)
        return reduction.finish(reduce(reduction.merge, tiles), job[2])

    def _arguments(self, row: int, job: _Job) -> _TileArguments:
        column, wanted, positions = job
        source, samples = self._source(row, column)
        return source, wanted, samples, self._load, self.layout.samples(row), positions

    def _bundles(self, jobs: list[_Job]) -> Iterator[list[_Job]]:
        """The jobs of each task. It reads neighbouring blocks of a file in turn, if they are small.

        A tight budget makes thousands, and each task costs the scheduler time and memory.
        """
        slots = self._runner.workers * self.budget.threads
        most = min(MAX_BLOCK_BYTES // self.budget.block, len(jobs) // (_TASKS_PER_THREAD * slots))
        is_file = isinstance(self.layout, FileLayout)
        for is_read, run in groupby(jobs, lambda job: is_file and job[0] not in self._kept):
            neighbours, size = list(run), max(most, 1) if is_read else 1
            yield from (neighbours[i : i + size] for i in range(0, len(neighbours), size))

    def _build(self, reduction: object, jobs: list[_Job]) -> tuple[Graph, list[Key]]:
        graph, token = dict(self._graph), uuid.uuid4().hex

        def add(function: Callable[..., object], *arguments: object) -> TaskRef:
            key = f"bigpen{function.__name__.replace('_', '-')}-{token}", len(graph)
            graph[key] = Task(key, function, reduction, *arguments)
            return TaskRef(key)

        def tree(function: Callable[..., object], parts: list[TaskRef], fan: int) -> list[TaskRef]:
            """Join neighbours until one more task can take what is left."""
            while len(parts) > fan:
                parts = [add(function, *parts[i : i + fan]) for i in range(0, len(parts), fan)]
            return parts

        results = []
        for bundle in self._bundles(jobs):
            job = bundle[0]
            if len(bundle) > 1:
                sources = [(self._source(0, column)[0], *rest) for column, *rest in bundle]
                _, _, rows, load, samples, _ = self._arguments(0, job)
                results.append(add(_blocks, DataNode(None, sources), rows, load, samples))
            elif len(self._rows) == 1:
                results.append(add(_block, *self._arguments(0, job)))
            else:
                tiles = [add(_tile, *self._arguments(row, job)) for row in self._rows]
                results.append(add(_finish, job[2], *tree(_merge, tiles, _FAN_IN)))
        fan = _CLUSTER_FAN_IN if self.on_cluster else _FAN_IN
        return graph, [cast(Key, add(_close, *tree(_combine, results, fan)).key)]


class MatrixOpener(Protocol):
    """`Matrix` for an array that is already chosen."""

    def __call__(self, samples: np.ndarray | None, needs: Needs, *, compacts: bool) -> Matrix: ...


def _tile(
    reduction: Reduction[Tile, Part, R],
    source: Source,
    wanted: np.ndarray | None,
    rows: np.ndarray | None,
    load: "_Loader",
    samples: slice,
    features: Features,
) -> Tile:
    stop_if_abandoned()
    with serial_blas():
        return reduction.tile(load(source, wanted, rows), samples, features)


def _block(reduction: Reduction[Tile, Part, R], *arguments: *_TileArguments) -> Part:
    return reduction.finish(_tile(reduction, *arguments), arguments[-1])


def _blocks(
    reduction: Reduction[Tile, Part, R],
    sources: list[tuple[Source, np.ndarray | None, Features]],
    rows: np.ndarray | None,
    load: _Loader,
    samples: slice,
) -> Part:
    parts = (
        _block(reduction, source, wanted, rows, load, samples, features)
        for source, wanted, features in sources
    )
    return reduce(reduction.combine, parts)


def _merge(reduction: Reduction[Tile, Part, R], *tiles: Tile) -> Tile:
    return reduce(reduction.merge, tiles)


def _finish(reduction: Reduction[Tile, Part, R], features: Features, *tiles: Tile) -> Part:
    return reduction.finish(_merge(reduction, *tiles), features)


def _combine(reduction: Reduction[Tile, Part, R], *results: Part) -> Part:
    return reduce(reduction.combine, results)


def _close(reduction: Reduction[Tile, Part, R], *results: Part) -> R:
    return reduction.close(_combine(reduction, *results))
