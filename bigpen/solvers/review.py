"""What is kept of a solution until it is verified. Solvers make it where they run, and drop η."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from bigpen.solvers.problem import Solution, Solved
from bigpen.solvers.state import PathState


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
