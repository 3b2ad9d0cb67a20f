"""The one place that makes blocks, and picks a storage for each feature from its own values."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum
from pkgutil import resolve_name

import numpy as np
import scipy.sparse as sp

from bigpen.data.arrays import MISSING_INT8, Array, SparseArray
from bigpen.data.hard_calls import row_bytes, unpack
from bigpen.data.lazy import ColumnSource, PackedSource, Selection
from bigpen.engine.blocks.base import FLOAT32, FLOAT64, Block, RowBlock
from bigpen.engine.blocks.dense import DenseBlock, float_type
from bigpen.engine.blocks.mixed import MixedBlock
from bigpen.engine.blocks.operands import Centres
from bigpen.engine.blocks.packed import PackedBlock
from bigpen.engine.blocks.packed_cpu import CpuPackedBlock
from bigpen.engine.blocks.sparse import SparseBlock, is_mostly_zero, narrowed
from bigpen.engine.device import HOST, CudaDevice, Device

# A line for each storage: its class on the host, and on a GPU. Of two that are as small, the
# earlier one is taken.
STORAGES = [
    {"cpu": "dense.DenseBlock", "gpu": "dense.DenseBlock"},
    {"cpu": "packed_cpu.CpuPackedBlock", "gpu": "packed_cuda.CudaPackedBlock"},
    {"cpu": "sparse.SparseBlock", "gpu": "sparse.SparseBlock"},
    {"cpu": "dosage_cpu.CpuDosageBlock", "gpu": "dosage.DosageBlock"},
    {"cpu": "dosage_cpu.CpuWideDosageBlock", "gpu": "dosage.WideDosageBlock"},
]
# Each part of a block costs its own calls, so one is split only if that leaves this share of it.
_SPLIT_SHARE = 1 / 3

# Where a block comes from: one that is kept, a file, or a chunk with samples in its rows.
Source = Block | Selection | Array | SparseArray


class Effort(Enum):
    """How hard `load_block` looks for a smaller storage."""

    NONE = 0  # the block stays as it was read
    ZEROS = 1  # one that is nearly all zeros becomes lists, which needs no compiled kernel
    ALL = 2  # every storage is tried, for each feature


def load_block(
    source: Source,
    features: np.ndarray | None = None,
    samples: np.ndarray | None = None,
    device: Device = HOST,
    effort: Effort = Effort.NONE,
) -> Block:
    """Some features and samples (None is all) of a kept block, a file's selection or a chunk."""
    if isinstance(source, Block):
        return source if features is None else source.take(features)
    if isinstance(source, Selection):
        block = _from_file(source, features, samples, effort)
    else:
        block = _from_chunk(source, features, samples, device)
    if isinstance(block, SparseBlock) or _becomes_lists(block, effort):
        return SparseBlock.of(block, device)
    return _smallest(block, device) if effort == Effort.ALL else DenseBlock.of(block, device)


