"""Finding a lower stationary point under a concave penalty, by a detour through a milder one.

A path that only goes on from its last solution keeps a feature that came in early as a stand-in for
others. At a smaller λ and a larger concavity those others are in the model too, and on the way back
the stand-in may be the one to leave. The lower of the two points is kept.

This is for least squares only. Under other losses the lowest points often separate the outcome, and
the useful ones are those on the path.
"""

from collections.abc import Iterator

import numpy as np

from bigpen.solvers.driver import Driver
from bigpen.solvers.kernels.penalty import total_penalty
from bigpen.solvers.penalties.base import Penalty
from bigpen.solvers.problem import Solved

# A detour goes to this share of λ, under a penalty that is so many times milder, and solves there
# to this rough tolerance.
_LAMBDA_SHARE, _MILDER, _ROUGH = 0.5, 3, 0.1
# The next one is due once λ has fallen to this share.
_SPACING = 0.91
# Two solutions that differ by less than this share of the objective are the same point.
_LEAST_GAIN = 1e-7


def solve_with_detours(
    driver: Driver, penalty: Penalty, lambdas: np.ndarray, tol: float
) -> Iterator[Solved]:
    due = np.inf
    for lam in lambdas.tolist():
        (solved,) = driver.solve(np.array([lam]), tol, rescore=True)
        if lam <= due and len(solved.solution.groups):
            due = _SPACING * lam
            other = _detour(driver, penalty, lam, tol)
            ceiling = (1 - _LEAST_GAIN) * _objective(driver, solved)
            if other.solution.kkt <= tol and _objective(driver, other) < ceiling:
                solved = other
            driver.start_at(solved.solution)
        yield solved


def _detour(driver: Driver, penalty: Penalty, lam: float, tol: float) -> Solved:
    design = driver.design
    driver.design = design._replace(penalty=penalty.milder(_MILDER).data)
    driver.solve(np.array([_LAMBDA_SHARE * lam]), _ROUGH)
    driver.design = design
    return driver.solve(np.array([lam]), tol)[0]


def _objective(driver: Driver, solved: Solved) -> float:
    design, solution = driver.design, solved.solution
    shape = design.starts, design.penalties, solution.lam, design.penalty
    return solution.loss + total_penalty(driver.expand(solution), *shape)
