"""`regress`: the lasso, ridge, the group lasso and the latent overlapping group lasso."""

# So that help shows the names of the types, and not their unions.
from __future__ import annotations

import os
from collections.abc import Mapping
from copy import deepcopy
from typing import TypedDict, Unpack, overload

from bigpen.data.errors import (
    InputError,
    check_flag,
    check_integer,
    check_number,
    recorded_warnings,
    warnings_so_far,
    without_warnings,
)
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
from bigpen.data.labelled import Labelled
from bigpen.engine.block_matrix import MatrixOpener
from bigpen.engine.threads import serial_blas
from bigpen.families.multilinear import MultiLinear
from bigpen.families.multinomial import Multinomial
from bigpen.families.outcome import Outcome
from bigpen.models.fitting.settings import PathSettings
from bigpen.models.inputs.named_columns import matrix_to_fit
from bigpen.models.regression.filters import Filters
from bigpen.models.regression.group_problem import GroupOptions
from bigpen.models.regression.many_traits import check_traits, fit_traits
from bigpen.models.regression.one_trait import Call, fit_trait
from bigpen.models.regression.refit import call_on_all, with_scores
from bigpen.models.regression.responses_result import MultiRegression
from bigpen.models.regression.result import Regression
from bigpen.models.regression.setting import Given
from bigpen.models.regression.traits_result import Traits, folder_name


