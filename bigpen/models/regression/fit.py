"""`regress`: the lasso, the group lasso and the latent overlapping group lasso."""

import os
from collections.abc import Mapping
from dataclasses import asdict
from typing import TypedDict, Unpack, overload

import numpy as np
import scipy.sparse as sp
import xarray as xr

from bigpen.data.errors import (
    check_integer,
    check_number,
    recorded_warnings,
    warnings_so_far,
)
from bigpen.data.group_index import offsets
from bigpen.data.groups import Groups
from bigpen.data.inputs.decisions import decisions_so_far, recorded_decisions
from bigpen.data.inputs.input_types import (
    ColumnLike,
    CovariatesLike,
    FoldsLike,
    GroupsLike,
    MatrixLike,
    NumbersLike,
    PenaltyWeightsLike,
)
from bigpen.engine.block_matrix import MatrixOpener
from bigpen.engine.threads import serial_blas
from bigpen.families.multilinear import MultiLinear
from bigpen.families.multinomial import Multinomial
from bigpen.families.outcome import Outcome
from bigpen.models.fitting.build_result import along_path, by_effect
from bigpen.models.fitting.checkpoint import Checkpoint
from bigpen.models.fitting.path import Ending, coefficients, fit_path, linear_dataset
from bigpen.models.fitting.separation import warn_of_separated_choice, warn_of_separated_refits
from bigpen.models.fitting.settings import PathSettings
from bigpen.models.fitting.validation_set import hold_out
from bigpen.models.inputs.cohort import assemble
from bigpen.models.inputs.leaks import warn_of_leaks
from bigpen.models.inputs.named_columns import matrix_to_fit
from bigpen.models.regression.filters import Filters
from bigpen.models.regression.group_problem import GroupOptions, group_problem
from bigpen.models.regression.many_traits import check_traits, fit_traits
from bigpen.models.regression.responses_result import MultiRegression
from bigpen.models.regression.result import Regression
from bigpen.models.regression.traits_result import Traits, folder_name
from bigpen.models.results.base import provenance


class _Keywords(TypedDict, total=False):
    """Those of `regress`, for its overloads."""

    groups: GroupsLike | None
    ungrouped: str
    covariates: CovariatesLike | None
    penalty_weights: PenaltyWeightsLike | None
    penalty: str
    concavity: float | None
    l1_ratio: float
    sparsity: float
    relax: float
    max_features: int | None
    min_maf: float | None
    max_missing: float | None
    min_carriers: int | None
    standardize: bool
    missing: str
    solver: str
    checkpoint: str | os.PathLike[str] | None
    n_lambdas: int | None
    lambda_ratio: float | None
    lambdas: NumbersLike | None
    cv: FoldsLike | None
    cv_groups: ColumnLike | None
    nested: bool
    validation: ColumnLike | None
    early_stop: bool | str
    metric: str
    tol: float
    seed: int


@overload
def regress(
    X: MatrixLike, outcome: Multinomial | MultiLinear, **keywords: Unpack[_Keywords]
) -> MultiRegression: ...


@overload
def regress(X: MatrixLike, outcome: Outcome, **keywords: Unpack[_Keywords]) -> Regression: ...


@overload
def regress(
    X: MatrixLike, outcome: Mapping[str, Outcome], **keywords: Unpack[_Keywords]
) -> Traits: ...


