"""How well a fit predicts its held-out samples, in the measure that a reader knows."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from bigpen.families.base import Loss
from bigpen.families.registry import family_of
from bigpen.models.results.metrics import scorer
from bigpen.models.results.scoring import loss_of
from bigpen.report.held_out import chosen_link, comparable, held_out_samples, source_of
from bigpen.report.path_plots import METRICS

_NAMES = METRICS | {"r2": "R²"}


class Accuracy(NamedTuple):
    name: str
    value: float
    of_covariates: float  # NaN without covariates


def held_out_accuracy(dataset: xr.Dataset) -> Accuracy | None:
    """That of the nested predictions if there are any, and else that at the best λ."""
    data, metric = held_out_samples(dataset), family_of(dataset).accuracy
    if metric is None or "held_out_link" not in data:
        return None
    loss = loss_of(data)
    if np.isnan(value := _accuracy(metric, loss, data, chosen_link(data))):
        return None
    alone = (
        _accuracy(metric, loss, data, data.covariates_link.values)
        if "covariates_link" in data
        else np.nan
    )
    return Accuracy(_NAMES[metric], value, alone)


def accuracy_summary(data: xr.Dataset) -> tuple[dict[str, str], dict[str, str]]:
    """The line that a summary leads with if the folds were nested, and its other scores."""
    if "cv_mean" not in data:
        return {}, {}
    accuracy, metric = held_out_accuracy(data), METRICS[data.attrs["metric"]]
    honest, others = {}, {}
    if "nested_mean" in data:
        line = f"{metric} {float(data.nested_mean):.4g} ± {float(data.nested_se):.2g}"
        if accuracy and accuracy.name != metric:
            line += f", {accuracy.name} {accuracy.value:.3f}"
        honest["Nested score"] = f"{line}, in samples that played no part in choosing λ"
    elif accuracy:
        others["Accuracy"] = f"{accuracy.name} {accuracy.value:.3f} in {source_of(data)}"
    if "covariates_mean" in data:
        others["Covariates alone"] = f"held-out {metric} {float(data.covariates_mean):.4g}"
        if accuracy:
            name, value, alone = accuracy
            others[f"Gain in {name}"] = f"{value - alone:+.3f}, from {alone:.3f} to {value:.3f}"
    return honest, others


def _accuracy(metric: str, loss: Loss, samples: xr.Dataset, link: np.ndarray) -> float:
    """Samples are ranked only within their fold, since each fold's model has its own level."""
    weights = loss.data.weights
    if metric == "r2":
        return float(
            1 - weights @ (loss.y - link) ** 2 / (weights @ (loss.y - weights @ loss.y) ** 2)
        )
    link, folds = comparable(samples, link)
    masks = (folds == fold for fold in np.unique(folds[weights > 0]))
    scores, shares = np.array([(scorer(metric, loss, own)(link), weights @ own) for own in masks]).T
    is_known = ~np.isnan(scores)  # a small fold may have no pair to compare
    return (
        float(np.average(scores[is_known], weights=shares[is_known])) if is_known.any() else np.nan
    )
