"""Percentile intervals from resampled cohorts. A resample is a row of sample weights."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr, stdtrit

from bigpen.data.progress import progress_bar
from bigpen.families.measures import Measure

LEVEL = 0.95
# Resamples × samples that are held at a time. A measure makes several arrays of this size.
_CELLS = 250_000


def resampled(
    measures: Sequence[Measure], weights: np.ndarray, bootstraps: int, seed: int
) -> np.ndarray:
    """A row for each measure: its value in the cohort itself, and then in each resample."""
    rng, n = np.random.default_rng(seed), len(weights)
    step, draws = max(1, _CELLS // n), [_values(measures, weights[None])]
    with progress_bar("Resampling", bootstraps, "cohorts") as bar:
        for start in range(0, bootstraps, step):
            size = min(step, bootstraps - start)
            counts = np.array(
                [np.bincount(row, minlength=n) for row in rng.integers(n, size=(size, n))]
            )
            draws.append(_values(measures, counts * weights))
            bar.update(size)
    return np.concatenate(draws, axis=1)


def intervals(draws: np.ndarray, informative: int) -> np.ndarray:
    """From the rows of `resampled`, rows of the estimate, the lower limit and the upper limit.

    Plain percentiles are too narrow in a small cohort. They are widened as Student's t widens the
    normal, for the `informative` samples: the events, or those of the rarer class.
    """
    count = max(informative, 2)
    tail = ndtr(np.sqrt(count / (count - 1)) * stdtrit(count - 1, (1 - LEVEL) / 2))
    result = np.full((len(draws), 3), np.nan)
    result[:, 0] = draws[:, 0]
    for row, values in zip(result, draws[:, 1:], strict=True):
        if len(known := values[~np.isnan(values)]) and not np.isnan(row[0]):
            row[1:] = np.quantile(known, [tail, 1 - tail], method="inverted_cdf")
    return result


def _values(measures: Sequence[Measure], weights: np.ndarray) -> np.ndarray:
    weights = weights / weights.sum(axis=1, keepdims=True)
    with np.errstate(all="ignore"):  # a resample may have one class only
        return np.array([measure.of(weights) for measure in measures])
