"""Scores of predictions, with sample weights."""

from collections.abc import Callable

import numpy as np

from bigpen.data.errors import InputError, examples
from bigpen.families.base import Loss
from bigpen.families.concordance import concordance
from bigpen.families.cox import CoxLoss

Scorer = Callable[[np.ndarray], float]
HIGHER_IS_BETTER = ("auc", "cindex")


def metric_name(metric: object, loss: Loss) -> str:
    name = str(metric).lower().replace("-", "").replace("_", "")
    if name not in loss.metrics:
        raise InputError(
            f"metric must be one of {examples(loss.metrics)} for a {loss.name} outcome, "
            f"not {metric!r}."
        )
    return name


def scorer(metric: str, loss: Loss, test: np.ndarray) -> Scorer:
    """A function of all samples' η that scores those in a mask. NaN means that it cannot."""
    if metric == "deviance":
        return loss.held_out_deviance(test)
    rows = np.flatnonzero(test)
    y, weights = loss.y[rows], loss.data.weights[rows] / loss.data.weights[rows].sum()
    if loss.n_responses > 1:
        return lambda eta: float(weights @ _errors(metric, loss, y, loss.by_sample(eta)[rows]))
    if metric == "mse":
        return lambda eta: float(weights @ (y - loss.response(eta[rows])) ** 2)
    if metric == "error":
        return lambda eta: float(weights @ ((eta[rows] > 0) != y))
    if isinstance(loss, CoxLoss):
        time, start, strata = loss.time[rows], loss.start[rows], loss.strata[rows]
    else:  # the AUC is the concordance of cases, as events, with controls that outlive them
        time, start, strata = np.zeros(len(y)), np.full(len(y), -1.0), np.zeros(len(y), int)
    of_rows = concordance(y, weights, time=time, start=start, strata=strata)
    return lambda eta: of_rows(eta[rows])


def _errors(metric: str, loss: Loss, y: np.ndarray, link: np.ndarray) -> np.ndarray:
    """Of each sample, from (samples, responses). Squared errors add up over the responses."""
    if metric == "error":
        return link.argmax(axis=1) != y.argmax(axis=1)
    return np.sum((y - loss.response(link)) ** 2, axis=1)
