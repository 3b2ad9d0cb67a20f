"""ADMM for the zero-sum lasso with a linear outcome (Shen, Luo and Jiang 2017), on a few genes.

It minimizes ``½‖b − Aβ‖² + λ Σ w_j |z_j|`` subject to ``β = z`` and a zero sum of β in each pool.
A is the weighted matrix, less its projection on the unpenalized columns. Q subtracts each pool's
mean, so that the x-update meets the zero sums exactly, and they need no dual. With the scaled dual
u and the relaxation a (Boyd et al. 2011, section 3.4), an iteration is

    β = (QAᵀAQ + ρI)⁻¹ Q (Aᵀb + ρ (z − u))
    s = aβ + (1 − a) z + u
    z = soft(s, λw / ρ)
    u = s − z .

One eigendecomposition ``QAᵀAQ = V diag(σ) Vᵀ`` serves every ρ and every λ. z has exact zeros but no
zero sum, so the iterations are followed by an exact solve on its support, until that is optimal.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg.lapack import dposv

from bigpen.data.jit import compiled
from bigpen.engine.interrupts import stop_if_abandoned
from bigpen.solvers.kernels.penalty import LASSO, worst_violation
from bigpen.solvers.kernels.zero_sum import take_multipliers

RELAXATION = 1.6  # from 1.5 to 1.8 is the usual advice
_MOST_ITERATIONS = 50_000
# Iterations before the first solve on the support, and the factor by which they grow after each.
_FIRST_ITERATIONS, _MORE_ITERATIONS = 30, 1.5
# A call of the kernel cannot be interrupted, so it multiplies at most about this many cells.
_CALL_CELLS = 300_000_000
# ρ is rebalanced this often, and not after so many iterations, which keeps convergence proven.
_ADAPT_EVERY, _ADAPT_UNTIL = 10, 1000
# ρ changes by the root of the ratio of the two residuals: only if that is beyond the first factor,
# and by at most the second.
_LEAST_ADAPTATION, _MOST_ADAPTATION = 2.0, 5.0
# A solve on the support gives up once so many coefficients have reached zero on the way.
_MOST_DROPS = 8
# Shares of the largest eigenvalue: below the first, one is rounding error. The second keeps the
# solve on the support definite where genes repeat each other.
_ROUNDING, _RIDGE = 1e-14, 1e-13


class Certificate(NamedTuple):
    kkt: float
    levels: np.ndarray  # per gene: the λ below which it would enter
    multipliers: np.ndarray  # per pool


@dataclass(frozen=True)
class Genes:
    """How some genes are penalized and constrained in one fit."""

    weights: np.ndarray
    pools: np.ndarray
    n_pools: int

    def take(self, places: np.ndarray) -> "Genes":
        """Some of them, with their pools numbered anew."""
        names, pools = np.unique(self.pools[places], return_inverse=True)
        return Genes(self.weights[places], pools, len(names))

    def certify(self, beta: np.ndarray, neg_gradient: np.ndarray, lam: float) -> Certificate:
        """The multipliers are subtracted from `neg_gradient`, in place."""
        levels, multipliers = np.empty(len(beta)), np.empty(self.n_pools)
        take_multipliers(beta, neg_gradient, self.weights, self.pools, lam, LASSO, multipliers)
        starts = np.arange(len(beta) + 1)
        kkt = worst_violation(beta, neg_gradient, starts, self.weights, lam, LASSO, levels)
        return Certificate(kkt, levels, multipliers)

    def centred(self, values: np.ndarray) -> np.ndarray:
        """Q times values that have a row for each gene. Every pool must have a gene."""
        order, sizes = np.argsort(self.pools, kind="stable"), np.bincount(self.pools)
        sums = np.add.reduceat(values[order], np.cumsum(sizes) - sizes)
        return values - (sums.T / sizes).T[self.pools]


class _Factors(NamedTuple):
    vectors: np.ndarray  # Vᵀ, without the rows whose σ is zero
    values: np.ndarray  # σ
    target: np.ndarray  # Vᵀ Aᵀb


class Admm:
    """`gram` is AᵀA, and `target` is Aᵀb. All weights are finite."""

    def __init__(self, gram: np.ndarray, target: np.ndarray, genes: Genes) -> None:
        self.genes, self.iterations = genes, 0
        self._gram = genes.centred(genes.centred(gram).T)
        self._target = genes.centred(target)
        values, vectors = scipy.linalg.eigh(self._gram, driver="evd", check_finite=False)
        is_kept = values > _ROUNDING * max(values[-1], gram.diagonal().max())
        vectors = np.ascontiguousarray(vectors.T[is_kept])
        self._factors = _Factors(vectors, values[is_kept], vectors @ self._target)
        self._ridge = _RIDGE * values[-1]
        self._rho = float(values[is_kept].sum() / len(values)) or 1.0  # a column's mean variance

    def solve(self, lam: float, start: np.ndarray, tol: float) -> np.ndarray:
        """β within the tolerance, or else the best that was seen. `start` has zero sums."""
        best, neg_gradient = start, self._target - self._gram @ start
        least = self.genes.certify(start, neg_gradient, lam).kkt
        thresholds = lam * self.genes.weights
        z, dual = start.copy(), neg_gradient.clip(-thresholds, thresholds)
        done, count = 0, _FIRST_ITERATIONS
        while least > tol and done < _MOST_ITERATIONS:
            self.iterate(lam, z, dual, range(done, done + count))
            done += count
            count = int(_MORE_ITERATIONS * count)
            beta = self._on_support(z, thresholds)
            kkt = self.genes.certify(beta, self._target - self._gram @ beta, lam).kkt
            if kkt < least:
                best, least = beta, kkt
        return best

    def iterate(self, lam: float, z: np.ndarray, dual: np.ndarray, numbers: range) -> None:
        """Take the iterations of these numbers, on z and on the dual ρu, in place."""
        thresholds, pools = lam * self.genes.weights, self.genes.pools
        step = max(1, _CALL_CELLS // (self._factors.vectors.size + 1))
        for first in numbers[::step]:
            stop_if_abandoned()
            last = min(first + step, numbers.stop)
            self._rho = _iterate(self._factors, pools, thresholds, z, dual, self._rho, first, last)
        self.iterations += len(numbers)

    def _on_support(self, z: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
        """The minimum under the signs of z. A coefficient that reaches zero on the way stays there.

        Each pool's largest coefficient is its pivot, and takes the opposite of the others' steps.
        """
        beta, pools = z.copy(), self.genes.pools
        for drops in range(_MOST_DROPS + 1):
            support = np.flatnonzero(beta)
            support = support[np.argsort(abs(beta[support]))]
            pivot_of = np.zeros(self.genes.n_pools, int)
            pivot_of[pools[support]] = support
            own = support[pivot_of[pools[support]] != support]
            pivots = pivot_of[pools[own]]
            values = beta[own]
            beta = -np.bincount(pivots, values, len(beta)).astype(float)
            beta[own] = values
            if not len(own) or drops == _MOST_DROPS:
                break
            neg_gradient = self._target - self._gram @ beta - thresholds * np.sign(beta)
            rows = self._gram[own] - self._gram[pivots]
            hessian = rows[:, own] - rows[:, pivots]
            hessian.flat[:: len(own) + 1] += self._ridge
            _, solved, failed = dposv(hessian, neg_gradient[own] - neg_gradient[pivots])
            if failed:
                break
            step = -np.bincount(pivots, solved, len(beta))
            step[own] = solved
            crossing = np.flatnonzero((beta * (beta + step) < 0) & (thresholds > 0))
            if not len(crossing):
                return beta + step
            shares = -beta[crossing] / step[crossing]
            beta += shares.min() * step
            beta[crossing[shares.argmin()]] = 0
        return beta


@compiled
def _iterate(
    factors: _Factors,
    pools: np.ndarray,
    thresholds: np.ndarray,
    z: np.ndarray,
    dual: np.ndarray,
    rho: float,
    first: int,
    last: int,
) -> float:
    """Returns ρ. With ``v = z − u``, the x-update is ``Qv + V (VᵀAᵀb − σ Vᵀv) / (σ + ρ)``."""
    count = len(z)
    sizes, sums = np.zeros(count), np.empty(count)
    for j in range(count):
        sizes[pools[j]] += 1
    v, beta = np.empty(count), np.empty(count)
    for iteration in range(first, last):
        sums.fill(0.0)
        for j in range(count):
            v[j] = z[j] - dual[j] / rho
            sums[pools[j]] += v[j]
        for j in range(count):
            beta[j] = v[j] - sums[pools[j]] / sizes[pools[j]]
        for k in range(len(factors.values)):
            vector, value, product = factors.vectors[k], factors.values[k], 0.0
            for j in range(count):
                product += vector[j] * v[j]
            share = (factors.target[k] - value * product) / (value + rho)
            for j in range(count):
                beta[j] += share * vector[j]
        gap = change = size = dual_size = 0.0  # sums of squares
        for j in range(count):
            s = RELAXATION * beta[j] + (1 - RELAXATION) * z[j] + dual[j] / rho
            dual[j] = min(max(rho * s, -thresholds[j]), thresholds[j])
            new = s - dual[j] / rho if abs(rho * s) > thresholds[j] else 0.0
            gap += (beta[j] - new) ** 2
            change += (rho * (new - z[j])) ** 2
            size += new**2
            dual_size += dual[j] ** 2
            z[j] = new
        adapts = iteration % _ADAPT_EVERY == _ADAPT_EVERY - 1 and iteration < _ADAPT_UNTIL
        if adapts and gap * dual_size > 0 and change * size > 0:
            imbalance = np.sqrt(np.sqrt(gap / size * dual_size / change))
            if not 1 / _LEAST_ADAPTATION <= imbalance <= _LEAST_ADAPTATION:
                rho *= min(max(imbalance, 1 / _MOST_ADAPTATION), _MOST_ADAPTATION)
    return rho
