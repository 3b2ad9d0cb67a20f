"""From the keywords of gene pairs to a problem under zero sums, for folds or for halves."""

from dataclasses import dataclass, replace

import numpy as np

from bigpen.data.errors import (
    InputError,
    check_choice,
    check_integer,
    check_number,
    counted,
    examples,
    warn,
)
from bigpen.data.group_index import GroupIndex
from bigpen.data.groups import Groups, resolve_groups, resolve_weights
from bigpen.data.inputs.decisions import decide
from bigpen.data.inputs.input_types import GroupsLike, PenaltyWeightsLike
from bigpen.engine.block_matrix import Matrix
from bigpen.engine.budget import Needs
from bigpen.engine.passes.allele_counts import AlleleCounts
from bigpen.engine.passes.products import Scaling
from bigpen.engine.transforms import Log
from bigpen.families.base import Loss
from bigpen.models.fitting.build_result import Unpenalized
from bigpen.models.fitting.path import path_needs
from bigpen.models.fitting.settings import PathSettings
from bigpen.models.inputs.cohort import Cohort
from bigpen.models.inputs.matrix_checks import checked_moments, warn_if_logged, warn_of_cells
from bigpen.models.inputs.scales import warn_if_unlogged
from bigpen.models.pairs.unpenalized_genes import FreeRatios
from bigpen.solvers.penalties.table import penalty_named
from bigpen.solvers.plans import MULTIPLIER_BYTES
from bigpen.solvers.problem import Problem, Weighting

# For each gene and fit: what the products that find λ_max take, and what a screen takes.
_NULL_BYTES, _SCREEN_BYTES = 24, 48


@dataclass
class PairOptions:
    penalty: str
    concavity: float | None
    log: bool
    pseudocount: float
    missing: str
    min_carriers: int | None
    min_mean: float | None = None
    screen_fdr: float | None = None

    def __post_init__(self) -> None:
        check_choice("missing", self.missing, ("mean", "error"))
        self.concavity = penalty_named(self.penalty, self.concavity).concavity
        self.log = bool(self.log)
        self.pseudocount = check_number("pseudocount", self.pseudocount, 0, closed=True)
        if self.min_mean is not None:
            self.min_mean = check_number("min_mean", self.min_mean, -np.inf)
        if self.min_carriers is not None:
            self.min_carriers = check_integer("min_carriers", self.min_carriers, 0)
        if self.screen_fdr is not None:
            self.screen_fdr = check_number("screen_fdr", self.screen_fdr, 0, 1)
        if self.pseudocount and not self.log:
            raise InputError("pseudocount has no use with log=False. Leave one of them out.")


@dataclass(frozen=True)
class PairProblem:
    problem: Problem
    pathways: Groups
    free: Unpenalized
    ratios: FreeRatios
    raw_passes: float  # over the values before their logs


