"""MCP (Zhang 2010) and SCAD (Fan and Li 2001): penalties that stop growing with a group's norm.

At the norm t and the threshold μ = λw, the lasso has the slope μ. With the concavity a,

    MCP has the slope   max(μ − t / a, 0) ,
    SCAD has the slope  min(μ, max(aμ − t, 0) / (a − 1)) .

So both keep the slope μ up to ``t = plateau × μ``, and then lose `bend` of it for each unit of t.

A concave penalty lies below its tangent. A step that lowers the objective of the lasso with the
tangent's slope therefore lowers the true objective too (Zou and Li 2008). Every solver takes such
steps, each with the slope at the group's present norm, until no group moves. That point is
stationary, but need not be the optimum. At zero the slope is the lasso's, so sweeps do not change.
"""

from typing import NamedTuple

from bigpen.data.jit import inlined


class Concavity(NamedTuple):
    """The default is the lasso, which does not bend."""

    plateau: float = 0.0
    bend: float = 0.0


def mcp(concavity: float) -> Concavity:
    return Concavity(plateau=0.0, bend=1 / concavity)


def scad(concavity: float) -> Concavity:
    return Concavity(plateau=1.0, bend=1 / (concavity - 1))


@inlined
def slope_share(concavity: Concavity, size: float, threshold: float) -> float:
    """The slope at a norm, as a share of the lasso's."""
    share = 1 + concavity.bend * (concavity.plateau - size / threshold)
    return 0.0 if share < 0 else share if share < 1 else 1.0  # 1 for NaN, as at 0 / 0


@inlined
def concave_value(concavity: Concavity, size: float, threshold: float) -> float:
    """The integral of the slope, up to a norm."""
    if concavity.bend == 0:
        return threshold * size
    knee = concavity.plateau * threshold
    reach = min(size, knee + threshold / concavity.bend)
    bent = max(reach - knee, 0.0)
    return threshold * reach - concavity.bend * bent * bent / 2
