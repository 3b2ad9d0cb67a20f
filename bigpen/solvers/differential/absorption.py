"""Weighted fits of many genes to one design, with its blocking factor absorbed.

A row of the design is ``x_j = [e_l / √n_l, z_j]``, where l is its level of the factor, and n_l the
number of samples at that level. Under a gene's weights w the information is

    A = Σ_j w_j x_j x_jᵀ = [[D, C], [Cᵀ, E]] ,

and D is diagonal. With ``G = D⁻¹C`` and ``S = E − CᵀG``, the solution of ``A [a; b] = [u; v]`` is

    b = S⁻¹ (v − Gᵀu),    a = D⁻¹u − G b .

So a gene costs time and memory in proportion to the number of levels, and not to its square.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

_RIDGE = 1e-12  # of the trace, against weights that underflow


@dataclass(frozen=True)
class Rows:
    """Rows of the design, sorted by their level. Arguments have a row for each gene."""

    level: np.ndarray
    scale: np.ndarray  # 1 / √n_l, for each level
    z: np.ndarray

    def times(self, coef: np.ndarray) -> np.ndarray:
        """``x_jᵀ coef`` for each row."""
        a, b = np.hsplit(coef, [len(self.scale)])
        return (a * self.scale)[:, self.level] + b @ self.z.T

    def sums(self, values: np.ndarray) -> np.ndarray:
        """``Σ_j values_j x_j``."""
        return np.hstack([self.by_level(values), values @ self.z])

    def by_level(self, values: np.ndarray) -> np.ndarray:
        """The part of `sums` that belongs to the factor, along the last axis."""
        return np.add.reduceat(values, self._starts, axis=-1) * self.scale

    @cached_property
    def _starts(self) -> np.ndarray:
        return np.flatnonzero(np.diff(self.level, prepend=-1))


class Information:
    """A for each gene, as D, Gᵀ and S."""

    def __init__(self, rows: Rows, weights: np.ndarray) -> None:
        self._rows = rows
        weighted = rows.z.T * weights[:, None]
        diagonal = rows.by_level(weights) * rows.scale
        cross, corner = rows.by_level(weighted), weighted @ rows.z
        ridge = _RIDGE * (diagonal.sum(axis=1) + np.einsum("gaa->g", corner))
        self._diagonal = diagonal + ridge[:, None]
        self._means = cross / self._diagonal[:, None]
        corner += ridge[:, None, None] * np.eye(rows.z.shape[1])
        self._schur = corner - self._means @ cross.mT

    def solve(self, right: np.ndarray) -> np.ndarray:
        u, v = np.hsplit(right, [len(self._rows.scale)])
        b = np.linalg.solve(self._schur, v[:, :, None] - self._means @ u[:, :, None])
        return np.hstack([u / self._diagonal - (b.mT @ self._means)[:, 0], b[:, :, 0]])

    def influence(self) -> tuple[np.ndarray, np.ndarray]:
        """The part of ``A⁻¹x_j`` for z, as (genes, columns, rows); and ``x_jᵀA⁻¹x_j``."""
        rows = self._rows
        centred = rows.z.T - (self._means * rows.scale)[:, :, rows.level]
        influence = np.linalg.inv(self._schur) @ centred
        of_level = (rows.scale**2 / self._diagonal)[:, rows.level]
        return influence, of_level + np.einsum("gaj,gaj->gj", influence, centred)
