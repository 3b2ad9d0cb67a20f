"""The one way into the compiled solver: a fit that moves from λ to λ on columns in memory."""

import numpy as np

from bigpen.families.base import Loss
from bigpen.solvers.kernels.columns import Design
from bigpen.solvers.kernels.point import Goal
from bigpen.solvers.kernels.step import Track, advance
from bigpen.solvers.problem import Solution, Solved


class Driver:
    """`groups` are the increasing numbers by which solutions know the design's groups."""

    def __init__(self, loss: Loss, design: Design, groups: np.ndarray, room: int = 0) -> None:
        self.loss, self.design, self.groups, self.room = loss, design, groups, room
        (coef, previous), scores = np.zeros((2, len(design.columns))), np.zeros((2, len(groups)))
        lipschitz, multipliers = np.ones(len(groups)), np.zeros(design.n_pools)
        self.track = Track(
            coef, previous, scores[0], scores[1], lipschitz, multipliers, np.zeros(2)
        )

    def expand(self, solution: Solution) -> np.ndarray:
        """A solution's coefficients in the slots of the design."""
        return solution.in_slots(self.groups, self.design.starts)

    def start_at(self, *behind: Solution) -> None:
        """Go on from one solution, or along the line through two."""
        self.track.previous[:], self.track.coef[:] = self.expand(behind[0]), self.expand(behind[-1])
        self.track.lambdas[:] = behind[0].lam, behind[-1].lam

    def solve(self, lambdas: np.ndarray, tol: float, rescore: bool = False) -> list[Solved]:
        """`rescore` first looks at all groups, which pays after `start_at` on many of them."""
        loss, free, constant = self.loss, int(self.design.starts[0]), self.loss.constant()
        etas = np.empty((len(lambdas), len(loss.y)))
        residuals = np.empty((len(lambdas), len(loss.y) + self.design.n_pools))
        goal = Goal(loss.data, self.design, 1.0, float(tol))
        path = advance(
            loss.pointer,
            goal,
            self.track,
            np.array(lambdas, float),
            rescore,
            self.room,
            etas,
            residuals,
        )
        return [
            Solved(
                Solution(lam, coef[:free], self.groups[local], coef[free:], value + constant, kkt),
                eta,
                residual,
            )
            for (lam, value, kkt, local, coef), eta, residual in zip(
                path, etas, residuals, strict=True
            )
        ]
