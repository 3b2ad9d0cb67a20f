"""`validate`: predict another cohort, and measure how well that went."""

from dataclasses import asdict
from typing import Protocol

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.errors import InputError, check_integer, counted, examples, recorded_warnings, warn
from bigpen.data.inputs.decisions import begin_flow, decide, lose_samples, recorded_decisions
from bigpen.data.inputs.input_types import CovariatesLike, MatrixLike, NumbersLike
from bigpen.data.labelled import Labelled
from bigpen.data.sample_table import as_text
from bigpen.families.base import Loss
from bigpen.families.measures import Measure
from bigpen.families.outcome import Observed, Outcome
from bigpen.models.fitting.cross_validation import per_response
from bigpen.models.results.base import provenance
from bigpen.models.results.path_result import At
from bigpen.models.results.prediction import Transfer
from bigpen.models.results.scoring import observe_as_fitted, same_outcome, scored_loss
from bigpen.models.results.signature import silenced
from bigpen.models.validation.bootstrap import intervals, resampled
from bigpen.models.validation.features import compare_features
from bigpen.models.validation.gain import comparable_rows, gain_columns, without_features
from bigpen.models.validation.horizons import horizon_measures
from bigpen.models.validation.result import Validation
from bigpen.report.held_out import held_out_samples, sample_weights

# Fewer resamples have none beyond the limits of a 95% interval.
_LEAST_BOOTSTRAPS = 40
# With fewer events, or samples of the rarer class, the intervals cover too rarely.
_FEW = 10
# So many row numbers with the same outcome in both cohorts are no coincidence.
_MANY_SHARED = 20
# The training links are rounded otherwise than predictions. Ties at a cut-off must stay below it.
_ROUNDING = 1e-6


class Predicts(Protocol):
    """What `validate` needs of a result."""

    dataset: xr.Dataset

    def __init__(self, dataset: xr.Dataset) -> None: ...

    def predict(
        self,
        X: MatrixLike,
        *,
        at: At,
        covariates: CovariatesLike | None,
        offset: float | None,
        absent: str,
        rescale: bool,
    ) -> xr.DataArray: ...

    def lambda_at(self, at: At) -> float: ...

    def _position(self, at: At) -> int: ...

    def _model(self, at: At) -> str: ...

    def _new_matrix(self, X: MatrixLike, *arguments: object) -> Labelled: ...


def validate(
    fit: Predicts,
    X: MatrixLike,
    outcome: Outcome | None,
    at: At,
    covariates: CovariatesLike | None,
    transfer: Transfer,
    times: NumbersLike | None,
    bootstraps: int,
    seed: int,
) -> Validation:
    """`PredictorResult.validate` describes the arguments."""
    fitted, position = fit.dataset, fit._position(at)
    family = fitted.attrs["family"]
    bootstraps = check_integer("bootstraps", bootstraps, _LEAST_BOOTSTRAPS)
    seed = check_integer("seed", seed, 0)
    if times is not None and "event" not in fitted:
        raise InputError(f"times is for a time to an event, not for a {family} outcome.")
    outcome = same_outcome(fitted) if outcome is None else outcome
    with recorded_warnings() as notes, recorded_decisions() as decisions:
        matrix = fit._new_matrix(X, covariates, outcome)
        for sentence in matrix.decisions:
            decide("Input", sentence)
        begin_flow(matrix.history.reaching(matrix.samples.size).flow)
        observed = _observed(fitted, matrix, outcome)
        features, passes = compare_features(fitted, position, matrix, transfer)
        link = fit.predict(
            matrix,
            at=at,
            covariates=covariates,
            offset=0 if "offset" in fitted else None,  # the outcome brings it
            absent=transfer.absent if (features.status == "absent").any() else "error",
            rescale=transfer.rescale,
            ct=transfer.ct,
        ).values
        samples, loss = _samples(fitted, matrix, observed, link)
        _warn_of_fitted_samples(fitted, samples)
        measures = loss.measures(samples.link.values)
        if "event" in samples:
            measures += horizon_measures(fitted, position, samples, times)
            samples = _with_risk_groups(samples, fitted.training_link.values[position])
        alone = []
        if (bare := without_features(fitted)) is not None:
            alone = _measures_alone(type(fit)(bare), matrix, covariates, observed, times)
        informative = _informative(loss)
        draws = resampled(measures + alone, sample_weights(samples), bootstraps, seed)
        draws, draws_alone = np.split(draws, [len(measures)])
        values = intervals(draws, informative)
        if np.isnan(values[0, 0]):
            raise InputError("No two of these samples can be compared.")

    table = {
        "measure_name": np.array([measure.name for measure in measures], object),
        "measure_time": np.array([measure.time for measure in measures]),
        "measure_response": np.array([measure.response for measure in measures], object),
    } | dict(zip(("estimate", "low", "high"), values.T, strict=True))
    if alone:
        table |= gain_columns(measures, draws, draws_alone, informative)
    dataset = samples.assign({name: ("measure", column) for name, column in table.items()})
    dataset = dataset.assign(features.data_vars)
    settings = asdict(transfer) | {
        "lambda": fit.lambda_at(at),
        "bootstraps": bootstraps,
        "seed": seed,
    }
    dataset.attrs |= {
        "family": family,
        "outcome": observed.names | observed.options,
        "classes": observed.classes,
        "coding": fitted.attrs["coding"],
        "model": f"{fit._model(at)}, fitted on {counted(fitted.sizes['sample'], 'sample')}",
        "decisions": decisions,
    }
    # The selected features are read once to be compared, and once more to predict.
    dataset.attrs |= provenance(2 * passes, settings, notes)
    return Validation(dataset)


