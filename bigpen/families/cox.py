"""The Cox partial likelihood, with ties, strata, weights and start/stop times.

The distinct event times of all strata are numbered in order, and each sample is at risk for one
range of these numbers. Let ``risk_i = w_i exp(η_i)``. At event time k, the risk set has the summed
risk S, and its d events have the summed risk E and weight W. Efron's rule (1977) gives it d terms,
with ``gone`` = 0, 1/d, …, (d − 1)/d and the weight W/d. Breslow's has one, with ``gone`` = 0 and
the weight W. With ``remaining = S − gone × E``,

    loss = Σ_terms weight × log(remaining) − Σ_i event_i w_i η_i ,
    residual_i = event_i w_i − risk_i hazard_i ,
    curvature_i = risk_i hazard_i − risk_i² square_i ,

where hazard_i sums ``weight / remaining`` over the terms of the sample's range, and square_i sums
``weight / remaining²``. At a sample's own event, they have the factors (1 − gone) and (1 − gone)².

Without delayed entry, the risk sets of a stratum are nested, so all of these are cumulative sums
of positive terms, in O(n). With it they would be differences of such sums, which cancel. Then, and
where η spans too much for one shift before `exp`, they come from `risk_tree`, in O(n log n).
"""

from collections.abc import Callable

import numpy as np
from scipy.special import gammaln, xlogy

from bigpen.data.jit import inlined, internal
from bigpen.families.base import Loss, LossData
from bigpen.families.elementary import exp, log
from bigpen.families.risk_tree import BAND, cumulative_hazard, hazard_tree, rescaling, risk_sums

# Rows of the integers. A sample is at risk at the event times FIRST <= k < END.
# TIME_STRATUM is indexed by event time, and is -1 past the last one.
# LAST counts event times from 1: it is the last at which a sample is at risk, or 0 for none.
# EFRON and DELAYED are flags of the whole loss. DELAYED says whether any sample enters after the
# first event time of its stratum.
FIRST, END, STRATUM, TIME_STRATUM, EFRON, LAST, DELAYED = range(7)

# Columns of the table of event times, whose row 0 stands for none. At first it has S, E, W and d.
_AT_RISK, _EVENT_RISK, _EVENT_WEIGHT, _EVENTS = range(4)
# Then it has the hazard and its square term, and how much less of each the tied events get.
_HAZARD, _SQUARE, _LESS_HAZARD, _LESS_SQUARE = range(4)

# One shift serves a stratum whose η span at most this. One over a squared risk then stays finite.
_WIDEST_SPAN = 300.0
_LOWEST = -1e300  # stands for the η of a sample that does not count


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
        is_at_risk = first < end
        last = np.where(is_at_risk, end, 0)
        misses_events = (first > 0) & (time_stratum[first - 1] == stratum)
        delayed = np.full(n, (is_at_risk & misses_events).any())
        rows = [first, end, stratum, time_stratum, efron, last, delayed]
        super().__init__(event, weights, offset, rows)

    @staticmethod
    def kernel(
        data: LossData, eta: np.ndarray, residual: np.ndarray, curvature: np.ndarray
    ) -> float:
        if data.integers[DELAYED, 0]:
            return _evaluate_by_tree(data, eta, residual, curvature)
        # Branches on a sample's weight or event would be mispredicted, so the loops have none.
        # Unsigned indices need no test for a negative one.
        weights, event = data.weights, data.y
        stratum = data.integers[STRATUM]
        last = data.integers[LAST]
        time_stratum = data.integers[TIME_STRATUM]
        n = len(eta)
        times = strata = 0
        counted = curvature  # each sample's weight, or 0 if it is never at risk
        shifted = risk = residual  # each is overwritten by the next
        for i in range(n):
            times = max(times, last[i])
            strata = max(strata, stratum[i] + 1)
            counted[i] = weights[i] * (last[i] > 0)
            shifted[i] = eta[i] if counted[i] > 0 else _LOWEST
        shift = np.full(strata, _LOWEST)
        for i in range(n):
            if shifted[i] > shift[np.uint64(stratum[i])]:
                shift[np.uint64(stratum[i])] = shifted[i]
        for i in range(n):
            shifted[i] -= shift[np.uint64(stratum[i])]
        value = 0.0
        too_low = 0
        for i in range(n):
            value -= event[i] * counted[i] * shifted[i]
            too_low += (counted[i] > 0) & (shifted[i] < -_WIDEST_SPAN)
            risk[i] = counted[i] * exp(max(shifted[i], -_WIDEST_SPAN))
        if too_low:
            return _evaluate_by_tree(data, eta, residual, curvature)

        table = np.zeros((times + 1, 4))
        for i in range(n):
            at = np.uint64(last[i])
            own = risk[i]
            happened = event[i] * (counted[i] > 0)
            table[at, _AT_RISK] += own
            table[at, _EVENT_RISK] += happened * own
            table[at, _EVENT_WEIGHT] += happened * counted[i]
            table[at, _EVENTS] += happened
        for k in range(times - 1, 0, -1):
            if time_stratum[k] == time_stratum[k - 1]:
                table[k, _AT_RISK] += table[k + 1, _AT_RISK]
        value = _fill_hazards(data, table, np.empty((2, n)), value, True)

        for i in range(n):
            at = np.uint64(last[i])
            own = risk[i]
            hazard = table[at, _HAZARD] - event[i] * table[at, _LESS_HAZARD]
            square = table[at, _SQUARE] - event[i] * table[at, _LESS_SQUARE]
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


