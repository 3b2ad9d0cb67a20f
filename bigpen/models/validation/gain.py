"""The covariates alone, and what the features gain over them in the same resamples."""

import numpy as np
import xarray as xr

from bigpen.data.errors import warn
from bigpen.families.measures import Measure
from bigpen.models.validation.bootstrap import intervals

# The measures that have a gain, and 1 if a higher value is better.
_SIGNS = dict.fromkeys(
    ["auc", "cindex", "correlation", "deviance_explained", "r2", "r2_liability"], 1
)
_SIGNS |= dict.fromkeys(["brier", "deviance", "error", "mse"], -1)


def without_features(fitted: xr.Dataset) -> xr.Dataset | None:
    """The fit at one λ, with the model of its covariates and offset alone, if it has any."""
    if not fitted.attrs["coding"] and "offset" not in fitted:
        return None
    first = fitted.isel(lambda_=[0])
    if "alone_intercept" in fitted:
        names = [name for name in ("intercept", "covariate_coef", "training_link") if name in first]
        own = {name: first[name].copy(data=fitted[f"alone_{name}"].values[None]) for name in names}
        return first.assign(own).assign(coef=xr.zeros_like(first.coef))
    if first.coef.values.any():  # the first release kept that model only as the start of a path
        warn(
            "This saved fit lacks the model of its covariates alone, which may predict as well as "
            "the whole. Fit it again to see the features' gain."
        )
        return None
    return first


def comparable_rows(measures: list[Measure]) -> list[int]:
    return [row for row, measure in enumerate(measures) if measure.name in _SIGNS]


def gain_columns(
    measures: list[Measure], draws: np.ndarray, alone: np.ndarray, informative: int
) -> dict[str, np.ndarray]:
    """`alone` has the draws of the `comparable_rows`. A gain above 0 is a better prediction."""
    rows = comparable_rows(measures)
    signs = np.array([_SIGNS[measures[row].name] for row in rows])
    table = np.full((len(measures), 4), np.nan)
    table[rows, 0] = alone[:, 0]
    table[rows, 1:] = intervals(signs[:, None] * (draws[rows] - alone), informative)
    table += 0.0  # no gain is 0, and not −0
    return dict(zip(("covariates_alone", "gain", "gain_low", "gain_high"), table.T, strict=True))
