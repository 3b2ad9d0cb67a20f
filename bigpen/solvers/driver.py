"""The one way into the compiled solver: a fit that moves from λ to λ on columns in memory.

`bigpen.solvers.kernels` states the problem, and `kernels.step` the step from one λ to the next.
"""

from collections.abc import Iterator

import numpy as np

from bigpen.engine.interrupts import stop_if_abandoned
from bigpen.families.base import Loss
from bigpen.solvers.kernels.columns import Design
from bigpen.solvers.kernels.point import Subproblem
from bigpen.solvers.kernels.step import WarmStart, advance, restrict
from bigpen.solvers.problem import Solution, Solved


class Driver:
    """`groups` are the increasing numbers by which solutions know the design's groups."""

    def __init__(
        self, loss: Loss, design: Design, groups: np.ndarray, spare_bytes: int = 0
    ) -> None:
        self.loss = loss
        self.design = design
        self.groups = groups
        self.spare_bytes = spare_bytes
        self.warm = WarmStart(
            coef=np.zeros(len(design.columns)),
            previous=np.zeros(len(design.columns)),
            scores=np.zeros(len(groups)),
            previous_scores=np.zeros(len(groups)),
            lipschitz=np.ones(len(groups)),
            multipliers=np.zeros(design.n_pools),
            lambdas=np.zeros(2),
        )

    def expand(self, solution: Solution) -> np.ndarray:
        """A solution's coefficients in the slots of the design."""
        return solution.in_slots(self.groups, self.design.starts)

    def start_at(self, *behind: Solution) -> None:
        """Go on from one solution, or along the line through two."""
        self.warm.previous[:] = self.expand(behind[0])
        self.warm.coef[:] = self.expand(behind[-1])
        self.warm.lambdas[:] = behind[0].lam, behind[-1].lam

    def restricted(self, chosen: np.ndarray) -> "Driver":
        """The same fit on a mask of the groups. It starts from zero."""
        design, _, groups = restrict(self.design, chosen)
        return Driver(self.loss, design, self.groups[groups], self.spare_bytes)

    def repair(self, starts: list[Solution], tol: float) -> Iterator[Solved]:
        """Solve again at the λ of each solution, which was found on other groups."""
        correction = np.zeros(1)  # what the last repair changed, which the next will too
        for start in starts:
            self.start_at(start)
            self.warm.coef[:] += correction
            (solved,) = self.solve(np.array([start.lam]), tol, rescore=True)
            coef = self.warm.coef
            correction = np.where(coef != 0, coef - self.expand(start), 0.0)
            yield solved

    def solve(self, lambdas: np.ndarray, tol: float, rescore: bool = False) -> list[Solved]:
        """`rescore` first looks at all groups, which pays after `start_at` on many of them."""
        stop_if_abandoned()
        loss = self.loss
        free = int(self.design.starts[0])
        constant = loss.constant()
        etas = np.empty((len(lambdas), len(loss.data.y)))
        residuals = np.empty((len(lambdas), len(loss.data.y) + self.design.n_pools))
        problem = Subproblem(data=loss.data, design=self.design, lam=1.0, tol=float(tol))
        path = advance(
            loss.pointer,
            problem,
            self.warm,
            np.array(lambdas, float),
            rescore,
            self.spare_bytes,
            etas,
            residuals,
        )
        results = []
        for (lam, value, kkt, local, coef), eta, residual in zip(
            path, etas, residuals, strict=True
        ):
            solution = Solution(
                lam=lam,
                free=coef[:free],
                groups=self.groups[local],
                gamma=coef[free:],
                loss=value + constant,
                kkt=kkt,
            )
            results.append(Solved(solution, eta, residual))
        return results
