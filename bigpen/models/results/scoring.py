"""Scoring a fit's predictions against the outcome of a test cohort."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from bigpen.data.errors import InputError
from bigpen.data.labelled import Labelled
from bigpen.families.base import Loss
from bigpen.models.inputs import outcomes
from bigpen.models.inputs.cohort import fitted_loss, observe
from bigpen.models.results.metrics import metric_name, scorer

_ROLES = "y", "time", "event", "competing", "start", "strata", "weights"


def loss_of(dataset: xr.Dataset) -> Loss:
    """The loss of a result's own samples. It has no offset, since their links include that."""
    columns = {role: dataset[role].values for role in _ROLES if role in dataset}
    make: Callable[..., Loss] = outcomes.LOSSES[dataset.attrs["family"]]
    return make(**columns)


def cohort_score(
    dataset: xr.Dataset,
    matrix: Labelled,
    link: np.ndarray,
    outcome: outcomes.Outcome,
    metric: str | None,
) -> float:
    """`link` is without the offset, which the outcome brings."""
    family = dataset.attrs["family"]
    observed = observe(matrix, outcome)
    if observed.loss.name != family:
        raise InputError(f"The fit is {family}, but this outcome is {observed.loss.name}.")
    if "offset" in dataset and "offset" not in observed.columns:
        raise InputError("The fit has an offset, so the outcome needs one too.")
    used, loss = fitted_loss(matrix, observed, [("prediction", np.isnan(link))])
    default = {"cox": "cindex", "finegray": "cindex", "logistic": "auc"}.get(family, "deviance")
    score = scorer(metric_name(metric or default, loss), loss, np.ones(len(used), bool))
    if np.isnan(value := score(link[used] + loss.data.offset)):
        raise InputError("No two of these samples can be compared.")
    return value


def same_outcome(dataset: xr.Dataset) -> outcomes.Outcome:
    """The outcome by the names that the fit was given."""
    attrs = dataset.attrs
    keywords = dict(attrs["outcome"])
    if set(keywords) - {"ties"} != set(attrs["coordinates_used"]):
        raise InputError("The fit's outcome was given as values, so pass that of these samples.")
    if attrs["family"] == "finegray":
        keywords |= {"cause": keywords.pop("event"), "censored": attrs["classes"][0]}
        del keywords["competing"]
        return outcomes.FineGray(**keywords, positive=attrs["classes"][1])
    if attrs["classes"] is not None:
        keywords["positive"] = attrs["classes"][1]
    return getattr(outcomes, attrs["family"].capitalize())(**keywords)
