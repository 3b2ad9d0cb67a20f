"""The minimax concave penalty (Zhang 2010). With the concavity a, p′(u) = max(1 − u / a, 0)."""

from bigpen.solvers.penalties.base import Penalty


class Mcp(Penalty):
    default_concavity = 3.0
    least_concavity = 1.0

    @staticmethod
    def kernel(u: float, concavity: float) -> tuple[float, float, float]:
        if u >= concavity:
            return concavity / 2, 0.0, 0.0
        return u - u * u / (2 * concavity), 1 - u / concavity, -1 / concavity
