"""The AUC and the Brier score at given times, with censoring and competing events.

By the time t, a case has had the event. A control is still followed, or has had a competing event.
A sample whose event was seen by t, at T, has the weight 1 / G(T−), and one that is still followed
has 1 / G(t). One that was censored by t has none. G is the Kaplan–Meier estimate of not being
censored, from the new cohort, and is estimated again in each resample. These are the measures of
R's riskRegression.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.errors import InputError, examples, warn
from bigpen.data.inputs.input_types import NumbersLike
from bigpen.data.inputs.sample_columns import days
from bigpen.data.labelled import as_labelled
from bigpen.families.measures import Measure, area_under_curve
from bigpen.models.results.survival import survival_curves

_QUARTILES = 0.25, 0.5, 0.75


@dataclass(frozen=True)
class _FollowUp:
    time: np.ndarray
    is_event: np.ndarray
    is_competing: np.ndarray

    def split(self, t: float, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weights of the cases at t, and of the controls."""
        times, index = np.unique(self.time, return_inverse=True)
        order = np.argsort(index)
        starts = np.searchsorted(index[order], np.arange(len(times)))
        is_censored = ~(self.is_event | self.is_competing)
        leaving, censored = (
            np.add.reduceat(own[:, order], starts, axis=1)
            for own in (weights, weights * is_censored)
        )
        # At a tied time the events come first, and so are not at risk of being censored.
        later = np.zeros_like(leaving)
        later[:, :-1] = leaving[:, :0:-1].cumsum(axis=1)[:, ::-1]
        uncensored = np.ones((len(weights), len(times) + 1))  # just before each time
        uncensored[:, 1:] = np.cumprod(
            np.where(censored > 0, later / (later + censored), 1), axis=1
        )
        passed = np.searchsorted(times, t, side="right")
        weights = weights / uncensored[:, np.minimum(index, passed)]
        is_over = self.time <= t
        return weights * (is_over & self.is_event), weights * (~is_over | self.is_competing)


def horizon_measures(
    fitted: xr.Dataset, position: int, samples: xr.Dataset, times: NumbersLike | None
) -> list[Measure]:
    """`samples` has the new cohort's outcome and ``link``."""
    if "start" in samples:
        if times is not None:
            raise InputError("times does not go with entry times, which its measures cannot take.")
        return []
    time, link = samples.time.values, samples.link.values
    is_competing = (
        samples.competing.values > 0 if "competing" in samples else np.zeros(len(time), bool)
    )
    follow_up = _FollowUp(time, samples.event.values > 0, is_competing)
    grid = _checked_times(follow_up, times)
    risks = _predicted_risks(fitted, position, samples, grid)

    def auc(t: float, score: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return area_under_curve(score, *follow_up.split(t, weights))

    def brier(t: float, risk: np.ndarray, weights: np.ndarray) -> np.ndarray:
        cases, controls = follow_up.split(t, weights)
        return cases @ (1 - risk) ** 2 + controls @ risk**2

    def null_brier(t: float, weights: np.ndarray) -> np.ndarray:
        cases, controls = (own.sum(axis=1) for own in follow_up.split(t, weights))
        return cases * controls / (cases + controls)

    # Each stratum has its own baseline, so its links do not rank the whole cohort.
    scores = risks if risks is not None and "strata" in fitted else [link] * len(grid)
    measures = [Measure("auc", partial(auc, t, scores[k]), t) for k, t in enumerate(grid)]
    if risks is not None:
        measures += [Measure("brier", partial(brier, t, risks[k]), t) for k, t in enumerate(grid)]
        measures += [Measure("brier_null", partial(null_brier, t), t) for t in grid]
    return measures


def _checked_times(follow_up: _FollowUp, times: NumbersLike | None) -> np.ndarray:
    events, end = follow_up.time[follow_up.is_event], follow_up.time.max()
    if times is None:
        grid = np.unique(np.quantile(events, _QUARTILES, method="inverted_cdf"))
        return grid[grid < end]
    given = np.atleast_1d(np.asarray(times))
    if given.ndim != 1 or np.isnan(grid := days(pd.Series(given, name="times"))).any():
        raise InputError("times must be a list of numbers.")
    if len(outside := grid[(grid < events.min()) | (grid >= end)]):
        raise InputError(
            f"times must be from this cohort's first event ({events.min():g}) to before its last "
            f"follow-up ({end:g}), but has {examples(f'{t:g}' for t in outside)}."
        )
    return np.unique(grid)


def _predicted_risks(
    fitted: xr.Dataset, position: int, samples: xr.Dataset, grid: np.ndarray
) -> np.ndarray | None:
    """(times, samples) probabilities of the event, from the training data's baseline hazard."""
    strata = samples.strata.values if "strata" in samples else None
    if "strata" in fitted and (strata is None or set(strata) - set(fitted.strata.values)):
        warn("There is no Brier score: the fit has no baseline hazard for this cohort's strata.")
        return None
    if len(late := grid[grid > (end := float(fitted.time.max()))]):
        warn(
            f"The training data end at the time {end:g}, so the Brier score at "
            f"{examples(f'{t:g}' for t in late)} takes their last risk. Are both in the same unit?"
        )
    matrix = as_labelled(samples.link.values[:, None])
    return 1 - survival_curves(fitted, position, samples.link, matrix, grid, strata).values.T
