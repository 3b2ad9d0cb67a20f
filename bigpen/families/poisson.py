"""Poisson regression. The term log y! is left out, as in glmnet.

loss = Σ w (exp η − yη),    residual = w (y − exp η),    curvature = w exp η .
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import logsumexp, xlogy

from bigpen.data.errors import warn
from bigpen.data.inputs.input_types import ColumnLike
from bigpen.data.inputs.roles import check_not_negative
from bigpen.data.inputs.sample_columns import (
    numbers,
)
from bigpen.data.labelled import Labelled
from bigpen.families.base import Loss, LossData
from bigpen.families.calibration import (
    canonical_slopes,
    slope_measure,
)
from bigpen.families.elementary import exp
from bigpen.families.measures import Measure, mean_measure
from bigpen.families.outcome import (
    Observed,
    Outcome,
    finite_numbers,
)

# The cap keeps a wild η of a held-out sample from giving 0 × infinity.
_LARGEST_ETA = 300.0

# Exposures that differ by more than e to this power are hardly logs.
_WIDEST_OFFSET = 15


class PoissonLoss(Loss):
    name = "poisson"
    is_count = True
    separation_sign = "a level has only counts of zero"
    mean_range = (0, np.inf)

    @staticmethod
    def kernel(
        data: LossData, eta: np.ndarray, residual: np.ndarray, curvature: np.ndarray
    ) -> float:
        value = 0.0
        for i in range(len(eta)):
            mean = exp(min(eta[i], _LARGEST_ETA))
            residual[i] = data.weights[i] * (data.y[i] - mean)
            curvature[i] = data.weights[i] * mean
            value += data.weights[i] * (mean - data.y[i] * min(eta[i], _LARGEST_ETA))
        return value

    @staticmethod
    def response(eta: np.ndarray) -> np.ndarray:
        return np.exp(eta)

    def saturated(self) -> float:
        return float(self.data.weights @ (self.y - xlogy(self.y, self.y)))

    def initial_intercept(self) -> float:
        weights = self.data.weights
        return float(np.log(weights @ self.y) - logsumexp(self.data.offset, b=weights))

    def fold_classes(self) -> np.ndarray:
        return (self.y > 0).astype(int)

    def degeneracy(self) -> str | None:
        # Equal counts over unequal exposures are unequal rates.
        counted = self.data.weights > 0
        if self.y[counted].any() and np.ptp(self.data.offset[counted]) > 0:
            return None
        return super().degeneracy()

    def measures(self, link: np.ndarray) -> list[Measure]:
        y, offset, mean = self.y, self.data.offset, np.exp(link)
        deviances = 2 * (xlogy(y, y) - y * link - y + mean)

        def explained(weights: np.ndarray) -> np.ndarray:
            """Against one rate for the whole cohort."""
            total = weights @ y
            rate = total / (weights @ np.exp(offset))
            null = 2 * (weights @ (xlogy(y, y) - y * offset) - xlogy(total, rate))
            return 1 - weights @ deviances / null

        return [
            mean_measure("deviance", deviances),
            Measure("deviance_explained", explained),
            mean_measure("mse", (y - mean) ** 2),
            slope_measure(self, link, partial(canonical_slopes, variance=np.exp)),
            Measure(
                "calibration_intercept", lambda weights: np.log(weights @ y / (weights @ mean))
            ),
        ]


@dataclass(frozen=True, eq=False)
class Poisson(Outcome):
    """Counts, with a log link. Give log exposures as the offset.

    Parameters
    ----------
    y : str or array_like
        The count to predict, which must not be negative.
    weights, offset : str or array_like, optional
        As for `Linear`.

    Examples
    --------
    >>> import numpy as np, bigpen as bp
    >>> X = np.random.default_rng(0).standard_normal((100, 10))
    >>> counts = np.exp(X[:, 3]).round()
    >>> fit = bp.regress(X, bp.Poisson(counts), cv=None, lambdas=[0.8])
    >>> fit.selected().index.tolist()
    [3]
    """

    _loss = PoissonLoss

    y: ColumnLike

    def _observe(self, matrix: Labelled) -> Observed:
        observed = super()._observe(matrix)
        offset = observed.columns.get("offset", np.empty(0))
        offset = offset[~np.isnan(offset)]
        if len(offset) and offset.min() >= 0 and np.ptp(offset) > _WIDEST_OFFSET:
            warn(
                f"The offset {observed.names['offset']!r} runs from {offset.min():g} to "
                f"{offset.max():g}, but is added to the log of the rate. If it is the exposure, "
                "such as years of follow-up or a library's size, give its log."
            )
        return observed

    def _own_columns(self, matrix: Labelled) -> Observed:
        observed, column = Observed(PoissonLoss), matrix.sample_values(self.y, "y")
        check_not_negative(column, numbers(column), matrix.sample_ids)
        observed.add("y", column, finite_numbers(column, matrix))
        return observed
