"""SCAD (Fan and Li 2001). With the concavity a, p′(u) = min(1, max(a − u, 0) / (a − 1))."""

from dataclasses import replace
from typing import Self

from bigpen.solvers.penalties.base import Penalty


class Scad(Penalty):
    default_concavity = 3.7
    least_concavity = 2.0

    @staticmethod
    def kernel(u: float, concavity: float) -> tuple[float, float, float]:
        if u <= 1:
            return u, 1.0, 0.0
        if u >= concavity:
            return (concavity + 1) / 2, 0.0, 0.0
        span = concavity - 1
        return u - (u - 1) ** 2 / (2 * span), (concavity - u) / span, -1 / span

    def milder(self, factor: float) -> Self:
        assert self.concavity is not None
        return replace(self, concavity=1 + factor * (self.concavity - 1))
