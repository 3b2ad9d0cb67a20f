"""`gene_pairs`: the zero-sum lasso on log expression."""

# So that help shows the names of the types, and not their unions.
from __future__ import annotations

import os
from dataclasses import asdict

import numpy as np
import xarray as xr

from bigpen.data.errors import (
    InputError,
    check_choice,
    check_integer,
    check_number,
    recorded_warnings,
)
from bigpen.data.inputs.decisions import recorded_decisions
from bigpen.data.inputs.input_types import (
    ColumnLike,
    CovariatesLike,
    FoldsLike,
    GroupsLike,
    MatrixLike,
    NumbersLike,
    PenaltyWeightsLike,
)
from bigpen.engine.passes.gather import gather_dense
from bigpen.engine.threads import serial_blas
from bigpen.families.outcome import Outcome
from bigpen.models.fitting.build_result import by_effect
from bigpen.models.fitting.checkpoint import Checkpoint
from bigpen.models.fitting.path import Ending, coefficients, fit_path, linear_dataset
from bigpen.models.fitting.separation import warn_of_separated_choice, warn_of_separated_refits
from bigpen.models.fitting.settings import PathSettings
from bigpen.models.fitting.validation_set import hold_out
from bigpen.models.inputs.cohort import assemble
from bigpen.models.inputs.leaks import warn_of_leaks
from bigpen.models.inputs.named_columns import matrix_to_fit
from bigpen.models.pairs.problem import PairOptions, pose_pairs
from bigpen.models.pairs.result import GenePairs
from bigpen.models.results.base import provenance
from bigpen.solvers.pairs.path import ZeroSumPath
from bigpen.solvers.problem import Problem

