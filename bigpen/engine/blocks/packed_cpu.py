"""Hard calls at two bits in the host's memory, on the vector kernels of `cpu`."""

from collections.abc import Sequence
from typing import Self

import numpy as np
import scipy.sparse as sp

from bigpen.data.arrays import Array
from bigpen.data.hard_calls import MISSING_CODE, pack, recode, unpack
from bigpen.data.jit import compiled
from bigpen.engine.blocks.base import FLOAT32, FLOAT64, Block
from bigpen.engine.blocks.cpu import byte_gram, byte_products, lookups
from bigpen.engine.blocks.cpu.lookups import CALLS
from bigpen.engine.blocks.cpu.vectors import HAS_AVX2
from bigpen.engine.blocks.dense import DenseBlock, as_kernel_input
from bigpen.engine.blocks.operands import Centres, Vectors
from bigpen.engine.blocks.packed import PackedBlock, by_shift, padded
from bigpen.engine.device import Device
from bigpen.engine.intrinsics import ones_in


class CpuPackedBlock(PackedBlock):
    is_selective = True

    @classmethod
    def of(cls, block: Block, device: Device) -> "CpuPackedBlock":
        if isinstance(block, PackedBlock):
            return cls(block.device.get(block.values), block.n, device)
        if isinstance(block, DenseBlock):
            codes = pack(as_kernel_input(block.device.get(block.values)), block.masked)
        else:
            slabs = (block.floats(part, FLOAT32, np.nan) for part in block.runs())
            codes = np.concatenate([pack(block.device.get(x), masked=False) for x in slabs])
        return cls(codes, block.shape[1], device)

    @classmethod
    def joined(cls, tiles: Sequence[Self]) -> "CpuPackedBlock":
        calls = np.hstack([unpack(tile.values, tile.n) for tile in tiles])
        return cls(pack(calls, masked=True), calls.shape[1], tiles[0].device)

    def of_samples(self, rows: np.ndarray | slice) -> "CpuPackedBlock":
        rows = np.arange(self.n)[rows]
        codes = recode(self.values, [0, 1, 2, 3], self.n, rows)
        return CpuPackedBlock(codes, len(rows), self.device)

    def carriers(self) -> sp.csr_array:
        """The calls that are not 0, with NaN for the missing ones."""
        starts = np.append(0, np.cumsum(self.count_nonzero())).astype(np.int32)
        samples, values = np.empty(starts[-1], np.int32), np.empty(starts[-1], np.float32)
        _list_carriers(self.values, samples, values)
        return sp.csr_array((values, samples, starts), shape=self.shape)

    def looked_up(self, part: slice, tables: Array, dtype: np.dtype) -> Array:
        codes = self.values[part]
        result = np.empty((len(codes), self.n), dtype)
        _look_up(codes, tables.astype(dtype), result)
        return result

    def code_sums(self, weights: np.ndarray) -> np.ndarray:
        is_counted, count = weights > 0, self.shape[0]
        if np.all(weights[is_counted] == weights.max()):
            others = byte_products.count_codes(self.values, is_counted)
            return weights.max() * np.vstack([is_counted.sum() - others.sum(axis=0), others])
        sums, row = np.empty((4, count)), padded(weights[None], FLOAT64)
        for own, indicator in zip(sums, np.eye(4), strict=True):
            tables = np.tile(indicator, (count, 1))
            is_wanted = np.ones((1, count), bool)
            lookups.dot_products(self.values, CALLS, tables, row, is_wanted, own[None])
        return sums

    def rmatmat(
        self,
        residuals: Vectors,
        centres: Centres,
        dtype: np.dtype,
        is_wanted: np.ndarray | None = None,
    ) -> Array:
        products = np.zeros((len(residuals), self.shape[0]))
        if is_wanted is None:
            is_wanted = np.ones(products.shape, bool)
        rows, is_wanted = residuals.form(padded_rows, dtype), np.ascontiguousarray(is_wanted)
        lookups.dot_products(self.values, CALLS, self.tables(centres), rows, is_wanted, products)
        return products

    def digit_products(self, digits: Vectors, means: np.ndarray) -> Array:
        if not byte_products.is_available(self.n):
            return super().digit_products(digits, means)
        means = np.ascontiguousarray(means)
        return byte_products.centred_products(self.values, means, digits.form(_byte_operand))

    def add_matmat(self, coef: np.ndarray, centres: Centres, dtype: np.dtype, eta: Array) -> None:
        coef = np.ascontiguousarray(coef)
        lookups.add_products(self.values, CALLS, self.tables(centres), coef, dtype == FLOAT32, eta)

    def gram(self, weights: np.ndarray, centres: Centres, factor: np.ndarray) -> Array:
        if not HAS_AVX2:
            return super().gram(weights, centres, factor)
        nearest = np.rint(centres.means)
        tables = np.arange(4.0) - nearest[:, None]
        tables[:, MISSING_CODE] = rests = centres.means - nearest
        return byte_gram.gram_of_codes(self.values, CALLS, tables, rests, factor, weights)

    def band(self, weights: np.ndarray, centres: Centres, width: int) -> np.ndarray:
        band, (weights,) = np.zeros((self.shape[0], width)), padded(weights[None], FLOAT32)
        lookups.band_products(self.values, CALLS, self.tables(centres), weights, band)
        return band


def padded_rows(residuals: Vectors, dtype: np.dtype) -> np.ndarray:
    return padded(residuals.values, dtype)


def _byte_operand(digits: Vectors) -> byte_products.Operand:
    return byte_products.Operand.of(
        digits.values, by_shift(digits.values), digits.owners, digits.sums()
    )


@compiled
def _look_up(codes: np.ndarray, tables: np.ndarray, result: np.ndarray) -> None:
    words = codes.view(np.uint32)
    for j in range(len(result)):
        row, target = words[j], result[j]
        none, one, two, missing = tables[j, 0], tables[j, 1], tables[j, 2], tables[j, 3]
        for word in range(len(target) // 16):
            for k in range(16):  # selects vectorize, where indexing the table would not
                code = row[word] >> np.uint32(2 * k)
                below, above = one if code & 1 else none, missing if code & 1 else two
                target[np.uint64(16 * word + k)] = above if code & 2 else below
        for i in range(len(target) - len(target) % 16, len(target)):
            target[i] = tables[j, row[i // 16] >> (2 * (i % 16)) & 3]


@compiled
def _list_carriers(codes: np.ndarray, samples: np.ndarray, values: np.ndarray) -> None:
    words, one, three = codes.view(np.uint64), np.uint64(1), np.uint64(3)
    entry = 0
    for j in range(len(words)):
        for k in range(words.shape[1]):
            word = words[j, k]
            while word:
                place = ones_in((word - one) & ~word) // 2
                code = word >> np.uint64(2 * place) & three
                samples[entry] = 32 * k + place
                values[entry] = np.nan if code == MISSING_CODE else code
                entry += 1
                word &= ~(three << np.uint64(2 * place))
