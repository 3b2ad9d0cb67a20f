"""Support counts on a GPU, on the kernels of ``itemsets.cu``."""

from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from bigpen.data.arrays import Array
from bigpen.data.group_index import offsets
from bigpen.engine.blocks.base import FLOAT64
from bigpen.engine.blocks.bits import words_for
from bigpen.engine.blocks.item_tile import ItemTile
from bigpen.engine.device import CudaDevice, Device

SOURCE = Path(__file__).with_name("itemsets.cu")

T = TypeVar("T")


class Terms(NamedTuple):
    items: np.ndarray  # (terms, order)
    supports: np.ndarray


def for_device(device: Device, *, cpu: T, cuda: T) -> T:
    """The one of two implementations that runs on this device."""
    return cuda if isinstance(device, CudaDevice) else cpu


def tile_sums(device: Device, tile: ItemTile, weights: np.ndarray, most_bytes: int) -> np.ndarray:
    """`ItemTile.sums`, with about so many bytes of the tile on the device at a time."""
    data, columns, placed = tile.data.load(), weights.shape[1], device.put(weights)
    ends = 4 * tile.starts + 8 * (1 + columns) * np.arange(len(tile) + 1)
    result = np.empty((len(tile), columns))
    start = 0
    while start < len(tile):
        stop = max(start + 1, int(np.searchsorted(ends, ends[start] + most_bytes)) - 1)
        starts, count = tile.starts[start : stop + 1], stop - start
        sums = device.empty((count, columns), FLOAT64)
        slab = device.put(starts - starts[0]), device.put(data[starts[0] : starts[-1]])
        arguments = *slab, count, words_for(tile.n), placed, columns, sums
        device.launch(SOURCE, "sum_items", count * columns, *arguments)
        result[start:stop] = device.get(sums)
        del slab, arguments, sums  # before the next slab arrives
        start = stop
    return result


class CudaBits:
    """Rows of bits on a GPU. They stay packed, and a term's cover is never stored."""

    def __init__(self, bits: np.ndarray, device: Device) -> None:
        self._device = device
        self._bits, self._words = device.put(bits), bits.shape[1]

    def term_sums(self, terms: np.ndarray, weights: Array) -> Array:
        """Each term's sums of the columns of `weights`. Those and the sums are on the device."""
        (count, order), columns = terms.shape, weights.shape[1]
        sums = self._device.empty((count, columns), FLOAT64)
        arguments = self._put(terms), count, order, weights, columns, sums
        self._launch("sum_terms", count * columns, *arguments)
        return sums

    def children(
        self,
        parents: Terms,
        siblings: Terms,
        firsts: np.ndarray,
        counts: np.ndarray,
        bounds: Array,
        least: int,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Extend each parent by the last items of so many siblings, from its first on.

        Returns the parent, the sibling and the support of the children that are not pruned.
        """
        device, starts = self._device, offsets(counts)
        supports = device.empty((int(starts[-1]),), np.dtype(np.int32))
        tables = parents.supports, starts, firsts, siblings.items[:, -1], siblings.supports
        arguments = self._put(parents.items), *parents.items.shape, *map(self._put, tables)
        self._launch("count_children", int(starts[-1]), *arguments, bounds, least, supports)
        (kept,) = device.xp.nonzero(supports)
        candidates = device.get(kept)
        parent = np.searchsorted(starts, candidates, side="right") - 1
        sibling = firsts[parent] + candidates - starts[parent]
        return parent, sibling, device.get(device.xp.take(supports, kept, axis=0))

    def _put(self, numbers: np.ndarray) -> Array:
        return self._device.put(np.ascontiguousarray(numbers, np.int64))

    def _launch(self, kernel: str, threads: int, *arguments: Array | int) -> None:
        self._device.launch(SOURCE, kernel, threads, self._bits, self._words, *arguments)
