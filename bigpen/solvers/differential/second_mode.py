"""Whether a second set of genes could be the unchanged one.

Unchanged genes share one true slope, so their estimates form a spike that is as narrow as their
standard errors. Two mixtures of the true slopes are fitted by maximum likelihood:

    one spike + broad normal components,    and    two spikes + the same components.

The broad components stand for changes of all sizes. There is a second mode if the second spike
raises the likelihood clearly. This also finds two spikes that lie too close for a dip between them.

A hidden factor of the samples, such as a batch, is never quite balanced. It moves each gene's slope
by its loading, and adds to the gene's error too. The slopes then have one mode, which is wider than
a spike but has lighter tails than t. Two close spikes would pass for that. So both mixtures also
have normal components whose widths are multiples of each gene's own error.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, stats

from bigpen.solvers.differential.estimates import Estimates

# The log likelihood that a second spike must gain, plus the log of its distance: the farther it
# is, the more places there were for noise to make one.
_EVIDENCE = 4.5
# This near the centre, small changes that go one way also favour a spike, and so do the loadings
# of a hidden factor in real counts, by up to this per gene.
_CLOSE, _SKEW_GAIN = 2.5, 0.012
# The following are in typical standard errors. Closer spikes are one mode.
_LEAST_DISTANCE = 1.25
# A component away from the centre has at least this standard deviation, and half its distance.
_LEAST_BREADTH = 2
# The widths of a hidden factor's components, in each gene's own errors.
_INFLATIONS = np.array([1, 1.4, 2, 2.8])
_NOISIEST = 5  # genes with larger errors say little about a spike
_FAR, _FAR_GENES = 4, 5  # so many genes this many errors away are worth a search
_CANDIDATES = 150
# Genes are pooled if they agree to these steps in slope / error, and in the log of the error.
_SLOPE_STEP, _ERROR_STEP = 0.15, 0.2
_ITERATIONS, _PRECISION = 200, 1e-3  # the second is of the log likelihood


@dataclass(frozen=True)
class SecondMode:
    change: np.ndarray  # from the centre, along the tested columns of the basis
    share: float  # of the genes


def second_mode(estimates: Estimates) -> SecondMode | None:
    """From centred estimates. Several terms are searched along their principal axes."""
    standardized = estimates.change / np.sqrt(estimates.variance)[:, None]
    length = np.linalg.norm(standardized, axis=1, keepdims=True)
    clipped = standardized / np.maximum(length / (2 * _FAR), 1)
    for axis in np.linalg.eigh(clipped.T @ clipped)[1].T[::-1][:3]:
        errors = np.sqrt(np.einsum("a,gab,b->g", axis, estimates.null_covariance, axis))
        if found := _on_line(estimates.change @ axis, errors, estimates.freedom):
            return SecondMode(found[0] * axis, found[1])
    return None


def _on_line(x: np.ndarray, errors: np.ndarray, freedom: np.ndarray) -> tuple[float, float] | None:
    # The median of the errors, in which a gene counts as much as it locates a spike.
    unit = float(np.quantile(errors, 0.5, weights=1 / errors, method="inverted_cdf"))
    kept = errors <= _NOISIEST * unit
    x, errors, freedom = x[kept] / unit, errors[kept] / unit, np.clip(freedom[kept], 1, 1000)
    squares = (freedom - 0.5) * np.log1p((x / errors) ** 2 / freedom)  # of normal deviates
    if squares.mean() < 1 + np.sqrt(2 / len(x)) and np.sum(squares > _FAR**2) < _FAR_GENES:
        return None
    mixture = _Mixture(x, errors, freedom)
    one, _, weights = mixture.fit(np.zeros(1))
    starts = [np.array([-1.0, 1.0])]
    if len(outside := x[abs(x) > np.maximum(2 * errors, _LEAST_DISTANCE)]):
        places = np.quantile(outside, np.linspace(0, 1, _CANDIDATES), method="nearest")
        starts.append(np.array([0, mixture.most_needed(places, weights)]))
    for two, places, weights in sorted(map(mixture.fit, starts), key=lambda fit: -fit[0]):
        distance = np.ptp(places)
        skew = _SKEW_GAIN * len(x) if abs(places).max() < _CLOSE else 0
        if distance > _LEAST_DISTANCE and two - one > max(_EVIDENCE + np.log(distance), skew):
            second = int(np.argmax(abs(places)))
            return float(unit * places[second]), float(weights[second] * kept.mean())
    return None


class _Mixture:
    """Slopes with t errors, in units of the typical error."""

    def __init__(self, x: np.ndarray, errors: np.ndarray, freedom: np.ndarray) -> None:
        cell = np.round(x / errors / _SLOPE_STEP) + 1j * np.round(np.log(errors) / _ERROR_STEP)
        _, pool, self.counts = np.unique(cell, return_inverse=True, return_counts=True)
        self.x, self.errors, inverse_freedom = (
            (np.bincount(pool, values) / self.counts)[:, None]
            for values in (x, errors, 1 / freedom)
        )
        self.freedom = 1 / inverse_freedom
        octaves = np.log2(max(abs(x).max(), 2 * _LEAST_BREADTH))
        widths, distances = 2.0 ** np.arange(octaves + 1), 2.0 ** np.arange(1, octaves + 0.5, 0.5)
        breadths = np.maximum(distances / 2, _LEAST_BREADTH)
        changes = self._density(
            np.concatenate([0 * widths, distances, -distances]),
            np.concatenate([widths, breadths, breadths]),
        )
        factor = stats.norm.pdf(self.x, 0, _INFLATIONS * self.errors) / stats.t.pdf(0, self.freedom)
        self.broad = np.hstack([changes, factor])

    def fit(self, places: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The log likelihood, the spikes' places, and the weights of the spikes and the others."""
        spikes, others, genes = len(places), self.broad.shape[1], self.counts.sum()

        # The weights are squares. With their sum as a penalty, it is 1 at the optimum.
        def loss(parameters: np.ndarray) -> tuple[float, np.ndarray]:
            places, roots = parameters[:spikes], parameters[spikes:]
            weights, peaks = roots**2, self._density(places)
            density = peaks @ weights[:spikes] + self.broad @ weights[spikes:] + 1e-300
            ratio = self.counts / density / genes
            gap = self.x - places
            pull = (self.freedom + 1) * gap / (self.freedom * self.errors**2 + gap**2)
            use = np.concatenate([ratio @ peaks, ratio @ self.broad])
            gradient = [-weights[:spikes] * (ratio @ (peaks * pull)), 2 * roots * (1 - use)]
            return weights.sum() - self.counts @ np.log(density) / genes, np.concatenate(gradient)

        shares = np.concatenate([np.full(spikes, 0.7 / spikes), np.full(others, 0.3 / others)])
        best = optimize.minimize(
            loss,
            np.concatenate([places, np.sqrt(shares)]),
            jac=True,
            method="L-BFGS-B",
            options={"maxiter": _ITERATIONS, "ftol": _PRECISION / genes},
        )
        return -genes * best.fun, best.x[:spikes], best.x[spikes:] ** 2

    def most_needed(self, places: np.ndarray, weights: np.ndarray) -> float:
        """The place with the largest score for a new spike, in a fit with one at the centre."""
        density = np.hstack([self._density(np.zeros(1)), self.broad]) @ weights + 1e-100
        scores = self._density(places) / density[:, None] - 1
        return places[np.argmax(self.counts @ scores / np.sqrt(self.counts @ scores**2))]

    def _density(self, places: np.ndarray, breadths: np.ndarray | float = 0.0) -> np.ndarray:
        """Up to a factor for each gene, which no comparison depends on."""
        variance = self.errors**2 + breadths**2
        distance = np.log1p((self.x - places) ** 2 / (self.freedom * variance))
        return np.exp(-(self.freedom + 1) / 2 * distance) / np.sqrt(variance)
