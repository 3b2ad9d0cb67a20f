"""Genes with the penalty weight 0, which still count in their pool's zero sum.

The first of a pool is its anchor, and stays in the pool. Every other one, f, leaves it, and becomes
the unpenalized column ``x_f − x_anchor``. Its coefficient θ gives θ to f and −θ to the anchor, so
the sum stays zero.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import scipy.sparse as sp

from bigpen.engine.block_matrix import Matrix
from bigpen.engine.passes.gather import gather_dense
from bigpen.engine.passes.moments import Moments
from bigpen.models.fitting.build_result import Unpenalized
from bigpen.solvers.problem import Solution

# A log-ratio that varies by less than this share of its genes' values is constant up to rounding.
_ROUNDING = 1e-10


@dataclass(frozen=True)
class FreeRatios:
    genes: np.ndarray  # increasing
    anchors: np.ndarray  # per gene
    columns: dict[str, np.ndarray]

    @classmethod
    def take_out(
        cls,
        penalties: np.ndarray,
        pools: np.ndarray,
        matrix: Matrix,
        moments: Moments,
        ids: pd.Index,
    ) -> Self:
        """The genes that leave their pools get an infinite penalty."""
        free = np.flatnonzero(penalties == 0)
        _, firsts, pool_of = np.unique(pools[free], return_index=True, return_inverse=True)
        own_anchors = free[firsts[pool_of]]
        genes, anchors = free[free != own_anchors], own_anchors[free != own_anchors]
        penalties[genes] = np.inf
        read = np.union1d(genes, anchors)
        rows = gather_dense(matrix, moments, read)
        tops, bottoms = (rows[np.searchsorted(read, side)] for side in (genes, anchors))
        ratios = tops - bottoms
        varies = np.ptp(ratios, axis=1) > _ROUNDING * abs(tops).max(axis=1)
        genes, anchors = genes[varies], anchors[varies]
        names = [f"{ids[gene]}/{ids[anchor]}" for gene, anchor in zip(genes, anchors, strict=True)]
        return cls(genes, anchors, dict(zip(names, ratios[varies], strict=True)))

    def with_anchors(
        self, coef: sp.csr_array, solutions: list[Solution], free: Unpenalized
    ) -> sp.csr_array:
        """The (λ, gene) coefficients, with what the ratios take from the anchors."""
        count = len(self.genes)
        if not count:
            return coef
        theta = np.array([solution.free[-count:] for solution in solutions]) / free.sd[-count:]
        places = np.arange(count), self.anchors
        return coef - sp.csr_array(theta) @ sp.csr_array(
            (np.ones(count), places), shape=(count, coef.shape[1])
        )
