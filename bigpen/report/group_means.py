"""The outcome's mean or rate in groups of samples, with 95% intervals.

A share has Wilson's interval, and a rate of events has Jeffreys's, widened for overdispersion. Both
hold for a group with few cases or none. Other outcomes have Student's.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import gammaincinv, ndtri, stdtrit

from bigpen.families.registry import family_of
from bigpen.report.held_out import sample_weights
from bigpen.report.style import label

_TAILS = np.array([[0.025], [0.975]])


class GroupMeans(NamedTuple):
    groups: np.ndarray  # those that have any weight
    mean: np.ndarray
    bars: np.ndarray  # the lengths below and above it, as `errorbar` takes them


def group_means(samples: xr.Dataset, groups: np.ndarray) -> GroupMeans:
    """`groups` has a number from 0 for each sample."""
    family, weights = family_of(samples), sample_weights(samples)
    amounts, exposures = _amounts_and_exposures(samples)
    is_used = weights * exposures > 0
    shown, codes = np.unique(groups[is_used], return_inverse=True)
    weights, amounts, exposures = weights[is_used], amounts[is_used], exposures[is_used]

    def total(values: np.ndarray | float) -> np.ndarray:
        return np.bincount(codes, weights * values)

    mean, count = total(amounts) / total(exposures), total(1) ** 2 / total(weights)
    squares = total(weights * (amounts - mean[codes] * exposures) ** 2)
    if family.is_binary:
        z = ndtri(_TAILS)
        margin = z * np.sqrt(count * abs(mean * (1 - mean)) + z**2 / 4)
        limits = (count * mean + z**2 / 2 + margin) / (count + z**2)
    elif family.is_survival or family.is_count:
        events, variance = total(amounts), np.maximum(squares, total(weights * amounts))
        unit = np.divide(variance, events, out=total(weights) / total(1), where=events > 0)
        limits = unit * gammaincinv(events / unit + 0.5, _TAILS) / total(exposures)
    else:
        freedom = np.where(count > 1, count - 1, np.nan)  # one sample has no interval
        limits = mean + stdtrit(freedom, _TAILS) * np.sqrt(squares * count / freedom) / total(1)
    bars = np.sign(_TAILS - 0.5) * (limits.clip(*family.mean_range) - mean)
    return GroupMeans(shown, mean, bars.clip(0))


def mean_label(samples: xr.Dataset) -> str:
    family = family_of(samples)
    names = {role: label(name, 24) for role, name in samples.attrs["outcome"].items()}
    per_exposure = " per unit of exposure" if family.is_count and "offset" in samples else ""
    return (family.mean_label or "Mean {y}").format(**names) + per_exposure


def _amounts_and_exposures(samples: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """A group's mean is the sum of the first over the sum of the second."""
    if family_of(samples).is_survival:
        start = samples.start.values if "start" in samples else 0
        return samples.event.values, samples.time.values - start
    if family_of(samples).is_count and "offset" in samples:
        return samples.y.values, np.exp(samples.offset.values)
    return samples.y.values, np.ones(samples.sizes["sample"])
