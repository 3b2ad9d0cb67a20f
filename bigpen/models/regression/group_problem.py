"""From the keywords of the group lasso to problems for the path loop.

One first pass serves any number of settings, since they differ only in how they are penalized.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bigpen.data.errors import InputError, check_choice, check_number, counted
from bigpen.data.group_index import GroupIndex
from bigpen.data.groups import Groups, resolve_groups, resolve_weights
from bigpen.data.inputs.decisions import decide
from bigpen.data.inputs.input_types import GroupsLike, PenaltyWeightsLike
from bigpen.engine.block_matrix import Matrix, MatrixOpener
from bigpen.engine.budget import Needs
from bigpen.engine.passes.allele_counts import AlleleCounts
from bigpen.engine.passes.gather import gather_dense
from bigpen.engine.passes.moments import Moments
from bigpen.engine.passes.products import Scaling
from bigpen.families.base import Loss
from bigpen.models.fitting.build_result import Unpenalized
from bigpen.models.fitting.path import path_needs
from bigpen.models.fitting.settings import PathSettings
from bigpen.models.inputs.cohort import Cohort
from bigpen.models.inputs.matrix_checks import (
    checked_moments,
    genotyped_people,
    report_missing,
    warn_of_cells,
)
from bigpen.models.regression.balance import BALANCED, balancing_factors
from bigpen.models.regression.carriers import count_carriers
from bigpen.models.regression.filters import Filters
from bigpen.models.regression.setting import Setting
from bigpen.solvers.gram.solver import is_many
from bigpen.solvers.path import PathSolver
from bigpen.solvers.penalties.table import penalty_named
from bigpen.solvers.problem import Problem, Weighting
from bigpen.solvers.regression.adaptive import adaptive_weights
from bigpen.solvers.regression.sparse_group_path import SparseGroupPath
from bigpen.solvers.ridge.path import RidgePath
from bigpen.solvers.ridge.problem import RidgeProblem

# Hard calls are held at two bits if they are of many samples, or at least this many cells. Others
# are not worth compiling for.
_PACKED_CELLS = 2_000_000


@dataclass
class GroupOptions:
    ungrouped: str
    missing: str
    sparsity: float
    solver: str
    penalty: str = "lasso"
    concavity: float | None = None

    def __post_init__(self) -> None:
        check_choice("missing", self.missing, ("mean", "error"))
        check_choice("solver", self.solver, ("auto", "proximal"))
        self.sparsity = check_number("sparsity", self.sparsity, 0, 1, closed=True)
        self.concavity = penalty_named(self.penalty, self.concavity).concavity
        if self.concavity and self.sparsity:
            raise InputError(
                f"sparsity does not go with penalty={self.penalty!r}, which acts on a group's norm "
                "as a whole. Leave one of them out."
            )


@dataclass(frozen=True)
class Grouping:
    """The groups and the user's weights, which are known before the matrix is read."""

    groups: Groups
    group_weights: np.ndarray
    feature_weights: np.ndarray
    options: GroupOptions
    has_usual_weights: bool  # the user gave none
    is_balanced: bool

    @classmethod
    def of(
        cls,
        cohort: Cohort,
        groups: GroupsLike | None,
        penalty_weights: PenaltyWeightsLike | None,
        options: GroupOptions,
    ) -> "Grouping":
        if options.sparsity and cohort.loss.n_responses > 1:
            raise InputError(
                "sparsity does not go with several responses, since a feature is selected for all "
                "of them or for none. Leave it out."
            )
        resolved = resolve_groups(groups, cohort.matrix, options.ungrouped)
        is_balanced = (
            isinstance(penalty_weights, str)
            and penalty_weights == BALANCED
            and BALANCED not in cohort.matrix.features.columns
        )
        weights = resolve_weights(None if is_balanced else penalty_weights, resolved, cohort.matrix)
        return cls(resolved, *weights, options, penalty_weights is None, is_balanced)

    @property
    def sparsity(self) -> float:
        """It makes no difference to groups of one."""
        return 0.0 if self.groups.index.sizes.max() == 1 else self.options.sparsity

    def needs(self, cohort: Cohort, fits: int, settings: PathSettings) -> Needs:
        """Of one path."""
        index = self.groups.index
        needs = path_needs(cohort, index, fits, settings)
        if self.sparsity:  # its first sweep brings back every feature's gradient
            needs = replace(needs, fixed=needs.fixed + 24 * fits * index.n_features)
        return needs


@dataclass(frozen=True)
class GroupProblem:
    solver: PathSolver
    twins: np.ndarray  # per group: the one that stands for it in the problem

    @property
    def is_candidate(self) -> np.ndarray:
        """Per feature: whether the penalty could have selected it."""
        problem = self.solver.problem
        is_member = np.zeros(problem.groups.n_features, bool)
        is_member[problem.groups.members_of(np.flatnonzero(np.isfinite(problem.penalties)))] = True
        return is_member & (problem.scaling.factor > 0)


