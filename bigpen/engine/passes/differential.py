"""Passes for differential expression: a census of the cells, and each gene's weighted sums."""

from dataclasses import dataclass

import numpy as np

from bigpen.engine.blocks import Block
from bigpen.engine.reduction import Features, Reduction

# Counts by gene, or a list of them for runs of genes; and sums by sample.
_Tile = tuple[np.ndarray, np.ndarray]
_Part = tuple[list[np.ndarray], np.ndarray]


@dataclass
class Census(Reduction[_Tile, _Part, _Tile]):
    """How many cells of each gene reach a level, and each sample's sum. Missing cells count 0."""

    n: int
    level: float

    def tile(self, block: Block, samples: slice, features: Features) -> _Tile:
        xp, counts = block.device.xp, []
        sums = block.device.put(np.zeros(samples.stop - samples.start))
        for _, x in block.dense_slabs():
            counts.append(xp.count_nonzero(x >= self.level, axis=1))
            sums = sums + xp.sum(x, axis=0)
        totals = np.zeros(self.n)
        totals[samples] = block.device.get(sums)
        return block.device.get(xp.concat(counts)), totals

    def merge(self, upper: _Tile, lower: _Tile) -> _Tile:
        return upper[0] + lower[0], upper[1] + lower[1]

    def finish(self, partial: _Tile, features: Features) -> _Part:
        return [partial[0]], partial[1]

    def combine(self, left: _Part, right: _Part) -> _Part:
        return left[0] + right[0], left[1] + right[1]

    def close(self, result: _Part) -> tuple[np.ndarray, np.ndarray]:
        return np.concatenate(result[0]), result[1]


@dataclass
class WeightedSums(Reduction[np.ndarray, list[np.ndarray], np.ndarray]):
    """Per gene, the sums that regress ``y − mean − offset`` on an orthonormal design.

    A cell's weight is looked up by its fitted value, ``mean + offset + design @ coef``, in a table
    that spans `bounds`. Rows of the result hold the upper triangle of QᵀWQ, QᵀWy and yᵀWy.
    """

    design: np.ndarray
    offset: np.ndarray
    mean: np.ndarray
    coef: np.ndarray
    table: np.ndarray
    bounds: tuple[float, float]

    def tile(self, block: Block, samples: slice, features: Features) -> np.ndarray:
        xp, put = block.device.xp, block.device.put
        rows, columns = np.triu_indices(self.design.shape[1])
        design, (low, high) = self.design[samples], self.bounds
        scale = (len(self.table) - 1) / max(high - low, 1e-300)
        # One product gives each cell's position in the table.
        by_gene = put(
            np.column_stack(
                [self.coef[features], self.mean[features] - low, np.ones_like(self.mean[features])]
            )
        )
        by_sample = put(
            np.vstack(
                [scale * design.T, np.full(len(design), scale), scale * self.offset[samples] + 0.5]
            )
        )
        pairs, table, mean = (
            put(design[:, rows] * design[:, columns]),
            put(self.table),
            put(self.mean[features, None]),
        )
        offset, placed, parts = put(self.offset[samples]), put(design), []
        for part, x in block.dense_slabs():
            position = xp.astype(
                xp.clip(by_gene[part, :] @ by_sample, 0.0, len(self.table) - 1.0), xp.int64
            )
            weights = xp.reshape(xp.take(table, xp.reshape(position, (-1,))), x.shape)
            y = x - mean[part, :]
            y -= offset
            weighted = weights * y
            parts.append(
                xp.concat(
                    [
                        weights @ pairs,
                        weighted @ placed,
                        xp.sum(weighted * y, axis=1, keepdims=True),
                    ],
                    axis=1,
                )
            )
        return block.device.get(xp.concat(parts, axis=0))

    def close(self, result: list[np.ndarray]) -> np.ndarray:
        return np.concatenate(result)
