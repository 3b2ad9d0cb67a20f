"""Scoring a fit's predictions against the outcome of a test cohort."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.errors import InputError, examples
from bigpen.data.labelled import Labelled
from bigpen.data.sample_table import as_text
from bigpen.families.base import Loss
from bigpen.families.outcome import Observed, Outcome
from bigpen.families.registry import family_of, outcome_class
from bigpen.models.inputs.cohort import complete_loss, fitted_loss, observe
from bigpen.models.results.metrics import metric_name, scorer

_ROLES = "y", "time", "event", "competing", "start", "strata", "weights"


def loss_of(dataset: xr.Dataset) -> Loss:
    """The loss of a result's own samples. It has no offset, since their links include that."""
    columns = {role: dataset[role].values for role in _ROLES if role in dataset}
    make: Callable[..., Loss] = family_of(dataset)
    if "response" in dataset.dims:
        return make(**columns, responses=dataset.response.values.tolist())
    return make(**columns)


def observe_as_fitted(dataset: xr.Dataset, matrix: Labelled, outcome: Outcome) -> Observed:
    """The outcome of new samples, which must be of the fit's family and have its offset."""
    family = dataset.attrs["family"]
    observed = observe(matrix, outcome)
    if observed.loss.name != family:
        raise InputError(f"The fit is {family}, but this outcome is {observed.loss.name}.")
    if "offset" in dataset and "offset" not in observed.columns:
        raise InputError("The fit has an offset, so the outcome needs one too.")
    return observed


def cohort_score(
    dataset: xr.Dataset,
    matrix: Labelled,
    link: np.ndarray,
    outcome: Outcome,
    metric: str | None,
) -> float:
    """`link` is without the offset, which the outcome brings."""
    observed = observe_as_fitted(dataset, matrix, outcome)
    used, loss = scored_loss(dataset, matrix, observed, link)
    score = scorer(metric_name(metric or loss.score_metric, loss), loss, np.ones(len(used), bool))
    if np.isnan(value := score(link[used].T.ravel() + loss.data.offset)):
        raise InputError("No two of these samples can be compared.")
    return value


def scored_loss(
    dataset: xr.Dataset, matrix: Labelled, observed: Observed, link: np.ndarray
) -> tuple[np.ndarray, Loss]:
    """The samples with an outcome and a prediction, and their loss. They may lack some classes."""
    if link.ndim == 1:
        return fitted_loss(matrix, observed, [("prediction", np.isnan(link))])
    _match_responses(observed, dataset.response.values.tolist())
    return complete_loss(matrix, observed, [("prediction", np.isnan(link).any(axis=1))])


def _match_responses(observed: Observed, fitted: list[object]) -> None:
    """Put the observed classes or responses in the order of the fitted ones."""
    own, y = observed.options["responses"], observed.columns["y"]
    places = pd.Index(as_text(fitted)).get_indexer(as_text(own))
    if (places < 0).any() or (y.ndim == 2 and len(own) < len(fitted)):
        raise InputError(
            f"The fit is of {examples(fitted, 12)}, but this outcome has {examples(own, 12)}."
        )
    if y.ndim == 2:
        observed.columns["y"] = y[:, np.argsort(places)]
    else:
        observed.columns["y"] = pd.Series(places).reindex(y).to_numpy(float)
    observed.options["responses"] = fitted


def same_outcome(dataset: xr.Dataset) -> Outcome:
    """The outcome by the names that the fit was given."""
    attrs = dataset.attrs
    keywords = dict(attrs["outcome"])
    if set(keywords) - {"ties", "responses"} != set(attrs["coordinates_used"]):
        raise InputError("The fit's outcome was given as values, so pass that of these samples.")
    return outcome_class(attrs["family"])._from_saved(keywords, attrs["classes"])
