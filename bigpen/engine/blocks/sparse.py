"""Lists of carriers, for mutation counts and rare variants: CSR in SciPy or CuPy."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from bigpen.data.arrays import MISSING_INT8, Array, SparseArray
from bigpen.data.jit import compiled
from bigpen.engine.blocks.base import FLOAT32, FLOAT64, Block, Fill, allele_marks, is_call
from bigpen.engine.blocks.dense import DenseBlock, float_type
from bigpen.engine.blocks.operands import Centres, Vectors
from bigpen.engine.blocks.packed_cpu import CpuPackedBlock
from bigpen.engine.device import Device

# Below this share of nonzero cells, a sparse product with many residuals beats BLAS, and the lists
# are about as small as calls at two bits.
SPARSE_DENSITY = 0.035
_ENTRY_BYTES, _ROW_BYTES = 8, 4
# These few samples show of most dense blocks that no feature is rare.
_PROBED = 16


class SparseBlock(Block):
    """The entries are floats, of which NaN is a missing value."""

    description = "lists of the nonzero cells"

    def __init__(self, values: SparseArray, device: Device) -> None:
        self.values = values
        self.device = device

    @classmethod
    def column_bytes(cls, block: Block) -> np.ndarray:
        count, n = block.shape
        if isinstance(block, DenseBlock):
            probed = block.few_features().of_samples(slice(0, n, max(1, n // _PROBED)))
            if probed.count_nonzero().min() > probed.shape[1] / 2:
                return np.full(count, np.inf)
        entries = block.count_nonzero()
        is_rare = entries < SPARSE_DENSITY * n
        return np.where(is_rare, _ENTRY_BYTES * entries + _ROW_BYTES, np.inf)

    @classmethod
    def of(cls, block: Block, device: Device) -> "SparseBlock":
        if isinstance(block, cls):
            is_there = block.device.name == device.name
            values = block.values if is_there else block.device.get_sparse(block.values)
        elif isinstance(block, CpuPackedBlock):
            values = block.carriers()
        elif isinstance(block, DenseBlock):
            values = _compressed(block.device.get(block.values), block.masked)
        else:
            values = _compressed(block.on_host(), masked=False)
        return cls(device.put_sparse(values) if sp.issparse(values) else values, device)

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape

    @property
    def arrays(self) -> list[Array]:
        return [self.values.data, self.values.indices, self.values.indptr]

    def take(self, features: np.ndarray) -> "SparseBlock":
        values = self.values[self.device.put(features)]
        if sp.issparse(values):  # SciPy widens the indices to the type of `features`
            values.indices = values.indices.astype(self.values.indices.dtype, copy=False)
        return SparseBlock(values, self.device)

    def of_samples(self, rows: np.ndarray) -> "SparseBlock":
        return SparseBlock(self.values[:, self.device.put(rows)], self.device)

    def floats(self, part: slice, dtype: np.dtype, fill: Fill) -> Array:
        is_whole = part.stop - part.start == self.shape[0]
        own = self if is_whole else self.take(np.arange(part.start, part.stop))
        return own.filled(dtype, fill).toarray()

    def filled(self, dtype: np.dtype, fill: Fill) -> SparseArray:
        """The lists in that precision, with `fill` for the missing cells."""
        xp = self.device.xp
        x = xp.astype(self.values.data, self.device.dtype(dtype), copy=False)
        if fill is not None and not np.isnan(fill).all():
            fills = self.device.put(np.full(self.shape[0], fill, dtype))
            x = xp.where(xp.isnan(x), xp.take(fills, self._entry_features()), x)
        return self._with_entries(x)

    def mapped(self, function: Callable[[Array], Array]) -> "SparseBlock":
        """A function of the float64 cells that leaves 0 as it is."""
        xp = self.device.xp
        cells = xp.astype(self.values.data, xp.float64, copy=False)
        return SparseBlock(self._with_entries(function(cells)), self.device)

    def count_nonzero(self) -> np.ndarray:
        return np.diff(self.device.get(self.values.indptr))

    def are_calls(self) -> np.ndarray:
        xp = self.device.xp
        others = xp.astype(~is_call(self.values.data, self.device), xp.float32)
        ones = self.device.put(np.ones(self.shape[1], np.float32))
        return self.device.get(self._with_entries(others) @ ones) == 0

    def moments(self, weights: np.ndarray, is_used: np.ndarray | None = None) -> np.ndarray:
        if is_used is not None:
            return super().moments(weights, is_used)
        xp, total, weights = self.device.xp, float(weights.sum()), self.device.put(weights)
        x = xp.astype(self.values.data, xp.float64, copy=True)
        is_missing = xp.isnan(x)
        x[is_missing] = 0.0
        gaps = xp.astype(is_missing, xp.float64)
        seen = total - self._with_entries(gaps) @ weights
        mean = self._with_entries(x) @ weights / xp.where(seen > 0, seen, 1.0)
        x -= xp.take(mean, self._entry_features())
        squares = self._with_entries(x * x * (1 - gaps)) @ weights
        # The weight of the cells that are not stored. Rounding must not invent any in a full row.
        unstored = total - self._with_entries(xp.ones_like(x)) @ weights
        squares += xp.where(unstored > 1e-12 * total, unstored, 0.0) * mean**2
        starts = xp.astype(self.values.indptr, xp.float64)
        missing = self._with_entries(gaps) @ xp.ones_like(weights)
        return self.device.get(xp.stack([seen, mean, squares, missing, starts[1:] - starts[:-1]]))

    def allele_counts(self, is_counted: np.ndarray) -> np.ndarray:
        xp, weights = self.device.xp, self.device.put(is_counted.astype(float))
        marks = allele_marks(xp.astype(self.values.data, xp.float64), self.device)
        return self.device.get(xp.stack([self._with_entries(mark) @ weights for mark in marks]))

    def rmatmat(
        self,
        residuals: Vectors,
        centres: Centres,
        dtype: np.dtype,
        is_wanted: np.ndarray | None = None,
    ) -> Array:
        filled = self.filled(dtype, centres.fill(slice(None)))
        product = filled @ residuals.columns(self.device, dtype)
        return self.centred(product.T, residuals, centres)

    def digit_products(self, digits: Vectors, means: np.ndarray) -> Array:
        xp, device = self.device.xp, self.device
        own_means = device.put(means[:, digits.owners])
        if sp.issparse(self.values):
            columns = digits.columns(device, np.dtype(np.int8))
            data, samples, starts = self.arrays
            products = _digit_products(data, samples, starts, columns, own_means)
        else:
            columns = digits.columns(device, FLOAT64)
            gaps = self._with_entries(xp.astype(xp.isnan(self.values.data), xp.float64))
            products = self.filled(FLOAT64, 0.0) @ columns + own_means * (gaps @ columns)
        products -= own_means * device.put(digits.sums())
        return products

    def add_matmat(self, coef: np.ndarray, centres: Centres, dtype: np.dtype, eta: Array) -> None:
        put, filled = self.device.put, self.filled(dtype, centres.fill(slice(None)))
        eta[:, : self.shape[1]] += (filled.T @ put(np.ascontiguousarray(coef.T, dtype))).T
        eta -= put(coef @ centres.means[:, None])

    def square_products(self, weights: Vectors, centres: Centres) -> Array:
        put, columns = self.device.put, weights.columns(self.device, FLOAT64)
        x, means = self.filled(FLOAT64, centres.fill(slice(None))), put(centres.means[:, None])
        squares = self._with_entries(x.data * x.data) @ columns
        return (squares + means * (means * put(weights.sums()) - 2 * (x @ columns))).T

    def beyond(self, cuts: np.ndarray, is_below: np.ndarray) -> np.ndarray:
        if np.where(
            is_below, cuts > 0, cuts < 0
        ).any():  # then so are the cells that are not listed
            return super().beyond(cuts, is_below)
        get, (count, n) = self.device.get, self.shape
        values, rows = get(self.values.data), get(self._entry_features())
        is_beyond = np.where(is_below[rows], values < cuts[rows], values > cuts[rows])
        carriers = get(self.values.indices)[is_beyond]
        bits = np.zeros((count, -(-n // 8)), np.uint8)
        masks = (1 << carriers % 8).astype(np.uint8)
        np.bitwise_or.at(bits, (rows[is_beyond], carriers // 8), masks)
        return bits

    def _entry_features(self) -> Array:
        xp, starts = self.device.xp, self.values.indptr
        if isinstance(starts, np.ndarray):
            return np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        entries = xp.arange(self.values.data.shape[0], dtype=starts.dtype, device=starts.device)
        return xp.searchsorted(starts, entries, side="right") - 1

    def _with_entries(self, data: Array) -> SparseArray:
        return self.device.csr(data, self.values.indices, self.values.indptr, self.shape)


def is_mostly_zero(block: Block) -> bool:
    if isinstance(block, DenseBlock):  # a few cells tell for most blocks
        if not isinstance(block.values, np.ndarray):
            return False
        count, n = block.shape
        sample = block.values[:: max(1, count // 31), :: max(1, n // 67)]
        if np.count_nonzero(sample) >= 2 * SPARSE_DENSITY * sample.size:
            return False
        return bool(np.count_nonzero(block.values) < SPARSE_DENSITY * block.values.size)
    return bool(block.count_nonzero().mean() < SPARSE_DENSITY * block.shape[1])


def narrowed(values: sp.csr_array) -> sp.csr_array:
    """With int32 indices, and in float32 where that is exact, as it is for counts."""
    with np.errstate(over="ignore"):
        single = values.data.astype(FLOAT32)
    data = single if np.array_equal(single, values.data, equal_nan=True) else values.data
    pattern = (own.astype(np.int32, copy=False) for own in (values.indices, values.indptr))
    return sp.csr_array((data, *pattern), shape=values.shape)


def _compressed(values: np.ndarray, masked: bool) -> sp.csr_array:
    count, n = values.shape
    features, samples = np.divmod(np.flatnonzero(values != 0), n)
    data = values[features, samples].astype(float_type(values.dtype))
    if masked:
        data[data == MISSING_INT8] = np.nan
    starts = np.searchsorted(features, np.arange(count + 1))
    return narrowed(sp.csr_array((data, samples, starts), shape=values.shape))


@compiled
def _digit_products(
    data: np.ndarray, samples: np.ndarray, starts: np.ndarray, digits: np.ndarray, means: np.ndarray
) -> np.ndarray:
    """The filled lists times (samples, vectors) bytes. `means` is (features, vectors)."""
    products = np.zeros(means.shape)
    for j in range(len(products)):
        sums, fill = products[j], means[j]
        for entry in range(starts[j], starts[j + 1]):
            value, row = np.float64(data[entry]), digits[samples[entry]]
            if value == value:
                for k in range(len(sums)):
                    sums[k] += value * row[k]
            else:
                for k in range(len(sums)):
                    sums[k] += fill[k] * row[k]
    return products
