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
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import ClassVar

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import gammaln, xlogy

from bigpen.data.errors import InputError, check_choice, counted, warn
from bigpen.data.inputs.decisions import decide
from bigpen.data.inputs.input_types import ColumnLike, Label
from bigpen.data.inputs.roles import categories, check_not_negative, follow_up, status
from bigpen.data.inputs.sample_columns import labels, refuse, warn_if_spelled_twice
from bigpen.data.jit import inlined, internal
from bigpen.data.labelled import Labelled
from bigpen.data.text_values import is_number
from bigpen.families.base import Loss, LossData
from bigpen.families.calibration import (
    hazard_slopes,
    slope_measure,
)
from bigpen.families.concordance import concordance
from bigpen.families.elementary import exp, log
from bigpen.families.measures import Measure
from bigpen.families.outcome import Observed, Outcome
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
    title = "Cox"
    is_survival = True
    score_metric = "cindex"
    accuracy = "cindex"
    weight_type = "log(HR)"
    separation_sign = "a level has no events, or has them all first"
    mean_label: ClassVar[str | None] = "Events per unit of {time}"
    mean_range = (0, np.inf)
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

    @staticmethod
    def describe(samples: xr.Dataset) -> str:
        return f"{describe_events(samples)}, {samples.attrs['outcome']['ties'].capitalize()} ties"

    def measures(self, link: np.ndarray) -> list[Measure]:
        """`validate` adds the measures at given times."""

        def cindex(weights: np.ndarray) -> np.ndarray:
            of_rows = partial(
                concordance, self.y, time=self.time, start=self.start, strata=self.strata
            )
            return np.array([of_rows(row)(link) for row in weights])

        return [Measure("cindex", cindex), slope_measure(self, link, hazard_slopes)]


def describe_events(samples: xr.Dataset) -> str:
    names, positive = samples.attrs["outcome"], samples.attrs["classes"][1]
    events = counted(int(samples.event.sum()), "event")
    return f"{names['time']} and {names['event']} = {positive}, {events}"


