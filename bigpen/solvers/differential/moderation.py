"""Sharing information about variances between genes.

For m genes with the variances s², each from n samples:

- `shrunk` gives ``(1 − weight) s² + weight × mean``, with
  ``weight = min(2 (m − 1) / (n + 1) × (1 / m + mean² / Σ (s² − mean)²), 1)``.
- `precision_table` fits the trend of √s in the genes' means by lowess (Cleveland 1979).
- `moderated` gives ``(d₀ s₀² + d s²) / (d₀ + d)`` for d degrees of freedom. The prior's d₀ and s₀²
  match the mean and the variance of log s². In the code `half` is d / 2, and `prior` is d₀ / 2.
"""

import numpy as np
from scipy import optimize, special

# The trend is smooth, so it is fitted at a few quantiles, and looked up in a table between them.
_TREND_POINTS, _TABLE_SIZE = 40, 1024
# The extreme means are those of the noisiest genes, so the trend is flat in this share of each end.
_TRIM = 0.02
# Each local line is fitted to one in so many genes, but at least to this many.
_SPAN_DIVISOR, _LEAST_SPAN = 3, 20
# As in lowess, a gene that is this many median errors off has no weight in the next round.
_ROBUST_ROUNDS, _OUTLIER_ERRORS = 3, 6
_LEAST_VARIANCE = 1e-5  # of the median, as in limma, so that a zero has a logarithm


def shrunk(variance: np.ndarray, n: int) -> np.ndarray:
    """Shrink variances towards their mean, by equations 53 to 55 of Liu et al."""
    m, mean = len(variance), variance.mean()
    spread = max(np.sum((variance - mean) ** 2), 1e-300)
    weight = min(2 * (m - 1) / (n + 1) * (1 / m + mean**2 / spread), 1)
    return (1 - weight) * variance + weight * mean


def precision_table(
    mean: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, tuple[float, float]]:
    """One over the typical variance, on an even grid over the genes' means, and its bounds.

    As in voom (Law et al. 2014), it is a robust local line through the fourth root of the variance.
    """
    root = variance**0.25
    knots = np.unique(np.quantile(mean, np.linspace(_TRIM, 1 - _TRIM, _TREND_POINTS)))
    span = max(min(len(mean), _LEAST_SPAN), len(mean) // _SPAN_DIVISOR) - 1
    robust = np.ones(len(mean))
    for _ in range(_ROBUST_ROUNDS):
        fitted = []
        for knot in knots:
            gap = mean - knot
            reach = np.partition(abs(gap), span)[span] * 1.0001 + 1e-12
            weights = (robust + 1e-9) * np.maximum(1 - (abs(gap) / reach) ** 3, 0) ** 3
            weights /= weights.sum()
            middle = weights @ gap
            gap -= middle
            slope = weights @ (gap * root) / (weights @ gap**2 + 1e-6 * reach**2)
            fitted.append(max(weights @ root - slope * middle, 0.5 * (weights @ root)))
        errors = root - np.interp(mean, knots, fitted)
        cutoff = _OUTLIER_ERRORS * np.median(abs(errors)) + 1e-100
        robust = np.maximum(1 - (errors / cutoff) ** 2, 0) ** 2
    grid = np.linspace(knots[0], knots[-1], _TABLE_SIZE)
    return np.interp(grid, knots, fitted) ** -4.0, (float(knots[0]), float(knots[-1]))


def moderated(
    variance: np.ndarray, freedom: np.ndarray, most_freedom: float = np.inf
) -> tuple[np.ndarray, float]:
    """Posterior variances, and the prior's degrees of freedom (Smyth 2004).

    Genes with less than one degree of freedom take no part in the prior.
    """
    is_known = freedom >= 1
    if is_known.sum() < 2:
        return variance, 0.0
    half, known = freedom[is_known] / 2, variance[is_known]
    logs = (
        np.log(np.maximum(known, _LEAST_VARIANCE * np.median(known)))
        - special.digamma(half)
        + np.log(half)
    )
    distinct, repeats = np.unique(half, return_counts=True)
    excess = logs.var(ddof=1) - np.average(special.polygamma(1, distinct), weights=repeats)
    # No more can be learnt from the other genes than all their degrees of freedom.
    prior = most = half.sum()
    if excess > special.polygamma(1, most):
        prior = optimize.brentq(lambda x: special.polygamma(1, x) - excess, 1e-8, most)
    scale = np.exp(logs.mean() + special.digamma(prior) - np.log(prior))
    prior = min(prior, most_freedom / 2)
    return (2 * prior * scale + freedom * variance) / (2 * prior + freedom), 2 * prior
