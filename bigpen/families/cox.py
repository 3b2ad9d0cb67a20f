"""The Cox partial likelihood in O(n), with ties, strata, weights and start/stop times.

The distinct event times of all strata are numbered in order. Each sample is at risk for one
range of these numbers, so a sum over every risk set is one cumulative sum.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import gammaln, xlogy

from bigpen.families.base import Loss, LossData

# Rows of the integers. A sample is at risk at the event times FIRST <= k < END.
# TIME_STRATUM is indexed by event time, and is -1 past the last one.
FIRST, END, STRATUM, TIME_STRATUM, EFRON = range(5)


class CoxLoss(Loss):
    """``y`` is the event indicator. A sample is at risk on the interval (start, time]."""

    name = "cox"
    has_intercept = False
    is_coupled = True
    metrics = ("deviance", "cindex")
    saturation = 0.99

    def __init__(
        self,
        time: np.ndarray,
        event: np.ndarray,
        weights: np.ndarray | None = None,
        offset: np.ndarray | None = None,
        *,
        ties: str = "efron",
        strata: np.ndarray | None = None,
        start: np.ndarray | None = None,
    ) -> None:
        n = len(time)
        self.time = np.asarray(time, float)
        self.start = np.full(n, -np.inf) if start is None else np.asarray(start, float)
        stratum = np.zeros(n, int) if strata is None else np.unique(strata, return_inverse=True)[1]
        rank = np.unique(np.concatenate([self.start, self.time]), return_inverse=True)[1]
        entry, leaving = stratum * 2 * n + rank.reshape(2, n)
        event_times = np.unique(leaving[np.asarray(event) > 0])
        time_stratum = np.full(n, -1)
        time_stratum[: len(event_times)] = event_times // (2 * n)
        first, end = np.searchsorted(event_times, [entry, leaving], side="right")
        efron = np.full(n, ties == "efron")
        super().__init__(event, weights, offset, [first, end, stratum, time_stratum, efron])

    @staticmethod
    def kernel(
        data: LossData, eta: np.ndarray, residual: np.ndarray, curvature: np.ndarray
    ) -> float:
        weights, event = data.weights, data.y
        first, end, stratum = data.integers[FIRST], data.integers[END], data.integers[STRATUM]
        time_stratum, efron = data.integers[TIME_STRATUM], data.integers[EFRON, 0]
        n, times, strata = len(eta), 0, 0
        for i in range(n):
            times, strata = max(times, end[i]), max(strata, stratum[i] + 1)
        shift = np.full(strata, -np.inf)
        for i in range(n):
            if weights[i] > 0 and first[i] < end[i]:
                shift[stratum[i]] = max(shift[stratum[i]], eta[i])

        # Per event time: the change of the risk sum, and the events' risk, weight and number.
        sums = np.zeros((times, 4))
        value = 0.0
        for i in range(n):
            residual[i] = curvature[i] = 0.0
            if weights[i] > 0 and first[i] < end[i]:
                shifted = eta[i] - shift[stratum[i]]
                risk = residual[i] = weights[i] * np.exp(max(shifted, -300.0))
                last = end[i] - 1
                sums[last, 0] += risk
                if first[i] > 0 and time_stratum[first[i] - 1] == stratum[i]:
                    sums[first[i] - 1, 0] -= risk
                sums[last, 1] += event[i] * risk
                sums[last, 2] += event[i] * weights[i]
                sums[last, 3] += event[i]
                value -= event[i] * weights[i] * shifted

        # Per event time: the hazard's step and its square term, then how much less of each
        # Efron's rule gives to the tied events themselves.
        steps = np.zeros((times, 4))
        risk_set = 0.0
        for k in range(times - 1, -1, -1):
            if k + 1 < times and time_stratum[k + 1] != time_stratum[k]:
                risk_set = 0.0
            risk_set = max(risk_set + sums[k, 0], sums[k, 1])  # the bound guards rounding
            terms = int(sums[k, 3] if efron else min(sums[k, 3], 1.0))
            for tie in range(terms):
                weight, gone = sums[k, 2] / terms, tie / terms
                remaining = risk_set - gone * sums[k, 1]
                step = weight / remaining
                value += weight * np.log(remaining)
                steps[k, 0] += step
                steps[k, 1] += step / remaining
                steps[k, 2] += step * gone
                steps[k, 3] += step / remaining * gone * (2 - gone)
        for k in range(1, times):
            if time_stratum[k - 1] == time_stratum[k]:
                steps[k, 0] += steps[k - 1, 0]
                steps[k, 1] += steps[k - 1, 1]

        for i in range(n):
            risk, last = residual[i], end[i] - 1
            if risk > 0:
                hazard = steps[last, 0] - event[i] * steps[last, 2]
                square = steps[last, 1] - event[i] * steps[last, 3]
                if first[i] > 0 and time_stratum[first[i] - 1] == stratum[i]:
                    hazard -= steps[first[i] - 1, 0]
                    square -= steps[first[i] - 1, 1]
                residual[i] = event[i] * weights[i] - risk * hazard
                curvature[i] = max(risk * (hazard - risk * square), 0.0)
        return value

    @staticmethod
    def response(eta: np.ndarray) -> np.ndarray:
        return np.exp(eta)

    @property
    def strata(self) -> np.ndarray:
        return self.data.integers[STRATUM]

    def constant(self) -> float:
        # The kernel's risk sums have weights that sum to 1; the likelihood has the user's own.
        return float(self.data.weights @ self.y * np.log(self.total_weight))

    def saturated(self) -> float:
        events = (self.y > 0) & (self.data.weights > 0)
        times = self.data.integers[END, events]
        weight, count = np.bincount(times, self.data.weights[events]), np.bincount(times)
        value = xlogy(weight, weight).sum()
        if self.data.integers[EFRON, 0]:
            value += weight @ ((gammaln(count + 1) - xlogy(count, count)) / np.maximum(count, 1))
        return float(value) + self.constant()

    def fold_classes(self) -> np.ndarray:
        return self.y.astype(int)

    def degeneracy(self) -> str | None:
        return None if self.data.weights @ self.y > 0 else "there are no events"

    def held_out_deviance(self, test: np.ndarray) -> Callable[[np.ndarray], float]:
        # A small fold has poor risk sets of its own, so score what it adds to the likelihood.
        if test.all():
            return super().held_out_deviance(test)
        train = self.restricted(~test)
        share = train.total_weight / self.total_weight
        return lambda eta: (
            2 * (self.evaluate(eta)[0] - share * train.evaluate(eta)[0]) / (1 - share)
        )