def _measures_alone(
    bare: Predicts,
    matrix: Labelled,
    covariates: CovariatesLike | None,
    observed: Observed,
    times: NumbersLike | None,
) -> list[Measure]:
    """Those of the model without features. The whole model has given its warnings already."""
    fitted = bare.dataset
    with silenced(), recorded_decisions():
        link = bare.predict(
            matrix,
            at=fitted.lambda_.item(),
            covariates=covariates,
            offset=0 if "offset" in fitted else None,
            absent="error",
            rescale=False,
        )
        samples, loss = _samples(fitted, matrix, observed, link.values)
        measures = loss.measures(samples.link.values)
        if "event" in samples:
            measures += horizon_measures(fitted, 0, samples, times)
    return [measures[row] for row in comparable_rows(measures)]


def _observed(fitted: xr.Dataset, matrix: Labelled, outcome: Outcome) -> Observed:
    observed = observe_as_fitted(fitted, matrix, outcome)
    ours, theirs = fitted.attrs["classes"], observed.classes
    if ours and theirs and as_text(ours) == as_text(theirs[::-1]):
        warn(f"The fit predicts {ours[1]!r}, but this outcome takes {theirs[1]!r} as the event.")
    return observed


def _samples(
    fitted: xr.Dataset, matrix: Labelled, observed: Observed, link: np.ndarray
) -> tuple[xr.Dataset, Loss]:
    """The outcome and the link of the samples that have both and a weight, and their loss."""
    used, loss = scored_loss(fitted, matrix, observed, link)
    if not loss.data.weights.all():
        decide("Left out", f"{counted(int(np.sum(loss.data.weights == 0)), 'sample')} of weight 0")
        lose_samples(np.sum(loss.data.weights == 0), "of weight 0")
        used = used[loss.data.weights > 0]
    columns = {role: values[used] for role, values in observed.columns.items()}
    loss = observed.loss(**columns, **observed.options)
    columns["link"] = link[used] + loss.by_sample(loss.data.offset)
    variables = {name: per_response(values, "sample") for name, values in columns.items()}
    if "response" in fitted.dims:
        variables["response"] = fitted.response.variable
    return xr.Dataset(variables, {"sample": ("sample", matrix.sample_ids[used])}), loss


def _informative(loss: Loss) -> int:
    """The samples that limit the precision, with a warning if they are few."""
    count, kind = len(loss.y), "sample"
    if loss.is_survival:
        count, kind = int(loss.y.sum()), "event"
    elif loss.is_binary:
        cases = int(loss.y.sum())
        count, kind = min((cases, "case"), (count - cases, "control"))
    if count < _FEW:
        warn(f"The cohort has only {counted(count, kind)}, so the intervals may be too narrow.")
    return count


def _with_risk_groups(samples: xr.Dataset, training_link: np.ndarray) -> xr.Dataset:
    """Cut at the thirds of the training data, as the next patient's risk would be."""
    cutoffs = np.quantile(training_link, [1 / 3, 2 / 3])
    groups = np.searchsorted(cutoffs + _ROUNDING * (1 + np.ptp(training_link)), samples.link.values)
    return samples.assign(risk_group=("sample", groups), cutoffs=("cutoff", cutoffs))


def _warn_of_fitted_samples(fitted: xr.Dataset, samples: xr.Dataset) -> None:
    """Two cohorts may number their samples alike, so the outcomes have to agree as well."""
    role, ids = "time" if "time" in samples else "y", pd.Index(as_text(samples.indexes["sample"]))
    is_apart = "validation_link" in fitted and not fitted.attrs["settings"].get("refit")
    seen = [fitted, held_out_samples(fitted)] if is_apart else [fitted]
    shared = []
    for part in seen:
        rows = ids.get_indexer(as_text(part.indexes["sample"]))
        if np.array_equal(part[role].values[rows >= 0], samples[role].values[rows[rows >= 0]]):
            shared += ids[rows[rows >= 0]].tolist()
    if len(shared) >= (_MANY_SHARED if samples.indexes["sample"].dtype.kind in "iu" else 1):
        warn(
            f"{len(shared):,} of the {counted(len(ids), 'sample')} have the ID and the outcome of "
            f"one that the fit has seen: {examples(shared, 3)}. They make the model look too good."
        )
