"""Binary items as packed bits: a row of 64-bit words per item, with sample i at bit i."""

from dataclasses import dataclass

import numpy as np

from bigpen.data.jit import compiled
from bigpen.engine.blocks.base import Block
from bigpen.engine.intrinsics import ones_in
from bigpen.engine.reduction import Features, Reduction


def pack_bits(present: np.ndarray, first: int = 0, n: int | None = None) -> np.ndarray:
    """(items, samples) booleans, which are the samples from `first` on of `n`."""
    n = present.shape[1] if n is None else n
    packed = np.packbits(np.pad(present, ((0, 0), (first % 8, 0))), axis=1, bitorder="little")
    words = np.zeros((len(present), words_for(n)), "<u8")
    words.view(np.uint8)[:, first // 8 :][:, : packed.shape[1]] = packed
    return words


def words_for(n: int) -> int:
    return -(-n // 64)


def placed_bits(packed: np.ndarray, samples: slice, n: int) -> np.ndarray:
    """What `Block.beyond` gives for some of n samples, as rows of words."""
    if samples.start % 8:
        return pack_bits(unpack_bits(packed, samples.stop - samples.start), samples.start, n)
    words = np.zeros((len(packed), words_for(n)), "<u8")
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
def cover_sums(covers: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each row's sums of the columns of `weights` over its samples."""
    sums = np.empty((len(covers), weights.shape[1]))
    for row in range(len(covers)):
        add_rows(covers[row], weights, sums[row])
    return sums