@inlined
def _fill_hazards(
    data: LossData, table: np.ndarray, logs: np.ndarray, value: float, is_cumulative: bool
) -> float:
    """Turn the table's sums into hazards, and return ``value + Σ weight × log(remaining)``.

    The hazards are each time's own, or cumulative within its stratum. `logs` is room for the terms,
    whose logarithms vectorize in a loop of their own.
    """
    time_stratum = data.integers[TIME_STRATUM]
    efron = data.integers[EFRON, 0]
    count = 0
    hazard = square = 0.0
    for column in range(4):
        table[0, column] = 0.0
    for k in range(1, len(table)):
        if not is_cumulative or (k > 1 and time_stratum[k - 1] != time_stratum[k - 2]):
            hazard = square = 0.0
        terms = int(table[k, _EVENTS] if efron else min(table[k, _EVENTS], 1.0))
        less_hazard = less_square = 0.0
        for tie in range(terms):
            weight = table[k, _EVENT_WEIGHT] / terms
            gone = tie / terms
            remaining = table[k, _AT_RISK] - gone * table[k, _EVENT_RISK]
            logs[0, count] = weight
            logs[1, count] = remaining
            count += 1
            step = weight / remaining
            hazard += step
            square += step / remaining
            less_hazard += step * gone
            less_square += step / remaining * gone * (2 - gone)
        table[k, _HAZARD] = hazard
        table[k, _SQUARE] = square
        table[k, _LESS_HAZARD] = less_hazard
        table[k, _LESS_SQUARE] = less_square
    for term in range(count):
        value += logs[0, term] * log(logs[1, term])
    return value


@internal
def _evaluate_by_tree(
    data: LossData, eta: np.ndarray, residual: np.ndarray, curvature: np.ndarray
) -> float:
    """The kernel for any risk sets and any η. Sample i has ``η = top − BAND × band + rest``."""
    event = data.y
    first, last = data.integers[FIRST], data.integers[LAST]
    n = len(eta)
    times = 0
    top = _LOWEST
    counted = curvature  # each sample's weight, or 0 if it is never at risk
    risk = residual
    for i in range(n):
        times = max(times, last[i])
        counted[i] = data.weights[i] if last[i] > 0 else 0.0
        top = max(top, eta[i] if counted[i] > 0 else _LOWEST)
    bands = np.empty(n)
    value = 0.0
    for i in range(n):
        below = top - eta[i] if counted[i] > 0 else 0.0
        bands[i] = np.floor(below / BAND)
        rest = BAND * bands[i] - below
        if rest < -BAND or rest > 0:  # by rounding
            rest = min(max(rest, -BAND), 0.0)
        value -= event[i] * counted[i] * rest
        risk[i] = counted[i] * exp(rest)

    at_risk = risk_sums(first, last, risk, bands, times)
    time_bands = at_risk[:, 1]
    table = np.zeros((times + 1, 4))
    for k in range(times):
        table[k + 1, _AT_RISK] = at_risk[k, 0]
    for i in range(n):
        if event[i] and counted[i] > 0:
            gap = bands[i] - time_bands[last[i] - 1]
            table[last[i], _EVENT_RISK] += risk[i] * rescaling(gap)
            table[last[i], _EVENT_WEIGHT] += counted[i]
            table[last[i], _EVENTS] += 1
            value += counted[i] * BAND * gap
    value = _fill_hazards(data, table, np.empty((2, n)), value, False)

    tree = hazard_tree(table[1:, _HAZARD], table[1:, _SQUARE], time_bands)
    for i in range(n):
        hazard = square = 0.0
        if counted[i] > 0:
            hazard, square = cumulative_hazard(tree, first[i], last[i], bands[i])
            if event[i]:
                scale = rescaling(bands[i] - time_bands[last[i] - 1])
                hazard -= scale * table[last[i], _LESS_HAZARD]
                square -= scale * scale * table[last[i], _LESS_SQUARE]
        own = risk[i]
        residual[i] = event[i] * counted[i] - own * hazard
        curvature[i] = max(own * (hazard - own * square), 0.0)
    return value
