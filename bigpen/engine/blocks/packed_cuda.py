"""Hard calls at two bits on a GPU, on the kernels of ``packed.cu``."""

from collections.abc import Sequence
from pathlib import Path
from typing import Self

import numpy as np

from bigpen.data.arrays import Array
from bigpen.data.hard_calls import row_bytes
from bigpen.engine.blocks.base import FLOAT32, FLOAT64, Block
from bigpen.engine.blocks.operands import Centres, Vectors
from bigpen.engine.blocks.packed import PackedBlock, by_shift, padded
from bigpen.engine.blocks.packed_cpu import CpuPackedBlock
from bigpen.engine.device import Device

SOURCE = Path(__file__).with_name("packed.cu")
# As in the source.
WARP = 32
DIGIT_BATCH = 32
RESIDUAL_BATCH = 8
FEATURE_BATCH = 4
COEF_BATCH = 4

# So many threads keep a large GPU busy, and so many features are worth a thread's sums.
_BUSY_THREADS, _LEAST_PART = 1 << 16, 128

_BYTE = np.dtype(np.uint8)


class CudaPackedBlock(PackedBlock):
    @classmethod
    def of(cls, block: Block, device: Device) -> "CudaPackedBlock":
        n = block.shape[1]
        if isinstance(block, cls):
            return block
        if block.device.name != device.name:  # packed first, so that less has to cross
            return cls(device.put(CpuPackedBlock.of(block, block.device).values), n, device)
        slabs = (block.floats(part, FLOAT32, np.nan) for part in block.runs())
        return cls(device.xp.concat([_encoded(x, device) for x in slabs], axis=0), n, device)

    @classmethod
    def joined(cls, tiles: Sequence[Self]) -> "CudaPackedBlock":
        device = tiles[0].device
        codes = device.xp.concat([tile.values for tile in tiles], axis=1)
        is_sample = np.concatenate([np.arange(4 * tile.values.shape[1]) < tile.n for tile in tiles])
        return cls(codes, len(is_sample), device).of_samples(np.flatnonzero(is_sample))

    def of_samples(self, rows: np.ndarray | slice) -> "CudaPackedBlock":
        chosen, count = np.arange(self.n, dtype=np.int64)[rows], self.shape[0]
        n, words = len(chosen), row_bytes(len(chosen)) // 4
        codes = self.device.empty((count, 4 * words), _BYTE)
        self._launch("select_samples", count * words, self.device.put(chosen), n, words, codes)
        return CudaPackedBlock(codes, n, self.device)

    def looked_up(self, part: slice, tables: Array, dtype: np.dtype) -> Array:
        own = self.take(part)
        cells = self.device.empty(own.shape, dtype)
        own._launch(f"decode_{dtype.name}", own.shape[0] * self.n, tables, self.n, cells)
        return cells

    def code_sums(self, weights: np.ndarray) -> np.ndarray:
        sums = self.device.empty((4, self.shape[0]), FLOAT64)
        placed = self.device.put(padded(weights[None], FLOAT64))
        self._launch("sum_by_code", WARP * self.shape[0], placed, sums)
        return self.device.get(sums)

    def rmatmat(
        self,
        residuals: Vectors,
        centres: Centres,
        dtype: np.dtype,
        is_wanted: np.ndarray | None = None,
    ) -> Array:
        count, vectors = self.shape[0], len(residuals)
        products = self.device.empty((vectors, count), FLOAT64)
        batches = residuals.form(_residual_batches, self.device, dtype)
        warps = batches.shape[0] * -(-count // FEATURE_BATCH)
        arguments = self.tables(centres), batches, vectors, products
        self._launch(f"multiply_residuals_{dtype.name}", WARP * warps, *arguments)
        return products

    def digit_products(self, digits: Vectors, means: np.ndarray) -> Array:
        count, vectors = self.shape[0], len(digits)
        products = self.device.empty((count, vectors), FLOAT64)
        rows, sums, owners = digits.form(_digit_batches, self.device)
        warps = count * rows.shape[0] // DIGIT_BATCH
        placed = self.device.put(np.ascontiguousarray(means, FLOAT64))
        arguments = rows, vectors, sums, owners, placed, means.shape[1], products
        self._launch("multiply_digits", WARP * warps, *arguments)
        return products

    def add_matmat(self, coef: np.ndarray, centres: Centres, dtype: np.dtype, eta: Array) -> None:
        batches = self.device.put(_in_batches(coef, COEF_BATCH, dtype))
        threads = batches.shape[0] * self.values.shape[1] // 4
        # The samples alone give too few threads to fill a GPU, so the features are split too.
        parts = min(
            _BUSY_THREADS // threads,
            self.shape[0] // _LEAST_PART,
            self.device.slab_bytes // self.device.nbytes(eta),
        )
        kernel, operands = f"multiply_coefficients_{dtype.name}", (self.tables(centres), batches)
        if parts < 2:
            self._launch(kernel, threads, *operands, len(coef), 1, eta)
            return
        terms = self.device.zeros((parts, *eta.shape), FLOAT64)
        self._launch(kernel, threads * parts, *operands, len(coef), parts, terms)
        eta += self.device.xp.sum(terms, axis=0)

    def band(self, weights: np.ndarray, centres: Centres, width: int) -> np.ndarray:
        band = self.device.empty((self.shape[0], width), FLOAT64)
        arguments = self.tables(centres), self.device.put(padded(weights[None], FLOAT32)), width
        self._launch("gram_band", WARP * self.shape[0] * width, *arguments, band)
        return self.device.get(band)

    def _launch(self, kernel: str, threads: int, *arguments: Array | int) -> None:
        count, words = self.shape[0], self.values.shape[1] // 4
        self.device.launch(SOURCE, kernel, threads, self.values, count, words, *arguments)


def _encoded(cells: Array, device: Device) -> Array:
    count, n = cells.shape
    words = row_bytes(n) // 4
    codes = device.empty((count, 4 * words), _BYTE)
    device.launch(SOURCE, "encode", count * words, codes, count, words, device.in_c_order(cells), n)
    return codes


def _in_batches(rows: np.ndarray, batch: int, dtype: np.dtype) -> np.ndarray:
    """(batches, columns, rows of a batch), with zeros to fill the last batch."""
    count, length = rows.shape
    result = np.zeros((-(-count // batch), length, batch), dtype)
    for place in range(min(batch, count)):
        own = rows[place::batch]
        result[: len(own), :, place] = own
    return result


def _residual_batches(residuals: Vectors, device: Device, dtype: np.dtype) -> Array:
    """What `_in_batches` gives. These are long, so the device does the shuffling."""
    xp, (count, n) = device.xp, residuals.values.shape
    rows = device.zeros((count + -count % RESIDUAL_BATCH, 4 * row_bytes(n)), dtype)
    rows[:count, :n] = device.put(np.asarray(residuals.values, dtype))
    return device.in_c_order(xp.reshape(rows, (-1, RESIDUAL_BATCH, rows.shape[1])).mT)


def _digit_batches(digits: Vectors, device: Device) -> tuple[Array, Array, Array]:
    """Whole batches of bytes, and each vector's sum and owner."""
    rows = np.pad(by_shift(digits.values), [(0, -len(digits) % DIGIT_BATCH), (0, 0)])
    owners = digits.owners.astype(np.int64)
    return device.put(np.ascontiguousarray(rows)), device.put(digits.sums()), device.put(owners)
