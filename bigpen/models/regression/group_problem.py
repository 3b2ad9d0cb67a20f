"""From the keywords of the group lasso to a problem for the path loop."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bigpen.data.errors import InputError, check_choice, check_number, counted
from bigpen.data.group_index import GroupIndex
from bigpen.data.groups import Groups, resolve_groups, resolve_weights
from bigpen.data.inputs.decisions import decide
from bigpen.data.inputs.input_types import GroupsLike, PenaltyWeightsLike
from bigpen.engine.block_matrix import Matrix, MatrixOpener
from bigpen.engine.passes.allele_counts import AlleleCounts
from bigpen.engine.passes.gather import gather_dense
from bigpen.engine.passes.products import Scaling
from bigpen.families.base import Loss
from bigpen.models.fitting.build_result import Unpenalized
from bigpen.models.fitting.path import path_needs
from bigpen.models.fitting.settings import PathSettings
from bigpen.models.inputs.cohort import Cohort
from bigpen.models.inputs.matrix_checks import checked_moments, report_missing, warn_of_cells
from bigpen.models.regression.filters import Filters
from bigpen.solvers.gram.solver import is_many
from bigpen.solvers.path import PathSolver
from bigpen.solvers.penalties.table import penalty_named
from bigpen.solvers.problem import Problem, Weighting
from bigpen.solvers.regression.sparse_group_path import SparseGroupPath

# Hard calls are held at two bits if they are of many samples, or at least this many cells. Others
# are not worth compiling for.
_PACKED_CELLS = 2_000_000


@dataclass
class GroupOptions:
    ungrouped: str
    standardize: bool
    missing: str
    l1_ratio: float
    sparsity: float
    solver: str
    penalty: str = "lasso"
    concavity: float | None = None

    def __post_init__(self) -> None:
        check_choice("missing", self.missing, ("mean", "error"))
        check_choice("solver", self.solver, ("auto", "proximal"))
        self.standardize = bool(self.standardize)
        self.sparsity = check_number("sparsity", self.sparsity, 0, 1, closed=True)
        self.l1_ratio = check_number("l1_ratio", self.l1_ratio, 0, 1, closed=True)
        if not self.l1_ratio:
            raise InputError(
                "l1_ratio=0 is ridge regression, which selects nothing. Use 0.01, say."
            )
        self.concavity = penalty_named(self.penalty, self.concavity).concavity
        if self.concavity and self.sparsity:
            raise InputError(
                f"sparsity does not go with penalty={self.penalty!r}, which acts on a group's norm "
                "as a whole. Leave one of them out."
            )


@dataclass(frozen=True)
class GroupProblem:
    solver: PathSolver
    groups: Groups
    free: Unpenalized
    free_features: np.ndarray
    free_groups: np.ndarray  # a mask
    twins: np.ndarray  # per group: the one that stands for it in the problem
    n_kept: int  # features that passed the filters

    @property
    def is_candidate(self) -> np.ndarray:
        """Per feature: whether the penalty could have selected it."""
        problem = self.solver.problem
        is_member = np.zeros(problem.groups.n_features, bool)
        is_member[problem.groups.members_of(np.flatnonzero(np.isfinite(problem.penalties)))] = True
        return is_member & (problem.scaling.factor > 0)


def group_problem(
    cohort: Cohort,
    others: list[Loss],
    groups: GroupsLike | None,
    penalty_weights: PenaltyWeightsLike | None,
    options: GroupOptions,
    settings: PathSettings,
    filters: Filters | None = None,
    open_matrix: MatrixOpener | None = None,
) -> GroupProblem:
    """Make the first pass. `others` are the losses of the folds or subsamples."""
    labelled, losses = cohort.matrix, [cohort.loss, *others]
    if options.sparsity and cohort.loss.n_responses > 1:
        raise InputError(
            "sparsity does not go with several responses, since a feature is selected for all of "
            "them or for none. Leave it out."
        )
    resolved = resolve_groups(groups, labelled, options.ungrouped)
    index, weights = resolved.index, cohort.loss.data.weights
    group_weights, feature_weights = resolve_weights(penalty_weights, resolved, labelled)
    sparsity = 0.0 if index.sizes.max() == 1 else options.sparsity  # it makes no difference then
    needs = path_needs(cohort, index, len(losses), settings)
    if sparsity:  # its first sweep brings back every feature's gradient
        needs = replace(needs, fixed=needs.fixed + 24 * len(losses) * index.n_features)
    is_large = (
        is_many(len(weights), index.n_features) or len(weights) * index.n_features >= _PACKED_CELLS
    )
    open_matrix = open_matrix or partial(Matrix, labelled.values)
    matrix, ids = open_matrix(cohort.rows, needs, compacts=is_large), labelled.feature_ids
    counts = AlleleCounts(weights > 0) if filters else None
    moments = checked_moments(matrix, weights, cohort.ids, ids, None, counts)
    warn_of_cells(matrix, moments, weights, cohort)
    is_kept, sizes = np.ones(len(ids), bool), index.sizes
    if filters:
        is_kept = filters.passed(moments.extra, int(np.sum(weights > 0)), ids)
        sizes = np.add.reduceat(is_kept[index.members].astype(int), index.starts[:-1])
        moments = replace(moments, extra=None)
    report_missing(moments.missing * is_kept, ids, options.missing)

    usable = is_kept & (moments.sd > 0) & np.isfinite(feature_weights)
    is_free = feature_weights == 0
    is_free[index.members_of(np.flatnonzero(group_weights == 0))] = True
    free_features = np.flatnonzero(is_free & usable)
    names = map(str, labelled.feature_ids[free_features])
    rows = gather_dense(matrix, moments, free_features)
    free = Unpenalized.of(cohort, others, dict(zip(names, rows, strict=True)))
    if constant := int(np.count_nonzero(is_kept & (moments.sd == 0))):
        decide("Left out", counted(constant, "constant feature"))
    usable &= ~is_free
    if not usable[index.members].any() or np.isinf(group_weights).all():
        raise InputError("No feature is left to select: all are constant, unpenalized or excluded.")
    penalty = penalty_named(options.penalty, options.concavity)
    penalty = replace(penalty, sparsity=sparsity, ridge=1 / options.l1_ratio - 1)
    if not penalty.is_convex:
        group_weights, feature_weights = _on_own_groups(group_weights, feature_weights, index)
    factor = np.zeros(len(usable))
    np.divide(1, feature_weights * (moments.sd if options.standardize else 1), factor, where=usable)

    # Of identical groups only the first takes part, and its coefficients are shared out. Under a
    # ridge term sharing is cheaper, so there they all take part. Under a concave penalty it is
    # dearer, so there the first keeps them.
    penalties = options.l1_ratio * np.sqrt(sizes) * np.where(sizes > 0, group_weights, 0)
    itself = np.arange(len(index))
    twins = index.twins(penalties) if options.l1_ratio == 1 else itself
    penalties[(twins != itself) | (penalties == 0)] = np.inf
    twins = twins if penalty.is_convex else itself
    problem = Problem(
        matrix=matrix,
        scaling=Scaling(weights, moments, factor),
        free=free.columns,
        groups=index,
        penalties=penalties,
        losses=losses,
        tol=settings.tol,
        weightings=[Weighting(penalty)] * len(losses),
    )
    solver = (SparseGroupPath if sparsity else PathSolver)(problem, options.solver)
    n_kept = int(is_kept.sum())
    return GroupProblem(solver, resolved, free, free_features, group_weights == 0, twins, n_kept)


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
