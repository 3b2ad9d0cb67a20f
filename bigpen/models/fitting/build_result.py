"""Building a result's dataset in layers: the path, the cohort, and the linear predictor."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.errors import InputError, examples
from bigpen.families.base import Loss
from bigpen.models.fitting.cross_validation import (
    Folds,
    per_response,
    summarize,
    warn_if_best_is_last,
)
from bigpen.models.fitting.separation import warn_of_separation
from bigpen.models.fitting.settings import PathSettings
from bigpen.models.fitting.validation_set import HeldOutSamples, ValidationSet
from bigpen.models.inputs.cohort import Cohort
from bigpen.models.results.base import feature_coordinates
from bigpen.solvers.problem import Solution, Solved
from bigpen.solvers.unpenalized import fit_unpenalized, free_link


@dataclass(frozen=True)
class Unpenalized:
    """The covariates, then the features without a penalty, standardized."""

    columns: np.ndarray  # (columns, samples)
    mean: np.ndarray
    sd: np.ndarray
    names: list[str]
    others: Sequence[Loss]  # of the folds or subsamples, which fit these columns too

    @classmethod
    def of(
        cls,
        cohort: Cohort,
        others: Sequence[Loss] = (),
        features: dict[str, np.ndarray] | None = None,
    ) -> Self:
        weights, features = cohort.loss.data.weights, features or {}
        values = np.vstack([cohort.covariates.to_numpy().T, *features.values()])
        if len(values) >= np.count_nonzero(weights):
            raise InputError(
                f"{len(values):,} unpenalized columns are too many for {len(weights):,} samples."
            )
        mean = values @ weights
        values -= mean[:, None]
        sd = np.sqrt(values**2 @ weights)
        names = [*cohort.covariates.columns, *features]
        return cls(np.ascontiguousarray(values / sd[:, None]), mean, sd, names, others)

    def check(self, cohort: Cohort, null: Solved) -> None:
        """Refuse columns that leave nothing to explain, and warn of those that separate."""
        loss = cohort.loss
        start = loss.evaluate(loss.initial_link())[1]
        if len(self.columns) and loss.residual_size(null.residual) < 1e-7 * loss.residual_size(
            start
        ):
            names = examples(self.names)
            raise InputError(
                f"The unpenalized columns ({names}) fit the outcome perfectly. Leave some out."
            )
        warn_of_separation([loss, *self.others], self.columns, self.names, cohort.coding, null)


@dataclass(frozen=True)
class Trace:
    """A solved path. Fit 0 has all samples, and the others are the folds."""

    solutions: list[Solution]  # of fit 0
    null_loss: float
    kkt: np.ndarray  # (fits, λ)
    scores: np.ndarray  # (folds, λ), followed by those of any inner folds
    held_out: np.ndarray  # (λ, samples)
    link: np.ndarray  # (λ, samples): the centred η of fit 0, which only a Cox fit keeps

    @classmethod
    def of(
        cls, points: list[list[Solved]], null: Solution, folds: Folds | None, loss: Loss
    ) -> Self:
        """From every fit's solution at each λ."""
        scores = np.empty((folds.n_scores if folds else 0, len(points)))
        held_out = np.empty((len(points), len(loss.y)))
        for k, point in enumerate(points):
            for fit, solved in enumerate(point):
                if folds and (scored := folds.score(fit, solved)):
                    folds.store(fit, scored, scores[:, k], held_out[k])
        kkt = np.array([[solved.solution.kkt for solved in point] for point in points]).T
        link = np.array(
            [own.eta - own.solution.free[0] for own, *_ in points if not loss.has_intercept]
        )
        return cls([point[0].solution for point in points], null.loss, kkt, scores, held_out, link)


def path_dataset(
    trace: Trace,
    objective: list[float],
    loss: Loss,
    folds: HeldOutSamples | None,
    settings: PathSettings,
    attrs: dict[str, object],
    advice: str | None,
) -> xr.Dataset:
    """The certificates and the held-out scores.

    Warns of a λ that missed the tolerance, and, if there is advice, of a best λ that is the last.
    """
    lambdas, losses = np.array([(solution.lam, solution.loss) for solution in trace.solutions]).T
    settings.check_certificates(trace.kkt, lambdas)
    variables: dict[str, object] = {
        "objective": ("lambda_", objective),
        "kkt": ("lambda_", trace.kkt[0]),
        "deviance_explained": (
            "lambda_",
            (trace.null_loss - losses) / (trace.null_loss - loss.saturated()),
        ),
    }
    if len(trace.link):
        variables["training_link"] = ("lambda_", "sample"), trace.link
    if folds is None:
        return xr.Dataset(variables, {"lambda_": lambdas}, attrs)
    scores = summarize(trace.scores[: len(folds.names)], folds.weights, folds.metric)
    variables |= {str(name): variable for name, variable in scores.variables.items()}
    variables |= folds.variables(trace.kkt, trace.scores, trace.held_out)
    dataset = xr.Dataset(variables, {"lambda_": lambdas, "fold": folds.names}, attrs | scores.attrs)
    if advice is not None:
        warn_if_best_is_last(dataset, advice)
    return dataset


