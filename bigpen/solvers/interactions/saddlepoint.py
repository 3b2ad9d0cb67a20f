"""The upper tail of a weighted sum of independent counts, by the saddlepoint method.

The sum is ``Σ b_i (y_i − μ_i)``, where y_i is Poisson or Bernoulli with the mean μ_i. With its
cumulant generating function K, and t the root of ``K′(t) = q``, the tail beyond q is (Barndorff-
Nielsen 1986)

    Φ(−r − log(u / r) / r) ,    r = √(2 (tq − K(t))) ,    u = (2 / step) sinh(t step / 2) √K″(t) .

That u is Daniels's (1987) for a sum that moves in steps, when q lies half a step below the value
that was observed. Unlike the normal tail, this one holds for a single carrier and far out.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, log_expit, ndtr

# The formula is 0 / 0 at the mean. Within this many standard deviations, the tail is taken as ½.
_CENTRE = 0.01
# No t·b goes beyond this, so that exp cannot overflow.
_LARGEST_EXPONENT = 500.0


@dataclass(frozen=True)
class PoissonCounts:
    mean: np.ndarray

    def cumulants(self, s: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The cumulant generating function of each centred count at s, and two derivatives."""
        growth = np.expm1(s)
        return self.mean * (growth - s), self.mean * growth, self.mean * (growth + 1)


@dataclass(frozen=True)
class BernoulliCounts:
    log_odds: np.ndarray

    def cumulants(self, s: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The cumulant generating function of each centred count at s, and two derivatives."""
        mean, tilted = expit(self.log_odds), self.log_odds + s
        value = log_expit(-self.log_odds) - log_expit(-tilted) - mean * s
        return value, expit(tilted) - mean, expit(tilted) * expit(-tilted)


def upper_tail(
    counts: PoissonCounts | BernoulliCounts, b: np.ndarray, q: float, step: float
) -> float:
    """The probability that the sum exceeds q, or ½ if q is not above the mean."""

    def excess(t: float) -> float:
        return float(b @ counts.cumulants(t * b)[1]) - q

    sd = np.sqrt(b**2 @ counts.cumulants(np.zeros(len(b)))[2])
    if q <= _CENTRE * sd:
        return 0.5
    limit = _LARGEST_EXPONENT / max(abs(b).max(), step)
    t = min(q / sd**2, limit)
    while t < limit and excess(t) < 0:
        t = min(2 * t, limit)
    has_root = excess(t) >= 0
    if has_root:
        t = brentq(excess, 0, t, xtol=1e-12 * t, maxiter=500)
    value, _, second = counts.cumulants(t * b)
    r = np.sqrt(2 * (t * q - value.sum()))
    bound = float(np.exp(-(r**2) / 2))  # Chernoff's, which holds for any t
    u = 2 / step * np.sinh(t * step / 2) * np.sqrt(b**2 @ second)
    if not has_root or u == 0:  # q is at the end of the sum's range
        return bound
    return min(float(ndtr(-r - np.log(u / r) / r)), bound)
