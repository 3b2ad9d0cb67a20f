"""A function of the cells that is applied to each block as it is read."""

from dataclasses import dataclass

import numpy as np

from bigpen.data.arrays import Array
from bigpen.engine.blocks.base import Block
from bigpen.engine.blocks.choosing import mapped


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

        def log(x: Array) -> Array:
            with np.errstate(all="ignore"):
                logs = xp.log1p(x / self.pseudocount) if self.pseudocount else xp.log(x)
            logs[x < 0] = -np.inf
            return logs

        return mapped(block, log, keeps_zeros=self.pseudocount > 0)
