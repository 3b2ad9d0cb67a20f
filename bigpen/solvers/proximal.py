"""Accelerated proximal gradient with backtracking and restarts: ParProx (Ko et al. 2021)."""

import numpy as np

from bigpen.solvers.kernels.penalty import prox_all
from bigpen.solvers.kernels.zero_sum import prox_zero_sum
from bigpen.solvers.streaming import Iterate, StreamingSolver


class _Momentum(Iterate):
    """`coef` runs ahead of the last proximal point."""

    last: tuple[np.ndarray, np.ndarray] | None = None  # that point, and its η
    momentum = 1.0
    lipschitz = 0.0


class ProximalSolver(StreamingSolver):
    name, max_iterations, patience, iterate = "proximal", 100_000, 2000, _Momentum

    def load(self, groups: np.ndarray) -> None:
        super().load(groups)
        slots, scaling = self.slots, self.problem.scaling
        # Steps are scaled by each column's variance, which matters without standardization.
        variance = (scaling.moments.sd[slots.features] * scaling.factor[slots.features]) ** 2
        if self.problem.n_pools:  # a constant feature is then as useful as any
            variance[:] = variance.mean()
        self._metric = np.append(np.ones(slots.n_free), np.maximum(variance, 1e-200)[slots.columns])

    def _propose(
        self, iterates: list[_Momentum], neg_gradients: np.ndarray, tol: float
    ) -> np.ndarray:
        slots, coefs, own = self.slots, np.empty_like(neg_gradients), slice(self.slots.n_free, None)
        for now, neg_gradient, coef in zip(iterates, neg_gradients, coefs, strict=True):
            now.lipschitz = now.lipschitz or max(float(now.curvature.sum()), 1e-12)
            diagonal = now.lipschitz * self._metric
            coef[:] = prox_all(
                now.coef,
                neg_gradient,
                diagonal,
                slots.starts,
                now.penalties,
                now.lam,
                self.problem.mix,
            )
            if count := self.problem.n_pools:
                parts = now.coef[own], neg_gradient[own], diagonal[own], now.penalties, slots.pools
                coef[own] = prox_zero_sum(*parts, now.lam, count)
        return coefs

    def _accept(self, now: Iterate, coef: np.ndarray, eta: np.ndarray) -> None:
        assert isinstance(now, _Momentum)
        step, (last, last_eta) = coef - now.coef, now.last or (now.coef, now.eta)
        # Curvature from gradients, since differences of the loss drown in rounding near the end.
        met = (now.residual - now.loss.evaluate(eta)[1]) @ (eta - now.eta)
        if not met <= now.lipschitz * (step @ (self._metric * step)) + 1e-30:
            now.lipschitz *= 2
            return
        if step @ (self._metric * (coef - last)) < 0:  # the momentum points uphill: restart
            now.momentum = 1.0
        following = (1 + np.sqrt(1 + 4 * now.momentum**2)) / 2
        stride, now.momentum = (now.momentum - 1) / following, following
        now.look(coef + stride * (coef - last), eta + stride * (eta - last_eta))
        now.last, now.lipschitz = (coef, eta), 0.95 * now.lipschitz
