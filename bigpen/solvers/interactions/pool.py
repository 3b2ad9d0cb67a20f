"""The lasso on a pool of terms, and the predictor step to its next event."""

import numpy as np
import scipy.sparse as sp

from bigpen.data.jit import compiled
from bigpen.engine.bits import unpack_bits
from bigpen.families.base import KernelAddress, Loss, LossData, call_kernel
from bigpen.solvers.driver import Driver
from bigpen.solvers.kernels.columns import plain_design
from bigpen.solvers.problem import Solution, Solved


class Pool:
    """Terms as sparse columns. Solutions name them by `ids`, which increase."""

    def __init__(
        self, ids: np.ndarray, covers: np.ndarray, free: np.ndarray, weights: np.ndarray
    ) -> None:
        self.ids, self.free, n = ids, np.ascontiguousarray(free), len(weights)
        step = max(1, 1_000_000 // n)
        parts = [
            sp.csr_array(unpack_bits(covers[k : k + step], n))
            for k in range(0, len(ids) or 1, step)
        ]
        self.columns = sp.vstack(parts, format="csr", dtype=np.float64)
        self.columns.indices = self.columns.indices.astype(np.int32, copy=False)
        self._design = plain_design(self.free, self.columns, self.columns @ weights)

    def solve(self, loss: Loss, lam: float, start: Solution, tol: float) -> Solved:
        driver = Driver(loss, self._design, self.ids)
        driver.start_at(start)
        return driver.solve(np.array([lam]), tol)[0]

    def next_event(self, loss: Loss, point: Solved) -> float:
        """How far λ falls, to first order, until a term of the pool enters or leaves."""
        (lam, _, groups, gamma, _, _), eta, residual = point
        active = np.searchsorted(self.ids, groups)
        rows = np.vstack(
            [
                np.ones((int(loss.has_intercept), len(eta))),
                self.free,
                self.columns[active].toarray(),
            ]
        )
        bent = _hessian_times(loss.pointer, loss.data, eta, rows)
        signs = np.append(np.zeros(len(rows) - len(active)), np.sign(gamma))
        hessian = rows @ bent.T
        # Dependent columns make it singular. A little damping gives the pseudo-inverse's direction.
        hessian += np.eye(len(rows)) * 1e-9 * max(np.trace(hessian), 1e-100) / max(len(rows), 1)
        direction = np.linalg.solve(hessian, signs)
        neg_gradient, slope = self.columns @ residual, self.columns @ (direction @ bent)
        gaps = np.concatenate([lam - neg_gradient, lam + neg_gradient, abs(gamma)])
        rates = np.concatenate(
            [1 - slope, 1 + slope, -(signs * direction)[len(rows) - len(active) :]]
        )
        # A column that depends on the active ones stays on the boundary, and never enters.
        closing = rates > 1e-5
        closing[active + len(neg_gradient) * (gamma < 0)] = False
        return float(np.min(gaps[closing].clip(0) / rates[closing], initial=np.inf))


@compiled
def _hessian_times(
    kernel: KernelAddress, data: LossData, eta: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """The Hessian in η times each row: by central differences, where it is not diagonal."""
    n = len(eta)
    result, shifted, ahead, behind, curvature = (
        np.empty(rows.shape),
        np.empty(n),
        np.empty(n),
        np.empty(n),
        np.empty(n),
    )
    call_kernel(kernel, data, eta, ahead, curvature)
    for k in range(len(rows)):
        if data.is_coupled:
            for i in range(n):
                shifted[i] = eta[i] + 1e-5 * rows[k, i]
            call_kernel(kernel, data, shifted, ahead, curvature)
            for i in range(n):
                shifted[i] = eta[i] - 1e-5 * rows[k, i]
            call_kernel(kernel, data, shifted, behind, curvature)
        for i in range(n):
            result[k, i] = (
                (behind[i] - ahead[i]) / 2e-5 if data.is_coupled else curvature[i] * rows[k, i]
            )
    return result
