"""`gene_pairs`: the zero-sum lasso on log expression."""

import os
from dataclasses import asdict, replace

import numpy as np

from bigpen.data.errors import (
    InputError,
    check_choice,
    check_number,
    counted,
    examples,
    recorded_warnings,
    warn,
)
from bigpen.data.group_index import GroupIndex
from bigpen.data.groups import Groups, resolve_groups, resolve_weights
from bigpen.data.inputs.decisions import decide, recorded_decisions
from bigpen.data.inputs.input_types import (
    ColumnLike,
    CovariatesLike,
    FoldsLike,
    GroupsLike,
    MatrixLike,
    NumbersLike,
    PenaltyWeightsLike,
)
from bigpen.engine.block_matrix import Matrix
from bigpen.engine.budget import Needs
from bigpen.engine.passes.gather import gather_dense
from bigpen.engine.passes.products import Scaling
from bigpen.engine.threads import serial_blas
from bigpen.engine.transforms import Log
from bigpen.families.outcome import Outcome
from bigpen.models.fitting.build_result import Unpenalized, by_effect
from bigpen.models.fitting.checkpoint import Checkpoint
from bigpen.models.fitting.path import Ending, coefficients, fit_path, linear_dataset, path_needs
from bigpen.models.fitting.separation import warn_of_separated_choice
from bigpen.models.fitting.settings import PathSettings
from bigpen.models.fitting.validation_set import hold_out
from bigpen.models.inputs.cohort import Cohort, assemble
from bigpen.models.inputs.leaks import warn_of_leaks
from bigpen.models.inputs.matrix_checks import checked_moments, warn_if_logged, warn_of_cells
from bigpen.models.inputs.named_columns import matrix_to_fit
from bigpen.models.inputs.scales import warn_if_unlogged
from bigpen.models.pairs.result import GenePairs
from bigpen.models.pairs.unpenalized_genes import FreeRatios
from bigpen.models.results.base import provenance
from bigpen.solvers.pairs.path import ZeroSumPath
from bigpen.solvers.penalties.table import penalty_named
from bigpen.solvers.plans import MULTIPLIER_BYTES
from bigpen.solvers.problem import Problem, Weighting

# The training log-ratios of at most this many cells are kept for plots.
_PLOTTED_CELLS = 2_000_000
# For each gene and fit: what the products that find λ_max take, and what a screen takes.
_NULL_BYTES, _SCREEN_BYTES = 24, 48


