"""What every method may ask of a block of the matrix, whatever it holds and wherever it lives.

A block has features in its rows, and holds the values as they were read. A storage must give its
shape, its size, `take`, `of_samples` and `floats`. All else follows from those, and a storage
overrides only what it does faster.

Products are those of the deviations D, which are the values less their feature's mean, and 0 where
a value is missing. With F the values after the means m are filled in, ``D = F − m 1ᵀ``, so

    R Dᵀ = R Fᵀ − (R 1) mᵀ    and    B D = B F − (B m) 1ᵀ .
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import ClassVar, Self

import numpy as np

from bigpen.data.arrays import Array
from bigpen.engine.blocks.cpu.float_products import row_products
from bigpen.engine.blocks.operands import Centres, Vectors
from bigpen.engine.device import Device

FLOAT32, FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)
# One value for all missing cells, or one for each feature. None says that there are none.
Fill = float | np.ndarray | None

# BLAS repacks the other factor for each slab, so a slab in a product needs several features.
_PRODUCT_ROWS = 32
# Features whose products with their neighbours are one matrix product.
_BAND_ROWS = 32
# Below this share of a block, copying the features that have a coefficient is the quicker way.
_FEW_USED = 0.4


class Block(ABC):
    description: ClassVar[str]  # of the storage, as a result names it
    # Whether sweeps are quicker on residuals that are rounded to bytes.
    multiplies_bytes: ClassVar[bool] = False
    # Whether a product costs nothing for the features that a fit does not use.
    is_selective: ClassVar[bool] = False
    device: Device

    @classmethod
    def column_bytes(cls, block: "Block") -> np.ndarray:
        """What each feature of a block would take in this storage: infinity, if it cannot."""
        raise NotImplementedError

    @classmethod
    def of(cls, block: "Block", device: Device) -> "Block":
        """The same values in this storage, which must be able to hold them."""
        raise NotImplementedError

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """Features and samples."""

    @property
    @abstractmethod
    def arrays(self) -> list[Array]:
        """All that it holds on its device."""

    @abstractmethod
    def take(self, features: np.ndarray) -> "Block": ...

    @abstractmethod
    def of_samples(self, rows: np.ndarray) -> "Block": ...

    @abstractmethod
    def floats(self, part: slice, dtype: np.dtype, fill: Fill) -> Array:
        """A run of features as floats on the device. It may be a view, so do not change it."""

    @property
    def nbytes(self) -> int:
        return sum(map(self.device.nbytes, self.arrays))

    def __sizeof__(self) -> int:
        """What Dask's workers count it as."""
        return self.nbytes

    @property
    def __cuda_array_interface__(self) -> dict[str, object]:
        """dask-cuda counts what has this against its limit for the device, and all else not."""
        return self.arrays[0].__cuda_array_interface__  # type: ignore[attr-defined]

    def parts(self) -> list[tuple[np.ndarray, "Block"]]:
        """Blocks of one storage each, with the positions of their features."""
        return [(np.arange(self.shape[0]), self)]

    def runs(self, least: int = 1) -> list[slice]:
        """Runs of features that are small enough to cast cheaply."""
        (count, n), device = self.shape, self.device
        step = max(1, min(max(least, device.slab_cells // n), device.slab_bytes // (8 * n)))
        return [slice(start, min(start + step, count)) for start in range(0, count, step)]

    def slabs(self, fill: float = 0.0) -> Iterator[tuple[slice, Array]]:
        """Runs of features as float64, with `fill` for missing cells. Do not change them."""
        return ((part, self.floats(part, FLOAT64, fill)) for part in self.runs())

    def on_host(self) -> np.ndarray:
        """All cells as float64, with NaN for the missing ones. Do not change them."""
        return self.device.get(self.floats(slice(0, self.shape[0]), FLOAT64, np.nan))

    def deviations(self, part: slice, centres: Centres, dtype: np.dtype) -> Array:
        """Some rows of D. They may be a view."""
        x = self.floats(part, dtype, centres.fill(part))
        if centres.are_zero:
            return x
        return x - self.device.put(centres.means[part, None].astype(dtype))

    def count_nonzero(self) -> np.ndarray:
        """Per feature: its cells that are not 0, with the missing ones."""
        xp = self.device.xp
        return self._by_feature(lambda x: xp.count_nonzero(x != 0, axis=1))

    def are_calls(self) -> np.ndarray:
        """Per feature: whether it holds only 0, 1, 2 and missing cells."""
        xp = self.device.xp
        return self._by_feature(lambda x: xp.all(is_call(x, self.device), axis=1))

    def moments(self, weights: np.ndarray, is_used: np.ndarray | None = None) -> np.ndarray:
        """Five rows: the weight seen, the mean, the squares about it, missing cells and entries.

        Entries are the cells that `host_columns` would hold. An infinite cell leaves a result that
        is not finite. Samples that are not `is_used` count for nothing.
        """
        if is_used is not None:
            return self.of_samples(np.flatnonzero(is_used)).moments(weights[is_used])
        # The ones make an infinite cell of zero weight show as well.
        columns = self.device.put(np.column_stack([weights, np.ones(len(weights))]))
        return self._by_feature(lambda x: _slab_moments(x, columns, self.device).T).T

    def allele_counts(self, is_counted: np.ndarray) -> np.ndarray:
        """Seven rows: for the features, what `allele_marks` gives, summed over some samples."""
        xp, weights = self.device.xp, self.device.put(is_counted.astype(float))
        return self._by_feature(
            lambda x: xp.stack([mark @ weights for mark in allele_marks(x, self.device)], axis=1)
        ).T

    def rmatmat(
        self,
        residuals: Vectors,
        centres: Centres,
        dtype: np.dtype,
        is_wanted: np.ndarray | None = None,
    ) -> Array:
        """``R Dᵀ``, in that precision. Cells that are not `is_wanted` may hold anything finite."""
        rows = residuals.rows(self.device, dtype)
        parts = [row_products(rows, x) for _, x in self._factors(centres, dtype)]
        product = parts[0] if len(parts) == 1 else self.device.xp.concat(parts, axis=1)
        return product if centres.subtract_first else self.centred(product, residuals, centres)

    def centred(self, product: Array, residuals: Vectors, centres: Centres) -> Array:
        """``R Dᵀ`` from ``R Fᵀ``, which is overwritten."""
        if not (centres.are_zero or residuals.sum_to_zero):
            xp, put = self.device.xp, self.device.put
            correction = put(residuals.sums()[:, None]) * put(centres.means)
            product -= xp.astype(correction, product.dtype, copy=False)
        return product

    def digit_products(self, digits: Vectors, means: np.ndarray) -> Array:
        """(features, vectors) products of D with bytes. `means` has a column for each owner."""
        xp, columns = self.device.xp, digits.columns(self.device, FLOAT64)
        products = self.device.zeros((self.shape[0], len(digits)), FLOAT64)
        owners, starts, counts = np.unique(digits.owners, return_index=True, return_counts=True)
        for owner, start, count in zip(owners, starts.tolist(), counts.tolist(), strict=True):
            centres, own = Centres(means[:, owner], has_gaps=True), slice(start, start + count)
            for part in self.runs(_PRODUCT_ROWS):
                deviations = self.deviations(part, centres, FLOAT64)
                products[part, own] = xp.matmul(deviations, columns[:, own])
        return products

    def add_matmat(self, coef: np.ndarray, centres: Centres, dtype: np.dtype, eta: Array) -> None:
        """``eta += B D``, where `eta` is float64, and padded as `new_link` makes it."""
        device, n = self.device, self.shape[1]
        step = max(1, device.slab_cells // len(coef))
        for part, x in self._factors(centres, dtype):
            own = coef[:, part].astype(dtype)
            used = np.flatnonzero(own.any(axis=0))
            if len(used) < _FEW_USED * own.shape[1] and isinstance(x, np.ndarray):
                own, x = own[:, used], x[used]
            own = device.put(own)
            for first in range(0, n, step):  # so that the terms stay in the cache
                samples = slice(first, min(first + step, n))
                eta[:, samples] += own @ x[:, samples]
        if not (centres.subtract_first or centres.are_zero):
            eta -= device.put(coef @ centres.means[:, None])

    def square_products(self, weights: Vectors, centres: Centres) -> Array:
        """``W (D∘D)ᵀ`` in float64."""
        rows = weights.rows(self.device, FLOAT64)
        slabs = (self.deviations(part, centres, FLOAT64) for part in self.runs(_PRODUCT_ROWS))
        return self.device.xp.concat([rows @ (x * x).T for x in slabs], axis=1)

    def gram(self, weights: np.ndarray, centres: Centres, factor: np.ndarray) -> Array:
        """``D diag(weights) Dᵀ`` in float32, times each feature's factor on both sides."""
        (count, n), device = self.shape, self.device
        step = max(count // 4, device.slab_cells // count, 1)  # so that the sums cost little
        step = max(1, min(step, device.slab_bytes // (4 * count)))
        scales, total = device.put(factor[:, None].astype(FLOAT32)), None
        for first in range(0, n, step):
            samples = np.arange(first, min(first + step, n))
            part = self if len(samples) == n else self.of_samples(samples)
            rows = part.deviations(slice(0, count), centres, FLOAT32) * scales
            rows *= device.put(np.sqrt(weights[samples], dtype=FLOAT32))
            if total is None:
                total = rows @ rows.T
            else:
                total += rows @ rows.T
        assert total is not None
        return total

    def band(self, weights: np.ndarray, centres: Centres, width: int) -> np.ndarray:
        """``Σ_i weights_i D_ji D_(j+d)i`` for each feature j and d below `width`, in float32."""
        assert width <= _BAND_ROWS
        (count, n), device, xp = self.shape, self.device, self.device.xp
        roots, bands = device.put(np.sqrt(weights, dtype=np.float32)), []
        places = np.arange(_BAND_ROWS)[:, None]
        for part in self.runs(8 * _BAND_ROWS):
            size, end = part.stop - part.start, min(part.stop + width - 1, count)
            tiles = -(-(end - part.start) // _BAND_ROWS)
            rows = device.zeros((tiles * _BAND_ROWS, n), FLOAT32)
            rows[: end - part.start, :] = self.deviations(slice(part.start, end), centres, FLOAT32)
            rows *= roots
            rows = xp.reshape(rows, (tiles, _BAND_ROWS, n))
            with_next = device.zeros((tiles, _BAND_ROWS, _BAND_ROWS), FLOAT32)
            if tiles > 1:
                with_next[:-1, ...] = rows[:-1, ...] @ rows[1:, ...].mT
            windows = device.get(xp.concat([rows @ rows.mT, with_next], axis=2))
            bands.append(windows[:, places, places + np.arange(width)].reshape(-1, width)[:size])
        return np.concatenate(bands)

    def beyond(self, cuts: np.ndarray, is_below: np.ndarray) -> np.ndarray:
        """(features, samples) bits in bytes: whether a cell is beyond its feature's cut.

        A missing cell never is. Sample i is at bit ``i % 8`` of byte ``i // 8``.
        """
        put, parts = self.device.put, []
        signs = np.where(is_below, -1.0, 1.0)[:, None]
        for part, x in self.slabs(np.nan):
            is_beyond = x * put(signs[part]) > put(cuts[part, None] * signs[part])
            parts.append(np.packbits(self.device.get(is_beyond), axis=1, bitorder="little"))
        return np.concatenate(parts)

    def _factors(self, centres: Centres, dtype: np.dtype) -> Iterator[tuple[slice, Array]]:
        """The slabs that a product multiplies: of D with `subtract_first`, and otherwise of F."""
        for part in self.runs(_PRODUCT_ROWS):
            if centres.subtract_first:
                yield part, self.deviations(part, centres, dtype)
            else:
                yield part, self.floats(part, dtype, centres.fill(part))

    def _by_feature(self, function: Callable[[Array], Array]) -> np.ndarray:
        """A function's rows for all slabs, which have NaN for missing cells, on the host."""
        rows = [function(x) for _, x in self.slabs(np.nan)]
        return self.device.get(self.device.xp.concat(rows, axis=0))


class RowBlock(Block):
    """A storage in which each feature is one row of one array. A working set is made of these."""

    def __init__(self, values: Array, n: int, device: Device) -> None:
        self.values = values
        self.n = n
        self.device = device

    @classmethod
    def row_bytes(cls, n: int, dtype: np.dtype) -> int:
        """What a feature of a working set takes, when products are in that precision."""
        raise NotImplementedError

    @classmethod
    def joined(cls, tiles: Sequence[Self]) -> "RowBlock":
        """Blocks of the same features and of consecutive samples, as one."""
        raise NotImplementedError

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[0], self.n

    @property
    def arrays(self) -> list[Array]:
        return [self.values]

    def with_rows(self, values: Array) -> Self:
        """Other features of the same samples, in the same storage."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), values=values)
        return other

    def take(self, features: np.ndarray | slice) -> Self:
        if isinstance(features, slice) or isinstance(self.values, np.ndarray):
            # np.take would first copy a strided view whole.
            return self.with_rows(self.values[features, :])
        return self.with_rows(self.device.xp.take(self.values, self.device.put(features), axis=0))


def new_link(count: int, n: int, device: Device) -> Array:
    """Zeros for `Block.add_matmat`. Each row is padded, since kernels write 32 samples at once."""
    return device.zeros((count, n + -n % 32), FLOAT64)


def is_call(x: Array, device: Device) -> Array:
    return (x == 0) | (x == 1) | (x == 2) | device.xp.isnan(x)


def allele_marks(x: Array, device: Device) -> Iterator[Array]:
    """Per cell: missing; its value; not 0; a carrier; a homozygote; outside of 0 to 2; its square.

    A dosage counts as the nearest whole number of alleles.
    """
    xp = device.xp
    is_missing = xp.isnan(x)
    x = xp.where(is_missing, 0.0, x)
    for mark in is_missing, x, x != 0, x >= 0.5, x > 1.5, (x < 0) | (x > 2), x * x:
        yield xp.astype(mark, xp.float64, copy=False)


def _slab_moments(x: Array, columns: Array, device: Device) -> Array:
    xp, weights = device.xp, columns[:, 0]
    sums = x @ columns
    zeros = xp.zeros_like(sums[:, 0])
    seen, missing, present = zeros + xp.sum(weights), zeros, None
    if bool(xp.any(xp.isnan(sums))):
        is_missing = xp.isnan(x)
        x = xp.where(is_missing, 0.0, x)
        sums = x @ columns
        present = xp.astype(~is_missing, xp.float64)
        counts = present @ columns
        seen, missing = counts[:, 0], x.shape[1] - counts[:, 1]
    mean = sums[:, 0] / xp.where(seen > 0, seen, 1.0)
    x = x - mean[:, None]
    if present is not None:
        x *= present
    x *= x
    squares = xp.where(xp.isfinite(sums[:, 1]), x @ weights, sums[:, 1])
    return xp.stack([seen, mean, squares, missing, zeros + x.shape[1]])
