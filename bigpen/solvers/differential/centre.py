"""The centre of the genes' slopes, which is what normalization has to find (Liu et al.).

For gene i let z_i be its product with the tested predictors, whose Gram matrix is G. The paper's
problem in these sums is to minimize, over β and δ,

    Σ_i [½ (β_i − δ)ᵀ G (β_i − δ) − z_iᵀ (β_i − δ)] / σ_i² + α ‖β_i‖₂ .

The weighted mean of z is zero, so the best δ is the weighted mean of β.

Given δ, gene i minimizes ``½ βᵀGβ − (z_i + Gδ)ᵀβ + ασ_i² ‖β‖₂`` on its own. ADMM finds δ roughly,
with a smooth copy of β, the weights ω ∝ 1/σ² and ``target = β − dual / ρ``:

    smooth_i = mean + (G + ρI)⁻¹ (z_i + ρ (target_i − mean)),    mean = Σ ω_i target_i
    β_i = smooth_i + dual_i / ρ, with its norm reduced by ασ_i² / ρ
    dual += ρ (smooth − β)

A root finder on the gradient in δ then finishes. The robust centre, which is not in the paper,
minimizes ``Σ_i min((b_i + δ)ᵀ G (b_i + δ) / σ_i², limit)`` instead, for the slopes b = G⁻¹z.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import optimize, stats

# ADMM only has to bring the root finder near.
_ADMM_ITERATIONS, _ADMM_PRECISION = 300, 1e-9
# ρ is rebalanced this often, until this iteration, if the residuals differ by this factor.
_ADAPT_EVERY, _ADAPT_UNTIL, _ADAPT_RATIO = 10, 200, 3
# Newton's method converges quadratically, so after a step this small only rounding is left.
_NEWTON_ITERATIONS, _NEWTON_PRECISION = 100, 1e-10
# The root finder is started at most this often, until the scaled gradient is this small.
_ROOT_ATTEMPTS, _ROOT_PRECISION = 200, 1e-11
# In several dimensions, about this many slopes are tried as the mode, and the best few are refined.
_STARTS, _REFINED_STARTS, _MODE_ITERATIONS = 300, 10, 200
_TRUNCATION = 3  # standard deviations, beyond which a gene counts as changed
_TINY = 1e-300  # keeps divisors above zero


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
        neg_gradient = (self.z + delta @ self.gram) @ basis  # at β = 0
        threshold = alpha * self.variance[:, None]
        excess = np.linalg.norm(neg_gradient, axis=1, keepdims=True) - threshold
        size = np.maximum(excess, 0) / values.max()
        active = size[:, 0] > 0
        # Newton's method for ‖β_i‖, from below. With one term the start is exact.
        for _ in range(_NEWTON_ITERATIONS if len(values) > 1 else 0):
            inverse = 1 / (values * size[active] + threshold[active])
            terms = (neg_gradient[active] * inverse) ** 2
            squares = terms.sum(axis=1, keepdims=True)
            step = (
                squares
                * (np.sqrt(squares) - 1)
                / (terms * inverse * values).sum(axis=1, keepdims=True)
            )
            size[active] += step
            if np.all(step <= _NEWTON_PRECISION * size[active]):
                break
        return (neg_gradient * size / (values * size + threshold)) @ basis.T

    def imbalance(self, delta: np.ndarray, alpha: float) -> np.ndarray:
        """The gradient in δ, over α and the number of genes. It is zero at the optimum."""
        neg_gradient = self.z + (delta - self.given(delta, alpha)) @ self.gram
        return (1 / self.variance) @ neg_gradient / (alpha * len(neg_gradient))

    def admm(self, alpha: float, iterations: int = _ADMM_ITERATIONS) -> np.ndarray:
        """β by ADMM. Its smooth step is closed: the genes meet only in their weighted mean."""
        weights = 1 / self.variance / np.sum(1 / self.variance)
        identity = np.eye(len(self.gram))
        beta = np.zeros_like(self.z)
        dual = np.zeros_like(self.z)
        rho = 1.0
        for iteration in range(iterations):
            target = beta - dual / rho
            mean = weights @ target
            smooth = mean + (self.z + rho * (target - mean)) @ np.linalg.inv(
                self.gram + rho * identity
            )
            before = beta
            point = smooth + dual / rho
            size = np.maximum(np.linalg.norm(point, axis=1), _TINY)
            beta = point * np.maximum(1 - alpha * self.variance / rho / size, 0)[:, None]
            dual += rho * (smooth - beta)
            primal, moved = np.linalg.norm(smooth - beta), np.linalg.norm(beta - before)
            if max(primal, moved) <= _ADMM_PRECISION * np.linalg.norm(beta):
                break
            # The objective is nearly flat along a common shift, where only a small ρ makes way.
            if (
                iteration % _ADAPT_EVERY == 0
                and iteration < _ADAPT_UNTIL
                and max(primal, moved) > _ADAPT_RATIO * min(primal, moved)
            ):
                rho *= 2 if primal > moved else 0.5
        return beta

    def penalized_centre(self, alpha: float) -> np.ndarray:
        """The optimal δ: from ADMM, then to full precision as the root of `imbalance`."""
        delta = np.average(self.admm(alpha), axis=0, weights=1 / self.variance)
        # Where the root finder meets a flat stretch, an exact line search gets past it.
        for _ in range(_ROOT_ATTEMPTS):
            root = optimize.root(self.imbalance, delta, args=(alpha,), tol=1e-14).x
            if np.linalg.norm(self.imbalance(root, alpha)) < _ROOT_PRECISION:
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
        points = np.linalg.solve(root, self.z.T).T
        weights = 1 / (inflation * self.variance)
        limit = truncation(len(root))
        centre, gain = _mode(points, weights, limit)
        outside = weights * ((points - centre) ** 2).sum(axis=1) > limit
        rival = _mode(points[outside], weights[outside], limit)[1] if outside.any() else 0.0
        return -np.linalg.solve(root.T, centre), rival / gain


@cache
def truncation(terms: int) -> float:
    """The squared standardized distance beyond which a gene counts as changed."""
    return float(stats.chi2.isf(stats.chi2.sf(_TRUNCATION**2, 1), terms))


def _mode(points: np.ndarray, weights: np.ndarray, limit: float) -> tuple[np.ndarray, float]:
    """The c with the largest ``Σ max(limit − weight ‖point − c‖², 0)``, and that sum."""

    def gains(centre: np.ndarray) -> np.ndarray:
        return np.maximum(limit - weights * ((points - centre) ** 2).sum(axis=1), 0)

    if points.shape[1] == 1:
        starts = [_mode_on_line(points[:, 0], weights, limit)]
    else:
        trials = points[np.argsort(-weights, kind="stable")[:: max(1, len(points) // _STARTS)]]
        starts = sorted(trials, key=lambda centre: -gains(centre).sum())[:_REFINED_STARTS]
    modes = []
    for centre in starts:
        for _ in range(_MODE_ITERATIONS):
            before = centre
            centre = np.average(points, axis=0, weights=np.where(gains(centre) > 0, weights, 0.0))
            if np.array_equal(before, centre):
                break
        modes.append((centre, float(gains(centre).sum())))
    return max(modes, key=lambda mode: mode[1])


def _mode_on_line(x: np.ndarray, weights: np.ndarray, limit: float) -> np.ndarray:
    """The global mode on a line: the sum is one parabola between any two ends of windows."""
    middle = np.median(x)
    x = x - middle
    reach = np.sqrt(limit / weights)
    ends = np.concatenate([x - reach, x + reach])
    order = np.argsort(ends)
    ends = ends[order]
    a, b, c = (
        np.concatenate([term, -term])[order].cumsum()[:-1]
        for term in (weights, weights * x, weights * x**2 - limit)
    )
    vertex = np.clip(b / np.maximum(a, _TINY), ends[:-1], ends[1:])
    return middle + vertex[[np.argmin(a * vertex**2 - 2 * b * vertex + c)]]
