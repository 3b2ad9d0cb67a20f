"""`validate`: predict another cohort, and measure how well that went."""

from dataclasses import asdict, dataclass, replace
from typing import Protocol

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.errors import (
    InputError,
    check_integer,
    check_number,
    counted,
    examples,
    recorded_warnings,
    warn,
)
from bigpen.data.inputs.decisions import begin_flow, decide, lose_samples, recorded_decisions
from bigpen.data.inputs.input_types import ColumnLike, CovariatesLike, MatrixLike, NumbersLike
from bigpen.data.labelled import Labelled
from bigpen.data.sample_table import as_text
from bigpen.families.base import Loss
from bigpen.families.measures import Measure
from bigpen.families.outcome import Observed, Outcome
from bigpen.families.registry import family_of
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
from bigpen.models.validation.levels import by_level, read_levels
from bigpen.models.validation.liability import liability_measure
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
        ct: bool = False,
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
    by: ColumnLike | None,
    prevalence: float | None,
) -> Validation:
    """`PredictorResult.validate` describes the arguments."""
    fitted, position = fit.dataset, fit._position(at)
    family = fitted.attrs["family"]
    bootstraps = check_integer("bootstraps", bootstraps, _LEAST_BOOTSTRAPS)
    seed = check_integer("seed", seed, 0)
    if times is not None and "event" not in fitted:
        raise InputError(f"times is for a time to an event, not for a {family} outcome.")
    if prevalence is not None:
        prevalence = check_number("prevalence", prevalence, 0, 1)
        if not family_of(fitted).is_binary:
            raise InputError(f"prevalence is for a logistic outcome, not for a {family} one.")
    outcome = same_outcome(fitted) if outcome is None else outcome
    with recorded_warnings() as notes, recorded_decisions() as decisions:
        matrix = fit._new_matrix(X, covariates, outcome, by)
        for sentence in matrix.decisions:
            decide("Input", sentence)
        begin_flow(matrix.history.reaching(matrix.samples.size).flow)
        observed = _observed(fitted, matrix, outcome)
        levels = None if by is None else read_levels(matrix, by)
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
        alone = None
        if (bare := without_features(fitted)) is not None:
            alone = _Model(bare, 0, _link_alone(type(fit)(bare), matrix, covariates))
        model = _Model(fitted, position, link)
        judge = _Judge(model, alone, matrix, observed, times, prevalence, bootstraps, seed)
        table, samples, scarcity = judge.measured(None)
        _warn_of_fitted_samples(fitted, samples)
        if scarcity:
            warn(f"The cohort has {scarcity}, so the intervals may be too narrow.")
        if "event" in samples:
            samples = _with_risk_groups(samples, fitted.training_link.values[position])
        dataset = samples.assign({name: ("measure", table[name].to_numpy()) for name in table})
        if levels is not None:
            within = replace(judge, times=table.measure_time.dropna().unique()).within
            dataset = dataset.assign(by_level(levels, within, table)).assign_attrs(by=levels.name)

    dataset = dataset.assign(features.data_vars)
    settings = asdict(transfer) | {
        "lambda": fit.lambda_at(at),
        "bootstraps": bootstraps,
        "seed": seed,
        "prevalence": prevalence,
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


@dataclass(frozen=True)
class _Model:
    fitted: xr.Dataset
    position: int
    link: np.ndarray  # of the new samples


@dataclass(frozen=True)
class _Judge:
    """Measures a model, and that of its covariates alone, in the cohort or in a part of it."""

    model: _Model
    alone: _Model | None
    matrix: Labelled
    observed: Observed
    times: NumbersLike | None
    prevalence: float | None
    bootstraps: int
    seed: int

    def measured(self, is_in: np.ndarray | None) -> tuple[pd.DataFrame, xr.Dataset, str]:
        """The measures, the samples that they are of, and how few those are if that matters."""
        measures, samples, loss = self._measures(self.model, is_in)
        alone = []
        if self.alone is not None:
            with silenced(), recorded_decisions():  # the whole model has given its warnings
                alone = self._measures(self.alone, is_in)[0]
            alone = [alone[row] for row in comparable_rows(alone)]
        informative, kind = _informative(loss)
        draws = resampled(measures + alone, sample_weights(samples), self.bootstraps, self.seed)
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
        scarcity = f"only {counted(informative, kind)}" if informative < _FEW else ""
        return pd.DataFrame(table), samples, scarcity

    def within(self, is_in: np.ndarray) -> tuple[pd.DataFrame, int, str]:
        table, samples, scarcity = self.measured(is_in)
        return table, samples.sizes["sample"], scarcity

    def _measures(
        self, model: _Model, is_in: np.ndarray | None
    ) -> tuple[list[Measure], xr.Dataset, Loss]:
        link = model.link if is_in is None else np.where(is_in, model.link.T, np.nan).T
        samples, loss = _samples(model.fitted, self.matrix, self.observed, link)
        measures = loss.measures(samples.link.values)
        if self.prevalence is not None:
            measures.insert(1, liability_measure(loss.y, samples.link.values, self.prevalence))
        if "event" in samples and is_in is None:
            measures += horizon_measures(model.fitted, model.position, samples, self.times)
        elif "event" in samples and len(times := _times_within(samples, np.asarray(self.times))):
            measures += horizon_measures(model.fitted, model.position, samples, times)
        return measures, samples, loss


def _times_within(samples: xr.Dataset, times: np.ndarray) -> np.ndarray:
    """Those of the whole cohort's times at which a part of it has had an event, and is followed."""
    time = samples.time.values
    return times[(times >= time[samples.event.values > 0].min()) & (times < time.max())]


def _link_alone(bare: Predicts, matrix: Labelled, covariates: CovariatesLike | None) -> np.ndarray:
    """That of the model without features. The whole model has given its warnings already."""
    fitted = bare.dataset
    with silenced(), recorded_decisions():
        return bare.predict(
            matrix,
            at=fitted.lambda_.item(),
            covariates=covariates,
            offset=0 if "offset" in fitted else None,
            absent="error",
            rescale=False,
        ).values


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


def _informative(loss: Loss) -> tuple[int, str]:
    """The number of the samples that limit the precision, and what they are."""
    count, kind = len(loss.y), "sample"
    if loss.is_survival:
        count, kind = int(loss.y.sum()), "event"
    elif loss.is_binary:
        cases = int(loss.y.sum())
        count, kind = min((cases, "case"), (count - cases, "control"))
    return count, kind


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