def regress(
    X: MatrixLike,
    outcome: Outcome | Mapping[str, Outcome],
    *,
    groups: GroupsLike | None = None,
    ungrouped: str = "single",
    covariates: CovariatesLike | None = (),
    penalty_weights: PenaltyWeightsLike | None = None,
    penalty: str = "lasso",
    concavity: float | None = None,
    l1_ratio: float = 1,
    sparsity: float = 0,
    relax: float = 1,
    max_features: int | None = None,
    min_maf: float | None = None,
    max_missing: float | None = None,
    min_carriers: int | None = None,
    standardize: bool = True,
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
) -> Regression | Traits:
    """Minimize ``loss(b + Cθ + Xβ + offset) + λ Σ_g √|g| ‖γ_g‖₂`` along a path of λ values.

    β is the sum of the groups' own coefficients γ_g, so groups may overlap. The loss is the mean
    negative log-likelihood.

    Parameters
    ----------
    X : DataArray, DataFrame, AnnData, or a NumPy, SciPy sparse, CuPy or Dask array
        Samples × features. A column that another argument names, such as the outcome, is no
        feature. A data frame may be of pandas, polars, Arrow or another library.
    outcome : Linear, Logistic, Poisson, Cox, FineGray, Multinomial or MultiLinear
        Or a mapping from names to those. Such traits share their reads of `X`, and each gets the
        result that it would get alone.
    groups : str or mapping, optional
        The name of a feature coordinate, whose cells may list several groups with ``;``, or a
        mapping from names to feature IDs or genes. The default is the lasso.
    ungrouped : {"single", "drop"}
        Whether a feature in no group is a group of its own, or is left out.
    covariates : list of str, or DataFrame
        Unpenalized columns C. Text becomes indicators against its first level.
    penalty_weights : mapping, str or array_like, optional
        Factors on the penalty, by name of group, feature or gene; or a feature coordinate; or one
        for each group or feature. 0 is unpenalized, and infinity leaves out.
    penalty : {"lasso", "mcp", "scad"}
        MCP and SCAD shrink large coefficients less, and select fewer false features. They are not
        convex, so ``kkt`` then certifies a stationary point, which need not be the optimum.
    concavity : float, optional
        Above 1 for MCP, by default 3. Above 2 for SCAD, by default 3.7. The larger it is, the
        closer they are to the lasso.
    l1_ratio : float
        Below 1, the elastic net: the rest of the penalty goes to ``‖γ_g‖₂² / 2``.
    sparsity : float
        Above 0, the sparse group lasso: this share of ``‖γ_g‖₂`` becomes ``‖γ_g‖₁ / √|g|``.
    relax : float
        Refit each λ's selected features at this share of λ, in the folds too. 0 is unpenalized.
    max_features : int, optional
        The path ends before more penalized features than this are selected.
    min_maf : float, optional
        Leave out the variants with a lower minor allele frequency among the fitted samples.
    max_missing : float, optional
        Leave out the features that are missing in a larger share of the fitted samples.
    min_carriers : int, optional
        Leave out the features with fewer carriers of the minor allele or, where `X` holds other
        values than 0 to 2, with fewer samples that are not zero.
    standardize : bool
        Penalize coefficients per standard deviation. They are reported in the units of `X`.
    missing : {"mean", "error"}
        What to do about missing cells of `X`.
    solver : {"auto", "proximal"}
        ``"proximal"`` holds no columns and reads them in every iteration. ``"auto"`` moves to it
        only when the active columns outgrow the memory budget.
    checkpoint : path, optional
        A folder in which each verified stretch of the path is saved. The same call resumes.
    n_lambdas : int, optional
        The number of λ values, 100 by default. The path ends sooner if the fit is nearly perfect.
        Without this and `lambda_ratio`, it goes on while the held-out score clearly improves.
    lambda_ratio : float, optional
        The last λ over the first, between which the others fall geometrically. By default 0.05
        when features outnumber samples, and else 0.001.
    lambdas : array_like, optional
        The λ values themselves.
    cv : int, str, array_like or None
        The number of folds, or fold labels, or the name of their coordinate.
    cv_groups : str or array_like, optional
        Samples with the same label, such as the rows of one patient, stay in one fold.
    nested : bool
        Also score the whole procedure, the choice of λ included, as ``nested_score``.
    validation : str or array_like, optional
        True for the samples that choose λ and are not fitted, or the name of such a coordinate.
        It takes the place of `cv`.
    early_stop : {"auto", True, False}
        End the path once the held-out score has clearly turned. ``"auto"`` does so from 2,000
        samples up, unless `n_lambdas`, `lambda_ratio` or `lambdas` is given.
    metric : {"deviance", "cindex", "auc", "error", "mse"}
        The score of held-out samples.
    tol : float
        The largest violation of the optimality conditions, relative to the penalty.
    seed : int
        Draws the folds.

    Returns
    -------
    Regression, MultiRegression or Traits
        The second is for several responses. For several traits, it is a mapping from their
        names to their results.

    Examples
    --------
    >>> import numpy as np, bigpen as bp
    >>> X = np.random.default_rng(0).standard_normal((100, 500))
    >>> fit = bp.regress(X, bp.Linear(X[:, 7] - 2 * X[:, 42]))
    >>> fit.selected().index.tolist()
    [42, 7]
    """
    options = GroupOptions(
        ungrouped, standardize, missing, l1_ratio, sparsity, solver, penalty, concavity
    )
    settings = PathSettings(n_lambdas, lambda_ratio, lambdas, tol, seed)
    relax = check_number("relax", relax, 0, 1, closed=True)
    if max_features is not None:
        max_features = check_integer("max_features", max_features, 1)
    choices: dict[str, object] = {
        "relax": relax,
        "max_features": max_features,
        "l1_ratio": options.l1_ratio,
        "sparsity": options.sparsity,
        "penalty": options.penalty,
        "concavity": options.concavity,
    }
    filters = Filters(min_maf, max_missing, min_carriers)
    progress = None if checkpoint is None else Checkpoint(checkpoint, choices)

    def fit_one(name: str | None, own: Outcome, open_matrix: MatrixOpener | None) -> Regression:
        cohort = assemble(matrix, own, covariates, takes_responses=True)
        cohort, folds = hold_out(cohort, cv, validation, metric, seed, nested, cv_groups)
        stops_early = settings.stops_early(early_stop, len(cohort.used), folds is not None)
        others = folds.losses if folds else []
        made = group_problem(
            cohort, others, groups, penalty_weights, options, settings, filters, open_matrix
        )
        problem = made.solver.problem
        problem.relax = relax
        ending = Ending(settings, folds, stops_early, max_features)
        saved = progress
        if progress is not None and name is not None:
            saved = Checkpoint(progress.folder / folder_name(name), choices)
        solutions, path = fit_path(made.solver, cohort, made.free, ending, saved, made.n_kept)
        coef, gamma = coefficients(problem, solutions)
        dataset = linear_dataset(
            path, cohort, problem.scaling.moments, made.free, solutions, coef, made.free_features
        )
        moments = problem.scaling.moments
        dataset["is_candidate"] = "feature", made.is_candidate
        for each in cohort.by_response():
            warn_of_leaks(each, problem.matrix, moments, by_effect(dataset))
        free = made.free.columns[: cohort.covariates.shape[1]]
        if relax == 0:
            warn_of_separated_refits(dataset, problem.losses, problem.matrix, moments, free)
        elif options.concavity and options.l1_ratio == 1:
            warn_of_separated_choice(dataset, cohort.loss, problem.matrix, moments, free)
        if groups is not None:
            _add_groups(dataset, made.groups, gamma, made.twins, made.free_groups, standardize)
        dataset = folds.set_aside(dataset) if folds else dataset
        recorded = asdict(settings) | asdict(options) | asdict(filters) | choices
        recorded["early_stop"] = stops_early
        dataset.attrs |= provenance(problem.matrix.passes, recorded, warnings_so_far())
        dataset.attrs["decisions"] = decisions_so_far()
        return (Regression if own.has_one_response else MultiRegression)(dataset)

    with recorded_warnings(), recorded_decisions(), serial_blas():
        if not isinstance(outcome, Mapping):
            matrix = matrix_to_fit(X, outcome, covariates, cv, cv_groups, validation)
            return fit_one(None, outcome, None)
        check_traits(outcome)
        matrix = matrix_to_fit(X, *outcome.values(), covariates, cv, cv_groups, validation)
        return fit_traits(matrix, outcome, fit_one)