def add_covariates_alone(
    path: xr.Dataset,
    folds: HeldOutSamples | None,
    nulls: list[Solution],
    free: Unpenalized,
    cohort: Cohort,
) -> None:
    """Add how well the unpenalized columns predict by themselves. `nulls` has each fit's model."""
    loss = cohort.loss
    if cohort.coding or "offset" in cohort.observed.columns:
        path.update(_model_without_features(nulls[0], free, cohort))
    if cohort.coding and "counted_allele" in cohort.matrix.features.columns:
        path.update(_covariates_for_deciles(folds, nulls, free, cohort))
    if folds is None or not len(free.columns):
        return
    solved = [
        Solved(null, loss.data.offset + free_link(null.free, free.columns), np.empty(0))
        for null in nulls[: 1 + len(folds.names)]
    ]
    path.update(folds.of_null_models(solved))


def _model_without_features(
    null: Solution, free: Unpenalized, cohort: Cohort
) -> dict[str, xr.Variable]:
    """What `validate` compares the model with. It lacks the unpenalized features too."""
    loss, q = cohort.loss, cohort.covariates.shape[1]
    if len(free.columns) > q:
        null = fit_unpenalized(loss, free.columns[:q]).solution
    theta = np.array([own.free for own in null.by_response(loss)])
    coef = theta[:, 1:] / free.sd[:q]
    intercept = theta[:, 0] * loss.has_intercept - coef @ free.mean[:q]
    variables = {
        "alone_intercept": along_path(intercept, loss.n_responses)[0],
        "alone_covariate_coef": along_path(coef, loss.n_responses, "covariate")[0],
    }
    if not loss.has_intercept:
        link = loss.data.offset + theta[0, 1:] @ free.columns[:q]
        variables["alone_training_link"] = xr.Variable("sample", link)
    return variables


def _covariates_for_deciles(
    folds: HeldOutSamples | None, nulls: list[Solution], free: Unpenalized, cohort: Cohort
) -> dict[str, xr.Variable]:
    """What it takes to remove the covariates' part from a prediction, and leave the variants'."""
    values = cohort.covariates.to_numpy(float)
    if cohort.loss.n_responses > 1:
        return {}
    if isinstance(folds, ValidationSet):
        own = xr.Variable(("validation_sample", "covariate"), values[folds.mask])
        return {"validation_covariate_values": own}
    variables = {"covariate_values": xr.Variable(("sample", "covariate"), values)}
    if folds:
        q = values.shape[1]
        whole, *others = (null.free[1 : 1 + q] for null in nulls[: 1 + len(folds.names)])
        shifts = (np.array(others) - whole) / free.sd[:q]
        variables["fold_covariate_shift"] = xr.Variable(("fold", "covariate"), shifts)
    return variables


def cohort_dataset(
    dataset: xr.Dataset, cohort: Cohort, variables: dict[str, object] | None = None
) -> xr.Dataset:
    """Add the labels, the outcome, and what is needed to find both in new data."""
    matrix, observed = cohort.matrix, cohort.observed
    coords = feature_coordinates(matrix) | {
        "sample": ("sample", cohort.ids),
        "covariate": ("covariate", np.array(cohort.covariates.columns, object)),
    }
    if "responses" in observed.options:
        coords["response"] = "response", pd.Index(observed.options["responses"])
    outcome = {
        role: per_response(column[cohort.used], "sample")
        for role, column in observed.columns.items()
    }
    attrs = {
        "family": cohort.loss.name,
        "outcome": observed.names | observed.options,
        "classes": observed.classes,
        "coding": list(map(list, cohort.coding.items())),
        "coordinates_used": cohort.coordinates,
        "has_feature_ids": matrix.features.ids is not None,
        "source": matrix.source,
    }
    known = {str(name): variable for name, variable in dataset.variables.items()}
    return xr.Dataset({**known, **(variables or {}), **outcome}, coords, dataset.attrs | attrs)


def predictor_dataset(
    path: xr.Dataset,
    cohort: Cohort,
    free: Unpenalized,
    solutions: list[Solution],
    coef: np.ndarray,
    means: np.ndarray,
    **more: object,
) -> xr.Dataset:
    """Add what `PredictorResult` needs. `coef` is (solution, active) on columns with these means.

    At each λ there is a solution for each response.
    """
    q, theta = cohort.covariates.shape[1], np.array([solution.free for solution in solutions])
    covariate_coef = theta[:, 1 : 1 + q] / free.sd[:q]
    intercept = (
        theta[:, 0] * cohort.loss.has_intercept - coef @ means - covariate_coef @ free.mean[:q]
    )
    count = cohort.loss.n_responses
    is_selected = coef.reshape(len(coef) // count, count, coef.shape[1]).any(axis=1)
    variables: dict[str, object] = {
        "coef": along_path(coef, count, "active"),
        "active_mean": ("active", means),
        "intercept": along_path(intercept, count),
        "covariate_coef": along_path(covariate_coef, count, "covariate"),
        "n_features": ("lambda_", is_selected.sum(axis=1)),
    }
    return cohort_dataset(path, cohort, variables | more)


def along_path(rows: np.ndarray, n_responses: int, *dims: str) -> xr.Variable:
    """From a row for each λ and response. Several responses become the last dimension."""
    if n_responses > 1:
        rows = rows.reshape(len(rows) // n_responses, n_responses, *rows.shape[1:])
        rows = np.ascontiguousarray(np.moveaxis(rows, 1, -1))
    return per_response(rows, "lambda_", *dims)


def by_effect(dataset: xr.Dataset) -> np.ndarray:
    """The features that are ever selected, the one with the largest effect per s.d. first."""
    effects = np.atleast_3d(abs(dataset.coef.values)).max(axis=(0, 2)) * dataset.active_sd.values
    return dataset.active_position.values[np.argsort(-effects, kind="stable")]
