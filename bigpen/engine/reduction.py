"""A pass over the matrix, declared apart from what runs it."""

from typing import Generic, TypeVar

import numpy as np

from bigpen.engine.blocks.base import Block

Features = slice | np.ndarray

Tile = TypeVar("Tile")
Part = TypeVar("Part")
Result = TypeVar("Result")


class Reduction(Generic[Tile, Part, Result]):
    """The steps of one pass. The object is sent once to each worker.

    ``tile`` sees one block. Where the input is chunked along samples, ``merge`` joins the tiles
    of the same features. ``finish`` then has all samples of those features, ``combine`` joins
    the results of neighbouring features, and ``close`` runs last, still on a worker.
    Only ``tile``, ``merge`` and ``finish`` see device arrays. By default tiles are added up, and
    the result is the list of those sums.
    """

    def tile(self, block: Block, samples: slice, features: Features) -> Tile:
        raise NotImplementedError

    def tile_among(
        self, block: Block, rows: np.ndarray, samples: slice, features: Features
    ) -> Tile:
        """`tile` for a block that other fits share, of which only these rows are the samples."""
        return self.tile(block.of_samples(rows), samples, features)

    def merge(self, upper: Tile, lower: Tile) -> Tile:
        return upper + lower  # type: ignore[operator]

    def finish(self, partial: Tile, features: Features) -> Part:
        return [partial]  # type: ignore[return-value]

    def combine(self, left: Part, right: Part) -> Part:
        return left + right  # type: ignore[operator]

    def close(self, result: Part) -> Result:
        return result  # type: ignore[return-value]


class SideBySide(Reduction[list[object], list[object], Result]):
    """Some reductions in one pass."""

    def __init__(self, *parts: Reduction) -> None:
        self.parts = parts

    def tile(self, block: Block, samples: slice, features: Features) -> list[object]:
        return [part.tile(block, samples, features) for part in self.parts]

    def tile_among(
        self, block: Block, rows: np.ndarray, samples: slice, features: Features
    ) -> list[object]:
        return [part.tile_among(block, rows, samples, features) for part in self.parts]

    def merge(self, upper: list[object], lower: list[object]) -> list[object]:
        return [part.merge(upper[i], lower[i]) for i, part in enumerate(self.parts)]

    def finish(self, partial: list[object], features: Features) -> list[object]:
        return [part.finish(partial[i], features) for i, part in enumerate(self.parts)]

    def combine(self, left: list[object], right: list[object]) -> list[object]:
        return [part.combine(left[i], right[i]) for i, part in enumerate(self.parts)]

    def results(self, result: list[object]) -> list:
        return [part.close(result[i]) for i, part in enumerate(self.parts)]


class Several(SideBySide[list]):
    """Gives the list of their results."""

    def close(self, result: list[object]) -> list:
        return self.results(result)


def positions_of(features: Features) -> np.ndarray:
    return np.arange(features.start, features.stop) if isinstance(features, slice) else features


def spread_over(values: np.ndarray, rows: np.ndarray, n: int) -> np.ndarray:
    """Values of some rows, with zeros for the others of n."""
    result = np.zeros(n, values.dtype)
    result[rows] = values
    return result
