"""The baseline hazard of a Cox fit, and survival curves for new samples."""

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.errors import InputError, examples
from bigpen.data.inputs.input_types import ColumnLike, NumbersLike
from bigpen.data.labelled import Labelled
from bigpen.families.fine_gray import FineGrayLoss
from bigpen.models.inputs.sample_columns import days, labels
from bigpen.models.results.scoring import loss_of
from bigpen.report.kaplan_meier import hazard_steps


def baseline_hazard(dataset: xr.Dataset, position: int) -> pd.DataFrame:
    """Breslow's estimate at each observed time of each stratum."""
    if dataset.attrs["family"] == "finegray":
        loss = loss_of(dataset)
        assert isinstance(loss, FineGrayLoss)
        times, steps = loss.baseline_steps(dataset.training_link.values[position])
        hazard = steps.cumsum()
        return pd.DataFrame(
            {"time": times, "cumulative_hazard": hazard, "incidence": -np.expm1(-hazard)}
        )
    if dataset.attrs["family"] != "cox":
        raise InputError(f"Survival needs a Cox outcome, not a {dataset.attrs['family']} one.")
    link, parts = dataset.training_link.values[position], []
    strata = dataset.strata.values if "strata" in dataset else np.zeros(len(link))
    for stratum in np.unique(strata):
        times, steps = hazard_steps(dataset, strata == stratum, np.exp(link[strata == stratum]))
        columns = {"stratum": stratum, "time": times, "cumulative_hazard": steps.cumsum()}
        parts.append(pd.DataFrame(columns | {"survival": np.exp(-steps.cumsum())}))
    table = pd.concat(parts, ignore_index=True)
    return table if "strata" in dataset else table.drop(columns="stratum")


def survival_curves(
    dataset: xr.Dataset,
    baseline: pd.DataFrame,
    hazard: xr.DataArray,
    matrix: Labelled,
    times: NumbersLike | None,
    strata: ColumnLike | None,
) -> xr.DataArray:
    """`hazard` is each new sample's relative hazard."""
    given = np.unique(baseline.time) if times is None else np.atleast_1d(np.asarray(times))
    if given.ndim != 1 or np.isnan(grid := days(pd.Series(given, name="times"))).any():
        raise InputError("times must be a list of numbers.")
    own = np.zeros(len(hazard))
    if "stratum" in baseline:
        strata = dataset.attrs["coordinates_used"].get("strata") if strata is None else strata
        if strata is None:
            raise InputError("The fit has strata, so pass those of these samples as strata=.")
        own = labels(matrix.sample_values(strata, "strata"))
        if unknown := set(own) - set(baseline.stratum):
            raise InputError(f"The fit has no baseline for the strata {examples(sorted(unknown))}.")
    curves = np.empty((len(hazard), len(grid)))
    for stratum in np.unique(own):
        part = baseline[baseline.stratum == stratum] if "stratum" in baseline else baseline
        cumulative = np.append(0, part.cumulative_hazard)[
            np.searchsorted(part.time, grid, side="right")
        ]
        curves[own == stratum] = np.exp(-np.outer(hazard.values[own == stratum], cumulative))
    return xr.DataArray(
        curves, {"sample": hazard.sample, "time": grid}, ("sample", "time"), "survival"
    )