def pose_pairs(
    cohort: Cohort,
    others: list[Loss],
    groups: GroupsLike | None,
    penalty_weights: PenaltyWeightsLike | None,
    options: PairOptions,
    settings: PathSettings,
) -> PairProblem:
    """Make the first pass. `others` are the losses of the folds or subsamples."""
    labelled, weights = cohort.matrix, cohort.loss.data.weights
    pathways = resolve_groups(groups, labelled, "drop")
    pools, penalties = _pools(pathways, groups is not None, penalty_weights, cohort)
    n, p, fits = len(cohort.used), labelled.features.size, 1 + len(others)
    index = GroupIndex.singletons(p)
    needs = path_needs(cohort, index, fits, settings)
    needs = replace(
        needs,
        fixed=needs.fixed + (_SCREEN_BYTES if options.screen_fdr else _NULL_BYTES) * p * fits,
        residuals=needs.residuals + 2 * fits * MULTIPLIER_BYTES * (int(pools.max()) + 1),
    )
    passes = warn_if_logged(labelled, cohort.rows) if options.log else 0.0
    if options.min_mean is not None or options.min_carriers is not None:
        raw = Matrix(labelled.values, cohort.rows, Needs(needs.fixed), keep=False)
        penalties[_is_filtered(raw, cohort, options)] = np.inf
        passes += raw.passes
    transform = Log(options.pseudocount) if options.log else None
    matrix = Matrix(labelled.values, cohort.rows, needs, transform=transform)
    moments = checked_moments(matrix, weights, cohort.ids, labelled.feature_ids, options.missing)
    warn_of_cells(matrix, moments, weights, cohort)
    if not options.log:
        warn_if_unlogged(moments)
    # A constant gene is as good a reference as any, unless it was never seen at all.
    penalties[(moments.missing == n) | (bool(options.pseudocount) & (moments.mean == 0))] = np.inf
    ratios = FreeRatios.take_out(penalties, pools, matrix, moments, labelled.feature_ids)
    usable = np.isfinite(penalties)
    if np.bincount(pools[usable], minlength=1).max() < 2:
        if len(ratios.genes):
            raise InputError("No gene is left to select: all are unpenalized or excluded.")
        raise InputError(
            "No two genes are left to pair. Lower min_mean or min_carriers, or widen the groups."
        )
    free = Unpenalized.of(cohort, others, ratios.columns)
    problem = Problem(
        matrix=matrix,
        scaling=Scaling(weights, moments, 1.0 * usable),
        free=free.columns,
        groups=index,
        penalties=penalties,
        losses=[cohort.loss, *others],
        tol=settings.tol,
        pools=pools,
        weightings=[Weighting(penalty_named(options.penalty, options.concavity))] * fits,
    )
    return PairProblem(problem, pathways, free, ratios, passes)


def _is_filtered(raw: Matrix, cohort: Cohort, options: PairOptions) -> np.ndarray:
    """The genes that are too low or too rare. Abundances are never counts of alleles."""
    weights, ids = cohort.loss.data.weights, cohort.matrix.feature_ids
    counting = None if options.min_carriers is None else AlleleCounts(weights > 0)
    moments = checked_moments(raw, weights, cohort.ids, ids, None, counting)
    failures = {}
    if options.min_mean is not None:
        failures[f"a mean below {options.min_mean:g}"] = moments.mean < options.min_mean
    if options.min_carriers is not None:
        reason = f"fewer than {counted(options.min_carriers, 'carrier')}"
        failures[reason] = moments.extra.nonzero < options.min_carriers
    is_filtered = np.zeros(len(ids), bool)
    for reason, fails in failures.items():
        if count := int(np.count_nonzero(fails & ~is_filtered)):
            decide("Left out", f"{counted(count, 'gene')} with {reason}")
        is_filtered |= fails
    return is_filtered


def _pools(
    pathways: Groups, is_grouped: bool, weights: PenaltyWeightsLike | None, cohort: Cohort
) -> tuple[np.ndarray, np.ndarray]:
    """Each gene's zero-sum pool and its penalty, which is infinite if it has no pool."""
    index, ids = pathways.index, pathways.feature_ids
    by_group, by_gene = resolve_weights(weights, pathways, cohort.matrix)
    if not is_grouped:
        return np.zeros(len(ids), np.int64), np.array(by_gene)
    counts = np.bincount(index.members, minlength=len(ids))
    if counts.max() > 1:
        raise InputError(
            "The groups of gene pairs must be disjoint, but "
            f"{counted(int(np.sum(counts > 1)), 'feature')} "
            f"({examples(ids[counts > 1], 3)}) are in several. Keep each in one."
        )
    if not counts.all():
        warn(
            f"Left out {counted(np.sum(counts == 0), 'feature')} in no group: "
            f"{examples(ids[counts == 0], 3)}."
        )
    pools = np.zeros(len(ids), np.int64)
    pools[index.members] = np.repeat(np.arange(len(index)), index.sizes)
    is_in = (counts > 0) & np.isfinite(by_gene + by_group[pools])
    return pools, np.multiply(by_gene, by_group[pools], np.full(len(ids), np.inf), where=is_in)
