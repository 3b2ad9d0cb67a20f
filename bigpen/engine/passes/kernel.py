"""The samples' kernel ``Z T² Zᵀ``, for one or more diagonal scalings T of the features."""

import numpy as np

from bigpen.engine.blocks.base import FLOAT64, Block
from bigpen.engine.blocks.choosing import joined
from bigpen.engine.passes.products import Scaling
from bigpen.engine.reduction import Features, Reduction

# With fewer features in a product, adding it to the kernel takes as long as computing it.
_PRODUCT_ROWS = 256


class Kernels(Reduction[list[Block], np.ndarray, np.ndarray]):
    """Gives (scalings, samples, samples), in float64."""

    def __init__(self, scaling: Scaling, scales: np.ndarray) -> None:
        """`scales` is (scalings, features)."""
        self.scaling = scaling
        self.factors = scales * scaling.factor

    def tile(self, block: Block, samples: slice, features: Features) -> list[Block]:
        return [block]

    def finish(self, partial: list[Block], features: Features) -> np.ndarray:
        block, centres = joined(partial), self.scaling.moments.centres(features)
        device, n = block.device, block.shape[1]
        factors = self.factors[:, features]
        kernels = np.zeros((len(factors), n, n))
        for kernel, own in zip(kernels, factors, strict=True):
            total = device.zeros((n, n), FLOAT64)
            for part in block.runs(_PRODUCT_ROWS):
                rows = block.deviations(part, centres, FLOAT64) * device.put(own[part, None])
                total += rows.T @ rows
            kernel[:] = device.get(total)
        return kernels

    def combine(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return left + right