@inlined
def _fill_hazards(
    data: LossData, table: np.ndarray, logs: np.ndarray, value: float, is_cumulative: bool
) -> float:
    """Turn the table's sums into hazards, and return ``value + Σ weight × log(remaining)``.

    The hazards are each time's own, or cumulative within its stratum. `logs` is scratch for the
    terms, whose logarithms vectorize in a loop of their own.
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


@dataclass(frozen=True, eq=False)
class Cox(Outcome):
    """Right-censored survival times, under proportional hazards.

    Parameters
    ----------
    time : str or array_like
        The time of the event, or else of the last follow-up. A duration is counted in days, and a
        sample with an infinite time is left out. It may name two columns, as in
        ``("days_to_death", "days_to_last_followup")``: the first is used for the samples with an
        event, and the second for the others.
    event : str or array_like
        Whether the event happened at that time.
    weights, offset : str or array_like, optional
        As for `Linear`.
    positive : optional
        The value of `event` that marks an event, as for `Logistic`.
    ties : {"efron", "breslow"}
        The approximation for events at the same time. Efron's is the closer one.
    strata : str or array_like, optional
        Labels of the groups that each have their own baseline hazard.
    start : str or array_like, optional
        Entry times. A sample is then at risk on ``(start, time]``.

    Examples
    --------
    >>> import numpy as np, bigpen as bp
    >>> X = np.random.default_rng(0).standard_normal((100, 10))
    >>> years, died = np.exp(-X[:, 3]), np.arange(100) % 4 > 0
    >>> fit = bp.regress(X, bp.Cox(years, died), cv=None, lambdas=[0.4])
    >>> fit.selected().index.tolist()
    [3]
    """

    _loss = CoxLoss

    time: ColumnLike
    event: ColumnLike
    _: KW_ONLY
    positive: Label | None = None
    ties: str = "efron"
    strata: ColumnLike | None = None
    start: ColumnLike | None = None

    def __post_init__(self) -> None:
        check_choice("ties", self.ties, ("efron", "breslow"))
        # Two names are kept as the command line and saved results write them.
        if isinstance(self.time, list | tuple) and len(self.time) == 2:
            names = [name for name in self.time if isinstance(name, str)]
            if len(names) == 2 and not any(map(is_number, names)):
                object.__setattr__(self, "time", ",".join(names))

    def _column_names(self) -> list[str]:
        parts = self.time.split(",") if isinstance(self.time, str) else []
        return [*super()._column_names(), *parts]

    def _own_columns(self, matrix: Labelled) -> Observed:
        observed, ids = Observed(CoxLoss, options={"ties": self.ties}), matrix.sample_ids
        status_column = matrix.sample_values(self.event, "event")
        event, observed.classes = status(
            status_column, self.positive, "Cox(time, event", is_censoring=True
        )
        column = self._time_column(matrix, event)
        time = follow_up_times(column, ids)
        _check_censored(time, event, str(column.name), matrix)
        observed.add("time", column, time)
        if self.start is not None:
            column = matrix.sample_values(self.start, "start")
            start = follow_up_times(column, ids)
            refuse(start >= time, column, ids, f"not before {observed.names['time']!r}")
            observed.add("start", column, start)
        observed.add("event", status_column, event)
        if self.strata is not None:
            column = matrix.sample_values(self.strata, "strata")
            warn_if_spelled_twice(column)
            text = labels(column)
            categories(column, sorted({*text} - {""}), "strata")
            observed.add("strata", column, np.where(text == "", np.nan, text))
        return observed

    def _time_column(self, matrix: Labelled, event: np.ndarray) -> pd.Series:
        name = self.time
        if not isinstance(name, str) or name in matrix.samples.columns or name.count(",") != 1:
            return matrix.sample_values(name, "time")
        first, second = name.split(",")
        of_event, of_others = (
            follow_up(matrix.sample_values(part, "time")) for part in (first, second)
        )
        if np.isnan(of_others[event == 0]).all() and not np.isnan(of_event[event == 0]).all():
            raise InputError(
                f"No censored sample has {second!r}. Give the time of the event first, and then "
                "that of the last follow-up."
            )
        decide("Input", f"the time is {first!r} after an event, and else {second!r}")
        return pd.Series(np.where(event == 1, of_event, of_others), name=name)


def warn_if_censored_lack_times(time: np.ndarray, is_censored: np.ndarray, name: str) -> None:
    """A time to death does not apply to the living, though a few of them may have one."""
    is_absent = np.isnan(time)
    lost, censored = np.sum(is_absent & is_censored), np.sum(is_censored)
    if 2 * lost > censored and 2 * np.sum(is_absent & ~is_censored) < np.sum(~is_censored):
        warn(
            f"{name!r} is missing for {lost:,} of the {censored:,} censored samples, so mostly "
            "events are fitted, which biases the fit. Give those the time of their last follow-up."
        )


def follow_up_times(column: pd.Series, ids: pd.Index) -> np.ndarray:
    values = follow_up(column)
    values = np.where(np.isinf(values), np.nan, values)
    check_not_negative(column, values, ids)
    return values


def _check_censored(time: np.ndarray, event: np.ndarray, name: str, matrix: Labelled) -> None:
    """A fit of those who died alone would look sound, and be biased."""
    censored = event == 0
    if censored.any() and np.isnan(time[censored]).all() and not np.isnan(time).all():
        likely = [column for column in matrix.samples.columns if "follow" in column.lower()]
        likely = [column for column in likely if column not in name.split(",")]
        other = likely[0] if likely else "days_to_last_followup"
        first = name.partition(",")[0]
        raise InputError(
            f"{name!r} is missing for every censored sample ({censored.sum():,}), so only the "
            "events would be fitted. Give the time of the last follow-up too, as in "
            f"Cox(({first!r}, {other!r}), event), or --cox {first},{other} EVENT."
        )
    warn_if_censored_lack_times(time, censored, name)