@dataclass(frozen=True)
class Reading:
    """What the features of a source take before anything is known of their values."""

    in_flight: int  # bytes for each, while it is read
    at_rest: int  # and at most, once it is a block

    @classmethod
    def of(cls, source: ColumnSource, n: int, effort: Effort) -> "Reading":
        """`n` of the source's samples are used."""
        if _reads_packed(source, effort):
            # The file's bytes, and those of the selected samples.
            return cls(source.shape[0] // 2 + 16, row_bytes(n))
        return cls(source.shape[0] * source.dtype.itemsize, n * source.dtype.itemsize)


def storage_classes(device: Device) -> list[type[Block]]:
    names = (storage[device.name] for storage in STORAGES if device.name in storage)
    return [resolve_name(f"{__package__}.{name}") for name in names]


def mapped(block: Block, function: Callable[[Array], Array], keeps_zeros: bool) -> Block:
    """A function of the float64 cells, in which NaN is missing. It must return a new array."""
    if keeps_zeros and isinstance(block, SparseBlock):
        return block.mapped(function)
    values = block.device.empty(block.shape, FLOAT64)
    for part, x in block.slabs(np.nan):
        values[part, :] = function(x)
    return DenseBlock(values, block.device)


def joined(tiles: Sequence[Block]) -> Block:
    """Blocks of the same features and of consecutive samples, as one."""
    first = tiles[0]
    if len(tiles) == 1:
        return first
    if isinstance(first, RowBlock) and all(type(tile) is type(first) for tile in tiles):
        return type(first).joined(tiles)  # type: ignore[arg-type]
    lists = [tile.values for tile in tiles if isinstance(tile, SparseBlock)]
    if len(lists) == len(tiles) and all(map(sp.issparse, lists)):
        return SparseBlock(narrowed(sp.hstack(lists, format="csr")), HOST)
    return DenseBlock.joined([DenseBlock.of(tile, first.device) for tile in tiles])


def host_columns(block: Block, centres: Centres, source: np.dtype = FLOAT64) -> Block:
    """The block as compiled descent reads it: CSR, or C-ordered int8, float32 or float64.

    Missing floats are replaced by the feature's mean. In int8 they stay `MISSING_INT8`. Codes
    become floats as precise as those of the `source`.
    """
    whole = slice(0, block.shape[0])
    if isinstance(block, MixedBlock):
        return MixedBlock(
            [(rows, host_columns(part, centres.take(rows), source)) for rows, part in block.parts()]
        )
    if isinstance(block, SparseBlock):
        filled = SparseBlock.of(block, HOST).filled(FLOAT64, centres.fill(whole))
        return SparseBlock(narrowed(filled), HOST)
    if isinstance(block, PackedBlock):
        calls = unpack(block.device.get(block.values), block.n)
        return DenseBlock(np.ascontiguousarray(calls), HOST, masked=True)
    if not isinstance(block, DenseBlock):
        cells = block.floats(whole, FLOAT64 if centres.has_gaps else float_type(source), np.nan)
        block = DenseBlock(cells, block.device)
    dense = DenseBlock.of(block, HOST)
    dtype = host_type(dense.values.dtype)
    if dtype == np.int8 and (dense.masked or dense.values.min() != MISSING_INT8):
        return DenseBlock(np.ascontiguousarray(dense.values), HOST, masked=True)
    dtype = FLOAT64 if centres.has_gaps else np.promote_types(dtype, FLOAT32)
    return DenseBlock(np.ascontiguousarray(dense.floats(whole, dtype, centres.fill(whole))), HOST)


def host_values(block: Block) -> np.ndarray | sp.csr_array:
    """The array behind a part of what `host_columns` gives."""
    assert isinstance(block, DenseBlock | SparseBlock)
    return block.values


def host_type(dtype: np.dtype) -> np.dtype:
    """The type in which `host_columns` gives a dense feature without missing cells."""
    return np.dtype(np.int8) if dtype in (np.int8, bool) else float_type(dtype)


def is_read_in_place(array: Array | SparseArray, device: Device) -> bool:
    """Whether views of an array in memory serve as blocks, so that keeping them gains nothing."""
    return device.name == "cpu" or _is_cuda(array)


def float64_view(source: Source, samples: np.ndarray | None, device: Device) -> Block | None:
    """A block of a chunk in the host's memory, if that takes neither a copy nor a cast."""
    if type(source) is not np.ndarray or source.dtype != FLOAT64:
        return None
    return DenseBlock(source.T, device) if samples is None and device.name == "cpu" else None


def from_pydata(array: SparseArray) -> SparseArray:
    """A pydata sparse array as SciPy's, or dense if its fill value is not 0. Others stay."""
    if not hasattr(array, "fill_value") or not hasattr(array, "asformat"):
        return array
    return array.asformat("coo").to_scipy_sparse() if array.fill_value == 0 else array.todense()


def _becomes_lists(block: Block, effort: Effort) -> bool:
    """As a whole. The few common variants among rare ones would take most of the lists' bytes."""
    if effort == Effort.NONE or isinstance(block, PackedBlock):
        return False
    return is_mostly_zero(block) and (effort == Effort.ZEROS or not block.are_calls().all())


def _smallest(block: Block, device: Device) -> Block:
    if isinstance(block, DenseBlock):
        block = block.ready_for_kernels()
    kinds = storage_classes(device)
    sizes = np.array([kind.column_bytes(block) for kind in kinds])
    whole = int(sizes.sum(axis=1).argmin())
    if sizes.min(axis=0).sum() > _SPLIT_SHARE * sizes[whole].sum():
        return kinds[whole].of(block, device)
    best, parts = sizes.argmin(axis=0), []
    for number in np.unique(best):
        rows = np.flatnonzero(best == number)
        parts.append((rows, kinds[number].of(block.take(rows), device)))
    return MixedBlock(parts)


def _reads_packed(source: ColumnSource, effort: Effort) -> bool:
    return effort == Effort.ALL and isinstance(source, PackedSource)


def _from_file(
    selection: Selection, features: np.ndarray | None, samples: np.ndarray | None, effort: Effort
) -> Block:
    selection = selection if features is None else selection.take(1, features)
    selection = selection if samples is None else selection.take(0, samples)
    if _reads_packed(selection.source, effort):
        return CpuPackedBlock(selection.packed(), selection.shape[0], HOST)
    return DenseBlock(_plain(selection.raw().T), HOST, selection.source.masked)


def _from_chunk(
    chunk: Array | SparseArray,
    features: np.ndarray | None,
    samples: np.ndarray | None,
    device: Device,
) -> Block:
    chunk = from_pydata(chunk)
    if isinstance(chunk, np.ma.MaskedArray):
        chunk = np.ma.filled(chunk.astype(float_type(chunk.dtype)), np.nan)
    home = HOST
    if _is_cuda(chunk):
        home = device if device.name == "gpu" else CudaDevice()
    is_sparse = hasattr(chunk, "tocsr")
    values: SparseArray = chunk.T  # or dense
    values = values.tocsr() if is_sparse else values
    if features is not None:
        values = values[home.put(features)]
    if samples is not None:
        values = values[:, home.put(samples)]
    if not is_sparse:
        return DenseBlock(_plain(values), home)
    values = values.astype(float_type(values.dtype), copy=False)
    if not values.has_canonical_format:
        values = values.copy()
        values.sum_duplicates()
    return SparseBlock(values, home)


def _plain(values: Array) -> Array:
    """In a type that every device has."""
    if values.dtype == bool:
        return values.view(np.int8)
    if values.dtype.kind == "f" or not values.dtype.isnative:
        return values.astype(float_type(values.dtype), copy=False)
    return values


def _is_cuda(array: object) -> bool:
    return type(array).__module__.partition(".")[0] in ("cupy", "cupyx")
