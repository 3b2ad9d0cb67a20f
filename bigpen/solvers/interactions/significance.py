"""Tests of a term's association with the outcome.

- Likelihood ratio: twice the gain in log-likelihood, against χ² with one degree of freedom.
- Log-rank (Mantel 1966): at each event time, N samples are at risk, a share s of them are carriers,
  and d have the event, o of them carriers. ``[Σ (o − ds)]² / Σ ds (1 − s)(N − d) / (N − 1)`` is
  compared with the same χ².
- Permutation: twice the smaller tail of the carriers' sum of residuals. The observed order counts
  as one of the permutations, so that p is never 0.
"""

import numpy as np
from scipy import stats

from bigpen.families.base import Loss
from bigpen.families.cox import END, FIRST, CoxLoss
from bigpen.solvers.unpenalized import fit_unpenalized

PERMUTATIONS = 49_999  # with the observed order, 50,000
_PERMUTED_CELLS = 1_000_000  # held at a time
_ROUNDING = 1e-9  # sums closer than this share of the largest residual are ties


def likelihood_ratio_p(loss: Loss, base: np.ndarray, column: np.ndarray) -> float:
    """Whether a column improves on the rows of `base`."""
    smaller, larger = (
        fit_unpenalized(loss, rows).solution.loss for rows in (base, np.vstack([base, column]))
    )
    # A linear loss has no variance in it, which the likelihood has to estimate.
    gain = (
        np.log(smaller / max(larger, 1e-300)) if loss.name == "linear" else 2 * (smaller - larger)
    )
    return float(stats.chi2.sf(max(gain, 0) * loss.total_weight, 1))


def log_rank_p(loss: CoxLoss, carriers: np.ndarray) -> float:
    """The asymptotic test, within strata, on the samples of positive weight."""
    first, end = loss.data.integers[FIRST], loss.data.integers[END]
    used = loss.data.weights > 0
    size = end.max() + 1
    counts = []
    for members in used, used & carriers:
        at_risk = np.cumsum(np.bincount(first, members, size) - np.bincount(end, members, size))
        counts += [at_risk[:-1], np.bincount(end, members * loss.y, size)[1:]]
    everyone, events, ours, our_events = counts
    share = ours / np.maximum(everyone, 1)
    variance = np.sum(
        events * share * (1 - share) * (everyone - events) / np.maximum(everyone - 1, 1)
    )
    return (
        float(stats.chi2.sf(np.sum(our_events - events * share) ** 2 / variance, 1))
        if variance > 0
        else 1.0
    )


def permutation_p(
    residual: np.ndarray, strata: np.ndarray, carriers: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Two-sided p-values for the sum of the null residuals over each row of `carriers`.

    For a Cox outcome that sum is the log-rank statistic. Residuals are permuted within strata.
    """
    order = np.argsort(strata, kind="stable")
    parts = np.split(residual[order], np.flatnonzero(np.diff(strata[order])) + 1)
    parts = [part - part.mean() for part in parts]
    columns = carriers[:, order].T.astype(float)
    observed = np.concatenate(parts) @ columns
    rounding = _ROUNDING * abs(residual).max()
    step = max(1, _PERMUTED_CELLS // max(columns.shape))
    reached = np.ones((2, len(carriers)))  # the upper tail, and the lower
    for done in range(0, PERMUTATIONS, step):
        copies = min(step, PERMUTATIONS - done), 1
        shuffled = np.hstack([rng.permuted(np.tile(part, copies), axis=1) for part in parts])
        gaps = shuffled @ columns - observed
        reached += (gaps >= -rounding).sum(axis=0), (gaps <= rounding).sum(axis=0)
    # The residuals are skewed, so double the smaller tail rather than compare magnitudes.
    return np.minimum(2 * reached.min(axis=0) / (PERMUTATIONS + 1), 1)
