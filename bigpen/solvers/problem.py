"""A penalized regression as arrays, and its solution at one λ."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import ClassVar, NamedTuple, TypeVar

import numpy as np

from bigpen.data.group_index import GroupIndex, offsets, spans
from bigpen.engine.block_matrix import Matrix
from bigpen.engine.passes.products import Scaling
from bigpen.families.base import Loss
from bigpen.solvers.kernels.penalty import nonzero_groups, total_penalty
from bigpen.solvers.penalties.base import Penalty

T = TypeVar("T")

# Of two runs that share the repairs, the one with the earlier ones gets 0.5 to this power of them.
_REPAIR_SKEW = 0.7


@dataclass(frozen=True, eq=False)
class Weighting:
    """How one fit is penalized. Fits that agree share one object, and so its arrays.

    The arrays multiply what all fits have in common, and None stands for ones. They are applied
    above the products with Z, so fits that differ in them still share every read of the matrix.
    """

    penalty: Penalty = field(default_factory=Penalty)
    # Per group, on `Problem.penalties`. They are above 0, and infinity keeps a group out.
    weights: np.ndarray | None = None
    scales: np.ndarray | None = None  # per feature, on its column of Z; 0 takes it out


@dataclass(frozen=True)
class SlotWeighting:
    """All that a solver needs of a `Weighting` on one working set."""

    penalty: Penalty
    penalties: np.ndarray  # per group of the working set: the whole weight
    scales: np.ndarray  # a vector by column (`Slots`)


@dataclass
class Problem:
    """Minimize ``loss(b + free θ + Z S β) + λ Σ_g penalties[g] u_g ‖γ_g‖``, where β sums the γ_g.

    Each fit has its own loss, and a `Weighting` with its weights u, its scales S, and the penalty
    that may take the place of the norm.

    With several responses, b, θ, β and γ have a column for each, and the norm is Frobenius's.
    """

    is_smooth: ClassVar[bool] = False  # whether the solutions are a smooth function of λ

    matrix: Matrix
    scaling: Scaling  # defines Z
    free: np.ndarray  # (unpenalized columns, samples), centred and of unit variance
    groups: GroupIndex
    penalties: np.ndarray  # infinite for a group that may not enter; 0 for at most one of a pool
    losses: list[Loss]  # the fit on all samples, then one for each fold
    tol: float
    # Per group, the pool in which coefficients sum to zero. Then each group has one member.
    pools: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    relax: float = 1.0  # each solution's features are refitted at this share of its λ
    weightings: list[Weighting] = field(default_factory=list)  # per fit; by default the lasso

    def __post_init__(self) -> None:
        self.weightings = self.weightings or [Weighting()] * len(self.losses)
        if len(self.weightings) != len(self.losses):
            raise ValueError("Each fit needs a weighting.")
        if len({own.penalty.sparsity for own in self.weightings}) > 1:
            raise ValueError("All fits must have the same sparsity.")
        if self.n_pools and any(own.scales is not None for own in self.weightings):
            raise ValueError("Under zero sums, a fit cannot have scales of its own.")

    @property
    def is_convex(self) -> bool:
        return all(own.penalty.is_convex for own in self.weightings)

    @property
    def n_responses(self) -> int:
        return self.losses[0].n_responses

    @cached_property
    def n_pools(self) -> int:
        return int(self.pools.max(initial=-1)) + 1

    def penalties_of(self, fit: int, groups: np.ndarray | slice) -> np.ndarray:
        weights = self.weightings[fit].weights
        return self.penalties[groups] * (1 if weights is None else weights[groups])

    def factors_of(self, fit: int, features: np.ndarray) -> np.ndarray:
        """What a fit multiplies these columns of X by."""
        scales = self.weightings[fit].scales
        return self.scaling.factor[features] * (1 if scales is None else scales[features])

    @property
    def units(self) -> np.ndarray:
        """Per group: the multiple of λ against which its violation is measured."""
        return np.where(self.penalties > 0, self.penalties, 1) if self.n_pools else self.penalties

    @cached_property
    def least_penalty(self) -> float:
        """The smallest penalty per slot in any fit, which bounds the error of a product with Z."""
        index, least = self.groups, np.inf
        shared = self.units / np.sqrt(index.sizes * self.n_responses)
        for own in set(self.weightings):
            units = shared if own.weights is None else shared * own.weights
            if own.scales is not None:
                largest = np.maximum.reduceat(own.scales[index.members], index.starts[:-1])
                units = units[largest > 0] / largest[largest > 0]
            least = min(least, float(units.min(initial=np.inf)))
        return least

    def objectives(self, solutions: list["Solution"]) -> list[float]:
        """Of solutions of fit 0."""
        groups = np.concatenate([solution.groups for solution in solutions])
        gamma = np.concatenate([solution.gamma for solution in solutions])
        starts = self.n_responses * offsets(self.groups.sizes_of(groups))
        weights, penalty = self.penalties_of(0, groups), self.weightings[0].penalty.data
        cuts = pairwise(
            offsets(np.array([len(solution.groups) for solution in solutions])).tolist()
        )
        return [
            solution.loss
            + total_penalty(gamma, starts[a : b + 1], weights[a:b], solution.lam, penalty)
            for solution, (a, b) in zip(solutions, cuts, strict=True)
        ]


class Solution(NamedTuple):
    """With several responses, each coefficient is a run of one for each of them."""

    lam: float
    free: np.ndarray  # the intercept, then θ
    groups: np.ndarray  # the nonzero ones, increasing
    gamma: np.ndarray  # their coefficients, one group after another
    loss: float
    kkt: float

    def in_slots(self, groups: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """The coefficients as one vector, in which these groups have these slots."""
        coef = np.zeros(starts[-1])
        coef[: starts[0]] = self.free
        coef[_slots_of(starts, np.searchsorted(groups, self.groups))] = self.gamma
        return coef

    def by_response(self, loss: Loss) -> list["Solution"]:
        """Each response's own coefficients."""
        count = loss.n_responses
        free = loss.identified(self.free.reshape(-1, count))
        return [self._replace(free=free[:, k], gamma=self.gamma[k::count]) for k in range(count)]


