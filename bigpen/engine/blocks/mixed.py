"""Neighbouring features in several storages, such as rare variants among common ones."""

from collections.abc import Callable

import numpy as np

from bigpen.data.arrays import Array
from bigpen.engine.blocks.base import Block, Fill
from bigpen.engine.blocks.operands import Centres, Vectors


class MixedBlock(Block):
    """Each part has the increasing positions of its features."""

    description = "several storages"

    def __init__(self, parts: list[tuple[np.ndarray, Block]]) -> None:
        self._parts = parts
        self.device = parts[0][1].device

    @property
    def shape(self) -> tuple[int, int]:
        return sum(len(rows) for rows, _ in self._parts), self._parts[0][1].shape[1]

    @property
    def arrays(self) -> list[Array]:
        return [array for _, block in self._parts for array in block.arrays]

    def parts(self) -> list[tuple[np.ndarray, Block]]:
        return self._parts

    def take(self, features: np.ndarray) -> Block:
        parts = []
        for rows, block in self._parts:
            places = np.flatnonzero(np.isin(features, rows, kind="table"))
            if len(places):
                parts.append((places, block.take(np.searchsorted(rows, features[places]))))
        return MixedBlock(parts) if len(parts) > 1 else parts[0][1]

    def of_samples(self, rows: np.ndarray) -> "MixedBlock":
        return MixedBlock([(own, block.of_samples(rows)) for own, block in self._parts])

    def floats(self, part: slice, dtype: np.dtype, fill: Fill) -> Array:
        def of_part(rows: np.ndarray, block: Block) -> Array:
            own_fill = fill[rows] if isinstance(fill, np.ndarray) else fill
            return block.floats(slice(0, len(rows)), dtype, own_fill)

        run = MixedBlock(self.take(np.arange(part.start, part.stop)).parts())
        return run._device_rows(of_part)

    def count_nonzero(self) -> np.ndarray:
        return self._host_rows(lambda _, block: block.count_nonzero())

    def are_calls(self) -> np.ndarray:
        return self._host_rows(lambda _, block: block.are_calls())

    def moments(self, weights: np.ndarray, is_used: np.ndarray | None = None) -> np.ndarray:
        return self._host_rows(lambda _, block: block.moments(weights, is_used).T).T

    def allele_counts(self, is_counted: np.ndarray) -> np.ndarray:
        return self._host_rows(lambda _, block: block.allele_counts(is_counted).T).T

    def beyond(self, cuts: np.ndarray, is_below: np.ndarray) -> np.ndarray:
        return self._host_rows(lambda rows, block: block.beyond(cuts[rows], is_below[rows]))

    def rmatmat(
        self,
        residuals: Vectors,
        centres: Centres,
        dtype: np.dtype,
        is_wanted: np.ndarray | None = None,
    ) -> Array:
        return self._device_rows(
            lambda rows, block: block.rmatmat(residuals, centres.take(rows), dtype).T
        ).T

    def digit_products(self, digits: Vectors, means: np.ndarray) -> Array:
        return self._device_rows(lambda rows, block: block.digit_products(digits, means[rows]))

    def add_matmat(self, coef: np.ndarray, centres: Centres, dtype: np.dtype, eta: Array) -> None:
        for rows, block in self._parts:
            block.add_matmat(coef[:, rows], centres.take(rows), dtype, eta)

    def _host_rows(self, function: Callable[[np.ndarray, Block], np.ndarray]) -> np.ndarray:
        """The rows that a function gives for each part, in the order of the features."""
        return np.concatenate([function(*part) for part in self._parts])[self._order()]

    def _device_rows(self, function: Callable[[np.ndarray, Block], Array]) -> Array:
        xp = self.device.xp
        rows = xp.concat([function(*part) for part in self._parts], axis=0)
        return xp.take(rows, self.device.put(self._order()), axis=0)

    def _order(self) -> np.ndarray:
        return np.argsort(np.concatenate([rows for rows, _ in self._parts]))
