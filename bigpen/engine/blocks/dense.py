"""A number for each cell, of any type, in NumPy or CuPy."""

from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np

from bigpen.data.arrays import MISSING_INT8, Array
from bigpen.data.jit import compiled
from bigpen.engine.blocks.base import FLOAT64, Block, Fill, RowBlock, is_call
from bigpen.engine.blocks.grids import may_be_dosages
from bigpen.engine.blocks.operands import Centres
from bigpen.engine.device import HOST, Device

# The samples that are looked at first, which show most features to be no genotypes.
_PROBED = 8
# So many features tell whether a block is worth searching for a smaller storage.
_PROBED_FEATURES = 64
# A transposed array is copied in strips of so many samples, which stay in the cache.
_STRIP = 256
# NumPy counts within one row many times faster than along an axis, which pays from this length on.
_LONG_ROW = 2000


class DenseBlock(RowBlock):
    """NaN is a missing value. If `masked`, the values are int8, and `MISSING_INT8` is one."""

    description = "a number for each cell"

    def __init__(self, values: Array, device: Device, masked: bool = False) -> None:
        super().__init__(values, values.shape[1], device)
        self.masked = masked

    @classmethod
    def column_bytes(cls, block: Block) -> np.ndarray:
        count, n = block.shape
        return np.full(count, block.nbytes / count if isinstance(block, cls) else 8.0 * n)

    @classmethod
    def of(cls, block: Block, device: Device) -> "DenseBlock":
        if isinstance(block, cls):
            return cls(device.fetched(block.values, block.device), device, block.masked)
        values = block.floats(slice(0, block.shape[0]), FLOAT64, np.nan)
        return cls(device.fetched(values, block.device), device)

    @classmethod
    def row_bytes(cls, n: int, dtype: np.dtype) -> int:
        return n * dtype.itemsize

    @classmethod
    def joined(cls, tiles: Sequence[Self]) -> "DenseBlock":
        device = tiles[0].device
        if len({(tile.values.dtype, tile.masked) for tile in tiles}) == 1:
            values = device.xp.concat([tile.values for tile in tiles], axis=1)
            return cls(values, device, tiles[0].masked)
        whole = slice(0, tiles[0].shape[0])
        parts = [tile.floats(whole, FLOAT64, np.nan) for tile in tiles]
        return cls(device.xp.concat(parts, axis=1), device)

    def of_samples(self, rows: np.ndarray | slice) -> "DenseBlock":
        if isinstance(rows, slice):
            return DenseBlock(self.values[:, rows], self.device, self.masked)
        values = self.device.xp.take(self.values, self.device.put(rows), axis=1)
        return DenseBlock(values, self.device, self.masked)

    def floats(self, part: slice, dtype: np.dtype, fill: Fill) -> Array:
        xp, cells = self.device.xp, self.values[part, :]
        if self.masked and fill is not None and _suits_kernels(cells):
            return _fill_calls(cells, np.full(len(cells), fill, dtype))
        x = xp.astype(cells, self.device.dtype(dtype), copy=False)
        if fill is None or not self._needs_filling(fill):
            return x
        is_missing = cells == MISSING_INT8 if self.masked else xp.isnan(cells)
        if isinstance(x, np.ndarray) and not is_missing.any():
            return x
        return xp.where(is_missing, self.device.put(np.full(x.shape[0], fill, dtype))[:, None], x)

    def count_nonzero(self) -> np.ndarray:
        is_nonzero = self.values != 0
        if isinstance(is_nonzero, np.ndarray) and self.n >= _LONG_ROW:
            return np.array([np.count_nonzero(row) for row in is_nonzero], np.int64)
        return self.device.get(self.device.xp.count_nonzero(is_nonzero, axis=1))

    def probed(self) -> np.ndarray:
        """The cells of a few samples, as `on_host` gives them."""
        return self.of_samples(slice(0, self.n, max(1, self.n // _PROBED))).on_host()

    def few_features(self) -> "DenseBlock":
        step = max(1, self.shape[0] // _PROBED_FEATURES) | 1  # odd, since kinds may alternate
        return self.take(slice(0, self.shape[0], step))

    def dosage_share(self) -> float:
        """The share of features that may be dosages, judged by a few cells of a few of them."""
        return float(may_be_dosages(self.few_features().probed()).mean())

    def ready_for_kernels(self) -> "DenseBlock":
        """Values that look like genotypes are copied once, and not by each kernel in turn."""
        if isinstance(self.values, np.ndarray) and self.dosage_share() == 1:
            return DenseBlock(as_kernel_input(self.values), self.device, self.masked)
        return self

    def are_calls(self) -> np.ndarray:
        passed = np.asarray(is_call(self.probed(), HOST).all(axis=1))
        if not passed.any():
            return passed
        rest = self if passed.all() else self.take(np.flatnonzero(passed))
        if isinstance(rest.values, np.ndarray):
            passed[passed] = _are_calls(as_kernel_input(rest.values), rest.masked)
        else:
            passed[passed] = Block.are_calls(rest)
        return passed

    def moments(self, weights: np.ndarray, is_used: np.ndarray | None = None) -> np.ndarray:
        if is_used is None and _suits_kernels(self.values):
            return _moments(self.values, self.masked, weights)
        return super().moments(weights, is_used)

    def _factors(self, centres: Centres, dtype: np.dtype) -> Iterator[tuple[slice, Array]]:
        is_ready = not (centres.has_gaps or centres.subtract_first)
        if is_ready and self.values.dtype == self.device.dtype(dtype):
            yield slice(0, self.shape[0]), self.values
        else:
            yield from super()._factors(centres, dtype)

    def _needs_filling(self, fill: float | np.ndarray) -> bool:
        if self.masked:
            return True
        is_float = self.device.xp.isdtype(self.values.dtype, "real floating")
        return is_float and not np.isnan(fill).all()


def float_type(dtype: np.dtype) -> np.dtype:
    """The narrower of float32 and float64 that holds every value of a type."""
    narrow = dtype.itemsize <= (4 if dtype.kind == "f" else 2)
    return np.dtype(np.float32 if narrow else np.float64)


def as_kernel_input(values: np.ndarray) -> np.ndarray:
    """Contiguous, and of one of the three types that kernels are compiled for."""
    dtype = values.dtype if values.dtype == np.int8 else float_type(values.dtype)
    if values.strides[1] <= values.strides[0]:
        return np.ascontiguousarray(values, dtype)
    result = np.empty(values.shape, dtype)
    for first in range(0, values.shape[1], _STRIP):
        result[:, first : first + _STRIP] = values[:, first : first + _STRIP]
    return result


def _suits_kernels(values: object) -> bool:
    if not isinstance(values, np.ndarray):
        return False
    return values.flags.c_contiguous and values.dtype in (np.int8, np.float32, np.float64)


@compiled
def _moments(values: np.ndarray, masked: bool, weights: np.ndarray) -> np.ndarray:
    count, n = values.shape
    result = np.empty((5, count))
    gap = MISSING_INT8 if masked else np.nan
    for j in range(count):
        row = values[j]
        seen = first = second = missing = 0.0
        for i in range(n):
            x = np.float64(row[i])
            absent = (x != x) | (x == gap)
            seen += 0.0 if absent else weights[i]
            first += 0.0 if absent else weights[i] * x
            missing += 1.0 if absent else 0.0
        mean = first / seen if seen > 0 else first
        for i in range(n):
            x = np.float64(row[i])
            second += 0.0 if (x != x) | (x == gap) else weights[i] * (x - mean) ** 2
        result[0, j], result[1, j], result[2, j] = seen, mean, second
        result[3, j], result[4, j] = missing, n
    return result


@compiled
def _are_calls(values: np.ndarray, masked: bool) -> np.ndarray:
    result = np.empty(len(values), np.bool_)
    for j in range(len(values)):
        row = values[j]
        has_other = False
        for i in range(len(row)):
            is_missing = (row[i] != row[i]) | (masked & (row[i] == MISSING_INT8))
            has_other |= not ((row[i] == 0) | (row[i] == 1) | (row[i] == 2) | is_missing)
        result[j] = not has_other
    return result


@compiled
def _fill_calls(calls: np.ndarray, fill: np.ndarray) -> np.ndarray:
    """int8 as floats of the type of `fill`, which takes the place of missing values."""
    result = np.empty(calls.shape, fill.dtype)
    for j in range(len(calls)):
        source, target, own = calls[j], result[j], fill[j]
        for i in range(len(source)):
            target[i] = own if source[i] == MISSING_INT8 else np.float32(source[i])
    return result
