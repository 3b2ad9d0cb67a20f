"""Passes that need squares of the matrix: sums of squares by fold, and the samples' Gram matrix."""

import numpy as np

from bigpen.data.arrays import SparseArray
from bigpen.engine.blocks import Block
from bigpen.engine.passes.moments import Moments
from bigpen.engine.passes.products import filled
from bigpen.engine.reduction import Features, Reduction


class Sums(Reduction[np.ndarray, list[np.ndarray], np.ndarray]):
    """``[XᵀA, (X∘X)ᵀB]`` side by side, with a row for each feature. X is centred and imputed."""

    def __init__(self, moments: Moments, linear: np.ndarray, quadratic: np.ndarray) -> None:
        self.moments, self.linear, self.quadratic = moments, linear, quadratic

    def tile(self, block: Block, samples: slice, features: Features) -> np.ndarray:
        device, xp = block.device, block.device.xp
        linear, quadratic = device.put(self.linear[samples]), device.put(self.quadratic[samples])
        slabs = filled(block, self.moments, features, np.float64, centre=True)
        if not block.is_sparse:
            parts = [xp.concat([x @ linear, (x * x) @ quadratic], axis=1) for _, x in slabs]
            return device.get(xp.concat(parts, axis=0))
        x: SparseArray = next(slabs)[1]
        mean = device.put(self.moments.mean[features, None])
        first = x @ linear - mean * xp.sum(linear, axis=0)
        second = block.with_entries(x.data * x.data) @ quadratic
        second += mean * (mean * xp.sum(quadratic, axis=0) - 2 * (x @ quadratic))
        return device.get(xp.concat([first, second], axis=1))

    def close(self, result: list[np.ndarray]) -> np.ndarray:
        return np.concatenate(result)


class SampleGram(Reduction[list[Block], np.ndarray, np.ndarray]):
    """``X Xᵀ`` of the centred and imputed matrix."""

    def __init__(self, moments: Moments) -> None:
        self.moments = moments

    def tile(self, block: Block, samples: slice, features: Features) -> list[Block]:
        dense = Block(block.dense(), block.masked, block.device)
        slabs = [x for _, x in filled(dense, self.moments, features, np.float64, centre=True)]
        return [Block(block.device.xp.concat(slabs, axis=0), False, block.device)]

    def finish(self, partial: list[Block], features: Features) -> np.ndarray:
        device = partial[0].device
        x = device.xp.concat([block.values for block in partial], axis=1)
        return device.get(x.T @ x)