class Solved(NamedTuple):
    """A solution whose `kkt` covers only the working set, with what its verification needs."""

    solution: Solution
    eta: np.ndarray
    residual: np.ndarray  # followed by the multiplier of each zero-sum pool


class Run(NamedTuple):
    """The λ values that one fit has to solve on a working set, in decreasing order."""

    fit: int
    lambdas: np.ndarray
    starts: list[Solution | None]  # per λ: its solution on an earlier working set
    behind: list[Solution]  # one or two solutions at the λ values before the first without a start
    tol: float
    is_refit: bool = False  # then each λ has a start, and only its nonzero coefficients may move

    def split(self, parts: int, least: int = 4) -> list["Run"]:
        """Runs that take the new λ values in turn, and the repairs in blocks, `least` or more each.

        Twice the stride costs little more per λ, and the runs end at about the same time. A repair
        gains from the one before it, so those stay together.
        """
        repairs = sum(start is not None for start in self.starts)
        new = range(repairs, len(self.starts))
        parts = max(1, min(parts, max(len(new), repairs) // least))
        # The later a repair, the longer it takes. The first run needs the last ones to go on from.
        cuts = np.rint(repairs * np.linspace(1, 0, parts + 1) ** _REPAIR_SKEW).astype(int)
        shares = [[*range(cuts[k + 1], cuts[k]), *new[k::parts]] for k in range(parts)]
        return [
            self._replace(lambdas=self.lambdas[ks], starts=[self.starts[k] for k in ks])
            for ks in shares
            if ks
        ]


def batches(items: Sequence[T], width: int) -> Iterator[list[T]]:
    """Of nearly equal sizes, and none above the width."""
    count = -(-len(items) // width)
    for k in range(count):
        yield list(items[k * len(items) // count : (k + 1) * len(items) // count])


class Slots:
    """The coefficients of a working set as one vector: unpenalized ones, then group by group.

    A vector by column has the same unpenalized ones, and then all features for each response.
    """

    def __init__(self, problem: Problem, groups: np.ndarray) -> None:
        self.n_responses = count = problem.n_responses
        self.groups, self.n_free = groups, count * (1 + len(problem.free))
        self.starts = self.n_free + count * offsets(problem.groups.sizes_of(groups))
        self.pools = problem.pools[groups] if problem.n_pools else problem.pools
        members = problem.groups.members_of(groups)
        self.features, places = np.unique(members, return_inverse=True)
        self.columns = (places[:, None] + len(self.features) * np.arange(count)).ravel()
        self.width = self.n_free + count * len(self.features)
        # Each slot's place in a vector by column.
        self.rows = np.append(np.arange(self.n_free), self.n_free + self.columns)
        is_single = len(self.columns) == len(groups)
        self._is_lasso = is_single and np.array_equal(self.columns, np.arange(len(groups)))

    def for_each_response(self, of_free: np.ndarray, of_features: np.ndarray) -> np.ndarray:
        """By column, from values for the intercept and the covariates, and for the features."""
        count = self.n_responses
        return np.concatenate([np.repeat(of_free, count, axis=0), *[of_features] * count])

    def responses(self) -> np.ndarray:
        """The response of each column."""
        each = np.arange(self.n_responses)
        return np.append(np.resize(each, self.n_free), np.repeat(each, len(self.features)))

    def by_column(self, coef: np.ndarray) -> np.ndarray:
        """β from γ: the sum of each column's slots."""
        return coef if self._is_lasso else np.bincount(self.rows, coef)

    def by_slot(self, values: np.ndarray) -> np.ndarray:
        return values if self._is_lasso else values[self.rows]

    def columns_of(self, groups: np.ndarray) -> np.ndarray:
        """From a mask of groups, the mask of their columns and of the unpenalized ones."""
        slots = groups if self._is_lasso else np.repeat(groups, np.diff(self.starts))
        return self.by_column(np.append(np.ones(self.n_free, bool), slots)) > 0

    def expand(self, solution: Solution) -> np.ndarray:
        return solution.in_slots(self.groups, self.starts)

    def solution(self, coef: np.ndarray, lam: float, loss: float, kkt: float) -> Solution:
        local = np.flatnonzero(nonzero_groups(coef, self.starts))
        free = coef[: self.n_free].copy()
        return Solution(
            lam, free, self.groups[local], coef[_slots_of(self.starts, local)], loss, kkt
        )

    def weightings(self, problem: Problem) -> list[SlotWeighting]:
        """Each fit's. Fits that share a `Weighting` share the result."""
        ones, made = np.ones(self.width), {}
        for fit, own in enumerate(problem.weightings):
            if own not in made:
                scales = ones
                if own.scales is not None:
                    of_free = ones[: self.n_free // self.n_responses]
                    scales = self.for_each_response(of_free, own.scales[self.features])
                penalties = problem.penalties_of(fit, self.groups)
                made[own] = SlotWeighting(own.penalty, penalties, scales)
        return [made[own] for own in problem.weightings]

    def weighting_from(self, start: Solution, run: Run, weighting: SlotWeighting) -> SlotWeighting:
        """The fit's weighting. In a refit, it keeps out all that is zero in the start."""
        if not run.is_refit:
            return weighting
        coef = self.expand(start)
        penalties = np.where(nonzero_groups(coef, self.starts), weighting.penalties, np.inf)
        coef[: self.n_free] = 1
        is_used = self.by_column(abs(coef)) > 0
        return replace(weighting, penalties=penalties, scales=weighting.scales * is_used)


def _slots_of(starts: np.ndarray, local: np.ndarray) -> np.ndarray:
    return spans(starts[local], starts[local + 1] - starts[local])
