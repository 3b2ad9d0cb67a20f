"""Counting the cells of a contingency table from a (sample, factor) matrix of numeric levels."""

from dataclasses import dataclass

import numpy as np

from bigpen.engine.blocks.base import Block
from bigpen.engine.reduction import Features, Reduction


@dataclass
class Levels(Reduction):
    """Each feature's distinct values, or one more than `most` of them."""

    most: int

    def tile(self, block: Block, samples: slice, features: Features) -> list[np.ndarray]:
        rows = (row for _, x in block.slabs(np.nan) for row in block.device.get(x))
        return [np.unique(row[~np.isnan(row)])[: self.most + 1] for row in rows]

    def merge(self, upper: list[np.ndarray], lower: list[np.ndarray]) -> list[np.ndarray]:
        return [np.union1d(*pair)[: self.most + 1] for pair in zip(upper, lower, strict=True)]

    def finish(self, partial: list[np.ndarray], features: Features) -> list[np.ndarray]:
        return partial


@dataclass
class Cells(Reduction):
    """Each sample's position in the flattened table. It is NaN if a level is missing."""

    levels: list[np.ndarray]

    def tile(self, block: Block, samples: slice, features: Features) -> dict[int, np.ndarray]:
        cells, factors = (
            np.zeros(samples.stop - samples.start),
            np.arange(len(self.levels))[features],
        )
        rows = (row for _, x in block.slabs(np.nan) for row in block.device.get(x))
        for factor, row in zip(factors, rows, strict=True):
            stride = np.prod(list(map(len, self.levels[factor + 1 :])))
            cells += np.where(
                np.isnan(row), np.nan, stride * np.searchsorted(self.levels[factor], row)
            )
        return {samples.start: cells}

    def merge(
        self, upper: dict[int, np.ndarray], lower: dict[int, np.ndarray]
    ) -> dict[int, np.ndarray]:
        return upper | lower

    def finish(self, partial: dict[int, np.ndarray], features: Features) -> np.ndarray:
        return np.concatenate(list(partial.values()))
