"""Scoring a fit's predictions against the outcome of a test cohort."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.errors import InputError, examples
from bigpen.data.labelled import Labelled
from bigpen.data.sample_table import as_text
from bigpen.families.base import Loss
from bigpen.models.inputs import outcomes, responses
from bigpen.models.inputs.cohort import complete_loss, fitted_loss, observe
from bigpen.models.results.metrics import metric_name, scorer

_ROLES = "y", "time", "event", "competing", "start", "strata", "weights"


def loss_of(dataset: xr.Dataset) -> Loss:
    """The loss of a result's own samples. It has no offset, since their links include that."""
    columns = {role: dataset[role].values for role in _ROLES if role in dataset}
    make: Callable[..., Loss] = outcomes.LOSSES[dataset.attrs["family"]]
    if "response" in dataset.dims:
        return make(**columns, responses=dataset.response.values.tolist())
    return make(**columns)


def observe_as_fitted(
    dataset: xr.Dataset, matrix: Labelled, outcome: outcomes.Outcome
) -> outcomes.Observed:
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
    outcome: outcomes.Outcome,
    metric: str | None,
) -> float:
    """`link` is without the offset, which the outcome brings."""
    family, observed = dataset.attrs["family"], observe_as_fitted(dataset, matrix, outcome)
    used, loss = scored_loss(dataset, matrix, observed, link)
    default = {"cox": "cindex", "finegray": "cindex", "logistic": "auc"}.get(family, "deviance")
    score = scorer(metric_name(metric or default, loss), loss, np.ones(len(used), bool))
    if np.isnan(value := score(link[used].T.ravel() + loss.data.offset)):
        raise InputError("No two of these samples can be compared.")
    return value


def scored_loss(
    dataset: xr.Dataset, matrix: Labelled, observed: outcomes.Observed, link: np.ndarray
) -> tuple[np.ndarray, Loss]:
    """The samples with an outcome and a prediction, and their loss. They may lack some classes."""
    if link.ndim == 1:
        return fitted_loss(matrix, observed, [("prediction", np.isnan(link))])
    _match_responses(observed, dataset.response.values.tolist())
    return complete_loss(matrix, observed, [("prediction", np.isnan(link).any(axis=1))])


def _match_responses(observed: outcomes.Observed, fitted: list[object]) -> None:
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


def same_outcome(dataset: xr.Dataset) -> outcomes.Outcome:
    """The outcome by the names that the fit was given."""
    attrs = dataset.attrs
    keywords = dict(attrs["outcome"])
    if set(keywords) - {"ties", "responses"} != set(attrs["coordinates_used"]):
        raise InputError("The fit's outcome was given as values, so pass that of these samples.")
    if attrs["family"] == "multinomial":
        return responses.Multinomial(keywords["y"], weights=keywords.get("weights"))
    if attrs["family"] == "multilinear":
        return responses.MultiLinear(keywords["responses"], weights=keywords.get("weights"))
    if attrs["family"] == "finegray":
        keywords |= {"cause": keywords.pop("event"), "censored": attrs["classes"][0]}
        del keywords["competing"]
        return outcomes.FineGray(**keywords, positive=attrs["classes"][1])
    if attrs["classes"] is not None:
        keywords["positive"] = attrs["classes"][1]
    return getattr(outcomes, attrs["family"].capitalize())(**keywords)
