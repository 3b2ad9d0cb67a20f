"""The centre of the genes' slopes, which is what normalization has to find (Liu et al.).

For gene i let z_i be its product with the tested predictors, whose Gram matrix is G. The paper's
problem in these sums is to minimize, over β and δ,

    Σ_i [½ (β_i − δ)ᵀ G (β_i − δ) − z_iᵀ (β_i − δ)] / σ_i² + α ‖β_i‖₂ .

The weighted mean of z is zero, so the best δ is the weighted mean of β.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, stats

_ADMM_ITERATIONS = 300
_STARTS = 300


@dataclass(frozen=True)
class Slopes:
    z: np.ndarray  # (genes, terms)
    gram: np.ndarray
    variance: np.ndarray

    @property
    def alpha_max(self) -> float:
        return float((np.linalg.norm(self.z, axis=1) / self.variance).max())

    def given(self, delta: np.ndarray, alpha: float) -> np.ndarray:
        """The exact β for a fixed δ, under which the genes separate."""
        values, basis = np.linalg.eigh(self.gram)
        neg_gradient, threshold = (
            (self.z + delta @ self.gram) @ basis,
            alpha * self.variance[:, None],
        )
        size = (
            np.maximum(np.linalg.norm(neg_gradient, axis=1, keepdims=True) - threshold, 0)
            / values.max()
        )
        active = size[:, 0] > 0
        for _ in range(100 * (len(values) > 1)):  # Newton's method for ‖β_i‖, from below
            inverse = 1 / (values * size[active] + threshold[active])
            terms = (neg_gradient[active] * inverse) ** 2
            squares = terms.sum(axis=1, keepdims=True)
            step = (
                squares
                * (np.sqrt(squares) - 1)
                / (terms * inverse * values).sum(axis=1, keepdims=True)
            )
            size[active] += step
            if np.all(step <= 1e-10 * size[active]):
                break
        return (neg_gradient * size / (values * size + threshold)) @ basis.T

    def imbalance(self, delta: np.ndarray, alpha: float) -> np.ndarray:
        """The gradient in δ, over α and the number of genes. It is zero at the optimum."""
        neg_gradient = self.z + (delta - self.given(delta, alpha)) @ self.gram
        return (1 / self.variance) @ neg_gradient / (alpha * len(neg_gradient))

    def admm(self, alpha: float, iterations: int = _ADMM_ITERATIONS) -> np.ndarray:
        """β by ADMM. Its smooth step is closed: the genes meet only in their weighted mean."""
        weights, identity = 1 / self.variance / np.sum(1 / self.variance), np.eye(len(self.gram))
        beta, dual, rho = np.zeros_like(self.z), np.zeros_like(self.z), 1.0
        for iteration in range(iterations):
            target = beta - dual / rho
            mean = weights @ target
            smooth = mean + (self.z + rho * (target - mean)) @ np.linalg.inv(
                self.gram + rho * identity
            )
            point, before = smooth + dual / rho, beta
            size = np.maximum(np.linalg.norm(point, axis=1), 1e-300)
            beta = point * np.maximum(1 - alpha * self.variance / rho / size, 0)[:, None]
            dual += rho * (smooth - beta)
            primal, moved = np.linalg.norm(smooth - beta), np.linalg.norm(beta - before)
            if max(primal, moved) <= 1e-9 * np.linalg.norm(beta):
                break
            # The objective is nearly flat along a common shift, where only a small ρ makes way.
            if (
                iteration % 10 == 0
                and iteration < 200
                and max(primal, moved) > 3 * min(primal, moved)
            ):
                rho *= 2 if primal > moved else 0.5
        return beta

    def penalized_centre(self, alpha: float) -> np.ndarray:
        """The optimal δ: from ADMM, then to full precision as the root of `imbalance`."""
        delta = np.average(self.admm(alpha), axis=0, weights=1 / self.variance)
        # Where the root finder meets a flat stretch, an exact line search gets past it.
        for _ in range(200):
            root = optimize.root(self.imbalance, delta, args=(alpha,), tol=1e-14).x
            if np.linalg.norm(self.imbalance(root, alpha)) < 1e-11:
                return root
            direction = -self.imbalance(delta, alpha)
            delta = delta + self._line_minimum(delta, direction, alpha) * direction
        return delta

    def _line_minimum(self, delta: np.ndarray, direction: np.ndarray, alpha: float) -> float:
        def slope(step: float) -> float:
            return float(direction @ self.imbalance(delta + step * direction, alpha))

        far = alpha * float(self.variance.min())
        while slope(far) < 0:
            far *= 4
        return optimize.brentq(slope, 0, far, xtol=1e-300, rtol=1e-13, disp=False)

    def robust_centre(self, inflation: float) -> tuple[np.ndarray, float]:
        """δ from the mode of the slopes, and the size of the next mode relative to it.

        The mode minimizes the squared Mahalanobis distances, truncated at what corresponds to
        three standard deviations. `inflation` corrects the variances for their lost freedom.
        """
        root = np.linalg.cholesky(self.gram)
        points, weights = np.linalg.solve(root, self.z.T).T, 1 / (inflation * self.variance)
        limit = stats.chi2.isf(stats.chi2.sf(9, 1), len(root))
        centre, gain = _mode(points, weights, limit)
        outside = weights * ((points - centre) ** 2).sum(axis=1) > limit
        rival = _mode(points[outside], weights[outside], limit)[1] if outside.any() else 0.0
        return -np.linalg.solve(root.T, centre), rival / gain


def _mode(points: np.ndarray, weights: np.ndarray, limit: float) -> tuple[np.ndarray, float]:
    """The c with the largest ``Σ max(limit − weight ‖point − c‖², 0)``, and that sum."""

    def gains(centre: np.ndarray) -> np.ndarray:
        return np.maximum(limit - weights * ((points - centre) ** 2).sum(axis=1), 0)

    if points.shape[1] == 1:
        starts = [_best_stretch(points[:, 0], weights, limit)]
    else:
        trials = points[np.argsort(-weights, kind="stable")[:: max(1, len(points) // _STARTS)]]
        starts = sorted(trials, key=lambda centre: -gains(centre).sum())[:10]
    modes = []
    for centre in starts:
        for _ in range(200):
            before, centre = (
                centre,
                np.average(points, axis=0, weights=weights * (gains(centre) > 0)),
            )
            if np.array_equal(before, centre):
                break
        modes.append((centre, float(gains(centre).sum())))
    return max(modes, key=lambda mode: mode[1])


def _best_stretch(x: np.ndarray, weights: np.ndarray, limit: float) -> np.ndarray:
    """The global mode on a line: the sum is one parabola between any two ends of windows."""
    middle = np.median(x)
    x, reach = x - middle, np.sqrt(limit / weights)
    ends = np.concatenate([x - reach, x + reach])
    order = np.argsort(ends)
    terms = np.array([weights, weights * x, weights * x**2 - limit])
    a, b, c = np.hstack([terms, -terms])[:, order].cumsum(axis=1)[:, :-1]
    vertex = np.clip(b / np.maximum(a, 1e-300), ends[order[:-1]], ends[order[1:]])
    return middle + vertex[[np.argmin(a * vertex**2 - 2 * b * vertex + c)]]
