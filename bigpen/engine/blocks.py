"""One block of the matrix as reductions see it: features in rows, dense or CSR, on the device."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from bigpen.data.arrays import Array, SparseArray
from bigpen.data.hard_calls import MISSING_CODE, HardCalls, pack, recode, row_bytes, unpack
from bigpen.data.lazy import MISSING_INT8, PackedSource, Selection
from bigpen.engine.device import CudaDevice, Device, is_cuda

# Below this share of nonzero cells, a sparse product with many residuals beats BLAS.
SPARSE_DENSITY = 0.04


@dataclass(frozen=True)
class Block:
    values: Array  # (features, samples); a `SparseArray` if `is_sparse`
    masked: bool  # int8 in which MISSING_INT8 is a missing value
    device: Device

    @property
    def is_sparse(self) -> bool:
        return hasattr(self.values, "indptr")

    @property
    def sparse(self) -> SparseArray:
        assert self.is_sparse
        return self.values

    def __sizeof__(self) -> int:  # what Dask's workers count it as
        if self.is_sparse:
            return self.sparse.data.shape[0] * 12 + self.values.shape[0] * 4
        xp, dtype = self.device.xp, self.values.dtype
        info = xp.finfo if xp.isdtype(dtype, "real floating") else xp.iinfo
        return self.values.size * info(dtype).bits // 8

    def take(self, features: np.ndarray) -> "Block":
        index = self.device.put(features)
        if self.is_sparse:
            return Block(self.values[index], False, self.device)
        if isinstance(self.values, np.ndarray):  # np.take would first copy a strided view whole
            return Block(self.values[index], self.masked, self.device)
        return Block(self.device.xp.take(self.values, index, axis=0), self.masked, self.device)

    def of_samples(self, rows: np.ndarray) -> "Block":
        index = self.device.put(rows)
        if self.is_sparse:
            return Block(self.values[:, index], False, self.device)
        return Block(self.device.xp.take(self.values, index, axis=1), self.masked, self.device)

    def dense(self) -> Array:
        return self.sparse.toarray() if self.is_sparse else self.values

    def slabs(self, least: int = 1) -> Iterator[tuple[slice, Array]]:
        """Runs of a dense block's features, small enough to cast cheaply."""
        return ((part, self._cells(part)) for part in self._runs(least))

    def dense_slabs(self, fill: float = 0.0) -> Iterator[tuple[slice, Array]]:
        """Runs of features as float64, with `fill` for missing cells. Do not change them."""
        xp = self.device.xp
        for part in self._runs(1):
            cells = self._cells(part)
            x, absent = xp.astype(cells, xp.float64, copy=False), self.missing(cells)
            yield part, xp.where(absent, xp.full_like(x, fill), x) if bool(xp.any(absent)) else x

    def _cells(self, part: slice) -> Array:
        if self.is_sparse:
            return self.take(np.arange(part.start, part.stop)).dense()
        return self.values[part, :]

    def _runs(self, least: int) -> list[slice]:
        (count, n), device = self.values.shape, self.device
        step = max(1, min(max(least, device.slab_cells // n), device.slab_bytes // (8 * n)))
        return [slice(start, min(start + step, count)) for start in range(0, count, step)]

    def missing(self, values: Array) -> Array:
        """Which cells of a slab, or of the sparse entries, are missing."""
        return values == MISSING_INT8 if self.masked else self.device.xp.isnan(values)

    def entry_features(self) -> Array:
        """The feature of each stored entry of a sparse block."""
        xp, indptr = self.device.xp, self.sparse.indptr
        entries = xp.arange(self.sparse.data.shape[0], dtype=indptr.dtype, device=indptr.device)
        return xp.searchsorted(indptr, entries, side="right") - 1

    def with_entries(self, data: Array) -> SparseArray:
        """A sparse matrix with this block's pattern and other values."""
        return self.device.csr(data, self.sparse.indices, self.sparse.indptr, self.values.shape)


@dataclass(frozen=True)
class PackedBlock(Block):
    """Hard calls at two bits. To code that does not know them, they look like masked int8."""

    values: HardCalls  # type: ignore[assignment]

    def __sizeof__(self) -> int:
        return self.values.codes.size

    def take(self, features: np.ndarray) -> "PackedBlock":
        codes = self.device.xp.take(self.values.codes, self.device.put(features), axis=0)
        return PackedBlock(HardCalls(codes, self.values.n), True, self.device)

    def of_samples(self, rows: np.ndarray) -> "PackedBlock":
        codes, device, xp = self.values.codes, self.device, self.device.xp
        if isinstance(codes, np.ndarray):
            return PackedBlock(recode(codes, [0, 1, 2, 3], self.values.n, rows), True, device)
        cells = xp.zeros(
            (codes.shape[0], 4 * row_bytes(len(rows))), dtype=xp.uint8, device=codes.device
        )
        cells[:, : len(rows)] = xp.take(
            sample_codes(codes, self.values.n, device), device.put(rows), axis=1
        )
        packed = cells[:, 0::4] | cells[:, 1::4] << 2 | cells[:, 2::4] << 4 | cells[:, 3::4] << 6
        return PackedBlock(HardCalls(packed, len(rows)), True, device)

    def dense(self) -> Array:
        return self._cells(slice(None))

    def _cells(self, part: slice) -> Array:
        codes, xp = self.values.codes[part, :], self.device.xp
        if isinstance(codes, np.ndarray):
            return np.ascontiguousarray(unpack(codes, self.values.n))
        cells = xp.astype(sample_codes(codes, self.values.n, self.device), xp.int8)
        return xp.where(cells == MISSING_CODE, xp.full_like(cells, MISSING_INT8), cells)


# Where a block comes from: one that is kept, a file, or a chunk with samples in its rows.
Source = Block | Selection | Array | SparseArray


def sample_codes(codes: Array, n: int, device: Device) -> Array:
    """Rows of packed bytes with a byte for each sample, by array operations alone."""
    shifts = device.put(np.arange(0, 8, 2, dtype=np.uint8))
    quads = (codes[:, :, None] >> shifts) & 3
    return device.xp.reshape(quads, (codes.shape[0], 4 * codes.shape[1]))[:, :n]


def load_block(
    source: Source,
    features: np.ndarray | None,
    samples: np.ndarray | None,
    device: Device,
    packs: bool = False,
) -> Block:
    """Some features (None is all) of a kept block, a file's selection or a chunk.

    Selections and chunks have samples in rows. `samples` picks some of them. With `packs`,
    hard calls become a `PackedBlock`.
    """
    if isinstance(source, Block):
        return source if features is None else source.take(features)
    masked = False
    if isinstance(source, Selection):
        masked = source.source.masked
        selection = source if features is None else source.take(1, features)
        selection = selection if samples is None else selection.take(0, samples)
        if packs and isinstance(selection.source, PackedSource):
            return _packed_block(selection.packed(), device)
        source, features, samples = selection.raw(), None, None
    source = from_pydata(source)
    if isinstance(source, np.ma.MaskedArray):
        source = np.ma.filled(source.astype(float_type(source.dtype)), np.nan)
    if is_cuda(source) and device.name == "cpu":
        gpu = CudaDevice()
        source = gpu.get_sparse(source.tocsr()) if hasattr(source, "tocsr") else gpu.get(source)

    is_sparse = hasattr(source, "tocsr")
    values: SparseArray = source.T  # or dense
    values = values.tocsr() if is_sparse else values
    if features is not None:
        values = values[device.put(features) if is_cuda(values) else features]
    if samples is not None:
        values = values[:, device.put(samples) if is_cuda(values) else samples]
    if is_sparse:
        values = values.astype(float_type(values.dtype), copy=False)
        if not values.has_canonical_format:
            values = values.copy()
            values.sum_duplicates()
        return Block(device.put_sparse(values), False, device)
    if packs and isinstance(values, np.ndarray) and (calls := pack(values, masked)) is not None:
        return _packed_block(calls, device)
    if isinstance(values, np.ndarray) and _mostly_zero(values):
        return Block(device.put_sparse(_compressed(values, masked)), False, device)
    if values.dtype == bool:
        values = values.view(np.int8)
    elif values.dtype.kind == "f" or not values.dtype.isnative:
        values = values.astype(float_type(values.dtype), copy=False)
    return Block(device.put(values), masked, device)


def _packed_block(calls: HardCalls, device: Device) -> PackedBlock:
    return PackedBlock(HardCalls(device.put(calls.codes), calls.n), True, device)


def from_pydata(array: SparseArray) -> SparseArray:
    """A pydata sparse array as SciPy's, or dense if its fill value is not 0. Others stay."""
    if not hasattr(array, "fill_value") or not hasattr(array, "asformat"):
        return array
    return array.asformat("coo").to_scipy_sparse() if array.fill_value == 0 else array.todense()


def float_type(dtype: np.dtype) -> np.dtype:
    """The narrower of float32 and float64 that holds every value of a type."""
    narrow = dtype.itemsize <= (4 if dtype.kind == "f" else 2)
    return np.dtype(np.float32 if narrow else np.float64)


def _mostly_zero(values: np.ndarray) -> bool:
    count, n = values.shape
    sample = values[:: max(1, count // 31), :: max(1, n // 67)]
    if np.count_nonzero(sample) >= SPARSE_DENSITY * sample.size:
        return False
    return bool(np.count_nonzero(values) < SPARSE_DENSITY * values.size)


def _compressed(values: np.ndarray, masked: bool) -> sp.csr_array:
    count, n = values.shape
    features, samples = np.divmod(np.flatnonzero(values != 0), n)
    data = values[features, samples].astype(float_type(values.dtype))
    if masked:
        data[data == MISSING_INT8] = np.nan
    indptr = np.searchsorted(features, np.arange(count + 1)).astype(np.int32)
    return sp.csr_array((data, samples.astype(np.int32), indptr), shape=values.shape)