def _add_groups(
    dataset: xr.Dataset,
    groups: Groups,
    gamma: sp.csr_array,
    twins: np.ndarray,
    is_free: np.ndarray,
    standardize: bool,
) -> None:
    """Add the groups that are selected anywhere on the path."""
    index, count = groups.index, dataset.sizes.get("response", 1)
    nonzero = np.searchsorted(index.starts, np.unique(gamma.indices), side="right") - 1
    ever = np.flatnonzero(np.isin(twins, nonzero) | is_free)
    sizes, members = index.sizes_of(ever), index.members_of(ever)
    values = gamma[:, index.slots_of(twins[ever])].toarray()
    values /= np.repeat(np.bincount(twins)[twins[ever]], sizes)
    if is_free.any():
        active = dataset.active_position.values
        coef = np.atleast_3d(dataset.coef.values).swapaxes(1, 2).reshape(len(values), len(active))
        coef = coef * (dataset.active_sd.values if standardize else 1)
        slots = np.repeat(is_free[ever], sizes) & np.isin(members, active)
        values[:, slots] = coef[:, np.searchsorted(active, members[slots])]
    squares = (values**2).reshape(len(values) // count, count, len(members)).sum(axis=1)
    norms = np.sqrt(np.add.reduceat(squares, offsets(sizes)[:-1], axis=1))
    dataset.update(
        {
            "group_name": ("active_group", groups.names(ever)),
            "group_size": ("active_group", sizes),
            "group_norm": (("lambda_", "active_group"), norms),
            "group_coef": along_path(values, count, "membership"),
            "group_members": ("membership", members),
            "n_groups": ("lambda_", np.count_nonzero(norms, axis=1)),
        }
    )
    dataset.attrs |= {"groups": len(index), "overlap": index.overlaps}
