"""The change that means "no change", and how well it is known.

The centre is a weighted mean of the genes that lie near it, ``c = Σ ω_i b_i``. Its variance is
``Σ ω_i² Cov(b_i)``, or that of the genes' own scatter if that is more. When it matters, it is added
to the covariance of every gene.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, stats

from bigpen.solvers.differential.centre import Slopes, truncation
from bigpen.solvers.differential.estimates import Estimates

# The offsets count as known if their variance is below this share of a typical gene's.
_NEGLIGIBLE = 0.01
# Controls disagree if their scatter has a p-value below this, and this multiple of its variance.
_DISAGREEMENT_P, _DISAGREEMENT = 1e-4, 4


@dataclass(frozen=True)
class Centre:
    """Along the tested columns of the orthonormal basis."""

    change: np.ndarray
    weights: np.ndarray  # ω, for each gene
    rival: float = 0.0  # the size of the next mode over this one's


def mode_of(change: np.ndarray, variance: np.ndarray) -> Centre:
    delta, rival = Slopes(change, np.eye(change.shape[1]), variance).robust_centre(1.0)
    return Centre(-delta, _near(change + delta, variance), rival)


def controls_centre(change: np.ndarray, variance: np.ndarray, controls: np.ndarray) -> Centre:
    """The mode of the controls. Scatter beyond their errors is added to their variances."""
    points, own = change[controls], variance[controls]
    squares = ((points - np.median(points, axis=0)) ** 2).sum(axis=1)
    typical = stats.chi2.median(change.shape[1])

    def excess(scatter: float) -> float:
        return float(np.median(squares / (own + scatter))) - typical

    scatter = optimize.brentq(excess, 0, 2 * squares.max() / typical) if excess(0) > 0 else 0.0
    mode, weights = mode_of(points, own + scatter), np.zeros(len(change))
    weights[controls] = mode.weights
    return Centre(mode.change, weights)


def penalized_centre(
    change: np.ndarray, variance: np.ndarray, root: np.ndarray, alpha_ratio: float
) -> Centre:
    """The centre of the paper's objective, for these changes."""
    mean = np.average(change, axis=0, weights=1 / variance)
    slopes = Slopes((change - mean) @ root, root.T @ root, variance)
    centre = mean - root @ slopes.penalized_centre(alpha_ratio * slopes.alpha_max)
    return Centre(centre, _near(change - centre, variance))


def disagreement(estimates: Estimates, controls: np.ndarray) -> float | None:
    """The controls' variance about their centre over the expected one, if it is clearly more."""
    squares = (estimates.change[controls] ** 2).sum(axis=1) / estimates.variance[controls]
    terms = estimates.change.shape[1]
    p = stats.f.sf(squares / terms, terms, estimates.freedom[controls])
    combined = stats.chi2.sf(-2 * np.log(p + 1e-300).sum(), 2 * len(p))  # Fisher's method
    ratio = float(np.quantile(squares, 0.75) / stats.chi2.ppf(0.75, terms))
    return ratio if combined < _DISAGREEMENT_P and ratio > _DISAGREEMENT else None


def with_uncertainty(
    estimates: Estimates, weights: np.ndarray, shared: float, shared_freedom: int
) -> tuple[Estimates, np.ndarray]:
    """Centred estimates with the covariance of their centre added, and that covariance.

    `shared` is a variance of the centre that was measured between samples. It shows noise that all
    controls have in common, such as that of pipetting spike-ins.
    """
    terms = estimates.change.shape[1]
    covariance = np.einsum("g,gab->ab", weights**2, estimates.null_covariance)
    scatter = weights**2 @ (estimates.change**2).sum(axis=1) / max(1 - weights @ weights, 0.5)
    covariance *= max(scatter / np.trace(covariance), 1)
    excess = max(shared - np.trace(covariance) / terms, 0)
    covariance += excess * np.eye(terms)
    added = np.trace(covariance) / terms
    if added < _NEGLIGIBLE * np.median(estimates.variance):
        return estimates, np.zeros_like(covariance)
    share = excess / (estimates.variance + added)
    # Satterthwaite's degrees of freedom, for a sum of two estimated variances.
    freedom = 1 / ((1 - share) ** 2 / estimates.freedom + share**2 / shared_freedom)
    widened = Estimates(
        change=estimates.change,
        covariance=estimates.covariance + covariance,
        null_covariance=estimates.null_covariance + covariance,
        freedom=np.minimum(freedom, estimates.freedom),
    )
    return widened, covariance


def _near(centred: np.ndarray, variance: np.ndarray) -> np.ndarray:
    distance = (centred**2).sum(axis=1) / variance
    precision = (distance <= max(truncation(centred.shape[1]), distance.min())) / variance
    return precision / precision.sum()
