"""Following a path from event to event on a pool of terms (duVerle et al. 2013).

An event is a λ at which a term enters or leaves. The predictor step, `Pool.next_event`, gives the
distance to it to first order. The corrector step solves the lasso just short of it. The two
alternate until two solutions with different supports are within the precision of each other.
"""

from collections.abc import Iterator

from bigpen.families.base import Loss
from bigpen.solvers.interactions.pool import Pool
from bigpen.solvers.problem import Solved

# The predictor is exact only for a linear loss, so no step takes λ down by more than this share.
_LONGEST_STEP = 0.03
_FINEST_PRECISION = 1e-7  # of an event's λ; below it the solver's rounding decides the support
# Solutions are this much more accurate than events, as far as float64 allows.
_ACCURACY_SHARE, _FINEST_ACCURACY = 1e-4, 1e-11
# After a step has passed an event, the next stays this share of the way back from there.
_BACK_OFF = 0.1
_ROUNDING = 1.001  # a step of exactly the precision must count as within it


def follow_events(
    pool: Pool, loss: Loss, point: Solved, end: float, tol: float
) -> Iterator[tuple[Solved, bool]]:
    """Solutions down to λ = `end`, and for each whether a term enters or leaves there.

    An event is located within half of `tol`, relative to λ. Its solution is on the side where the
    term is zero.
    """
    precision = max(tol / 2, _FINEST_PRECISION)
    accuracy = min(tol, max(_ACCURACY_SHARE * precision, _FINEST_ACCURACY))
    least_step = precision
    beyond = None  # the nearest λ that is known to have another support
    while (lam := point.solution.lam) > end:
        distance = pool.next_event(loss, point)
        if distance <= least_step * lam or (beyond is not None and lam - beyond <= precision * lam):
            target = (
                lam * (1 - least_step) if beyond is None else max(beyond, lam * (1 - least_step))
            )
        else:  # stop just short of the event
            target = lam - min(distance - precision * lam / 2, _LONGEST_STEP * lam)
            if beyond is not None and target <= beyond:
                target = beyond + _BACK_OFF * (lam - beyond)
        following = pool.solve(loss, max(target, end), point.solution, accuracy)
        before, after = (_signed(solved) for solved in (point, following))
        if before == after:
            # An event that was predicted and did not come must not hold the path up.
            least_step = 2 * least_step if distance <= least_step * lam else precision
            beyond = None if beyond is None or target <= beyond else beyond
            yield following, False
        elif lam - following.solution.lam > _ROUNDING * precision * lam:
            beyond = following.solution.lam
            least_step = precision
            continue
        else:
            beyond = None
            least_step = precision
            if after - before:
                yield point, True
            yield following, bool(before - after)
        point = following


def _signed(solved: Solved) -> set[tuple[int, bool]]:
    """The nonzero terms, each with whether its coefficient is positive."""
    solution = solved.solution
    return set(zip(solution.groups.tolist(), (solution.gamma > 0).tolist(), strict=True))
