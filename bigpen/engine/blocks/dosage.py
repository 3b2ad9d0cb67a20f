"""Dosages as whole numbers of one or two bytes, on the grids of `grids`: what all devices share.

A feature is a row of codes, with zeros up to a multiple of 32 samples, and then its own `Grids`.
So a row says all about itself, and can be taken, stacked and written to a file as any other.
"""

import weakref
from collections.abc import Sequence
from typing import ClassVar, Self

import numpy as np

from bigpen.data.arrays import Array
from bigpen.data.jit import compiled
from bigpen.engine.blocks.base import FLOAT64, Block, Fill, RowBlock
from bigpen.engine.blocks.dense import DenseBlock, as_kernel_input
from bigpen.engine.blocks.grids import Grids, may_be_dosages
from bigpen.engine.blocks.packed import PackedBlock
from bigpen.engine.blocks.sparse import SparseBlock
from bigpen.engine.device import HOST, Device

# The places after the samples. `Grids` takes four, and the others keep the rows aligned.
_TAIL, _FIELDS = 16, len(Grids._fields)
# Each storage asks what a block would take, and then one is made, all from the same scan.
_scanned: weakref.WeakKeyDictionary[Block, Grids] = weakref.WeakKeyDictionary()


class DosageBlock(RowBlock):
    description = "dosages at one byte"
    code_type: ClassVar[np.dtype] = np.dtype(np.uint8)

    @classmethod
    def column_bytes(cls, block: Block) -> np.ndarray:
        """A feature that is never 0 and never above 1 is a share, as in methylation."""
        grids = grids_of(block)
        fits = grids.bits() <= 8 * cls.code_type.itemsize
        fits &= (grids.least <= 0) | (grids.largest > 1)
        return np.where(fits, cls.row_bytes(block.shape[1], FLOAT64), np.inf)

    @classmethod
    def row_bytes(cls, n: int, dtype: np.dtype) -> int:
        return (n + -n % 32 + _TAIL) * cls.code_type.itemsize

    @classmethod
    def of(cls, block: Block, device: Device) -> Self:
        count, n = block.shape
        if isinstance(block, DosageBlock) and block.code_type <= cls.code_type:
            values = device.fetched(block.values, block.device)
            return cls(device.xp.astype(values, device.dtype(cls.code_type), copy=False), n, device)
        codes = np.zeros((count, n + -n % 32 + _TAIL), cls.code_type)
        if _holds_floats(block):
            _encode(_floats_on_host(block), _grids_of_floats(block), codes)
        else:
            for part in block.runs():
                slab = DenseBlock(block.floats(part, FLOAT64, np.nan), block.device)
                _encode(_floats_on_host(slab), _grids_of_floats(slab), codes[part])
        return cls(device.put(codes), n, device)

    @classmethod
    def joined(cls, tiles: Sequence[Self]) -> RowBlock:
        """Each tile took the coarsest grid for its own samples, so the codes are made anew."""
        device, grids = tiles[0].device, tiles[0].grids
        for tile in tiles[1:]:
            grids = grids.merged(tile.grids)
        if grids.bits().max() > 8 * cls.code_type.itemsize:
            return DenseBlock.joined([DenseBlock.of(tile, device) for tile in tiles])
        parts, n = [], sum(tile.n for tile in tiles)
        for part in tiles[0].runs():
            cells = [device.get(tile.floats(part, FLOAT64, np.nan)) for tile in tiles]
            parts.append(cls.of(DenseBlock(np.hstack(cells), HOST), HOST).values)
        return cls(device.put(np.concatenate(parts)), n, device)

    @property
    def grids(self) -> Grids:
        return grids_from(self.tails(slice(0, self.shape[0])))

    def of_samples(self, rows: np.ndarray | slice) -> Self:
        """The grids stay, and their least and largest values are then only bounds."""
        device, width = self.device, self.values.shape[1]
        samples = np.arange(self.n)[rows]
        # The last place is 0, and so gives the padding.
        padding, tail = np.full(-len(samples) % 32, width - 1), np.arange(width - _TAIL, width)
        places = device.put(np.concatenate([samples, padding, tail]))
        return type(self)(device.xp.take(self.values, places, axis=1), len(samples), device)

    def floats(self, part: slice, dtype: np.dtype, fill: Fill) -> Array:
        xp, put, grids = self.device.xp, self.device.put, grids_from(self.tails(part))
        codes = self.values[part, : self.n]
        x = xp.astype(codes, self.device.dtype(dtype))
        x /= put(grids.divisors[:, None].astype(dtype))
        if fill is None or not grids.gaps.any():
            return x
        gaps = put(np.where(grids.gaps > 0, grids.gaps, -1)[:, None].astype(np.int32))
        return xp.where(codes == gaps, put(np.full(x.shape[0], fill, dtype))[:, None], x)

    def are_calls(self) -> np.ndarray:
        return self.grids.bits() == 2

    def tails(self, part: slice) -> np.ndarray:
        """What `grids_from` takes, for some features."""
        return self.device.get(self.values[part, -_TAIL : _FIELDS - _TAIL])