@dataclass(frozen=True)
class Design:
    """What the first pass has found."""

    grouping: Grouping
    matrix: Matrix
    weights: np.ndarray  # of the samples, behind the moments
    moments: Moments
    carriers: np.ndarray  # per feature; NaN where it holds no counts
    is_usable: np.ndarray  # per feature: whether it is penalized, and may be selected
    sizes: np.ndarray  # per group: its features that passed the filters
    n_kept: int  # features that passed the filters
    free: Unpenalized
    free_features: np.ndarray

    def pose(
        self, setting: Setting, losses: list[Loss], tol: float, matrix: Matrix | None = None
    ) -> GroupProblem:
        """`matrix` may be a share of the design's own."""
        grouping, options, index = self.grouping, self.grouping.options, self.grouping.groups.index
        l1_ratio = setting.l1_ratio or 1.0  # a ridge problem squares the norms itself
        penalty = penalty_named(options.penalty, options.concavity)
        penalty = replace(penalty, sparsity=grouping.sparsity, ridge=1 / l1_ratio - 1)
        by_group, by_feature = grouping.group_weights, grouping.feature_weights
        if grouping.is_balanced or setting.balanced:
            by_group = by_group * balancing_factors(self.sizes)
        if not penalty.is_convex:
            by_group, by_feature = _on_own_groups(by_group, by_feature, index)
        factor, usable = np.zeros(index.n_features), self.is_usable
        factor[usable] = 1 / (by_feature[usable] * self.moments.sd[usable] ** setting.scale_power)

        # Of identical groups only the first takes part, and its coefficients are shared out. Under
        # a ridge term sharing is cheaper, so there they all take part. Under a concave penalty it
        # is dearer, so there the first keeps them.
        penalties = l1_ratio * np.sqrt(self.sizes) * np.where(self.sizes > 0, by_group, 0)
        itself = np.arange(len(index))
        twins = index.twins(penalties) if setting.l1_ratio == 1 else itself
        penalties[(twins != itself) | (penalties == 0)] = np.inf
        twins = twins if penalty.is_convex else itself
        problem = (RidgeProblem if setting.is_ridge else Problem)(
            matrix=matrix or self.matrix,
            scaling=Scaling(self.weights, self.moments, factor),
            free=self.free.columns,
            groups=index,
            penalties=penalties,
            losses=losses,
            tol=tol,
            weightings=[Weighting(penalty)] * len(losses),
        )
        if setting.adaptive:
            by_fit = adaptive_weights(problem, setting.adaptive)
            problem = replace(problem, weightings=[Weighting(penalty, own) for own in by_fit])
        if isinstance(problem, RidgeProblem):
            return GroupProblem(RidgePath(problem), twins)
        kind = SparseGroupPath if grouping.sparsity else PathSolver
        return GroupProblem(kind(problem, options.solver), twins)


def read_design(
    cohort: Cohort,
    others: list[Loss],
    grouping: Grouping,
    needs: Needs,
    filters: Filters,
    open_matrix: MatrixOpener | None = None,
) -> Design:
    """Make the first pass. `others` are the losses of the folds or subsamples."""
    labelled, index, weights = cohort.matrix, grouping.groups.index, cohort.loss.data.weights
    is_large = (
        is_many(len(weights), index.n_features) or len(weights) * index.n_features >= _PACKED_CELLS
    )
    open_matrix = open_matrix or partial(Matrix, labelled.values)
    matrix, ids = open_matrix(cohort.rows, needs, compacts=is_large), labelled.feature_ids
    counting = AlleleCounts(weights > 0, only_of_counts=not filters)
    moments = checked_moments(matrix, weights, cohort.ids, ids, None, counting)
    warn_of_cells(matrix, moments, weights, cohort)
    counts, moments, n = moments.extra, replace(moments, extra=None), int(np.sum(weights > 0))
    is_kept, sizes = np.ones(len(ids), bool), index.sizes
    if filters:
        is_kept = filters.passed(counts, n, labelled)
        sizes = np.add.reduceat(is_kept[index.members].astype(int), index.starts[:-1])
    genotyped = genotyped_people(labelled, len(weights))
    report_missing(moments.missing[is_kept], ids[is_kept], grouping.options.missing, genotyped)

    usable = is_kept & (moments.sd > 0) & np.isfinite(grouping.feature_weights)
    is_free = grouping.feature_weights == 0
    is_free[index.members_of(np.flatnonzero(grouping.group_weights == 0))] = True
    free_features = np.flatnonzero(is_free & usable)
    names = map(str, labelled.feature_ids[free_features])
    rows = gather_dense(matrix, moments, free_features)
    free = Unpenalized.of(cohort, others, dict(zip(names, rows, strict=True)))
    if constant := int(np.count_nonzero(is_kept & (moments.sd == 0))):
        decide("Left out", counted(constant, "constant feature"))
    usable &= ~is_free
    if not usable[index.members].any() or np.isinf(grouping.group_weights).all():
        raise InputError("No feature is left to select: all are constant, unpenalized or excluded.")
    return Design(
        grouping=grouping,
        matrix=matrix,
        weights=weights,
        moments=moments,
        carriers=count_carriers(counts, n),
        is_usable=usable,
        sizes=sizes,
        n_kept=int(is_kept.sum()),
        free=free,
        free_features=free_features,
    )


def _on_own_groups(
    by_group: np.ndarray, by_feature: np.ndarray, index: GroupIndex
) -> tuple[np.ndarray, np.ndarray]:
    """Move the weight of each feature that is in no larger group to its own group.

    For the lasso that is the same. Under a concave penalty it then multiplies λ, as a group's does.
    """
    is_alone = np.isfinite(by_feature) & (by_feature > 0)
    is_alone[index.members_of(np.flatnonzero(index.sizes > 1))] = False
    firsts = index.members[index.starts[:-1]]
    moved = np.where(is_alone[firsts], by_feature[firsts], 1)
    return by_group * moved, np.where(is_alone, 1, by_feature)
