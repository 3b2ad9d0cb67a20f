"""The reductions of several fits as one pass. Each sees only its own samples and features."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from bigpen.engine.blocks.base import Block
from bigpen.engine.reduction import Features, Reduction, positions_of

T = TypeVar("T")


class Request(NamedTuple):
    reduction: Reduction
    rows: np.ndarray | None  # the fit's samples among those of the pass; None is all
    features: np.ndarray | None

    def features_among(self, features: Features) -> Features | None:
        """Those that it wants of some of the pass's features, or None if there are none."""
        if self.features is None:
            return features
        positions = positions_of(features)
        first, end = np.searchsorted(self.features, [positions[0], positions[-1] + 1])
        return self.features[first:end] if first < end else None

    def tile(self, block: Block, samples: slice, features: Features) -> object:
        """None if the block has none of its samples or none of its features."""
        own = self.features_among(features)
        if own is None:
            return None
        if own is not features:
            block = block.take(np.searchsorted(positions_of(features), positions_of(own)))
        if self.rows is None:
            return self.reduction.tile(block, samples, own)
        first, end = np.searchsorted(self.rows, [samples.start, samples.stop]).tolist()
        if first == end:
            return None
        rows = self.rows[first:end] - samples.start
        return self.reduction.tile_among(block, rows, slice(first, end), own)


class Together(Reduction[list[object], list[object], list[object]]):
    """Gives the result of each request."""

    def __init__(self, requests: Sequence[Request]) -> None:
        self.requests = requests

    def tile(self, block: Block, samples: slice, features: Features) -> list[object]:
        return [request.tile(block, samples, features) for request in self.requests]

    def merge(self, upper: list[object], lower: list[object]) -> list[object]:
        triples = zip(self.requests, upper, lower, strict=True)
        return [_joined(request.reduction.merge, a, b) for request, a, b in triples]

    def finish(self, partial: list[object], features: Features) -> list[object]:
        parts = []
        for request, tile in zip(self.requests, partial, strict=True):
            own = request.features_among(features)
            parts.append(None if own is None else request.reduction.finish(tile, own))
        return parts

    def combine(self, left: list[object], right: list[object]) -> list[object]:
        triples = zip(self.requests, left, right, strict=True)
        return [_joined(request.reduction.combine, a, b) for request, a, b in triples]

    def close(self, result: list[object]) -> list[object]:
        pairs = zip(self.requests, result, strict=True)
        return [request.reduction.close(part) for request, part in pairs]


class Alone(Together):
    """One request, which gives its result as it is."""

    def close(self, result: list[object]) -> object:  # type: ignore[override]
        return super().close(result)[0]


def _joined(join: Callable[[T, T], T], first: T | None, second: T | None) -> T | None:
    if first is None or second is None:
        return second if first is None else first
    return join(first, second)
