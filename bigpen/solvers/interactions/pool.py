"""The lasso on a pool of terms, and the predictor step to its next event (duVerle et al. 2013).

Let Z have the intercept, the covariates and the active terms as columns, `signs` the signs of the
active coefficients and 0 elsewhere, and H the loss's Hessian in η. As λ falls by τ, the
coefficients move by τ × direction and the residual r by −τv, to first order, where

    direction = (ZᵀHZ)⁺ signs,    v = H Z direction .

An inactive term x enters at the least positive τ among ``(λ − xᵀr) / (1 − xᵀv)`` and
``(λ + xᵀr) / (1 + xᵀv)``. An active term leaves when its coefficient reaches zero.
"""

import numpy as np
import scipy.sparse as sp

from bigpen.data.jit import compiled
from bigpen.engine.blocks.bits import unpack_bits
from bigpen.families.base import KernelAddress, Loss, LossData, call_kernel
from bigpen.solvers.driver import Driver
from bigpen.solvers.kernels.columns import plain_design
from bigpen.solvers.problem import Solution, Solved

_UNPACKED_CELLS = 1_000_000  # bits become bytes this many at a time
# Dependent columns make ZᵀHZ singular. This share of its mean diagonal, as a ridge, gives the
# direction of the pseudo-inverse.
_DAMPING, _TINY = 1e-9, 1e-100
# A column that depends on the active ones stays on the boundary: its rate is only rounding.
_LEAST_RATE = 1e-5
_DIFFERENCE = 1e-5  # the step of a central difference, near the cube root of the rounding error


class Pool:
    """Terms as sparse columns. Solutions name them by `ids`, which increase."""

    def __init__(
        self, ids: np.ndarray, covers: np.ndarray, free: np.ndarray, weights: np.ndarray
    ) -> None:
        self.ids = ids
        self.free = np.ascontiguousarray(free)
        n = len(weights)
        step = max(1, _UNPACKED_CELLS // n)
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
        hessian_rows = _hessian_times(loss.pointer, loss.data, eta, rows)
        signs = np.append(np.zeros(len(rows) - len(active)), np.sign(gamma))
        hessian = rows @ hessian_rows.T
        hessian += np.eye(len(rows)) * _DAMPING * max(np.trace(hessian), _TINY) / max(len(rows), 1)
        direction = np.linalg.solve(hessian, signs)
        neg_gradient = self.columns @ residual
        slope = self.columns @ (direction @ hessian_rows)
        gaps = np.concatenate([lam - neg_gradient, lam + neg_gradient, abs(gamma)])
        rates = np.concatenate(
            [1 - slope, 1 + slope, -(signs * direction)[len(rows) - len(active) :]]
        )
        closing = rates > _LEAST_RATE
        # An active term is on one of its two bounds already.
        closing[np.where(gamma < 0, active + len(neg_gradient), active)] = False
        return float(np.min(gaps[closing].clip(0) / rates[closing], initial=np.inf))


@compiled
def _hessian_times(
    kernel: KernelAddress, data: LossData, eta: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """The Hessian in η times each row: by central differences, where it is not diagonal."""
    n = len(eta)
    result = np.empty(rows.shape)
    shifted = np.empty(n)
    ahead, behind = np.empty(n), np.empty(n)
    curvature = np.empty(n)
    call_kernel(kernel, data, eta, ahead, curvature)
    for k in range(len(rows)):
        if data.is_coupled:
            for i in range(n):
                shifted[i] = eta[i] + _DIFFERENCE * rows[k, i]
            call_kernel(kernel, data, shifted, ahead, curvature)
            for i in range(n):
                shifted[i] = eta[i] - _DIFFERENCE * rows[k, i]
            call_kernel(kernel, data, shifted, behind, curvature)
            for i in range(n):
                result[k, i] = (behind[i] - ahead[i]) / (2 * _DIFFERENCE)
        else:
            for i in range(n):
                result[k, i] = curvature[i] * rows[k, i]
    return result