class _Keywords(TypedDict, total=False):
    """Those of `regress`, for its overloads."""

    groups: GroupsLike | None
    ungrouped: str
    covariates: CovariatesLike | None
    penalty_weights: PenaltyWeightsLike | None
    penalty: str
    concavity: float | None
    l1_ratio: float | NumbersLike | None
    scale_power: float | NumbersLike | None
    adaptive: float | NumbersLike | None
    tune: bool
    sparsity: float
    relax: float
    max_features: int | None
    min_maf: float | None
    max_missing: float | None
    min_carriers: int | None
    min_info: float | None
    min_hwe: float | None
    standardize: bool | None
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
    refit: bool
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
    l1_ratio: float | NumbersLike | None = None,
    scale_power: float | NumbersLike | None = None,
    adaptive: float | NumbersLike | None = None,
    tune: bool = False,
    sparsity: float = 0,
    relax: float = 1,
    max_features: int | None = None,
    min_maf: float | None = None,
    max_missing: float | None = None,
    min_carriers: int | None = None,
    min_info: float | None = None,
    min_hwe: float | None = None,
    standardize: bool | None = None,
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
    refit: bool = False,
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
        for each group or feature. 0 is unpenalized, and infinity leaves out. ``"balanced"``
        adds ``√(2 log G)`` to each of the G groups' √|g|, so that noise does not favour small ones.
    penalty : {"lasso", "mcp", "scad"}
        MCP and SCAD shrink large coefficients less, and select fewer false features. They are not
        convex, so ``kkt`` then certifies a stationary point, which need not be the optimum.
    concavity : float, optional
        Above 1 for MCP, by default 3. Above 2 for SCAD, by default 3.7. The larger it is, the
        closer they are to the lasso.
    l1_ratio : float or list, optional
        By default 1, the lasso. Below 1, the elastic net: the rest of the penalty goes to
        ``‖γ_g‖₂² / 2``. 0 is ridge regression, which on genotypes is GBLUP.
    scale_power : float or list, optional
        Each feature is divided by its standard deviation to this power before it is penalized. By
        default 1. Lower powers favour common variants and mutations over rare ones.
    adaptive : float or list, optional
        Each feature's or group's penalty is divided by the size of its marginal association to
        this power. Each fold finds those in its own training samples. By default 0, which is off.
    tune : bool
        Try several values for those of the last three that are not given. With that, or with
        lists, held-out scores choose among the settings, and the result's ``tuning`` has them all.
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
    min_info : float, optional
        Leave out the variants with a lower imputation quality among the fitted samples: the
        dosages' variance over that of known genotypes, which is MaCH's r².
    min_hwe : float, optional
        Leave out the autosomal variants whose exact test of Hardy–Weinberg equilibrium has a
        lower p-value among the fitted samples.
    standardize : bool, optional
        True is ``scale_power=1``, and False is 0. Coefficients are reported in the units of `X`.
    missing : {"mean", "error"}
        What to do about missing cells of `X`.
    solver : {"auto", "proximal"}
        ``"proximal"`` holds no columns and reads them in every iteration. ``"auto"`` moves to it
        only when the active columns outgrow the memory budget.
    checkpoint : path, optional
        A folder in which each verified stretch of the path is saved. The same call resumes.
    n_lambdas : int, optional
        The number of λ values, 100 by default. The path ends sooner if the fit is nearly perfect.
        Without this and `lambda_ratio`, it goes on while the held-out score improves, and a ridge
        path starts with 50.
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
        Also score the whole procedure, with its choice of λ and setting, as ``nested_score``.
    validation : str or array_like, optional
        True for the samples that choose λ and are not fitted, or the name of such a coordinate.
        It takes the place of `cv`.
    refit : bool
        With `validation`: once those samples have chosen, fit them and the others together.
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

    Notes
    -----
    **Groups.** A group's size counts its distinct features in `X`, constant ones included. Groups
    with the same members share their coefficients equally, and under MCP or SCAD only the first is
    selected. A group's penalty weight multiplies its √|g|. A feature's multiplies its coefficient
    inside every norm, or under MCP and SCAD its threshold, if it is in no larger group. Give
    weights by name if groups and features are equally many.

    **Scaling.** Standard deviations are weighted, with the divisor n. A feature is constant if its
    deviation is under 1e-10 of its mean. The association of `adaptive` is a feature's covariance,
    per standard deviation, with what the covariates leave unexplained. A group has the root mean
    square of its members'.

    **The path** ends once 99.9% of the deviance is explained, or 99% for classes and survival.
    While the held-out score improves, the default grid goes on to six times its length, and those
    limits are then 99.9999% and 99.99%. Before an early stop, up to 1,000 likely features are
    tested jointly, since the score can fall a second time if an effect lies in the difference of
    nearly equal features. Given `lambdas` are all fitted, unless ``early_stop=True`` or
    `max_features` ends the path.

    **The certificate** ``kkt`` is the largest distance, over all groups, from minus the gradient to
    the penalty's subdifferential, divided by λ times the group's weight. For an unpenalized column
    it is the gradient per standard deviation, divided by λ. ``dataset.group_coef`` holds γ, so it
    can be checked by other means.

    **Ridge** has no λ at which all coefficients vanish. Its path runs from where the features have
    a tenth of a degree of freedom to the best λ if they explained 95% of the variance. It has fewer
    steps if the coefficients would take over a quarter of the memory budget. Its ``kkt`` is the
    length of the objective's gradient over that of the penalty's, which bounds the relative error
    of the coefficients.

    **Tuning** tries the lasso at three powers, an elastic net, and ridge with and without adaptive
    weights. Groups of unequal size also get balanced weights. It leaves out ridge if another
    keyword needs a selection, or if the matrix would be read from disk over and over. From 2,000
    samples up, only the best setting of each `l1_ratio` in a trial goes on to all folds, and only
    if it is within two standard errors of the leader.

    **Scores.** A Cox fold's deviance is ``−2(ℓ_all − ℓ_train)`` over the fold's weight. The
    standard error of a validation set's score is the jackknife's, and those samples play no part in
    the means and deviations. Nested folds share one λ grid.

    Examples
    --------
    >>> import numpy as np, bigpen as bp
    >>> X = np.random.default_rng(0).standard_normal((100, 500))
    >>> fit = bp.regress(X, bp.Linear(X[:, 7] - 2 * X[:, 42]))
    >>> fit.selected().index.tolist()
    [42, 7]
    """
    if max_features is not None:
        max_features = check_integer("max_features", max_features, 1)
    if check_flag("refit", refit) and validation is None:
        raise InputError(
            "refit=True needs validation=. With folds, the model is already that of all samples."
        )
    call = Call(
        groups=groups,
        covariates=covariates,
        penalty_weights=penalty_weights,
        options=GroupOptions(ungrouped, missing, sparsity, solver, penalty, concavity),
        given=Given.of(l1_ratio, scale_power, adaptive, standardize),
        tune=check_flag("tune", tune),
        relax=check_number("relax", relax, 0, 1, closed=True),
        max_features=max_features,
        filters=Filters(min_maf, max_missing, min_carriers, min_info, min_hwe),
        path=PathSettings(n_lambdas, lambda_ratio, lambdas, tol, seed),
        cv=cv,
        cv_groups=cv_groups,
        nested=nested,
        validation=validation,
        early_stop=early_stop,
        metric=metric,
        checkpoint=checkpoint,
    )
    with recorded_warnings(), recorded_decisions(), serial_blas():
        if isinstance(outcome, Mapping):
            check_traits(outcome)
            matrix = matrix_to_fit(X, *outcome.values(), covariates, cv, cv_groups, validation)
            calls = {name: call.in_folder(folder_name(name)) for name in outcome}
            traits = _fit_all(calls, matrix, outcome)
            return _refit_all(calls, matrix, outcome, traits) if refit else traits
        matrix = matrix_to_fit(X, outcome, covariates, cv, cv_groups, validation)
        earlier = deepcopy(decisions_so_far())
        fit = fit_trait(call, matrix, outcome, None)
        if not refit:
            return fit
        with recorded_decisions(earlier), without_warnings(warnings_so_far()):
            return with_scores(fit_trait(call_on_all(call, fit), matrix, outcome, None), fit)


def _fit_all(calls: dict[str, Call], matrix: Labelled, outcomes: Mapping[str, Outcome]) -> Traits:
    def fit_one(name: str, outcome: Outcome, open_matrix: MatrixOpener | None) -> Regression:
        return fit_trait(calls[name], matrix, outcome, open_matrix)

    return fit_traits(matrix, outcomes, fit_one)


def _refit_all(
    calls: dict[str, Call], matrix: Labelled, outcomes: Mapping[str, Outcome], chosen: Traits
) -> Traits:
    calls = {name: call_on_all(calls[name], fit) for name, fit in chosen.items()}
    with without_warnings(warnings_so_far()):
        refitted = _fit_all(calls, matrix, {name: outcomes[name] for name in calls})
    fits = {name: with_scores(fit, chosen[name]) for name, fit in refitted.items()}
    return Traits(fits, chosen.failed | refitted.failed, chosen.passes + refitted.passes)
