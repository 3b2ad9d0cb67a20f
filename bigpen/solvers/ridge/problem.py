"""A ridge regression as arrays."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bigpen.solvers.problem import Problem, Solution


@dataclass
class RidgeProblem(Problem):
    """The norm of each γ_g is squared, and halved."""

    is_smooth = True

    @cached_property
    def usable(self) -> np.ndarray:
        return np.flatnonzero(np.isfinite(self.penalties)).astype(np.int32)

    @cached_property
    def members(self) -> np.ndarray:
        """The feature of each slot of the usable groups."""
        return self.groups.members_of(self.usable)

    def slot_penalties(self, fit: int) -> np.ndarray:
        return np.repeat(self.penalties_of(fit, self.usable), self.groups.sizes_of(self.usable))

    def prior_variances(self, fit: int) -> np.ndarray:
        """t², for each column of Z."""
        return np.bincount(self.members, 1 / self.slot_penalties(fit), self.groups.n_features)

    def objectives(self, solutions: list[Solution]) -> list[float]:
        weights = np.repeat(self.slot_penalties(0), self.n_responses)
        weights[np.isinf(weights)] = 0  # those slots are zero
        return [own.loss + own.lam * (weights @ own.gamma**2) / 2 for own in solutions]