def gene_pairs(
    X: MatrixLike,
    outcome: Outcome,
    *,
    log: bool = True,
    pseudocount: float = 0,
    groups: GroupsLike | None = None,
    covariates: CovariatesLike | None = (),
    penalty_weights: PenaltyWeightsLike | None = None,
    penalty: str = "lasso",
    concavity: float | None = None,
    min_mean: float | None = None,
    screen_fdr: float | None = None,
    missing: str = "mean",
    solver: str = "auto",
    checkpoint: str | os.PathLike[str] | None = None,
    n_lambdas: int | None = None,
    lambda_ratio: float | None = None,
    lambdas: NumbersLike | None = None,
    cv: FoldsLike | None = 10,
    cv_groups: ColumnLike | None = None,
    nested: bool = False,
    validation: ColumnLike | None = None,
    early_stop: bool | str = "auto",
    metric: str = "deviance",
    tol: float = 1e-3,
    seed: int = 0,
) -> GenePairs:
    """Minimize ``loss(b + Cθ + log(X) β) + λ Σ_j w_j |β_j|`` subject to ``Σ_j β_j = 0``.

    The model is a sum of log-ratios of genes, so no sample-wise normalization can change it.

    Parameters
    ----------
    X : matrix
        Expression or abundance, as for `regress`. It is never standardized.
    outcome : Linear, Logistic, Poisson, Cox or FineGray
        What to predict.
    log : bool
        Take the natural log of ``X + pseudocount``. False takes `X` as already logged.
    pseudocount : float
        Needed if `X` has zeros.
    groups : str or mapping, optional
        Disjoint pathways. Each has its own zero sum, so that pairs stay within one.
    penalty_weights : mapping, str or array_like, optional
        Factors w, as for `regress`. A gene of weight 0 is unpenalized, and still counts in the sum.
    penalty, concavity
        As for `regress`, on each gene's coefficient.
    min_mean : float, optional
        Leave out the genes whose mean, in the units of `X`, is lower.
    screen_fdr : float, optional
        Keep only the genes whose correlation with the outcome passes at this false discovery
        rate. The screen is redone in each fold. It does depend on the normalization.
    solver : {"auto", "admm"}
        ``"admm"`` is the paper's algorithm, for the lasso on a linear outcome.
    covariates, missing, checkpoint, n_lambdas, lambda_ratio, lambdas
        As for `regress`.
    cv, cv_groups, nested, validation, early_stop, metric, tol, seed
        As for `regress`.

    Returns
    -------
    GenePairs

    Examples
    --------
    >>> import numpy as np, bigpen as bp
    >>> X = np.random.default_rng(0).lognormal(5, 1, (80, 200))
    >>> fit = bp.gene_pairs(X, bp.Linear(np.log(X[:, 3] / X[:, 9])))
    >>> fit.pairs()[["numerator", "denominator"]].values.tolist()
    [[3, 9]]
    """
    check_choice("missing", missing, ("mean", "error"))
    check_choice("solver", solver, ("auto", "admm"))
    chosen = penalty_named(penalty, concavity)
    if solver == "admm" and not chosen.is_convex:
        raise InputError(f'solver="admm" is for the lasso, not for penalty={penalty!r}.')
    shape: dict[str, object] = {"penalty": penalty, "concavity": chosen.concavity}
    options = shape | {
        "log": bool(log),
        "pseudocount": check_number("pseudocount", pseudocount, 0, closed=True),
        "min_mean": None if min_mean is None else check_number("min_mean", min_mean, -np.inf),
        "screen_fdr": None if screen_fdr is None else check_number("screen_fdr", screen_fdr, 0, 1),
        "missing": missing,
    }
    if pseudocount and not log:
        raise InputError("pseudocount has no use with log=False. Leave one of them out.")
    progress = (
        None if checkpoint is None else Checkpoint(checkpoint, {"screen_fdr": screen_fdr} | shape)
    )
    settings = PathSettings(n_lambdas, lambda_ratio, lambdas, tol, seed)
    with recorded_warnings() as notes, recorded_decisions() as decisions, serial_blas():
        labelled = matrix_to_fit(X, outcome, covariates, cv, cv_groups, validation)
        cohort = assemble(labelled, outcome, covariates)
        if solver == "admm" and not cohort.loss.is_quadratic:
            raise InputError(f'solver="admm" is for linear outcomes, not {cohort.loss.name} ones.')
        cohort, folds = hold_out(cohort, cv, validation, metric, seed, nested, cv_groups)
        stops_early = settings.stops_early(early_stop, len(cohort.used), folds is not None)
        pathways = resolve_groups(groups, labelled, "drop")
        pools, penalties = _pools(pathways, groups is not None, penalty_weights, cohort)

        n, p = len(cohort.used), labelled.features.size
        index, weights = GroupIndex.singletons(p), cohort.loss.data.weights
        fits = 1 + len(folds.losses if folds else ())
        needs = path_needs(cohort, index, fits, settings)
        needs = replace(
            needs,
            fixed=needs.fixed + (_SCREEN_BYTES if screen_fdr else _NULL_BYTES) * p * fits,
            residuals=needs.residuals + 2 * fits * MULTIPLIER_BYTES * (int(pools.max()) + 1),
        )
        passes = warn_if_logged(labelled, cohort.rows) if log else 0.0
        if min_mean is not None:
            raw = Matrix(labelled.values, cohort.rows, Needs(needs.fixed), keep=False)
            means = checked_moments(raw, weights, cohort.ids, labelled.feature_ids, None).mean
            passes += raw.passes
            penalties[means < min_mean] = np.inf
            if low := int(np.count_nonzero(means < min_mean)):
                decide("Left out", f"{counted(low, 'gene')} with a mean below {min_mean:g}")
        matrix = Matrix(
            labelled.values, cohort.rows, needs, transform=Log(pseudocount) if log else None
        )
        moments = checked_moments(matrix, weights, cohort.ids, labelled.feature_ids, missing)
        warn_of_cells(matrix, moments, weights, cohort)
        if not log:
            warn_if_unlogged(moments)
        # A constant gene is as good a reference as any, unless it was never seen at all.
        penalties[(moments.missing == n) | (bool(pseudocount) & (moments.mean == 0))] = np.inf
        ratios = FreeRatios.take_out(penalties, pools, matrix, moments, labelled.feature_ids)
        usable = np.isfinite(penalties)
        if np.bincount(pools[usable], minlength=1).max() < 2:
            if len(ratios.genes):
                raise InputError("No gene is left to select: all are unpenalized or excluded.")
            raise InputError("No two genes are left to pair. Lower min_mean, or widen the groups.")

        losses = [cohort.loss, *(folds.losses if folds else ())]
        free = Unpenalized.of(cohort, losses[1:], ratios.columns)
        problem = Problem(
            matrix=matrix,
            scaling=Scaling(weights, moments, 1.0 * usable),
            free=free.columns,
            groups=index,
            penalties=penalties,
            losses=losses,
            tol=settings.tol,
            pools=pools,
            weightings=[Weighting(chosen)] * fits,
        )
        path_solver = ZeroSumPath(problem, screen_fdr, requested=solver)
        ending = Ending(settings, folds, stops_early)
        solutions, path, _ = fit_path(path_solver, cohort, free, ending, progress)
        coef = ratios.with_anchors(coefficients(problem, solutions), solutions, free)
        dataset = linear_dataset(path, cohort, moments, free, solutions, coef, ratios.genes)
        dataset["is_candidate"] = "feature", usable
        warn_of_leaks(cohort, matrix, moments, by_effect(dataset))
        if not chosen.is_convex:
            adjusted = free.columns[: cohort.covariates.shape[1]]
            warn_of_separated_choice(dataset, cohort.loss, matrix, moments, adjusted, pools)
        active = dataset.active_position.values
        if groups is not None:
            dataset["active_group"] = (
                "active",
                pathways.names(pools[active]).astype(str).astype(object),
            )
        in_pools = int(np.isfinite(problem.penalties_of(0, slice(None))).sum())
        dataset.attrs["candidates"] = in_pools + len(ratios.genes)
        ends = GenePairs(dataset)._peeled(None)[: max(1, _PLOTTED_CELLS // n), :2].astype(int)
        genes, rows = np.unique(active[ends], return_inverse=True)
        values = gather_dense(matrix, moments, genes)[rows.reshape(-1, 2)]
        dataset["pair_ratio"] = ("pair", "sample"), values[:, 0] - values[:, 1]
        dataset["pair_positions"] = ("pair", "side"), active[ends]
    dataset = folds.set_aside(dataset) if folds else dataset
    recorded = asdict(settings) | options | {"early_stop": stops_early}
    dataset.attrs |= provenance(passes + matrix.passes, recorded, notes) | {"decisions": decisions}
    return GenePairs(dataset)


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
