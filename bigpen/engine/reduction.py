"""A pass over the matrix, declared apart from what runs it."""

from typing import Any

import numpy as np

from bigpen.engine.blocks import Block

Features = slice | np.ndarray


class Reduction:
    """The steps of one pass. The object is sent once to each worker.

    ``tile`` sees one block. Where the input is chunked along samples, ``merge`` joins the tiles
    of the same features. ``finish`` then has all samples of those features, ``combine`` joins
    the results of neighbouring features, and ``close`` runs last, still on a worker.
    Only ``tile``, ``merge`` and ``finish`` see device arrays.
    """

    def tile(self, block: Block, samples: slice, features: Features) -> Any:
        raise NotImplementedError

    def merge(self, upper: Any, lower: Any) -> Any:
        return upper + lower

    def finish(self, partial: Any, features: Features) -> Any:
        return [partial]

    def combine(self, left: Any, right: Any) -> Any:
        return left + right

    def close(self, result: Any) -> Any:
        return result


class Both(Reduction):
    """Two reductions in one pass. Gives the pair of their results."""

    def __init__(self, first: Reduction, second: Reduction) -> None:
        self.parts = first, second

    def tile(self, block: Block, samples: slice, features: Features) -> Any:
        return [part.tile(block, samples, features) for part in self.parts]

    def merge(self, upper: Any, lower: Any) -> Any:
        return [part.merge(upper[i], lower[i]) for i, part in enumerate(self.parts)]

    def finish(self, partial: Any, features: Features) -> Any:
        return [part.finish(partial[i], features) for i, part in enumerate(self.parts)]

    def combine(self, left: Any, right: Any) -> Any:
        return [part.combine(left[i], right[i]) for i, part in enumerate(self.parts)]

    def close(self, result: Any) -> Any:
        return [part.close(result[i]) for i, part in enumerate(self.parts)]
