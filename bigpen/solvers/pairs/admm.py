"""ADMM for the zero-sum lasso with a linear outcome (Shen, Luo and Jiang 2017).

It minimizes ``½‖b − Aβ‖² + λ Σ w_j |z_j|`` subject to ``β = z`` and a zero sum of β in each pool.
A is the weighted matrix less its projection on the unpenalized columns, and less each sample's mean
within each pool. That last step changes no feasible fit. It makes the constraint rows orthogonal to
A, so one eigendecomposition of the smaller Gram matrix serves every ρ, and each λ can have its own.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from bigpen.data.group_index import union
from bigpen.engine.passes.gather import gather_dense
from bigpen.engine.passes.products import Gradient, Predictor
from bigpen.engine.passes.second_moments import SampleGram
from bigpen.solvers.pairs.path import ZeroSumPath
from bigpen.solvers.problem import Problem
from bigpen.solvers.screening import VIOLATOR
from bigpen.solvers.state import PathState

_MAX_ITERATIONS = 20_000
_RELAXATION = 1.6
# ρ is rebalanced this often, and not after so many iterations, which keeps convergence proven.
_ADAPT_EVERY, _ADAPT_UNTIL = 10, 1000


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
        self.problem, self.iterations = problem, 0
        self.features = np.flatnonzero(np.isfinite(problem.penalties))
        n, p, pools = problem.matrix.shape[0], len(self.features), problem.pools[self.features]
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
        rho = self._scale.copy()
        zeros = np.zeros((problem.n_pools, len(rho)))
        self._warm = Iterates(np.zeros_like(self._targets), self._targets.copy(), zeros, rho)

    def solve(self, fits: np.ndarray, lambdas: np.ndarray, accuracy: np.ndarray) -> np.ndarray:
        """z for each (fit, λ), with relative residuals below `accuracy`. They iterate together."""
        penalties = np.column_stack([self.problem.penalties_of(f, self.features) for f in fits])
        thresholds, result = penalties * lambdas, self._warm.take(fits)
        running = np.arange(len(fits))
        now = result.take(running)
        for iteration in range(1, _MAX_ITERATIONS + 1):
            primal, dual = self._iterate(now, fits[running], thresholds[:, running])
            done = (np.maximum(primal, dual) <= accuracy[running]) | (iteration == _MAX_ITERATIONS)
            if iteration % _ADAPT_EVERY == 0 and iteration <= _ADAPT_UNTIL:
                imbalance = np.sqrt((primal + 1e-300) / (dual + 1e-300))
                now.rho *= np.where((imbalance > 2) | (imbalance < 0.5), imbalance.clip(0.2, 5), 1)
            if done.any():
                result.put(running[done], now.take(np.flatnonzero(done)))
                now, running = now.take(np.flatnonzero(~done)), running[~done]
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
        rho, targets = now.rho, self._targets[:, fits]
        beta = self._x_update(
            targets + rho * now.z - now.dual - self._pools.T @ now.pool_dual, fits, rho
        )
        sums = self._pools @ beta
        relaxed = _RELAXATION * beta + (1 - _RELAXATION) * now.z
        point = relaxed + now.dual / rho
        before, now.z = now.z, np.sign(point) * np.maximum(abs(point) - thresholds / rho, 0)
        now.dual += rho * (relaxed - now.z)
        now.pool_dual += rho * _RELAXATION * sums
        # Near λ_max the solution is all but zero, so its own size is no yardstick.
        size = np.maximum(_norms(now.z), 0.01 * abs(targets).max(axis=0) / self._scale[fits])
        primal = np.hypot(_norms(beta - now.z), _norms(sums)) / size
        return primal, rho * _norms(now.z - before) / np.maximum(_norms(now.dual), 1e-300)

    def _x_update(self, rhs: np.ndarray, fits: np.ndarray, rho: np.ndarray) -> np.ndarray:
        """Solve with ``AᵀA + ρI + ρ11ᵀ``: by Woodbury's identity and two graphs, if A is wide."""
        along_pools = self._pools.T @ (self._pools @ rhs / self._sizes / (1 + self._sizes)) / rho
        centred = self._centre(rhs)
        vectors = self._forward(centred) if self.is_wide else centred.copy()
        for fit in np.unique(fits):
            (values, basis), own = self._factors[fit], fits == fit
            vectors[:, own] = basis @ (basis.T @ vectors[:, own] / (values[:, None] + rho[own]))
        if self.is_wide:
            vectors = (centred - self._centre(self._transposed(vectors))) / rho
        return vectors + along_pools

    def _sample_factors(self) -> list[tuple[np.ndarray, np.ndarray]]:
        problem, factors = self.problem, []
        gram = problem.matrix.reduce(SampleGram(problem.scaling.moments), self.features)
        pool_sums = self._forward(self._pools.T.toarray())
        gram -= pool_sums @ (pool_sums.T / self._sizes)
        for fit in range(len(problem.losses)):
            values, basis = np.linalg.eigh(self._project(fit, self._project(fit, gram).T))
            factors.append((values.clip(0), self._weigh(fit, basis)))
        return factors

    def _feature_factors(self) -> list[tuple[np.ndarray, np.ndarray]]:
        problem, p, factors = self.problem, len(self.features), []
        width = max(1, problem.matrix.working_room() // (64 * problem.matrix.shape[0]))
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
        vectors, basis = self._roots[fit] * vectors, self._bases[fit]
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

    @property
    def name(self) -> str:
        return "admm"

    def _screen(
        self, state: PathState, needed: np.ndarray, positions: list[np.ndarray]
    ) -> np.ndarray:
        if self._admm is None:
            self._admm, self._accuracy = Admm(self.problem), np.full(state.verified.shape, 1e-2)
        admm = self._admm
        more = len(state.lambdas) - self._accuracy.shape[1]  # the grid may have grown
        self._accuracy = np.pad(self._accuracy, ((0, 0), (0, more)), constant_values=1e-2)
        fits, ks = (
            np.repeat(np.arange(len(positions)), list(map(len, positions))),
            np.concatenate(positions),
        )
        self._accuracy[fits, ks] = np.maximum(
            self._accuracy[fits, ks] / 30, 1e-7
        )  # more for a λ that comes back
        width = max(1, self.problem.matrix.working_room() // (160 * max(self.problem.matrix.shape)))
        for part in (slice(start, start + width) for start in range(0, len(fits), width)):
            z = admm.solve(
                fits[part], state.lambdas[ks[part]], self._accuracy[fits[part], ks[part]]
            )
            needed = union(needed, admm.features[z.any(axis=1)])
        violators = np.flatnonzero(state.priority > VIOLATOR)
        return union(needed, violators, self._leaders(state))


def _norms(columns: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->j", columns, columns))
