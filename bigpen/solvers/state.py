"""How far a path has come. This is all that a checkpoint has to hold."""

from dataclasses import dataclass, field
from typing import TypedDict

import numpy as np

from bigpen.solvers.problem import Solution


class SolverUse(TypedDict):
    """Results and checkpoints hold these as JSON."""

    solver: str
    reason: str
    fits: list[int]  # those that it solved at any λ


@dataclass
class PathState:
    """Fit 0 has all samples, and the others are the folds. Arrays are indexed [fit, λ]."""

    lambdas: np.ndarray
    # Per fit, by position on the path, where -1 is the null model. A fold keeps only the
    # solutions that it may still start from.
    solutions: list[dict[int, Solution]]
    verified: np.ndarray
    kkt: np.ndarray
    sizes: np.ndarray  # the selected features; -1 where they were not counted
    scores: np.ndarray  # of each part of the held-out samples, from row 1 on
    # (λ, held-out samples), and then responses if there are several: η from the fit that left
    # each one out.
    held_out: np.ndarray
    link: np.ndarray  # (λ, samples): the centred η of fit 0; empty if there is an intercept
    priority: np.ndarray  # per group: its highest score in the last sweep, forecasts included
    # Per group: whether it violated its condition in the last sweep, and whether it did in any
    # since the repairs began. Such groups come first in the next working set.
    violates: np.ndarray
    has_violated: np.ndarray
    end: int  # the path stops before this λ
    frontier: int = 0  # every fit has some solution at each λ before this one
    refits: dict[int, Solution] = field(default_factory=dict)  # of fit 0, if it is relaxed
    solvers: list[SolverUse] = field(default_factory=list)  # in the order of their first use

    @classmethod
    def begin(
        cls,
        lambdas: np.ndarray,
        nulls: list[Solution],
        n: int,
        priority: np.ndarray,
        keeps_link: bool = False,
        held_out: tuple[int, ...] = (0, 0),
    ) -> "PathState":
        """`held_out` is the number of parts that are scored, and then the shape of their η."""
        shape = len(nulls), len(lambdas)
        return cls(
            lambdas=lambdas,
            solutions=[{-1: null} for null in nulls],
            verified=np.zeros(shape, bool),
            kkt=np.full(shape, np.nan),
            sizes=np.full(shape, -1),
            scores=np.full((1 + held_out[0], len(lambdas)), np.nan),
            held_out=np.zeros((len(lambdas) if held_out[1] else 0, *held_out[1:])),
            link=np.zeros((len(lambdas) if keeps_link else 0, n)),
            priority=priority,
            violates=np.zeros(len(priority), bool),
            has_violated=np.zeros(len(priority), bool),
            end=len(lambdas),
        )

    def set_end(self, end: int) -> None:
        """Past the last λ, the grid goes on at the ratio of its last two."""
        self.end, more = end, end - len(self.lambdas)
        if more > 0:
            ratios = (self.lambdas[-1] / self.lambdas[-2]) ** np.arange(1, more + 1)
            self.lambdas = np.append(self.lambdas, self.lambdas[-1] * ratios)
            by_fit, by_lambda = ((0, 0), (0, more)), ((0, more), (0, 0))
            self.verified = np.pad(self.verified, by_fit)
            self.kkt = np.pad(self.kkt, by_fit, constant_values=np.nan)
            self.sizes = np.pad(self.sizes, by_fit, constant_values=-1)
            self.scores = np.pad(self.scores, by_fit, constant_values=np.nan)
            self.held_out = np.pad(self.held_out, [(0, more)] + [(0, 0)] * (self.held_out.ndim - 1))
            self.link = np.pad(self.link, by_lambda) if len(self.link) else self.link

    def lambda_ahead(self, count: int) -> float:
        """The last of the next so many λ values, or of those that would follow the grid."""
        if self.frontier < self.end:
            return self.lambdas[min(self.end, self.frontier + count) - 1]
        return self.lambdas[-1] * (self.lambdas[-1] / self.lambdas[-2]) ** count

    def note_solver(self, solver: str, reason: str, fits: list[int]) -> None:
        for use in self.solvers:
            if (use["solver"], use["reason"]) == (solver, reason):
                use["fits"] = sorted({*use["fits"], *fits})
                return
        self.solvers.append(SolverUse(solver=solver, reason=reason, fits=sorted(fits)))

    def note_scores(self, by_band: np.ndarray, is_repair: bool) -> None:
        """Take in a sweep's scores, whose first band is that of the verified residuals.

        While a repair keeps failing, earlier violators stay, or two sets could take turns.
        """
        self.priority, self.violates = by_band.max(axis=0), by_band[0] >= 1
        self.has_violated = self.violates | (self.has_violated & is_repair)

    def unverified(self) -> list[np.ndarray]:
        """Per fit, the λ values that were solved but failed their verification."""
        return [np.flatnonzero(~row[: min(self.frontier, self.end)]) for row in self.verified]

    def held_bytes(self) -> int:
        """What the solutions take, twice, since a checkpoint copies them."""
        solutions = [
            s for by_position in [*self.solutions, self.refits] for s in by_position.values()
        ]
        return 2 * sum(s.groups.nbytes + s.gamma.nbytes for s in solutions)

    def forget(self) -> None:
        for fit, solutions in enumerate(self.solutions[1:], 1):
            for position in [k for k in solutions if 0 <= k < self.frontier - 2]:
                if self.verified[fit, position]:
                    del solutions[position]
