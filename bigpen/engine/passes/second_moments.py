"""Passes for second moments: sums of squares by fold, and the samples' Gram matrix by pools."""

import numpy as np

from bigpen.data.arrays import Array
from bigpen.engine.blocks.base import FLOAT64, Block
from bigpen.engine.blocks.operands import Vectors
from bigpen.engine.device import Device
from bigpen.engine.passes.moments import Moments
from bigpen.engine.reduction import Features, Reduction, positions_of


class Sums(Reduction[np.ndarray, list[np.ndarray], np.ndarray]):
    """``[XᵀA, (X∘X)ᵀB]`` side by side, with a row for each feature. X is centred and imputed."""

    def __init__(self, moments: Moments, linear: np.ndarray, quadratic: np.ndarray) -> None:
        self.moments = moments
        self.linear, self.quadratic = Vectors(linear.T), Vectors(quadratic.T)

    def tile(self, block: Block, samples: slice, features: Features) -> np.ndarray:
        centres = self.moments.centres(features, subtract_first=True)
        first = block.rmatmat(self.linear.of_samples(samples), centres, FLOAT64)
        second = block.square_products(self.quadratic.of_samples(samples), centres)
        return block.device.get(block.device.xp.concat([first, second], axis=0)).T

    def close(self, result: list[np.ndarray]) -> np.ndarray:
        return np.concatenate(result)


class SampleGram(Reduction[list[Array], np.ndarray, np.ndarray]):
    """``X Xᵀ`` of the centred and imputed matrix."""

    def __init__(self, moments: Moments, device: Device) -> None:
        self.moments, self.device = moments, device

    def tile(self, block: Block, samples: slice, features: Features) -> list[Array]:
        whole = slice(0, block.shape[0])
        return [block.deviations(whole, self.moments.centres(features), FLOAT64)]

    def finish(self, partial: list[Array], features: Features) -> np.ndarray:
        x = partial[0] if len(partial) == 1 else self.device.xp.concat(partial, axis=1)
        return self.device.get(x.T @ x)


class PoolSums(Reduction[np.ndarray, np.ndarray, np.ndarray]):
    """The sum of the centred and imputed columns of each pool, with a row for each pool.

    `pools` numbers those of the increasing `features` from 0.
    """

    def __init__(self, moments: Moments, features: np.ndarray, pools: np.ndarray, n: int) -> None:
        self.moments, self.features, self.pools = moments, features, pools
        self.shape = int(pools.max()) + 1, n

    def tile(self, block: Block, samples: slice, features: Features) -> np.ndarray:
        pools = self.pools[np.searchsorted(self.features, positions_of(features))]
        sums, centres = np.zeros(self.shape), self.moments.centres(features)
        for part in block.runs():
            rows = block.device.get(block.deviations(part, centres, FLOAT64))
            np.add.at(sums[:, samples], pools[part], rows)
        return sums

    def finish(self, partial: np.ndarray, features: Features) -> np.ndarray:
        return partial
