"""Following a path from event to event on a pool of terms, by predictor and corrector steps."""

from collections.abc import Iterator

import numpy as np

from bigpen.families.base import Loss
from bigpen.solvers.interactions.pool import Pool
from bigpen.solvers.problem import Solved

# The predictor is exact only for a linear loss, so no step takes λ down by more than this share.
_LONGEST_STEP = 0.03


def follow_events(
    pool: Pool, loss: Loss, point: Solved, end: float, tol: float
) -> Iterator[tuple[Solved, bool]]:
    """Solutions down to λ = `end`, and for each whether a term enters or leaves there.

    An event is located within half of `tol`, relative to λ. Its solution is on the side where the
    term is zero.
    """
    precision = max(tol / 2, 1e-7)
    accuracy, least = min(tol, max(1e-4 * precision, 1e-11)), precision
    beyond = None  # the nearest λ that is known to have another support
    while (lam := point.solution.lam) > end:
        distance = pool.next_event(loss, point)
        if distance <= least * lam or (beyond is not None and lam - beyond <= precision * lam):
            target = lam * (1 - least) if beyond is None else max(beyond, lam * (1 - least))
        else:  # stop just short of the event
            target = lam - min(distance - precision * lam / 2, _LONGEST_STEP * lam)
            if beyond is not None and target <= beyond:
                target = beyond + 0.1 * (lam - beyond)
        following = pool.solve(loss, max(target, end), point.solution, accuracy)
        before, after = (_signed(solved) for solved in (point, following))
        if before == after:
            # An event that was predicted and did not come must not hold the path up.
            least = 2 * least if distance <= least * lam else precision
            beyond = None if beyond is None or target <= beyond else beyond
            yield following, False
        elif lam - following.solution.lam > 1.001 * precision * lam:
            beyond, least = following.solution.lam, precision
            continue
        else:
            beyond, least = None, precision
            if after - before:
                yield point, True
            yield following, bool(before - after)
        point = following


def _signed(solved: Solved) -> set[int]:
    return set(((solved.solution.groups + 1) * np.sign(solved.solution.gamma).astype(int)).tolist())
