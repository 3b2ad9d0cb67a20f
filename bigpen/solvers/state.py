"""How far a path has come. This is all that a checkpoint has to hold."""

from dataclasses import dataclass, field

import numpy as np

from bigpen.solvers.problem import Solution


@dataclass
class PathState:
    """Fit 0 has all samples, and the others are the folds. Arrays are indexed [fit, λ]."""

    lambdas: np.ndarray
    # Per fit, by position on the path, where -1 is the null model. A fold keeps only the
    # solutions that it may still start from.
    solutions: list[dict[int, Solution]]
    verified: np.ndarray
    kkt: np.ndarray
    scores: np.ndarray  # of the held-out samples; row 0 is not used
    held_out: np.ndarray  # (λ, samples): η from the fold that left each sample out
    link: np.ndarray  # (λ, samples): the centred η of fit 0; empty if there is an intercept
    priority: np.ndarray  # per group: how much it belongs in the next working set
    end: int  # the path stops before this λ
    frontier: int = 0  # every fit has some solution at each λ before this one
    refits: dict[int, Solution] = field(default_factory=dict)  # of fit 0, if it is relaxed

    @classmethod
    def begin(
        cls,
        lambdas: np.ndarray,
        nulls: list[Solution],
        n: int,
        priority: np.ndarray,
        keeps_link: bool = False,
    ) -> "PathState":
        shape = len(nulls), len(lambdas)
        return cls(
            lambdas,
            [{-1: null} for null in nulls],
            np.zeros(shape, bool),
            np.full(shape, np.nan),
            np.full(shape, np.nan),
            np.zeros((len(lambdas) if len(nulls) > 1 else 0, n)),
            np.zeros((len(lambdas) * keeps_link, n)),
            priority,
            end=len(lambdas),
        )

    def unverified(self) -> list[np.ndarray]:
        """Per fit, the λ values that were solved but failed their verification."""
        return [np.flatnonzero(~row[: self.frontier]) for row in self.verified]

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
