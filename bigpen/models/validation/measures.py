"""What is measured for each family of outcomes. The first measure of a family is its score."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import expit, log_softmax, xlogy

from bigpen.families.base import Loss
from bigpen.families.linear import LinearLoss
from bigpen.families.multilinear import MultiLinearLoss
from bigpen.families.multinomial import MultinomialLoss
from bigpen.models.results.metrics import scorer
from bigpen.models.validation.bootstrap import Measure
from bigpen.models.validation.slopes import calibration_intercept, calibration_slope, reweighted


def area_under_curve(score: np.ndarray, cases: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """The AUC for each row of the cases' and the controls' weights. A tie counts half."""
    order = np.argsort(score)
    starts = np.flatnonzero(np.append(True, np.diff(score[order]) != 0))
    cases, controls = (np.add.reduceat(own[:, order], starts, axis=1) for own in (cases, controls))
    concordant = np.sum(cases * (controls.cumsum(axis=1) - controls / 2), axis=1)
    return concordant / (cases.sum(axis=1) * controls.sum(axis=1))


def _mean(name: str, values: np.ndarray) -> Measure:
    return Measure(name, lambda weights: weights @ values)


def _covariance(a: np.ndarray, b: np.ndarray, weights: np.ndarray) -> np.ndarray:
    a, b = a - np.median(a), b - np.median(b)  # so that a constant is exactly 0
    return weights @ (a * b) - (weights @ a) * (weights @ b)


def _r2(y: np.ndarray, link: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return 1 - weights @ (y - link) ** 2 / _covariance(y, y, weights)


def _slope(loss: Loss, link: np.ndarray) -> Measure:
    return Measure("calibration_slope", partial(calibration_slope, loss, link - loss.data.offset))


def _calibration(loss: Loss, link: np.ndarray) -> list[Measure]:
    intercept = Measure("calibration_intercept", partial(calibration_intercept, loss, link))
    return [_slope(loss, link), intercept]


def _linear(loss: Loss, link: np.ndarray) -> list[Measure]:
    def correlation(weights: np.ndarray) -> np.ndarray:
        variances = _covariance(loss.y, loss.y, weights) * _covariance(link, link, weights)
        return _covariance(loss.y, link, weights) / np.sqrt(variances)

    return [
        Measure("r2", partial(_r2, loss.y, link)),
        Measure("correlation", correlation),
        _mean("mse", (loss.y - link) ** 2),
        *_calibration(loss, link),
    ]


def _logistic(loss: Loss, link: np.ndarray) -> list[Measure]:
    y = loss.y
    return [
        Measure("auc", lambda weights: area_under_curve(link, weights * y, weights * (1 - y))),
        _mean("brier", (y - expit(link)) ** 2),
        _mean("deviance", 2 * (np.logaddexp(0, link) - y * link)),
        _mean("error", (link > 0) != y),
        *_calibration(loss, link),
    ]


def _poisson(loss: Loss, link: np.ndarray) -> list[Measure]:
    y, offset, mean = loss.y, loss.data.offset, np.exp(link)
    deviances = 2 * (xlogy(y, y) - y * link - y + mean)

    def explained(weights: np.ndarray) -> np.ndarray:
        """Against one rate for the whole cohort."""
        total = weights @ y
        rate = total / (weights @ np.exp(offset))
        null = 2 * (weights @ (xlogy(y, y) - y * offset) - xlogy(total, rate))
        return 1 - weights @ deviances / null

    return [
        _mean("deviance", deviances),
        Measure("deviance_explained", explained),
        _mean("mse", (y - mean) ** 2),
        *_calibration(loss, link),
    ]


def _time_to_event(loss: Loss, link: np.ndarray) -> list[Measure]:
    """`horizons` has the measures at given times."""

    def concordance(weights: np.ndarray) -> np.ndarray:
        return np.array([scorer("cindex", reweighted(loss, w), w > 0)(link) for w in weights])

    return [Measure("cindex", concordance), _slope(loss, link)]


def _multinomial(loss: Loss, link: np.ndarray) -> list[Measure]:
    """Each class that the cohort has gets an AUC against all others."""
    assert isinstance(loss, MultinomialLoss)
    y, logs = loss.y, log_softmax(link, axis=1)

    def auc(k: int, weights: np.ndarray) -> np.ndarray:
        return area_under_curve(logs[:, k], weights * y[:, k], weights * (1 - y[:, k]))

    present = np.flatnonzero(np.ptp(y, axis=0)).tolist()
    return [
        _mean("deviance", -2 * np.sum(y * logs, axis=1)),
        _mean("error", link.argmax(axis=1) != y.argmax(axis=1)),
        _mean("brier", np.sum((y - np.exp(logs)) ** 2, axis=1)),
        *(Measure("auc", partial(auc, k), response=str(loss.classes[k])) for k in present),
    ]


def _multilinear(loss: Loss, link: np.ndarray) -> list[Measure]:
    """The R² of all responses together, and then the measures of each."""
    assert isinstance(loss, MultiLinearLoss)
    errors = np.sum((loss.y - link) ** 2, axis=1)

    def r2(weights: np.ndarray) -> np.ndarray:
        return 1 - weights @ errors / sum(_covariance(y, y, weights) for y in loss.y.T)

    measures = [Measure("r2", r2)]
    for name, y, own_link in zip(loss.names, loss.y.T, link.T, strict=True):
        own = _linear(LinearLoss(y, loss.data.weights), own_link.copy())
        measures += [measure._replace(response=str(name)) for measure in own]
    return measures


# Each takes the loss of the new samples, and their links with the offset.
MEASURES: dict[str, Callable[[Loss, np.ndarray], list[Measure]]] = {
    "linear": _linear,
    "logistic": _logistic,
    "poisson": _poisson,
    "cox": _time_to_event,
    "finegray": _time_to_event,
    "multinomial": _multinomial,
    "multilinear": _multilinear,
}