class WideDosageBlock(DosageBlock):
    description = "dosages at two bytes"
    code_type = np.dtype(np.uint16)


def grids_from(tails: np.ndarray) -> Grids:
    fitting, least, largest, gaps = np.ascontiguousarray(tails.reshape(-1, _FIELDS).T, np.int64)
    in_codes = Grids(fitting.astype(np.uint8), least, largest, gaps)
    divisors = in_codes.divisors
    return in_codes._replace(least=least / divisors, largest=largest / divisors)


def grids_of(block: Block) -> Grids:
    """Of a block of one storage. A few cells show of most that they hold no dosages."""
    count = block.shape[0]
    if isinstance(block, DosageBlock):
        return block.grids
    if isinstance(block, PackedBlock):
        return Grids.of_calls(count)
    if isinstance(block, SparseBlock):
        if block.are_calls().all():
            return Grids.of_calls(count)
        values, _, starts = map(block.device.get, block.arrays)
        if not may_be_dosages(values[:: max(1, len(values) // 1000), None]).all():
            return Grids.of_none(count)
        grids = Grids.of(np.ascontiguousarray(values), starts)._replace(least=np.zeros(count))
    elif isinstance(block, DenseBlock):
        # Where only a few features may be dosages, that is by chance.
        if not _holds_floats(block) or block.dosage_share() < 0.5:
            return Grids.of_none(count)
        grids = _grids_of_floats(block)
    else:
        return Grids.of_calls(count) if block.are_calls().all() else Grids.of_none(count)
    return grids._replace(fitting=grids.fitting * ~grids.is_rounding_noise())


def _holds_floats(block: Block) -> bool:
    xp = block.device.xp
    return isinstance(block, DenseBlock) and xp.isdtype(block.values.dtype, "real floating")


def _floats_on_host(block: Block) -> np.ndarray:
    return as_kernel_input(block.device.get(block.arrays[0]))


def _grids_of_floats(block: Block) -> Grids:
    if block not in _scanned:
        count, n = block.shape
        _scanned[block] = Grids.of(_floats_on_host(block).ravel(), n * np.arange(count + 1))
    return _scanned[block]


def _encode(values: np.ndarray, grids: Grids, codes: np.ndarray) -> None:
    assert grids.bits().max() <= 8 * codes.itemsize
    _write_codes(values, grids.divisors, grids.gaps, codes)
    tail = grids.fitting, grids.codes(grids.least), grids.codes(grids.largest), grids.gaps
    codes[:, -_TAIL : _FIELDS - _TAIL] = np.column_stack(tail)


@compiled
def _write_codes(
    values: np.ndarray, divisors: np.ndarray, gaps: np.ndarray, codes: np.ndarray
) -> None:
    for j in range(len(values)):
        row, target = values[j], codes[j]
        divisor, gap = np.float32(divisors[j]), np.float32(gaps[j])
        for i in range(len(row)):
            target[i] = np.int32(np.rint(np.float32(row[i]) * divisor if row[i] == row[i] else gap))
