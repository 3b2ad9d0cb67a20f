"""The Cox partial likelihood in O(n), with ties, strata, weights and start/stop times.

The distinct event times of all strata are numbered in order. Each sample is at risk for one
range of these numbers, so a sum over every risk set is one cumulative sum.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import gammaln, xlogy

from bigpen.families.base import Loss, LossData
from bigpen.families.elementary import exp, log

# Rows of the integers. A sample is at risk at the event times FIRST <= k < END.
# TIME_STRATUM is indexed by event time, and is -1 past the last one.
# The kernel counts event times from 1, and 0 stands for none: LAST is the last one at which a
# sample is at risk, and BEFORE the last one of its stratum before it entered.
FIRST, END, STRATUM, TIME_STRATUM, EFRON, LAST, BEFORE = range(7)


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
        last = end * (first < end)
        before = first * ((first < end) & (time_stratum[first - 1] == stratum))
        rows = [first, end, stratum, time_stratum, efron, last, before]
        super().__init__(event, weights, offset, rows)

    @staticmethod
    def kernel(
        data: LossData, eta: np.ndarray, residual: np.ndarray, curvature: np.ndarray
    ) -> float:
        # Branches on a sample's weight or event would be mispredicted, so the loops have none.
        # Unsigned indices need no test for a negative one.
        weights, event, stratum = data.weights, data.y, data.integers[STRATUM]
        last, before = data.integers[LAST], data.integers[BEFORE]
        time_stratum, efron = data.integers[TIME_STRATUM], data.integers[EFRON, 0]
        n, times, strata = len(eta), 0, 0
        counted = curvature  # each sample's weight, or 0 if it is never at risk
        for i in range(n):
            times, strata = max(times, last[i]), max(strata, stratum[i] + 1)
            counted[i] = weights[i] * (last[i] > 0)
            residual[i] = eta[i] if counted[i] > 0 else -1e300
        shift = np.full(strata, -1e300)
        for i in range(n):
            if residual[i] > shift[np.uint64(stratum[i])]:
                shift[np.uint64(stratum[i])] = residual[i]
        for i in range(n):
            residual[i] -= shift[np.uint64(stratum[i])]
        value, risk = 0.0, residual
        for i in range(n):
            value -= event[i] * counted[i] * residual[i]
            risk[i] = counted[i] * exp(max(residual[i], -300.0))

        # Per event time: the change of the risk sum, and the events' risk, weight and number.
        sums = np.zeros((times + 1, 4))
        for i in range(n):
            at, own, happened = np.uint64(last[i]), risk[i], event[i] * (counted[i] > 0)
            sums[at, 0] += own
            sums[at, 1] += happened * own
            sums[at, 2] += happened * counted[i]
            sums[at, 3] += happened
            if before[i]:
                sums[before[i], 0] -= own

        # Per event time: the hazard and its square term so far, then how much less of each
        # Efron's rule gives to the tied events themselves.
        for k in range(times, 0, -1):
            later = sums[k + 1, 0] if k < times and time_stratum[k] == time_stratum[k - 1] else 0.0
            sums[k, 0] = max(later + sums[k, 0], sums[k, 1])  # the bound guards rounding
        logs, count, hazard, square = np.empty((2, n)), 0, 0.0, 0.0
        sums[0, 0] = sums[0, 1] = sums[0, 2] = sums[0, 3] = 0.0
        for k in range(1, times + 1):
            if k > 1 and time_stratum[k - 1] != time_stratum[k - 2]:
                hazard = square = 0.0
            terms, less_hazard, less_square = int(sums[k, 3] if efron else sums[k, 3] > 0), 0.0, 0.0
            for tie in range(terms):
                weight, gone = sums[k, 2] / terms, tie / terms
                remaining = sums[k, 0] - gone * sums[k, 1]
                logs[0, count], logs[1, count], count = weight, remaining, count + 1
                step = weight / remaining
                hazard, square = hazard + step, square + step / remaining
                less_hazard += step * gone
                less_square += step / remaining * gone * (2 - gone)
            sums[k, 0], sums[k, 1], sums[k, 2], sums[k, 3] = (
                hazard,
                square,
                less_hazard,
                less_square,
            )
        for term in range(count):
            value += logs[0, term] * log(logs[1, term])

        for i in range(n):
            at, own = np.uint64(last[i]), risk[i]
            hazard = sums[at, 0] - event[i] * sums[at, 2]
            square = sums[at, 1] - event[i] * sums[at, 3]
            if before[i]:
                hazard, square = hazard - sums[before[i], 0], square - sums[before[i], 1]
            residual[i] = event[i] * counted[i] - own * hazard
            curvature[i] = max(own * (hazard - own * square), 0.0)
        return value

    @staticmethod
    def response(eta: np.ndarray) -> np.ndarray:
        return np.exp(eta)

    @property
    def strata(self) -> np.ndarray:
        return self.data.integers[STRATUM]

    def identity(self) -> tuple[str | np.ndarray, ...]:
        return *super().identity()[:-1], self.data.integers[:LAST]  # the rest follows from these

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
