"""ADMM for the zero-sum lasso with a linear outcome (Shen, Luo and Jiang 2017).

It minimizes ``½‖b − Aβ‖² + λ Σ w_j |z_j|`` subject to ``β = z`` and a zero sum of β in each pool.
A is the weighted matrix less its projection on the unpenalized columns, and less each sample's mean
within each pool. That last step changes no feasible fit. It makes the constraint rows orthogonal to
A, so one eigendecomposition of the smaller Gram matrix serves every ρ, and each λ can have its own.

Let P sum over each pool. With the relaxation a (Boyd et al. 2011, section 3.4), an iteration is

    β = (AᵀA + ρI + ρPᵀP)⁻¹ (Aᵀb + ρz − dual − Pᵀ pool_dual)
    relaxed = aβ + (1 − a) z
    z = soft(relaxed + dual / ρ, λw / ρ)
    dual += ρ (relaxed − z)
    pool_dual += ρ a Pβ
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from bigpen.data.group_index import union
from bigpen.engine.passes.gather import gather_dense
from bigpen.engine.passes.products import Gradient, Predictor
from bigpen.engine.passes.second_moments import SampleGram
from bigpen.solvers.choose import ADMM
from bigpen.solvers.pairs.path import ZeroSumPath
from bigpen.solvers.problem import Problem
from bigpen.solvers.state import PathState

_MAX_ITERATIONS = 20_000
_RELAXATION = 1.6  # from 1.5 to 1.8 is the usual advice
# ρ is rebalanced this often, and not after so many iterations, which keeps convergence proven.
_ADAPT_EVERY, _ADAPT_UNTIL = 10, 1000
# ρ changes by the root of the ratio of the two residuals: only if that is beyond the first factor,
# and by at most the second.
_LEAST_ADAPTATION, _MOST_ADAPTATION = 2, 5
# Near λ_max the solution is all but zero, so its size counts as at least this share of the largest
# coefficient that one column alone would have.
_LEAST_SIZE = 0.01
# ADMM only has to find the support. Each time a λ comes back, it gets so many times more accurate.
_START_ACCURACY, _TIGHTENING, _BEST_ACCURACY = 1e-2, 30, 1e-7
# What all temporary arrays take: per cell of gathered columns, and per entry of an iterate.
_CELL_BYTES, _ITERATE_BYTES = 64, 160
_TINY = 1e-300  # keeps divisors above zero


@dataclass
class Iterates:
    """A column for each problem. The duals are not scaled by ρ."""

    z: np.ndarray
    dual: np.ndarray
    pool_dual: np.ndarray
    rho: np.ndarray

    def take(self, columns: np.ndarray) -> "Iterates":
        return Iterates(*(part[..., columns] for part in vars(self).values()))

    def put(self, columns: np.ndarray, other: "Iterates") -> None:
        for ours, theirs in zip(vars(self).values(), vars(other).values(), strict=True):
            ours[..., columns] = theirs


class Admm:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.iterations = 0
        self.features = np.flatnonzero(np.isfinite(problem.penalties))
        n, p = problem.matrix.shape[0], len(self.features)
        pools = problem.pools[self.features]
        self._pools = sp.csr_array((np.ones(p), (pools, np.arange(p))), (problem.n_pools, p))
        self._sizes = np.maximum(self._pools.sum(axis=1), 1)[:, None]
        self._roots = [np.sqrt(loss.data.weights)[:, None] for loss in problem.losses]
        unpenalized = np.vstack([np.ones(n), problem.free]).T
        self._bases = [scipy.linalg.orth(root * unpenalized) for root in self._roots]
        outcomes = [(loss.y - loss.data.offset)[:, None] for loss in problem.losses]
        targets = [self._weigh(fit, self._project(fit, y)) for fit, y in enumerate(outcomes)]
        self._targets = self._centre(self._transposed(np.hstack(targets)))  # Aᵀb
        self.is_wide = p > n
        self._factors = self._sample_factors() if self.is_wide else self._feature_factors()
        # The mean variance of a column, per fit.
        self._scale = np.array([values.sum() / p for values, _ in self._factors])
        self._warm = Iterates(
            z=np.zeros_like(self._targets),
            dual=self._targets.copy(),
            pool_dual=np.zeros((problem.n_pools, len(problem.losses))),
            rho=self._scale.copy(),
        )

    def solve(self, fits: np.ndarray, lambdas: np.ndarray, accuracy: np.ndarray) -> np.ndarray:
        """z for each (fit, λ), with relative residuals below `accuracy`. They iterate together."""
        penalties = np.column_stack([self.problem.penalties_of(f, self.features) for f in fits])
        thresholds = penalties * lambdas
        result = self._warm.take(fits)
        running = np.arange(len(fits))
        now = result.take(running)
        for iteration in range(1, _MAX_ITERATIONS + 1):
            primal, dual = self._iterate(now, fits[running], thresholds[:, running])
            done = (np.maximum(primal, dual) <= accuracy[running]) | (iteration == _MAX_ITERATIONS)
            if iteration % _ADAPT_EVERY == 0 and iteration <= _ADAPT_UNTIL:
                imbalance = np.sqrt((primal + _TINY) / (dual + _TINY))
                is_off = (imbalance > _LEAST_ADAPTATION) | (imbalance < 1 / _LEAST_ADAPTATION)
                now.rho[is_off] *= imbalance[is_off].clip(1 / _MOST_ADAPTATION, _MOST_ADAPTATION)
            if done.any():
                result.put(running[done], now.take(np.flatnonzero(done)))
                now = now.take(np.flatnonzero(~done))
                running = running[~done]
            if not len(running):
                break
        self.iterations += iteration
        last = len(fits) - 1 - np.unique(fits[::-1], return_index=True)[1]
        self._warm.put(fits[last], result.take(last))
        return result.z

    def _iterate(
        self, now: Iterates, fits: np.ndarray, thresholds: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """One iteration. Returns the relative primal and dual residuals."""
        rho = now.rho
        targets = self._targets[:, fits]
        beta = self._x_update(
            targets + rho * now.z - now.dual - self._pools.T @ now.pool_dual, fits, rho
        )
        sums = self._pools @ beta
        relaxed = _RELAXATION * beta + (1 - _RELAXATION) * now.z
        point = relaxed + now.dual / rho
        before = now.z
        now.z = np.sign(point) * np.maximum(abs(point) - thresholds / rho, 0)
        now.dual += rho * (relaxed - now.z)
        now.pool_dual += rho * _RELAXATION * sums
        size = np.maximum(_norms(now.z), _LEAST_SIZE * abs(targets).max(axis=0) / self._scale[fits])
        primal = np.hypot(_norms(beta - now.z), _norms(sums)) / size
        return primal, rho * _norms(now.z - before) / np.maximum(_norms(now.dual), _TINY)

    def _x_update(self, rhs: np.ndarray, fits: np.ndarray, rho: np.ndarray) -> np.ndarray:
        """Solve with ``AᵀA + ρI + ρ11ᵀ``: by Woodbury's identity and two graphs, if A is wide."""
        along_pools = self._pools.T @ (self._pools @ rhs / self._sizes / (1 + self._sizes)) / rho
        centred = self._centre(rhs)
        vectors = self._forward(centred) if self.is_wide else centred.copy()
        for fit in np.unique(fits):
            values, basis = self._factors[fit]
            own = fits == fit
            vectors[:, own] = basis @ (basis.T @ vectors[:, own] / (values[:, None] + rho[own]))
        if self.is_wide:
            vectors = (centred - self._centre(self._transposed(vectors))) / rho
        return vectors + along_pools

    def _sample_factors(self) -> list[tuple[np.ndarray, np.ndarray]]:
        problem = self.problem
        factors = []
        gram = problem.matrix.reduce(
            SampleGram(problem.scaling.moments, problem.matrix.device), self.features
        )
        pool_sums = self._forward(self._pools.T.toarray())
        gram -= pool_sums @ (pool_sums.T / self._sizes)
        for fit in range(len(problem.losses)):
            values, basis = np.linalg.eigh(self._project(fit, self._project(fit, gram).T))
            factors.append((values.clip(0), self._weigh(fit, basis)))
        return factors

    def _feature_factors(self) -> list[tuple[np.ndarray, np.ndarray]]:
        problem = self.problem
        p = len(self.features)
        factors = []
        width = max(1, problem.matrix.working_room() // (_CELL_BYTES * problem.matrix.shape[0]))
        for fit in range(len(problem.losses)):
            gram = np.empty((p, p))
            for part in (slice(start, start + width) for start in range(0, p, width)):
                columns = gather_dense(problem.matrix, problem.scaling.moments, self.features[part])
                gram[:, part] = self._transposed(self._weigh(fit, self._project(fit, columns.T)))
            values, basis = np.linalg.eigh(self._centre(self._centre(gram).T))
            factors.append((values.clip(0), basis))
        return factors

    def _project(self, fit: int, vectors: np.ndarray) -> np.ndarray:
        """Weigh vectors of samples, and take out the unpenalized columns."""
        vectors = self._roots[fit] * vectors
        basis = self._bases[fit]
        return vectors - basis @ (basis.T @ vectors)

    def _weigh(self, fit: int, vectors: np.ndarray) -> np.ndarray:
        """The transpose of `_project`."""
        basis = self._bases[fit]
        return self._roots[fit] * (vectors - basis @ (basis.T @ vectors))

    def _centre(self, vectors: np.ndarray) -> np.ndarray:
        return vectors - self._pools.T @ (self._pools @ vectors / self._sizes)

    def _forward(self, coef: np.ndarray) -> np.ndarray:
        product = Predictor(self.problem.scaling, self.features, coef)
        return self.problem.matrix.reduce(product, self.features)

    def _transposed(self, vectors: np.ndarray) -> np.ndarray:
        matrix = self.problem.matrix
        return matrix.reduce(
            Gradient(self.problem.scaling, vectors, 0, matrix.device), self.features
        )


class AdmmPath(ZeroSumPath):
    """ADMM finds the support. z has exact zeros but no zero sum, so a solve on it follows."""

    _admm: Admm | None = None
    _accuracy: np.ndarray  # (fits, λ values)

    def __init__(self, problem: Problem, screen_fdr: float | None) -> None:
        super().__init__(problem, screen_fdr, requested=ADMM)

    def _screen(
        self, state: PathState, needed: np.ndarray, positions: list[np.ndarray]
    ) -> np.ndarray:
        if self._admm is None:
            self._admm = Admm(self.problem)
            self._accuracy = np.full(state.verified.shape, _START_ACCURACY)
        admm = self._admm
        more = len(state.lambdas) - self._accuracy.shape[1]  # the grid may have grown
        self._accuracy = np.pad(
            self._accuracy, ((0, 0), (0, more)), constant_values=_START_ACCURACY
        )
        fits = np.repeat(np.arange(len(positions)), list(map(len, positions)))
        ks = np.concatenate(positions)
        self._accuracy[fits, ks] = np.maximum(
            self._accuracy[fits, ks] / _TIGHTENING, _BEST_ACCURACY
        )
        matrix = self.problem.matrix
        width = max(1, matrix.working_room() // (_ITERATE_BYTES * max(matrix.shape)))
        for part in (slice(start, start + width) for start in range(0, len(fits), width)):
            z = admm.solve(
                fits[part], state.lambdas[ks[part]], self._accuracy[fits[part], ks[part]]
            )
            needed = union(needed, admm.features[z.any(axis=1)])
        violators = np.flatnonzero(state.has_violated)
        return union(needed, violators, self._leaders(state))


def _norms(columns: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->j", columns, columns))
