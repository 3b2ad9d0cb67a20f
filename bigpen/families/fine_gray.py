"""The partial likelihood of the subdistribution hazard (Fine and Gray 1999), for competing risks.

It is Cox's with Breslow's ties, except that a sample with a competing event at T_i stays at risk at
each later time t, with the weight ``G(t−) / G(T_i−)``. G is the Kaplan–Meier estimate of not being
censored. With ``risk_i = w_i exp(η_i)``, and the weight W_k of the events at the time t_k,

    S_k = Σ_{T_i ≥ t_k} risk_i + G(t_k−) Σ_{competing, T_i < t_k} risk_i / G(T_i−) ,
    loss = Σ_k W_k log S_k − Σ_i event_i w_i η_i ,
    residual_i = event_i w_i − risk_i hazard_i ,
    curvature_i = risk_i hazard_i − risk_i² square_i .

hazard_i sums ``W_k / S_k`` times the sample's weight at t_k, and square_i sums ``W_k / S_k²`` times
its square. Each sum has a part that runs forward in time and one that runs backward, in O(n).
"""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from bigpen.data.errors import InputError
from bigpen.data.inputs.input_types import ColumnLike, Label
from bigpen.data.inputs.roles import causes
from bigpen.data.labelled import Labelled
from bigpen.engine.intrinsics import float_of
from bigpen.families.base import LossData
from bigpen.families.cox import (
    END,
    CoxLoss,
    describe_events,
    follow_up_times,
    warn_if_censored_lack_times,
)
from bigpen.families.elementary import exp, log
from bigpen.families.outcome import Observed, Outcome

# Two more rows of the integers hold the bits of floats. Per sample: 1 / G(T−) after a competing
# event, and else 0. Per event time: G(t−).
_LINGERING, _UNCENSORED = -2, -1
# Columns of the table of event times, whose row 0 is before the first. Later the first two hold the
# sums for the samples still under observation, and the last two those after a competing event.
_OBSERVED, _EVENT_WEIGHT, _DEPARTED = range(3)
_HAZARD, _SQUARE, _LATER_HAZARD, _LATER_SQUARE = range(4)
# A risk is at least this far below the largest. A risk set that is nearly as low has no exact sum.
_LOWEST_SHIFT, _LEAST_AT_RISK = -340.0, 1e-130


