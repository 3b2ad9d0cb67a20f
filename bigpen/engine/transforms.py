"""A function of the cells that is applied to each block as it is read."""

from dataclasses import dataclass

import numpy as np

from bigpen.engine.blocks import Block


@dataclass(frozen=True)
class Log:
    """``log(x + pseudocount)`` in float64, less `constant`, so that zeros stay zeros.

    A negative cell becomes minus infinity, so that it is refused, not taken for missing.
    """

    pseudocount: float

    @property
    def constant(self) -> float:
        return float(np.log(self.pseudocount)) if self.pseudocount else 0.0

    def __call__(self, block: Block) -> Block:
        xp = block.device.xp
        keeps_zeros = block.is_sparse and self.pseudocount > 0
        cells = block.sparse.data if keeps_zeros else block.dense()
        x = xp.astype(cells, xp.float64, copy=True)
        negative = x < 0
        with np.errstate(all="ignore"):
            x = xp.log1p(x / self.pseudocount) if self.pseudocount else xp.log(x)
        x[negative] = -np.inf
        if block.masked:
            x[block.missing(cells)] = np.nan
        return Block(block.with_entries(x) if keeps_zeros else x, False, block.device)
