"""Logistic regression, for y in {0, 1}. With ``p = 1 / (1 + exp(−η))``,

    loss = Σ w [log(1 + exp η) − yη],    residual = w (y − p),    curvature = w p (1 − p) .

The kernel writes these in ``odds = exp(−|η|)``, which neither overflows nor cancels.
"""

from dataclasses import KW_ONLY, dataclass
from functools import partial

import numpy as np
import xarray as xr
from scipy.special import expit

from bigpen.data.errors import counted
from bigpen.data.inputs.input_types import ColumnLike, Label
from bigpen.data.inputs.roles import status
from bigpen.data.labelled import Labelled
from bigpen.families.base import Loss, LossData
from bigpen.families.calibration import (
    canonical_intercepts,
    canonical_slopes,
    slope_measure,
)
from bigpen.families.elementary import exp, log1p
from bigpen.families.measures import Measure, area_under_curve, mean_measure
from bigpen.families.outcome import Observed, Outcome


class LogisticLoss(Loss):
    name = "logistic"
    is_binary = True
    score_metric = "auc"
    accuracy = "auc"
    weight_type = "log(OR)"
    separation_sign = "a level has only cases or only controls"
    mean_label = "Share of cases"
    mean_range = (0, 1)
    metrics = ("deviance", "auc", "error", "mse")
    saturation = 0.99

    @staticmethod
    def kernel(
        data: LossData, eta: np.ndarray, residual: np.ndarray, curvature: np.ndarray
    ) -> float:
        value = 0.0
        for i in range(len(eta)):
            sign = 2 * data.y[i] - 1
            margin = sign * eta[i]
            odds = exp(-abs(margin))
            likelier = 1 / (1 + odds)
            miss = odds * likelier if margin > 0 else likelier
            residual[i] = data.weights[i] * sign * miss
            curvature[i] = data.weights[i] * odds * likelier * likelier
            value += data.weights[i] * (log1p(odds) + max(-margin, 0.0))
        return value

    @staticmethod
    def response(eta: np.ndarray) -> np.ndarray:
        return expit(eta)

    def fold_classes(self) -> np.ndarray:
        return self.y.astype(int)

    def degeneracy(self) -> str | None:
        return "the outcome has only one class" if super().degeneracy() else None

    @staticmethod
    def describe(samples: xr.Dataset) -> str:
        name, positive = samples.attrs["outcome"]["y"], samples.attrs["classes"][1]
        cases = counted(int(samples.y.sum()), "sample")
        return f"{name}; the positive class is {positive} ({cases})"

    def measures(self, link: np.ndarray) -> list[Measure]:
        y = self.y
        intercepts = partial(canonical_intercepts, self, link, variance=_variance)
        return [
            Measure("auc", lambda weights: area_under_curve(link, weights * y, weights * (1 - y))),
            mean_measure("brier", (y - expit(link)) ** 2),
            mean_measure("deviance", 2 * (np.logaddexp(0, link) - y * link)),
            mean_measure("error", (link > 0) != y),
            slope_measure(self, link, partial(canonical_slopes, variance=_variance)),
            Measure("calibration_intercept", intercepts),
        ]


def _variance(link: np.ndarray) -> np.ndarray:
    return expit(link) * expit(-link)


@dataclass(frozen=True, eq=False)
class Logistic(Outcome):
    """A yes/no outcome.

    Parameters
    ----------
    y : str or array_like
        The class of each sample, one of two.
    weights, offset : str or array_like, optional
        As for `Linear`.
    positive : optional
        The value of `y` whose probability is modelled. 0/1, True/False, Dead/Alive and
        ``1:DECEASED``/``0:LIVING`` need none.

    Examples
    --------
    >>> import numpy as np, bigpen as bp
    >>> X = np.random.default_rng(0).standard_normal((100, 10))
    >>> status = np.where(X[:, 3] > 0, "ill", "well")
    >>> fit = bp.regress(X, bp.Logistic(status, positive="ill"), cv=None, lambdas=[0.2])
    >>> fit.selected().index.tolist()
    [3]
    """

    _loss = LogisticLoss

    y: ColumnLike
    _: KW_ONLY
    positive: Label | None = None

    def _own_columns(self, matrix: Labelled) -> Observed:
        observed, column = Observed(LogisticLoss), matrix.sample_values(self.y, "y")
        values, observed.classes = status(column, self.positive, "Logistic(y")
        observed.add("y", column, values)
        return observed
