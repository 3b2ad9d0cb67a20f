"""``Z f(Zᵀ U)`` in one read of each block, where f acts on each feature's products alone."""

from collections.abc import Callable

import numpy as np

from bigpen.engine.blocks.base import FLOAT64, Block, new_link
from bigpen.engine.blocks.operands import Vectors
from bigpen.engine.blocks.standardized import Standardized
from bigpen.engine.passes.products import Scaling
from bigpen.engine.reduction import Features, Reduction, positions_of

_Tiles = list[tuple[Standardized, slice]]
_Part = tuple[list[np.ndarray], np.ndarray]


class RoundTrip(Reduction[_Tiles, _Part, tuple[np.ndarray, np.ndarray]]):
    """Gives ``Zᵀ U`` and ``Z f(Zᵀ U)``. Both have a row for each row of `vectors`, which are U.

    f gets a block's products, and the span that its features have among the increasing `features`.
    """

    def __init__(
        self,
        scaling: Scaling,
        features: np.ndarray,
        vectors: np.ndarray,
        function: Callable[[np.ndarray, slice], np.ndarray],
    ) -> None:
        self.scaling, self.features, self.function = scaling, features, function
        self.vectors = Vectors(vectors)

    def tile(self, block: Block, samples: slice, features: Features) -> _Tiles:
        z = self.scaling.of(block, features, self.scaling.moments.is_swamped(features))
        return [(z, samples)]

    def finish(self, partial: _Tiles, features: Features) -> _Part:
        device, positions = partial[0][0].block.device, positions_of(features)
        first, *others = (
            device.get(z.rmatmat(self.vectors.of_samples(samples), FLOAT64))
            for z, samples in partial
        )
        products = sum(others, first)
        start = int(np.searchsorted(self.features, positions[0]))
        coef = self.function(products, slice(start, start + len(positions)))
        links = np.empty((len(coef), len(self.scaling.weights)))
        for z, samples in partial:
            n = z.block.shape[1]
            eta = new_link(len(coef), n, device)
            z.add_matmat(coef, FLOAT64, eta)
            links[:, samples] = device.get(eta)[:, :n]
        return [products], links

    def combine(self, left: _Part, right: _Part) -> _Part:
        return left[0] + right[0], left[1] + right[1]

    def close(self, result: _Part) -> tuple[np.ndarray, np.ndarray]:
        return np.hstack(result[0]), result[1]
