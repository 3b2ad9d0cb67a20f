"""Hard calls at two bits, as `bigpen.data.hard_calls` lays them out: what all devices share.

A feature takes four values, one for each code. So kernels get a table of those, and the table is
where a missing call is filled in and the mean is taken out. No product unpacks the block.
"""

from abc import abstractmethod

import numpy as np

from bigpen.data.arrays import Array
from bigpen.data.hard_calls import MISSING_CODE, row_bytes
from bigpen.engine.blocks.base import Block, Fill, RowBlock
from bigpen.engine.blocks.dense import DenseBlock
from bigpen.engine.blocks.operands import Centres
from bigpen.engine.device import Device

_COPIES = np.arange(3.0)[:, None]


class PackedBlock(RowBlock):
    description = "hard calls at two bits"
    multiplies_bytes = True

    @classmethod
    def column_bytes(cls, block: Block) -> np.ndarray:
        if isinstance(block, DenseBlock) and not block.dosage_share():
            return np.full(block.shape[0], np.inf)
        return np.where(block.are_calls(), row_bytes(block.shape[1]), np.inf)

    @classmethod
    def row_bytes(cls, n: int, dtype: np.dtype) -> int:
        return row_bytes(n)

    @abstractmethod
    def looked_up(self, part: slice, tables: Array, dtype: np.dtype) -> Array:
        """``tables[j, code]`` for each cell of a run of features, which the tables are for."""

    @abstractmethod
    def code_sums(self, weights: np.ndarray) -> np.ndarray:
        """Per feature, the weight of the samples with 0, 1 and 2 copies and with no call."""

    def floats(self, part: slice, dtype: np.dtype, fill: Fill) -> Array:
        tables = np.tile(np.arange(4.0), (part.stop - part.start, 1))
        tables[:, MISSING_CODE] = np.nan if fill is None else fill
        return self.looked_up(part, self.device.put(tables), dtype)

    def deviations(self, part: slice, centres: Centres, dtype: np.dtype) -> Array:
        return self.looked_up(part, self.tables(centres)[part, :], dtype)

    def tables(self, centres: Centres) -> Array:
        """Each feature's four deviations, on the device."""
        return centres.form(_deviation_tables, self.device)

    def count_nonzero(self) -> np.ndarray:
        return self.n - self.code_sums(np.ones(self.n))[0]

    def are_calls(self) -> np.ndarray:
        return np.ones(self.shape[0], bool)

    def moments(self, weights: np.ndarray, is_used: np.ndarray | None = None) -> np.ndarray:
        counted = np.ones(self.n) if is_used is None else is_used.astype(float)
        counts = self.code_sums(counted)
        if np.array_equal(weights, weights.max() * counted):
            shares = weights.max() * counts[:MISSING_CODE]
        else:
            shares = self.code_sums(weights)[:MISSING_CODE]
        seen = shares.sum(axis=0)
        mean = (_COPIES * shares).sum(axis=0) / np.where(seen > 0, seen, 1)
        squares = (shares * (_COPIES - mean) ** 2).sum(axis=0)
        return np.array([seen, mean, squares, counts[MISSING_CODE], counts.sum(axis=0)])

    def allele_counts(self, is_counted: np.ndarray) -> np.ndarray:
        _, ones, twos, missing = self.code_sums(is_counted.astype(float))
        carriers, total, squares = ones + twos, ones + 2 * twos, ones + 4 * twos
        return np.array([missing, total, carriers, carriers, twos, np.zeros(len(ones)), squares])


def padded(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """(vectors, samples), with zeros for the samples that fill up a row of codes."""
    count, n = values.shape
    result = np.empty((count, 4 * row_bytes(n)), dtype)
    result[:, :n] = values
    result[:, n:] = 0
    return result


def by_shift(digits: np.ndarray) -> np.ndarray:
    """Padded bytes, in the order in which kernels meet the 16 samples of a word of codes.

    Shifting a word by 2s bits and masking it leaves the samples s, s + 4, s + 8 and s + 12.
    """
    digits = padded(digits, np.dtype(np.int8))
    count, n = digits.shape
    return digits.reshape(count, n // 16, 4, 4).swapaxes(2, 3).reshape(count, n)


def _deviation_tables(centres: Centres, device: Device) -> Array:
    tables = np.arange(4.0) - centres.means[:, None]
    tables[:, MISSING_CODE] = 0
    return device.put(tables)
