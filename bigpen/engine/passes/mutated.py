"""Who carries a mutation in each gene, as packed bits, and how many carry one in two genes."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from bigpen.data.jit import compiled
from bigpen.engine.blocks.base import Block
from bigpen.engine.blocks.bits import placed_bits
from bigpen.engine.intrinsics import ones_in
from bigpen.engine.reduction import Features, Reduction, positions_of

# (features, words) bits, and whether each feature has a negative cell.
_Tile = tuple[np.ndarray, np.ndarray]
# For each block: its genes, their bits, and its features with a negative cell.
_Parts = list[tuple[np.ndarray, np.ndarray, np.ndarray]]


@dataclass
class MutatedGenes(Reduction[_Tile, _Parts, tuple[np.ndarray, np.ndarray]]):
    """(gene, word) bits, set where a feature of the gene is above 0, and the negative features."""

    n: int
    genes: sp.csr_array  # (features, genes)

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
        return [(genes, bits, positions[partial[1]])]

    def close(self, result: _Parts) -> tuple[np.ndarray, np.ndarray]:
        bits = np.zeros((self.genes.shape[1], -(-self.n // 64)), "<u8")
        for genes, own, _ in result:
            bits[genes] |= own
        return bits, np.concatenate([negative for *_, negative in result])


@compiled
def shared_bits(bits: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """For each pair of rows, the number of bits that are set in both."""
    counts = np.empty(len(pairs), np.int64)
    for k in range(len(pairs)):
        first, second, count = bits[pairs[k, 0]], bits[pairs[k, 1]], 0
        for word in range(len(first)):
            count += ones_in(first[word] & second[word])
        counts[k] = count
    return counts