# The training log-ratios of at most this many cells are kept for plots.
_PLOTTED_CELLS = 2_000_000
# A grid for a panel has this many λ values over its size, so that few sizes fall between two of
# them. Only the first are solved. Up to the small size, all panels get the same grid.
_PANEL_GRID, _SMALL_PANEL = 2000, 5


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
    relax: float = 1,
    max_features: int | None = None,
    min_mean: float | None = None,
    min_carriers: int | None = None,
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
    relax : float
        Refit each λ's genes at this share of λ, under the zero sum and in the folds too. 0 is
        unpenalized.
    max_features : int, optional
        The path ends before more genes than this are selected. At least 2. Each fold is then scored
        with as many genes as the model has, and the default λ values are closer together.
    min_carriers : int, optional
        Leave out the genes that are not zero in fewer samples than this.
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

    Notes
    -----
    Multiply λ by the number of samples for that of Shen, Luo and Jiang (2017), and by twice that
    number for that of c-lasso.

    The screen is Pearson's test against what the covariates leave unexplained, corrected by the
    method of Benjamini and Hochberg. A gene with the same value in every sample can still be half
    of a pair, unless that value is zero. With ``ct=True``, a prediction takes a fit with
    ``log=False`` to be on logs to the base 2.

    The coefficients sum to within 1e-10 of zero. ``kkt`` is the largest violation of a gene's
    optimality condition, divided by ``λ w_j``, or by λ for a gene of weight 0, at the best Lagrange
    multiplier of the zero sum.

    ADMM factorizes, on the CPU, a square matrix with about two rows for each selected gene. If that
    outgrows the memory budget, the default solver finishes the path, with a warning.

    Examples
    --------
    >>> import numpy as np, bigpen as bp
    >>> X = np.random.default_rng(0).lognormal(5, 1, (80, 200))
    >>> fit = bp.gene_pairs(X, bp.Linear(np.log(X[:, 3] / X[:, 9])))
    >>> fit.pairs()[["numerator", "denominator"]].values.tolist()
    [[3, 9]]
    """
    check_choice("solver", solver, ("auto", "admm"))
    options = PairOptions(
        penalty=penalty,
        concavity=concavity,
        log=log,
        pseudocount=pseudocount,
        missing=missing,
        min_carriers=min_carriers,
        min_mean=min_mean,
        screen_fdr=screen_fdr,
    )
    relax = check_number("relax", relax, 0, 1, closed=True)
    if max_features is not None:
        max_features = check_integer("max_features", max_features, 2)
    if solver == "admm" and options.concavity:
        raise InputError(f'solver="admm" is for the lasso, not for penalty={penalty!r}.')
    if solver == "admm" and relax < 1:
        raise InputError('solver="admm" does not refit. Leave out either it or relax.')
    choices: dict[str, object] = {
        "screen_fdr": screen_fdr,
        "penalty": penalty,
        "concavity": options.concavity,
    }
    panel = {"relax": relax, "max_features": max_features}
    if relax < 1 or max_features:  # other checkpoints have always done without them
        choices |= panel
    progress = None if checkpoint is None else Checkpoint(checkpoint, choices)
    settings = PathSettings(n_lambdas, lambda_ratio, lambdas, tol, seed)
    if max_features:
        settings = settings.at_least(_PANEL_GRID // max(max_features, _SMALL_PANEL))
    with recorded_warnings() as notes, recorded_decisions() as decisions, serial_blas():
        labelled = matrix_to_fit(X, outcome, covariates, cv, cv_groups, validation)
        cohort = assemble(labelled, outcome, covariates)
        if solver == "admm" and not cohort.loss.is_quadratic:
            raise InputError(f'solver="admm" is for linear outcomes, not {cohort.loss.name} ones.')
        cohort, folds = hold_out(cohort, cv, validation, metric, seed, nested, cv_groups)
        stops_early = settings.stops_early(early_stop, len(cohort.used), folds is not None)
        others = folds.losses if folds else []
        posed = pose_pairs(cohort, others, groups, penalty_weights, options, settings)
        problem, free, ratios = posed.problem, posed.free, posed.ratios
        matrix, moments, pools = problem.matrix, problem.scaling.moments, problem.pools
        problem.relax = relax
        path_solver = ZeroSumPath(problem, screen_fdr, requested=solver)
        ending = Ending(
            settings, folds, stops_early, max_features, matches_sizes=bool(max_features)
        )
        solutions, path, _ = fit_path(path_solver, cohort, free, ending, progress)
        coef = ratios.with_anchors(coefficients(problem, solutions), solutions, free)
        dataset = linear_dataset(path, cohort, moments, free, solutions, coef, ratios.genes)
        dataset["is_candidate"] = "feature", np.isfinite(problem.penalties)
        warn_of_leaks(cohort, matrix, moments, by_effect(dataset))
        adjusted = free.columns[: cohort.covariates.shape[1]]
        if relax == 0:
            warn_of_separated_refits(dataset, problem.losses, matrix, moments, adjusted, pools)
        elif options.concavity:
            warn_of_separated_choice(dataset, cohort.loss, matrix, moments, adjusted, pools)
        if groups is not None:
            names = posed.pathways.names(pools[dataset.active_position.values])
            dataset["active_group"] = "active", names.astype(str).astype(object)
        in_pools = int(np.isfinite(problem.penalties_of(0, slice(None))).sum())
        dataset.attrs["candidates"] = in_pools + len(ratios.genes)
        _add_plotted_values(dataset, problem)
    dataset = folds.set_aside(dataset) if folds else dataset
    recorded = asdict(settings) | asdict(options) | panel | {"early_stop": stops_early}
    passes = posed.raw_passes + matrix.passes
    dataset.attrs |= provenance(passes, recorded, notes) | {"decisions": decisions}
    return GenePairs(dataset)


def _add_plotted_values(dataset: xr.Dataset, problem: Problem) -> None:
    """The log-ratios of the chosen pairs and, if they are few, the logs of all the path's genes."""
    active, most = dataset.active_position.values, max(1, _PLOTTED_CELLS // dataset.sizes["sample"])
    ends = active[GenePairs(dataset)._peeled(None)[:most, :2].astype(int)]
    genes = active if len(active) <= most else np.unique(ends)
    values = gather_dense(problem.matrix, problem.scaling.moments, genes)
    tops, bottoms = np.searchsorted(genes, ends).T
    dataset["pair_ratio"] = ("pair", "sample"), values[tops] - values[bottoms]
    dataset["pair_positions"] = ("pair", "side"), ends
    if len(active) <= most:
        dataset["active_log"] = ("active", "sample"), values
