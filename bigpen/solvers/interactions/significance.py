"""Tests of a term's association with the outcome."""

import numpy as np
from scipy import stats

from bigpen.families.base import Loss
from bigpen.families.cox import END, FIRST, CoxLoss
from bigpen.solvers.unpenalized import fit_unpenalized

PERMUTATIONS = 49_999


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
    first, end, used = loss.data.integers[FIRST], loss.data.integers[END], loss.data.weights > 0
    size, counts = end.max() + 1, []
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
    parts, columns = [part - part.mean() for part in parts], carriers[:, order].T.astype(float)
    observed, rounding = np.concatenate(parts) @ columns, 1e-9 * abs(residual).max()
    step, reached = max(1, 1_000_000 // max(columns.shape)), np.ones((2, len(carriers)))
    for done in range(0, PERMUTATIONS, step):
        copies = min(step, PERMUTATIONS - done), 1
        shuffled = np.hstack([rng.permuted(np.tile(part, copies), axis=1) for part in parts])
        gaps = shuffled @ columns - observed
        reached += (gaps >= -rounding).sum(axis=0), (gaps <= rounding).sum(axis=0)
    # The residuals are skewed, so double the smaller tail rather than compare magnitudes.
    return np.minimum(2 * reached.min(axis=0) / (PERMUTATIONS + 1), 1)
