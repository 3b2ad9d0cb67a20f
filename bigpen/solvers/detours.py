"""Finding a lower stationary point under MCP or SCAD, by a detour through a nearly convex problem.

A path that only goes on from its last solution keeps a feature that came in early as a stand-in for
others. At a smaller λ and a larger concavity those others are in the model too, and on the way back
the stand-in may be the one to leave. The lower of the two points is kept.

This is for least squares only. Under other losses the lowest points often separate the outcome, and
the useful ones are those on the path.
"""

from collections.abc import Iterator

import numpy as np

from bigpen.solvers.driver import Driver
from bigpen.solvers.kernels.penalty import penalty
from bigpen.solvers.problem import Solved

# The shares of λ and of the bend that the detours go to: a far one, and then a near one.
_DETOURS = (0.5, 1 / 3), (0.7, 1.0)
_ROUGH = 0.1  # the tolerance out there
# The next are due once λ has fallen to this share.
_SPACING = 0.91
# Two solutions that differ by less than this share of the objective are the same point.
_LEAST_GAIN = 1e-7


def solve_with_detours(driver: Driver, lambdas: np.ndarray, tol: float) -> Iterator[Solved]:
    due = np.inf
    for lam in lambdas.tolist():
        (solved,) = driver.solve(np.array([lam]), tol, rescore=True)
        if lam <= due and len(solved.solution.groups):
            due = _SPACING * lam
            for shares in _DETOURS:
                other = _detour(driver, lam, tol, *shares)
                ceiling = (1 - _LEAST_GAIN) * _objective(driver, solved)
                if other.solution.kkt <= tol and _objective(driver, other) < ceiling:
                    solved = other
                driver.start_at(solved.solution)
        yield solved


def _detour(
    driver: Driver, lam: float, tol: float, lambda_share: float, bend_share: float
) -> Solved:
    design = driver.design
    milder = design.concavity._replace(bend=bend_share * design.concavity.bend)
    driver.design = design._replace(concavity=milder)
    driver.solve(np.array([lambda_share * lam]), _ROUGH)
    driver.design = design
    return driver.solve(np.array([lam]), tol)[0]


def _objective(driver: Driver, solved: Solved) -> float:
    design, solution = driver.design, solved.solution
    shape = design.starts, design.penalties, solution.lam, design.mix, design.concavity
    return solution.loss + penalty(driver.expand(solution), *shape)
