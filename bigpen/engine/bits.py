"""Binary items as packed bits: a row of 64-bit words per item, with sample i at bit i."""

from dataclasses import dataclass

import numpy as np

from bigpen.data.jit import compiled
from bigpen.engine.blocks import Block
from bigpen.engine.device import Device
from bigpen.engine.intrinsics import ones_in
from bigpen.engine.reduction import Features, Reduction
from bigpen.engine.tasks import Spread

_TASK_CELLS = 4_000_000


def pack_bits(present: np.ndarray, first: int = 0, n: int | None = None) -> np.ndarray:
    """(items, samples) booleans, which are the samples from `first` on of `n`."""
    n = present.shape[1] if n is None else n
    packed = np.packbits(np.pad(present, ((0, 0), (first % 8, 0))), axis=1, bitorder="little")
    words = np.zeros((len(present), -(-n // 64)), "<u8")
    words.view(np.uint8)[:, first // 8 :][:, : packed.shape[1]] = packed
    return words


def unpack_bits(words: np.ndarray, n: int) -> np.ndarray:
    as_bytes = np.ascontiguousarray(words).view(np.uint8)
    return np.unpackbits(as_bytes, axis=-1, count=n, bitorder="little").view(bool)


@dataclass
class Exceedances(Reduction):
    """(feature, 2, word) bits: above `high`, and below `low`. A missing cell is neither."""

    n: int
    high: np.ndarray
    low: np.ndarray

    def tile(self, block: Block, samples: slice, features: Features) -> np.ndarray:
        device, parts = block.device, []
        high, low = device.put(self.high[features, None]), device.put(self.low[features, None])
        for part, x in block.dense_slabs(fill=np.nan):
            sides = x > high[part, :], x < low[part, :]
            parts.append(
                np.stack(
                    [pack_bits(device.get(side), samples.start, self.n) for side in sides], axis=1
                )
            )
        return np.concatenate(parts)

    def merge(self, upper: np.ndarray, lower: np.ndarray) -> np.ndarray:
        return upper | lower

    def close(self, result: list[np.ndarray]) -> np.ndarray:
        return np.concatenate(result)


def support_counts(
    bits: np.ndarray, weights: np.ndarray, device: Device, spread: Spread
) -> np.ndarray:
    """Each item's sums of the columns of `weights` over its samples, a task per block of items."""
    step = max(1, _TASK_CELLS // len(weights))
    blocks = [slice(start, start + step) for start in range(0, len(bits) or 1, step)]
    return np.concatenate(spread(_count_block, (bits, weights, device), blocks))


def _count_block(shared: tuple[np.ndarray, np.ndarray, Device], items: slice) -> np.ndarray:
    bits, weights, device = shared
    if device.name == "cpu":
        return _weighted_counts(bits[items], weights)
    xp, as_bytes = device.xp, device.put(bits[items].view(np.uint8))
    cells = (as_bytes[:, :, None] & device.put(1 << np.arange(8, dtype=np.uint8))) != 0
    cells = xp.reshape(cells, (as_bytes.shape[0], 64 * bits.shape[1]))[:, : len(weights)]
    return device.get(xp.astype(cells, xp.float64) @ device.put(weights))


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
