"""What is kept of a solution until it is verified. Solvers make it where they run, and drop η."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from bigpen.solvers.problem import Run, Solution, Solved
from bigpen.solvers.state import PathState

T = TypeVar("T")


class Scored(NamedTuple):
    """A solution, as the samples that it held out see it."""

    scores: float | np.ndarray
    link: np.ndarray  # of those samples


@dataclass
class Candidate:
    """A solution whose `kkt` covers only the working set."""

    solution: Solution
    residual: np.ndarray  # over λ; empty if no sweep needs it
    link: np.ndarray | None  # the centred η of fit 0, for a loss without an intercept
    scored: Scored | None


class HeldOut(Protocol):
    def score(self, fit: int, solved: Solved) -> Scored | None:
        """It may run in any thread or worker, so it changes nothing."""

    def record(self, state: PathState, fit: int, position: int, candidate: Candidate) -> None:
        """Called again with the repaired solution, if this one is not verified."""


@dataclass(frozen=True)
class Review:
    held_out: HeldOut | None
    keeps_link: bool
    residual_type: type | None
    is_final: bool  # False if a refit will make the predictions

    def __call__(self, fit: int, solved: Solved) -> Candidate:
        solution, residual, link, scored = solved.solution, np.empty(0), None, None
        if self.residual_type is not None:
            residual = (solved.residual / solution.lam).astype(self.residual_type, copy=False)
        if self.is_final and self.keeps_link and fit == 0:
            link = solved.eta - solution.free[0]
        if self.is_final and self.held_out is not None:
            scored = self.held_out.score(fit, solved)
        return Candidate(solution, residual, link, scored)


class Counting(Generic[T]):
    """A review that ticks for each new λ of the runs. A worker gets only the review itself."""

    def __init__(
        self, review: Callable[[int, Solved], T], runs: list[Run], tick: Callable[[int], None]
    ) -> None:
        self._review, self._tick, self._lock = review, tick, threading.Lock()
        self._waiting = {
            (run.fit, lam)
            for run in runs
            for lam, start in zip(run.lambdas.tolist(), run.starts, strict=True)
            if start is None
        }

    def __call__(self, fit: int, solved: Solved) -> T:
        with self._lock:
            if (fit, solved.solution.lam) in self._waiting:
                self._waiting.remove((fit, solved.solution.lam))
                self._tick(1)
        return self._review(fit, solved)

    def __reduce__(self) -> tuple[object, ...]:
        return partial, (self._review,)

    def finish(self) -> None:
        """Tick for those that workers have solved."""
        self._tick(len(self._waiting))
