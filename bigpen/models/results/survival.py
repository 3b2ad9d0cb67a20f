"""The baseline hazard of a Cox fit, and survival curves for new samples."""

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.errors import InputError, examples
from bigpen.data.inputs.input_types import ColumnLike, NumbersLike
from bigpen.data.inputs.sample_columns import days, labels
from bigpen.data.labelled import Labelled
from bigpen.families.fine_gray import FineGrayLoss
from bigpen.families.registry import family_of
from bigpen.models.results.scoring import loss_of
from bigpen.report.kaplan_meier import hazard_steps


def baseline_hazard(dataset: xr.Dataset, position: int) -> pd.DataFrame:
    """Breslow's estimate at each observed time of each stratum."""
    table = _log_baseline(dataset, position)
    with np.errstate(over="ignore"):
        hazard = np.exp(table.pop("log_hazard"))
    if family_of(dataset).has_competing_events:
        return table.assign(cumulative_hazard=hazard, incidence=-np.expm1(-hazard))
    return table.assign(cumulative_hazard=hazard, survival=np.exp(-hazard))


def _log_baseline(dataset: xr.Dataset, position: int) -> pd.DataFrame:
    """The log of the cumulative hazard at the link 0, which an offset can put far from any sample.

    So the hazard is summed at the middle of the stratum's links, and only its log is moved to 0.
    """
    family = family_of(dataset)
    if not family.is_survival:
        raise InputError(f"Survival needs a Cox outcome, not a {family.name} one.")
    link, parts = dataset.training_link.values[position], []
    strata = dataset.strata.values if "strata" in dataset else np.zeros(len(link))
    for stratum in np.unique(strata):
        own = link[strata == stratum]
        middle = (own.min() + own.max()) / 2
        if family.has_competing_events:
            loss = loss_of(dataset)
            assert isinstance(loss, FineGrayLoss)
            times, steps = loss.baseline_steps(own - middle)
        else:
            times, steps = hazard_steps(dataset, strata == stratum, np.exp(own - middle))
        with np.errstate(divide="ignore"):  # before the first event
            log_hazard = np.log(steps.cumsum()) - middle
        parts.append(pd.DataFrame({"stratum": stratum, "time": times, "log_hazard": log_hazard}))
    table = pd.concat(parts, ignore_index=True)
    return table if "strata" in dataset else table.drop(columns="stratum")


def survival_curves(
    dataset: xr.Dataset,
    position: int,
    link: xr.DataArray,
    matrix: Labelled,
    times: NumbersLike | None,
    strata: ColumnLike | None,
) -> xr.DataArray:
    """``exp(−H(t) exp(link))`` for each new sample, where H is the cumulative baseline hazard."""
    baseline = _log_baseline(dataset, position)
    given = np.unique(baseline.time) if times is None else np.atleast_1d(np.asarray(times))
    if given.ndim != 1 or np.isnan(grid := days(pd.Series(given, name="times"))).any():
        raise InputError("times must be a list of numbers.")
    own = np.zeros(len(link))
    if "stratum" in baseline:
        strata = dataset.attrs["coordinates_used"].get("strata") if strata is None else strata
        if strata is None:
            raise InputError("The fit has strata, so pass those of these samples as strata=.")
        own = labels(matrix.sample_values(strata, "strata"))
        if unknown := set(own) - set(baseline.stratum):
            raise InputError(f"The fit has no baseline for the strata {examples(sorted(unknown))}.")
    curves = np.empty((len(link), len(grid)))
    for stratum in np.unique(own):
        part = baseline[baseline.stratum == stratum] if "stratum" in baseline else baseline
        passed = np.searchsorted(part.time, grid, side="right")
        log_hazard = link.values[own == stratum, None] + np.append(-np.inf, part.log_hazard)[passed]
        with np.errstate(over="ignore"):
            curves[own == stratum] = np.exp(-np.exp(log_hazard))
    coords = {"sample": link.sample, "time": grid}
    return xr.DataArray(curves, coords, ("sample", "time"), "survival")
