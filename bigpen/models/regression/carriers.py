"""How many samples carry each feature, and a warning when a model rests on very few."""

import numpy as np
import xarray as xr

from bigpen.data.errors import warn
from bigpen.engine.passes.allele_counts import Counts
from bigpen.report.style import default_position

_FEW_CARRIERS = 3
# Many of the selected features are so many and such a share of them, or else most of them.
_MANY, _LARGE_SHARE = 10, 0.1
# Among fewer samples, three carriers are not rare.
_LEAST_SAMPLES = 100


def count_carriers(counts: Counts, n: int) -> np.ndarray:
    """As `min_carriers` counts them, if the matrix holds genotypes or is mostly zeros. Else NaN."""
    if counts.are_alleles or 2 * np.nanmean(counts.nonzero) < n:
        return counts.carriers(n)
    return np.full(len(counts.nonzero), np.nan)


def warn_of_few_carriers(dataset: xr.Dataset, scale_power: float) -> None:
    """Only a model that held-out samples have chosen is judged."""
    if "active_carriers" not in dataset or "cv_mean" not in dataset:
        return
    coef = dataset.coef.values[default_position(dataset)]
    carriers = dataset.active_carriers.values[coef.reshape(len(coef), -1).any(axis=1)]
    rare = int(np.count_nonzero(carriers <= _FEW_CARRIERS))
    are_many = rare >= max(_MANY, _LARGE_SHARE * len(carriers)) or 2 * rare > len(carriers)
    if not are_many or dataset.sizes["sample"] < _LEAST_SAMPLES:
        return
    remedy = f"Pass min_carriers={_FEW_CARRIERS + 1} to leave such features out."
    if scale_power > 0:
        remedy = (
            "Standardizing favours them, because a rare feature has a small spread. Pass "
            "standardize=False, so that each carrier counts the same, or "
            f"min_carriers={_FEW_CARRIERS + 1} to leave them out."
        )
    warn(
        f"Features with at most {_FEW_CARRIERS} carriers make up {rare:,} of the {len(carriers):,} "
        f"selected, and their coefficients describe single samples. {remedy}"
    )
