"""The hazard ratio between two sets of samples, with Wald's interval."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import ndtri

from bigpen.families.base import Loss
from bigpen.families.registry import family_of
from bigpen.solvers.unpenalized import diverging_direction, fit_unpenalized

Z_95 = float(ndtri(0.975))
# Fewer samples than this get neither a curve nor a ratio.
LEAST_GROUP = 5
_ROLES = "time", "event", "competing", "start", "strata", "weights"
# The information is a central difference of the score, over this much of the log ratio.
_STEP = 1e-4


class HazardRatio(NamedTuple):
    """NaN where there is no finite estimate, or no valid interval."""

    estimate: float = np.nan
    low: float = np.nan
    high: float = np.nan

    def __str__(self) -> str:
        interval = f" (95% interval {self.low:.3g} to {self.high:.3g})"
        return f"{self.estimate:.3g}{interval if np.isfinite(self.low) else ''}"


def has_plain_errors(samples: xr.Dataset) -> bool:
    """Weights and competing events would need robust errors."""
    return "weights" not in samples and "competing" not in samples


def hazard_ratio(
    samples: xr.Dataset, group: np.ndarray, reference: np.ndarray, *, is_held_out: bool
) -> HazardRatio:
    """Of one mask of samples against another, within the strata and without covariates.

    There is an interval only if the samples played no part in choosing the groups.
    """
    is_used = samples.weights.values > 0 if "weights" in samples else True
    group, reference = group & is_used, reference & is_used
    rows = group | reference
    if min(group.sum(), reference.sum()) < LEAST_GROUP:
        return HazardRatio()
    if not (samples.event.values[group].any() and samples.event.values[reference].any()):
        return HazardRatio()
    columns = {role: samples[role].values[rows] for role in _ROLES if role in samples}
    if "ties" in samples.attrs["outcome"]:
        columns["ties"] = samples.attrs["outcome"]["ties"]
    make: Callable[..., Loss] = family_of(samples)
    loss, x = make(**columns), 1.0 * group[rows]
    if loss.degeneracy() or diverging_direction(loss, x[None]) is not None:
        return HazardRatio()
    solved = fit_unpenalized(loss, x[None])
    below, above = (x @ loss.evaluate(solved.eta + step * x)[1] for step in (-_STEP, _STEP))
    information = loss.total_weight * (below - above) / (2 * _STEP)
    if not information > _STEP:  # the two are never at risk together
        return HazardRatio()
    beta = solved.solution.free[1]
    if not (is_held_out and has_plain_errors(samples)):
        return HazardRatio(float(np.exp(beta)))
    reach = Z_95 / np.sqrt(information)
    return HazardRatio(*np.exp([beta, beta - reach, beta + reach]).tolist())


def thirds_summary(
    samples: xr.Dataset, thirds: np.ndarray, where: str, *, is_held_out: bool
) -> dict[str, str]:
    """A summary's line for the samples of high (2) against those of low (0) risk."""
    ratio = hazard_ratio(samples, thirds == 2, thirds == 0, is_held_out=is_held_out)
    if np.isnan(ratio.estimate):
        return {}
    name = "Subhazard ratio" if "competing" in samples else "Hazard ratio"
    return {name: f"{ratio} for the high against the low third of risk, in {where}"}
