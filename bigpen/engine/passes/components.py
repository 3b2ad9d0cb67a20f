"""The passes of principal components: ``Z Zᵀ Q`` in one read, and rows of Z for pruning."""

from dataclasses import dataclass

import numpy as np

from bigpen.engine.block_matrix import Matrix
from bigpen.engine.blocks.base import FLOAT32, FLOAT64, Block, new_link
from bigpen.engine.blocks.operands import Vectors
from bigpen.engine.passes.products import Gradient, Predictor, Scaling
from bigpen.engine.reduction import Features, Reduction

# The sum so far of Z Zᵀ Q, and the pieces of Zᵀ Q if they are wanted.
_Products = tuple[np.ndarray, list[np.ndarray]]


@dataclass
class _BothProducts(Reduction[_Products, _Products, _Products]):
    """For blocks that hold all samples."""

    scaling: Scaling
    batches: list[Vectors]
    dtype: np.dtype
    keeps_inner: bool

    def tile(self, block: Block, samples: slice, features: Features) -> _Products:
        device, n = block.device, block.shape[1]
        z = self.scaling.of(block, features, self.scaling.moments.is_swamped(features))
        inner, outer = [], []
        for vectors in self.batches:
            inner.append(device.get(z.rmatmat(vectors, self.dtype)).astype(FLOAT64))
            eta = new_link(len(vectors), n, device)
            z.add_matmat(inner[-1], self.dtype, eta)
            outer.append(device.get(eta)[:, :n])
        return np.concatenate(outer).T, [np.concatenate(inner).T] if self.keeps_inner else []

    def finish(self, partial: _Products, features: Features) -> _Products:
        return partial

    def combine(self, left: _Products, right: _Products) -> _Products:
        return left[0] + right[0], left[1] + right[1]


def kernel_product(
    matrix: Matrix,
    scaling: Scaling,
    features: np.ndarray,
    dtype: np.dtype,
    vectors: np.ndarray,
    keeps_inner: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """``Z Zᵀ Q`` over some features and, if it is kept, ``Zᵀ Q``. Q is (samples, vectors).

    Where the input is chunked along samples, no block can give both, so it takes two reads.
    """
    if len(matrix.layout.sample_bounds) > 2:
        inner = matrix.reduce(Gradient(scaling, vectors, 0.0, matrix.device), features)
        return matrix.reduce(Predictor(scaling, features, inner), features), inner
    rows, step = np.ascontiguousarray(vectors.T), matrix.device.most_vectors(len(vectors))
    batches = [Vectors(rows[first : first + step]) for first in range(0, len(rows), step)]
    outer, pieces = matrix.reduce(_BothProducts(scaling, batches, dtype, keeps_inner), features)
    return outer, np.concatenate(pieces) if keeps_inner else np.empty((0, len(rows)))


@dataclass
class SampledRows(Reduction[list[np.ndarray], list[np.ndarray], np.ndarray]):
    """(features, samples) of Z in float32, for the samples at some increasing positions."""

    scaling: Scaling
    rows: np.ndarray

    def tile(self, block: Block, samples: slice, features: Features) -> list[np.ndarray]:
        own = self.rows[(self.rows >= samples.start) & (self.rows < samples.stop)] - samples.start
        if not len(own):
            return []
        block = block if len(own) == block.shape[1] else block.of_samples(own)
        z, cells = self.scaling.of(block, features), block.device.empty(block.shape, FLOAT32)
        z.write(cells, FLOAT64)
        return [block.device.get(cells)]

    def finish(self, partial: list[np.ndarray], features: Features) -> list[np.ndarray]:
        return partial if len(partial) == 1 else [np.hstack(partial)]

    def close(self, result: list[np.ndarray]) -> np.ndarray:
        return np.concatenate(result)
