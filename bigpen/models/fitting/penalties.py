"""The keywords `penalty` and `concavity`."""

from collections.abc import Callable
from typing import NamedTuple

from bigpen.data.errors import InputError, check_choice, check_number
from bigpen.solvers.kernels.concave import Concavity, mcp, scad


class _Concave(NamedTuple):
    make: Callable[[float], Concavity]
    default: float
    # Up to this concavity, least squares on even one standardized feature is not strictly convex.
    bound: float


_CONCAVE = {"mcp": _Concave(mcp, 3.0, 1.0), "scad": _Concave(scad, 3.7, 2.0)}


def checked_concavity(penalty: str, concavity: float | None) -> float | None:
    """The given concavity or the penalty's default, and None for the lasso."""
    check_choice("penalty", penalty, ("lasso", *_CONCAVE))
    if penalty == "lasso":
        if concavity is not None:
            raise InputError('concavity has no use with the lasso. Add penalty="mcp" or "scad".')
        return None
    _, default, bound = _CONCAVE[penalty]
    if concavity is None:
        return default
    return check_number(f"The concavity of {penalty.upper()}", concavity, bound)


def solver_concavity(penalty: str, concavity: float | None) -> Concavity:
    return Concavity() if concavity is None else _CONCAVE[penalty].make(concavity)
