"""Running fits in threads, as many at a time as the budget holds, and serving their passes."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, replace
from functools import partial
from queue import SimpleQueue
from typing import Any, Generic, TypeVar

import dask.array as da
import numpy as np

from bigpen.data.arrays import Array, SparseArray
from bigpen.data.errors import InputError
from bigpen.data.group_index import union
from bigpen.data.options import memory_budget
from bigpen.engine.block_matrix import Matrix, MatrixOpener
from bigpen.engine.budget import Needs
from bigpen.engine.heap import return_freed_memory
from bigpen.engine.interrupts import abandon_on, next_in, stop_if_abandoned
from bigpen.engine.reduction import Reduction
from bigpen.engine.sharing.joint_sweep import JointSweep, can_join
from bigpen.engine.sharing.shared_matrix import SharedMatrix
from bigpen.engine.sharing.together import Request, Together

T = TypeVar("T")

# Runs the first pass of a matrix on these samples, with a reduction whose result it returns.
FirstPass = Callable[[Matrix, np.ndarray, Reduction], list[object]]

# The needs of a batch may take this share of the budget. Blocks and working sets get the rest.
_BATCH_SHARE = 0.7
# Each fit is a thread, and a pass gains little from more of them.
_LARGEST_BATCH = 64
# With so many fits to share each read, working sets gain more from memory than kept blocks do.
_MANY_FITS = 4


@dataclass(frozen=True)
class _Opening:
    """What a fit asks of its matrix."""

    samples: np.ndarray | None
    needs: Needs
    compacts: bool


class _Fit(Generic[T]):
    """A call in a thread, which stops whenever it needs something from the matrix."""

    def __init__(self, number: int, call: Callable[[MatrixOpener], T]) -> None:
        self.number, self.outcome = number, Future[T]()
        self.turns = threading.Semaphore()  # of computing; a batch shares one
        self._asked: SimpleQueue[_Opening | Request | None] = SimpleQueue()
        self._answer: Future[Any] = Future()
        self._is_cancelled = threading.Event()
        self._thread = threading.Thread(target=self._run, args=(call,), name="bigpen", daemon=True)
        self._thread.start()

    def next_need(self) -> Any:
        """Wait until it asks for a matrix or for a pass. None says that it has ended."""
        return next_in(self._asked)

    def answer(self, value: object) -> None:
        self._answer.set_result(value)

    def refuse(self, error: Exception) -> None:
        self._answer.set_exception(error)
        self._thread.join()

    def cancel(self) -> None:
        """It ends at its next step."""
        self._is_cancelled.set()
        self._answer.cancel()

    def wait_for(self, need: _Opening | Request) -> Any:
        answer = self._answer = Future()
        stop_if_abandoned()
        return_freed_memory()
        self.turns.release()
        self._asked.put(need)
        try:
            return answer.result()
        finally:
            self.turns.acquire()

    def _open(self, samples: np.ndarray | None, needs: Needs, *, compacts: bool) -> Matrix:
        return self.wait_for(_Opening(samples, needs, compacts))

    def _run(self, call: Callable[[MatrixOpener], T]) -> None:
        abandon_on(self._is_cancelled)
        self.turns.acquire()
        try:
            self.outcome.set_result(call(self._open))
        except BaseException as error:
            self.outcome.set_exception(error)
        finally:
            self.turns.release()
            self._asked.put(None)


class SharedReads:
    """Fits on one array. A call gets a function that opens its matrix, in the place of `Matrix`."""

    def __init__(self, array: Array | SparseArray | da.Array, first_pass: FirstPass) -> None:
        self._array, self._first_pass = array, first_pass
        self.passes = 0.0

    def run(self, calls: Sequence[Callable[[MatrixOpener], T]]) -> Iterator[tuple[int, Future[T]]]:
        """The number of each call and its outcome, as it ends. A pass that fails ends them all."""
        waiting: dict[_Fit[T], _Opening] = {}
        started: list[_Fit[T]] = []
        try:
            for number, call in enumerate(calls):
                started.append(fit := _Fit(number, call))
                if (opening := fit.next_need()) is None:
                    yield fit.number, fit.outcome
                    continue
                if waiting and not _can_hold([*waiting.values(), opening]):
                    yield from self._run_batch(waiting)
                    waiting = {}
                waiting[fit] = opening
            if waiting:
                yield from self._run_batch(waiting)
        finally:
            for fit in started:
                fit.cancel()

    def _run_batch(self, batch: dict[_Fit[T], _Opening]) -> Iterator[tuple[int, Future[T]]]:
        fits, openings, n = list(batch), list(batch.values()), self._array.shape[0]
        own_samples = [np.arange(n) if own.samples is None else own.samples for own in openings]
        samples = union(*own_samples)
        try:
            whole = Matrix(
                self._array,
                None if len(samples) == n else samples,
                _total_needs(openings),
                compacts=any(opening.compacts for opening in openings),
            )
        except InputError as error:  # the blocks of the input leave less memory than expected
            if len(fits) == 1:
                fits[0].refuse(error)
                yield fits[0].number, fits[0].outcome
                return
            for half in fits[: len(fits) // 2], fits[len(fits) // 2 :]:
                yield from self._run_batch({fit: batch[fit] for fit in half})
            return
        rows = [
            None if len(own) == len(samples) else np.searchsorted(samples, own)
            for own in own_samples
        ]
        yield from _serve(whole, fits, rows, partial(self._first_pass, whole, samples))
        whole.release()
        self.passes += whole.passes


def run_on_shares(
    whole: Matrix, calls: Sequence[Callable[[Matrix], T]], at_once: int
) -> Iterator[T]:
    """The results of calls on a matrix that has had its first pass, in the order that they end."""

    def on_share(call: Callable[[Matrix], T], open_matrix: MatrixOpener) -> T:
        return call(open_matrix(None, Needs(), compacts=whole.compacts))

    for batch in np.array_split(np.arange(len(calls)), -(-len(calls) // at_once)):
        fits = [_Fit(number, partial(on_share, calls[number])) for number in batch.tolist()]
        try:
            for fit in fits:
                fit.next_need()
            for _, outcome in _serve(whole, fits, [None] * len(fits)):
                yield outcome.result()
        finally:
            for fit in fits:
                fit.cancel()


def _serve(
    whole: Matrix,
    running: list[_Fit[T]],
    rows: Sequence[np.ndarray | None],
    first_pass: Callable[[Reduction], list[object]] | None = None,
) -> Iterator[tuple[int, Future[T]]]:
    """Give each fit its share of the matrix, with its own rows, and serve them until they end."""
    turns, matrices = threading.Semaphore(whole.tasks_at_once), {}
    for fit, own in zip(running, rows, strict=True):
        fit.turns = turns
        matrices[fit] = SharedMatrix(whole, own, fit.wait_for)
        matrices[fit].take_share(len(running), len(running))
        fit.answer(matrices[fit])
    waiting: dict[_Fit[T], Request] = {}
    while running or waiting:
        for fit in running:
            if (request := fit.next_need()) is None:
                yield fit.number, fit.outcome
            else:
                waiting[fit] = request
        if not waiting:
            break
        # Those that need only some features go first, and then join the others' next sweep.
        wanted = {fit: own.features for fit, own in waiting.items() if own.features is not None}
        running = list(wanted or waiting)
        requests = {fit: waiting.pop(fit) for fit in running}
        if first_pass is not None:
            answers = dict(zip(running, first_pass(Together([*requests.values()])), strict=True))
            if len(running) >= _MANY_FITS and not whole.is_resident:
                whole.release()
        else:
            answers = _one_pass(whole, requests, union(*wanted.values()) if wanted else None)
        first_pass = None
        del requests, request
        for fit in running:
            matrices[fit].take_share(len(running) + len(waiting), len(running))
            fit.answer(answers.pop(fit))


def _one_pass(
    whole: Matrix, requests: dict[_Fit[T], Request], features: np.ndarray | None
) -> dict[_Fit[T], object]:
    n = whole.shape[0]
    joined = [fit for fit, request in requests.items() if can_join(request)]
    others = [fit for fit in requests if fit not in joined]
    parts = [requests[fit] for fit in others]
    if joined:
        parts.append(Request(JointSweep([requests[fit] for fit in joined], n), None, None))
    results: list[Any] = whole.reduce(Together(parts), features)
    if joined:
        results += results.pop()
    return dict(zip(others + joined, results, strict=True))


def _total_needs(openings: list[_Opening]) -> Needs:
    fixed = sum(opening.needs.fixed for opening in openings)
    residuals = sum(opening.needs.residuals for opening in openings)
    return replace(openings[0].needs, fixed=fixed, residuals=residuals)


def _can_hold(openings: list[_Opening]) -> bool:
    needs = _total_needs(openings)
    is_small = needs.fixed + needs.residuals <= _BATCH_SHARE * memory_budget()
    return is_small and len(openings) <= _LARGEST_BATCH