class FineGrayLoss(CoxLoss):
    """``y`` marks the event of interest. `time` is infinite after a competing event.

    So a concordance compares each event with those samples too (Wolbers et al. 2009).
    """

    name = "finegray"
    title = "Fine–Gray"
    has_competing_events = True
    separation_sign = "a level has no events of this cause, or has them all first"
    mean_label = None

    def __init__(
        self,
        time: np.ndarray,
        event: np.ndarray,
        competing: np.ndarray,
        weights: np.ndarray | None = None,
        offset: np.ndarray | None = None,
        *,
        ties: str = "breslow",
    ) -> None:
        super().__init__(time, event, weights, offset, ties=ties)
        self.observed_time, self.is_competing = self.time, np.asarray(competing) > 0
        self.time = np.where(self.is_competing, np.inf, self.time)
        self._set_censoring(self.data.integers)

    @staticmethod
    def kernel(
        data: LossData, eta: np.ndarray, residual: np.ndarray, curvature: np.ndarray
    ) -> float:
        weights, event, end = data.weights, data.y, data.integers[END]
        lingering, uncensored = data.integers[_LINGERING], data.integers[_UNCENSORED]
        n, risk = len(eta), residual
        times, top = 0, -np.inf
        for i in range(n):
            times = max(times, end[i])
            is_at_risk = (weights[i] > 0) & ((end[i] > 0) | (lingering[i] != 0))
            top = max(top, eta[i] if is_at_risk else -np.inf)
        value = 0.0
        for i in range(n):
            value -= event[i] * weights[i] * (eta[i] - top)
            risk[i] = weights[i] * exp(min(max(eta[i] - top, _LOWEST_SHIFT), 0.0))

        table = np.zeros((times + 1, 4))
        for i in range(n):
            at = np.uint64(end[i])
            table[at, _OBSERVED] += risk[i]
            table[at, _EVENT_WEIGHT] += event[i] * weights[i]
            table[at, _DEPARTED] += risk[i] * float_of(lingering[i])
        at_risk, events = np.empty(times), np.empty(times)
        observed = departed = 0.0
        for k in range(times - 1, -1, -1):
            observed += table[k + 1, _OBSERVED]
            at_risk[k], events[k] = observed, table[k + 1, _EVENT_WEIGHT]
        for k in range(times):
            departed += table[k, _DEPARTED]
            at_risk[k] = at_risk[k] + float_of(uncensored[k]) * departed if events[k] else 1.0
        too_low = 0
        for k in range(times):
            value += events[k] * log(at_risk[k])
            too_low += at_risk[k] < _LEAST_AT_RISK

        hazard = square = table[0, _HAZARD] = table[0, _SQUARE] = 0.0
        for k in range(times):
            hazard += events[k] / at_risk[k]
            square += events[k] / at_risk[k] / at_risk[k]
            table[k + 1, _HAZARD], table[k + 1, _SQUARE] = hazard, square
        hazard = square = table[times, _LATER_HAZARD] = 0.0
        for k in range(times - 1, -1, -1):
            share = float_of(uncensored[k]) / at_risk[k]
            hazard += events[k] * share
            square += events[k] * share * share
            table[k, _LATER_HAZARD], table[k, _LATER_SQUARE] = hazard, square

        for i in range(n):
            at, own, stays = np.uint64(end[i]), risk[i], float_of(lingering[i])
            hazard = table[at, _HAZARD] + stays * table[at, _LATER_HAZARD]
            square = table[at, _SQUARE] + stays * stays * table[at, _LATER_SQUARE]
            residual[i] = event[i] * weights[i] - own * hazard
            curvature[i] = max(own * (hazard - own * square), 0.0)
        return np.inf if too_low else value

    def identity(self) -> tuple[str | np.ndarray, ...]:
        return *super().identity(), self.is_competing, self.observed_time

    def fold_classes(self) -> np.ndarray:
        return self.y.astype(int) + 2 * self.is_competing

    def restricted(self, samples: np.ndarray) -> Self:
        """Censoring is estimated again, from these samples alone."""
        other = super().restricted(samples)
        other._set_censoring(self.data.integers[:_LINGERING])
        return other

    def baseline_steps(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The distinct times, and Breslow's step of the subdistribution hazard at each."""
        times, index = np.unique(self.observed_time, return_inverse=True)
        risk, uncensored = self.data.weights * np.exp(eta), self._uncensored(index)
        departed = np.bincount(index, risk * self._lingering(uncensored[index]))
        at_risk = np.bincount(index, risk)[::-1].cumsum()[::-1]
        at_risk[1:] += uncensored[1:] * departed.cumsum()[:-1]
        events = np.bincount(index, self.data.weights * self.y)
        return times, np.divide(events, at_risk, out=np.zeros(len(times)), where=events > 0)

    def _set_censoring(self, rows: np.ndarray) -> None:
        index = np.unique(self.observed_time, return_inverse=True)[1]
        uncensored = self._uncensored(index)
        at_events = uncensored[np.bincount(index, self.y) > 0]
        floats = [self._lingering(uncensored[index]), np.resize(at_events, len(index))]
        self.data = self.data._replace(integers=np.vstack([rows, np.array(floats).view(np.int64)]))

    def _uncensored(self, index: np.ndarray) -> np.ndarray:
        """G(t−) at each distinct time. `index` says which is each sample's."""
        weights = self.data.weights
        at_risk = np.bincount(index, weights)[::-1].cumsum()[::-1]
        censored = np.bincount(index, weights * (self.y == 0) * ~self.is_competing)
        hazard = np.divide(censored, at_risk, out=np.zeros(len(at_risk)), where=at_risk > 0)
        return np.append(1, np.cumprod(1 - np.minimum(hazard, 1))[:-1])

    def _lingering(self, uncensored: np.ndarray) -> np.ndarray:
        stays = self.is_competing & (self.data.weights > 0)
        return np.divide(1, uncensored, out=np.zeros(len(stays)), where=stays)

    @staticmethod
    def describe(samples: xr.Dataset) -> str:
        return f"{describe_events(samples)}, {int(samples.competing.sum()):,} competing"


@dataclass(frozen=True, eq=False)
class FineGray(Outcome):
    """Times to one of several competing events, under proportional subdistribution hazards.

    A positive coefficient raises the cumulative incidence of the cause of interest. Tied times
    follow Breslow's rule.

    Parameters
    ----------
    time, weights, offset : str or array_like
        As for `Cox`.
    cause : str or array_like
        What ended each sample's follow-up.
    positive
        The cause of interest. Every other one competes with it.
    censored
        The value of `cause` for a sample that had no event, or a list of such values.

    Examples
    --------
    >>> import numpy as np, bigpen as bp
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((200, 20))
    >>> times = rng.exponential([np.full(200, 3.0), np.exp(-X[:, 4]), np.full(200, 2.0)])
    >>> fit = bp.regress(X, bp.FineGray(times.min(axis=0), times.argmin(axis=0), positive=1))
    >>> int(fit.selected().index[0])
    4
    """

    _loss = FineGrayLoss

    time: ColumnLike
    cause: ColumnLike
    _: KW_ONLY
    positive: Label
    censored: Label | Sequence[Label] = 0

    @property
    def event(self) -> ColumnLike:
        """Both of the loss's indicators come from the cause."""
        return self.cause

    competing = event

    def _own_columns(self, matrix: Labelled) -> Observed:
        observed, cause = Observed(FineGrayLoss), matrix.sample_values(self.cause, "cause")
        event, competing, observed.classes = causes(cause, self.positive, self.censored)
        column = matrix.sample_values(self.time, "time")
        observed.add("time", column, follow_up_times(column, matrix.sample_ids))
        is_censored = event + competing == 0
        if is_censored.any() and np.isnan(observed.columns["time"][is_censored]).all():
            raise InputError(
                f"{column.name!r} is missing for every censored sample. Give those the time of "
                "their last follow-up."
            )
        warn_if_censored_lack_times(observed.columns["time"], is_censored, str(column.name))
        observed.add("event", cause, event)
        observed.add("competing", cause, competing)
        return observed

    @classmethod
    def _from_saved(cls, names: Mapping[str, Any], classes: list[Label] | None) -> Self:
        assert classes is not None
        others = {role: names[role] for role in ("weights", "offset") if role in names}
        return cls(
            names["time"], names["event"], positive=classes[1], censored=classes[0], **others
        )
