"""Binary items as packed bits: a row of 64-bit words per item, with sample i at bit i."""

import threading
import uuid
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from bigpen.data.arrays import Array
from bigpen.data.jit import compiled
from bigpen.engine.blocks.base import Block
from bigpen.engine.device import Device
from bigpen.engine.intrinsics import ones_in
from bigpen.engine.reduction import Features, Reduction
from bigpen.engine.tasks import Spread

_TASK_CELLS = 4_000_000  # items × samples that are worth a task of their own


def pack_bits(present: np.ndarray, first: int = 0, n: int | None = None) -> np.ndarray:
    """(items, samples) booleans, which are the samples from `first` on of `n`."""
    n = present.shape[1] if n is None else n
    packed = np.packbits(np.pad(present, ((0, 0), (first % 8, 0))), axis=1, bitorder="little")
    words = np.zeros((len(present), -(-n // 64)), "<u8")
    words.view(np.uint8)[:, first // 8 :][:, : packed.shape[1]] = packed
    return words


def placed_bits(packed: np.ndarray, samples: slice, n: int) -> np.ndarray:
    """What `Block.beyond` gives for some of n samples, as rows of words."""
    if samples.start % 8:
        return pack_bits(unpack_bits(packed, samples.stop - samples.start), samples.start, n)
    words = np.zeros((len(packed), -(-n // 64)), "<u8")
    words.view(np.uint8)[:, samples.start // 8 :][:, : packed.shape[1]] = packed
    return words


def unpack_bits(words: np.ndarray, n: int) -> np.ndarray:
    as_bytes = np.ascontiguousarray(words).view(np.uint8)
    return np.unpackbits(as_bytes, axis=-1, count=n, bitorder="little").view(bool)


@dataclass
class Exceedances(Reduction[np.ndarray, list[np.ndarray], np.ndarray]):
    """(feature, cut, word) bits: whether a cell is beyond a cut. A missing cell never is."""

    n: int
    cuts: np.ndarray  # (feature, cut)
    is_below: np.ndarray  # whether beyond means below the cut, and not above

    def tile(self, block: Block, samples: slice, features: Features) -> np.ndarray:
        cuts = zip(self.cuts[features].T, self.is_below[features].T, strict=True)
        rows = [placed_bits(block.beyond(*cut), samples, self.n) for cut in cuts]
        return np.stack(rows, axis=1)

    def merge(self, upper: np.ndarray, lower: np.ndarray) -> np.ndarray:
        return upper | lower

    def close(self, result: list[np.ndarray]) -> np.ndarray:
        return np.concatenate(result)


def support_counts(bits: np.ndarray, weights: np.ndarray, spread: Spread) -> np.ndarray:
    """Each item's sums of the columns of `weights` over its samples, on the host."""
    blocks = task_blocks(len(bits), len(weights))
    return np.concatenate(spread(_count_block, (bits, weights), blocks))


def task_blocks(count: int, n: int) -> list[slice]:
    """Blocks of items or terms with n samples, one for each task. There is at least one."""
    step = max(1, _TASK_CELLS // n)
    return [slice(start, start + step) for start in range(0, count or 1, step)]


def _count_block(shared: tuple[np.ndarray, np.ndarray], items: slice) -> np.ndarray:
    bits, weights = shared
    return _weighted_counts(bits[items], weights)


@dataclass(eq=False)
class DeviceBits:
    """Items whose bits go to a device once, still packed, and stay there.

    A term is a row of item numbers. Its cover is formed and unpacked on the device, a slab of terms
    at a time, so that support counts are matrix products.
    """

    bits: np.ndarray
    device: Device
    name: str = field(default_factory=lambda: uuid.uuid4().hex)
    _bytes: Array | None = None

    _lock: ClassVar = threading.Lock()
    _received: ClassVar["DeviceBits | None"] = None

    def __reduce__(self) -> tuple[object, ...]:
        return _receive, (self.bits, self.device, self.name)

    def slab_terms(self, n: int) -> int:
        """How many terms of n samples may be unpacked at a time."""
        return max(1, min(self.device.slab_cells, self.device.slab_bytes // 8) // n)

    def cells(self, terms: np.ndarray, n: int) -> Array:
        """The covers of some terms, as (terms, samples) zeros and ones on the device."""
        xp, put = self.device.xp, self.device.put
        with self._lock:
            if self._bytes is None:
                self._bytes = put(self.bits.view(np.uint8))
        items = put(np.ascontiguousarray(terms.T))
        covers = xp.take(self._bytes, items[0, :], axis=0)
        for position in range(1, terms.shape[1]):
            covers &= xp.take(self._bytes, items[position, :], axis=0)
        is_set = (covers[:, :, None] & put(1 << np.arange(8, dtype=np.uint8))) != 0
        is_set = xp.reshape(is_set, (len(terms), 8 * covers.shape[1]))
        return xp.astype(is_set[:, :n], xp.float64)

    def support_counts(self, terms: np.ndarray, weights: np.ndarray, spread: Spread) -> np.ndarray:
        """Each term's sums of the columns of `weights` over its samples."""
        blocks = [terms[block] for block in task_blocks(len(terms), len(weights))]
        return np.concatenate(spread(_count_on_device, (self, weights), blocks))


def bits_on(device: Device, bits: np.ndarray) -> DeviceBits | None:
    """None on the host, whose compiled search reads the words as they are."""
    return None if device.name == "cpu" else DeviceBits(bits, device)


def _receive(bits: np.ndarray, device: Device, name: str) -> DeviceBits:
    """A worker keeps the last items that it was sent, so that they stay on its device."""
    held = DeviceBits._received
    if held is None or held.name != name:
        held = DeviceBits._received = DeviceBits(bits, device, name)
    return held


def _count_on_device(shared: tuple[DeviceBits, np.ndarray], terms: np.ndarray) -> np.ndarray:
    items, weights = shared
    n = len(weights)
    on_device = items.device.put(weights)
    result = np.empty((len(terms), weights.shape[1]))
    step = items.slab_terms(n)
    for start in range(0, len(terms), step):
        slab = slice(start, start + step)
        result[slab] = items.device.get(items.cells(terms[slab], n) @ on_device)
    return result


@compiled
def add_rows(cover: np.ndarray, weights: np.ndarray, sums: np.ndarray) -> None:
    """Set `sums` to the sum of the rows of `weights` whose bit is set."""
    sums.fill(0.0)
    for w in range(len(cover)):
        word = cover[w]
        while word:
            below = word - np.uint64(1)
            i = 64 * w + ones_in(below & ~word)
            for k in range(len(sums)):
                sums[k] += weights[i, k]
            word &= below


@compiled
def _weighted_counts(bits: np.ndarray, weights: np.ndarray) -> np.ndarray:
    result = np.empty((len(bits), weights.shape[1]))
    for item in range(len(bits)):
        add_rows(bits[item], weights, result[item])
    return result
