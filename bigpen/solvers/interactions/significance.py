"""The asymptotic tests that screen and rank terms in the training samples.

- Likelihood ratio: twice the gain in log-likelihood, against χ² with one degree of freedom.
- Log-rank (Mantel 1966): at each event time, N samples are at risk, a share s of them are carriers,
  and d have the event, o of them carriers. ``[Σ (o − ds)]² / Σ ds (1 − s)(N − d) / (N − 1)`` is
  compared with the same χ².
"""

import numpy as np
from scipy import stats

from bigpen.families.base import Loss
from bigpen.families.cox import END, FIRST, CoxLoss
from bigpen.solvers.unpenalized import fit_unpenalized


def likelihood_ratio_p(loss: Loss, base: np.ndarray, column: np.ndarray) -> float:
    """Whether a column improves on the rows of `base`."""
    smaller, larger = (
        fit_unpenalized(loss, rows).solution.loss for rows in (base, np.vstack([base, column]))
    )
    # A linear loss has no variance in it, which the likelihood has to estimate.
    gain = np.log(smaller / max(larger, 1e-300)) if loss.is_quadratic else 2 * (smaller - larger)
    # Kish's effective number of samples, which does not depend on the scale of the weights.
    samples = 1 / np.sum(loss.data.weights**2)
    return float(stats.chi2.sf(max(gain, 0) * samples, 1))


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
