"""Who carries a mutation in each gene, as packed bits, and how many carry one in two genes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from bigpen.data.jit import compiled
from bigpen.engine.blocks.base import Block
from bigpen.engine.blocks.bits import placed_bits, words_for
from bigpen.engine.blocks.item_tile import ItemTile
from bigpen.engine.intrinsics import ones_in
from bigpen.engine.reduction import Features, Reduction, positions_of

# (features, words) bits, and whether each feature has a negative cell.
_Tile = tuple[np.ndarray, np.ndarray]
# A block's genes, in increasing order, and who has a mutation in the block's features of each.
GeneTile = tuple[np.ndarray, ItemTile]
# For each block: that, and its features with a negative cell.
_Parts = list[tuple[GeneTile, np.ndarray]]
# It takes a left and a right slab of bits, and (pairs, 2) rows of those.
PairFunction = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


@dataclass
class MutatedGenes(Reduction[_Tile, _Parts, tuple[list[GeneTile], np.ndarray]]):
    """The samples in which a feature of a gene is above 0, and the negative features."""

    n: int
    genes: sp.csr_array  # (features, genes)
    scratch: str | None

    def tile(self, block: Block, samples: slice, features: Features) -> _Tile:
        zeros = np.zeros(block.shape[0])
        above, below = (block.beyond(zeros, np.full(len(zeros), side)) for side in (False, True))
        return placed_bits(above, samples, self.n), below.max(axis=1) > 0

    def merge(self, upper: _Tile, lower: _Tile) -> _Tile:
        return upper[0] | lower[0], upper[1] | lower[1]

    def finish(self, partial: _Tile, features: Features) -> _Parts:
        positions = positions_of(features)
        rows, owners = self.genes[positions].nonzero()
        order = np.argsort(owners, kind="stable")
        genes, starts = np.unique(owners[order], return_index=True)
        bits = np.bitwise_or.reduceat(partial[0][rows[order]], starts, axis=0)
        tile = ItemTile.joined([ItemTile.of(bits, self.n)], self.scratch)
        return [((genes, tile), positions[partial[1]])]

    def close(self, result: _Parts) -> tuple[list[GeneTile], np.ndarray]:
        tiles, negative = zip(*result, strict=True)
        return list(tiles), np.concatenate(negative)


class GeneBits:
    """Some genes, in increasing order. Only two slabs of them are plain bits at any time."""

    def __init__(self, tiles: list[GeneTile], genes: np.ndarray, n: int, most_bytes: int) -> None:
        self._tiles, self._genes, self._words = tiles, genes, words_for(n)
        self._width = max(1, most_bytes // (2 * 8 * self._words))
        self._count = -(-len(genes) // self._width)
        self._held: dict[int, np.ndarray] = {}

    def slabs(self) -> Iterator[np.ndarray]:
        return map(self._slab, range(self._count))

    def shared(self, pairs: np.ndarray) -> np.ndarray:
        """For each pair of positions among the genes, the samples that have both."""
        return self.of_pairs(_shared_bits, pairs)

    def of_pairs(self, function: PairFunction, pairs: np.ndarray) -> np.ndarray:
        """The function's row for each pair of positions among the genes."""
        if self._count == 1:
            return function(*self._two_slabs(0, 0), pairs)
        keys = pairs[:, 0] // self._width * self._count + pairs[:, 1] // self._width
        parts = [
            function(*self._two_slabs(*divmod(key, self._count)), pairs[keys == key] % self._width)
            for key in np.unique(keys).tolist()
        ]
        rows = np.empty((len(pairs), *parts[0].shape[1:]), parts[0].dtype)
        rows[np.argsort(keys, kind="stable")] = np.concatenate(parts)
        return rows

    def _two_slabs(self, first: int, second: int) -> tuple[np.ndarray, np.ndarray]:
        self._held = {k: slab for k, slab in self._held.items() if k in (first, second)}
        self._held |= {k: self._slab(k) for k in {first, second} - self._held.keys()}
        return self._held[first], self._held[second]

    def _slab(self, number: int) -> np.ndarray:
        wanted = self._genes[number * self._width :][: self._width]
        bits = np.zeros((len(wanted), self._words), np.uint64)
        for genes, tile in self._tiles:
            if len(items := np.flatnonzero(np.isin(genes, wanted))):
                bits[np.searchsorted(wanted, genes[items])] |= tile.bits(items)
        return bits


@compiled
def _shared_bits(left: np.ndarray, right: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """For each pair of a left and a right row, the number of bits that are set in both."""
    counts = np.empty(len(pairs), np.int64)
    for k in range(len(pairs)):
        first, second, count = left[pairs[k, 0]], right[pairs[k, 1]], 0
        for word in range(len(first)):
            count += ones_in(first[word] & second[word])
        counts[k] = count
    return counts
