"""Some neighbouring items, each as bits or as a list of its carriers, whichever is smaller.

Item j is ``data[starts[j] : starts[j + 1]]``, in 32-bit numbers. If those are as many as a row of
bits has, they are that row. If they are fewer, they are its carriers, in increasing order.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bigpen.data.group_index import offsets
from bigpen.data.jit import compiled
from bigpen.engine.blocks.bits import add_rows, pack_bits, unpack_bits, words_for
from bigpen.engine.blocks.stored import Stored
from bigpen.engine.intrinsics import ones_in

_UNPACKED_CELLS = 1_000_000  # bits become bytes this many at a time


@dataclass(frozen=True)
class ItemTile:
    n: int
    starts: np.ndarray
    data: Stored

    @classmethod
    def of(cls, bits: np.ndarray, n: int) -> "ItemTile":
        supports = np.bitwise_count(bits).sum(axis=1, dtype=np.int64)
        starts = offsets(np.minimum(supports, 2 * words_for(n)))
        return cls(n, starts, Stored(_compressed(np.ascontiguousarray(bits), starts)))

    @classmethod
    def joined(cls, tiles: Sequence["ItemTile"], scratch: str | None = None) -> "ItemTile":
        starts = offsets(np.concatenate([np.diff(tile.starts) for tile in tiles]))
        data = np.concatenate([tile.data.load() for tile in tiles])
        return cls(tiles[0].n, starts, Stored(data, scratch))

    def __len__(self) -> int:
        return len(self.starts) - 1

    def __sizeof__(self) -> int:
        return self.starts.nbytes + self.data.__sizeof__()

    def bits(self, items: np.ndarray) -> np.ndarray:
        return _expanded(self.starts, self.data.load(), items, words_for(self.n))

    def take(self, items: np.ndarray) -> "ItemTile":
        lengths = np.diff(self.starts)[items]
        starts = offsets(lengths)
        return ItemTile(
            self.n, starts, Stored(_taken(self.starts, self.data.load(), items, starts))
        )

    def slabs(self) -> Iterator[np.ndarray]:
        """All items as (items, samples) booleans, a few at a time."""
        data, step = self.data.load(), max(1, _UNPACKED_CELLS // self.n)
        for start in range(0, len(self) or 1, step):
            items = np.arange(start, min(start + step, len(self)))
            yield unpack_bits(_expanded(self.starts, data, items, words_for(self.n)), self.n)

    def of_samples(self, samples: np.ndarray, scratch: str | None) -> "ItemTile":
        slabs = (pack_bits(slab.take(samples, axis=1)) for slab in self.slabs())
        return ItemTile.joined([ItemTile.of(bits, len(samples)) for bits in slabs], scratch)

    def sums(self, weights: np.ndarray) -> np.ndarray:
        """Each item's sums of the columns of `weights` over its carriers."""
        return _sums(self.starts, self.data.load(), words_for(self.n), weights)

    def holders(self, samples: np.ndarray) -> np.ndarray:
        """The items that all of these samples have. The samples must increase."""
        return np.flatnonzero(_have_all(self.starts, self.data.load(), words_for(self.n), samples))


def most_item_bytes(carriers: np.ndarray, n: int) -> np.ndarray:
    """The size in a tile of items that have at most so many carriers."""
    return 8 + 4 * np.minimum(carriers.astype(np.int64), 2 * words_for(n))


@compiled
def _compressed(bits: np.ndarray, starts: np.ndarray) -> np.ndarray:
    words = bits.shape[1]
    data = np.empty(starts[-1], np.uint32)
    for item in range(len(bits)):
        at = starts[item]
        is_list = starts[item + 1] - at < 2 * words
        for w in range(words):
            word = bits[item, w]
            if not is_list:
                data[at + 2 * w] = word & np.uint64(0xFFFFFFFF)
                data[at + 2 * w + 1] = word >> np.uint64(32)
                continue
            while word:
                below = word - np.uint64(1)
                data[at] = 64 * w + ones_in(below & ~word)
                at += 1
                word &= below
    return data


@compiled
def _expanded(starts: np.ndarray, data: np.ndarray, items: np.ndarray, words: int) -> np.ndarray:
    bits = np.zeros((len(items), words), np.uint64)
    for row in range(len(items)):
        own = data[starts[items[row]] : starts[items[row] + 1]]
        if len(own) < 2 * words:
            for sample in own:
                bits[row, sample // 64] |= np.uint64(1) << np.uint64(sample % 64)
        else:
            for w in range(words):
                bits[row, w] = np.uint64(own[2 * w]) | np.uint64(own[2 * w + 1]) << np.uint64(32)
    return bits


@compiled
def _taken(starts: np.ndarray, data: np.ndarray, items: np.ndarray, new: np.ndarray) -> np.ndarray:
    result = np.empty(new[-1], np.uint32)
    for row in range(len(items)):
        for k in range(new[row + 1] - new[row]):
            result[new[row] + k] = data[starts[items[row]] + k]
    return result


@compiled
def _sums(starts: np.ndarray, data: np.ndarray, words: int, weights: np.ndarray) -> np.ndarray:
    sums = np.zeros((len(starts) - 1, weights.shape[1]))
    cover = np.empty(words, np.uint64)
    for item in range(len(sums)):
        own = data[starts[item] : starts[item + 1]]
        if len(own) < 2 * words:
            for sample in own:
                for k in range(weights.shape[1]):
                    sums[item, k] += weights[sample, k]
        else:
            for w in range(words):
                cover[w] = np.uint64(own[2 * w]) | np.uint64(own[2 * w + 1]) << np.uint64(32)
            add_rows(cover, weights, sums[item])
    return sums


@compiled
def _have_all(starts: np.ndarray, data: np.ndarray, words: int, samples: np.ndarray) -> np.ndarray:
    result = np.ones(len(starts) - 1, np.bool_)
    for item in range(len(result)):
        own = data[starts[item] : starts[item + 1]]
        at = 0
        for sample in samples:
            if len(own) < 2 * words:
                while at < len(own) and own[at] < sample:
                    at += 1
                is_carrier = at < len(own) and own[at] == sample
            else:
                is_carrier = (own[sample // 32] >> (sample % 32)) & 1 == 1
            if not is_carrier:
                result[item] = False
                break
    return result
