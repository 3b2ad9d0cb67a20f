"""The first pass: each feature's mean, spread and missing cells, in float64."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bigpen.engine.blocks.base import Block
from bigpen.engine.blocks.choosing import Effort
from bigpen.engine.blocks.operands import Centres
from bigpen.engine.blocks.storage import Storage, TileStorage
from bigpen.engine.reduction import Features, Reduction, SideBySide, positions_of, spread_over

# A feature whose standard deviation is below this share of its mean holds only rounding noise.
CONSTANT = 1e-10
# A mean of this many standard deviations costs a product two digits.
_MOST_SHIFT = 100


class InfiniteCell(Exception):
    """Its arguments are the positions of the sample and the feature. Models add the labels."""


@dataclass(frozen=True)
class Moments:
    """One entry per feature. Missing cells count as the mean."""

    mean: np.ndarray
    sd: np.ndarray  # 0 for a constant feature
    missing: np.ndarray
    entries: np.ndarray  # cells that are held: all samples, or the nonzero ones in a sparse block
    extra: Any = None  # the result of another reduction that shared the pass

    def centres(self, features: Features, subtract_first: bool = False) -> Centres:
        return Centres(self.mean[features], bool(self.missing[features].any()), subtract_first)

    def is_swamped(self, features: Features) -> bool:
        """Whether centring after a product would lose the digits of any of these features."""
        sd = self.sd[features]
        return bool(np.any((abs(self.mean[features]) > _MOST_SHIFT * sd) & (sd > 0)))


class MomentsPass(Reduction[np.ndarray, list[tuple[np.ndarray, ...]], Moments]):
    """Tiles are host arrays with the rows: weight seen, mean, squares, missing, entries."""

    def __init__(self, weights: np.ndarray) -> None:
        self.weights = weights / weights.sum()

    def tile(self, block: Block, samples: slice, features: Features) -> np.ndarray:
        with np.errstate(all="ignore"):
            rows = block.moments(self.weights[samples])
        _check_finite(rows, block, samples, features)
        return rows

    def tile_among(
        self, block: Block, rows: np.ndarray, samples: slice, features: Features
    ) -> np.ndarray:
        n = block.shape[1]
        is_used = spread_over(np.ones(len(rows), bool), rows, n)
        with np.errstate(all="ignore"):
            result = block.moments(spread_over(self.weights[samples], rows, n), is_used)
        if not np.isfinite(result).all():
            _check_finite(result, block.of_samples(rows), samples, features)
        return result

    def merge(self, upper: np.ndarray, lower: np.ndarray) -> np.ndarray:
        result = upper + lower
        share = lower[0] / np.where(result[0] > 0, result[0], 1)
        gap = lower[1] - upper[1]
        result[1] = upper[1] + share * gap
        result[2] += upper[0] * share * gap**2
        return result

    def finish(self, partial: np.ndarray, features: Features) -> list[tuple[np.ndarray, ...]]:
        _, mean, squares, missing, entries = partial
        sd = np.sqrt(squares)
        sd[sd <= CONSTANT * abs(mean)] = 0
        return [(mean.copy(), sd, missing.astype(np.int32), entries.astype(np.int32))]

    def close(self, result: list[tuple[np.ndarray, ...]]) -> Moments:
        mean, sd, missing, entries = map(np.concatenate, zip(*result, strict=True))
        return Moments(mean, sd, missing, entries)


class FirstPass(SideBySide[Moments]):
    """The moments, with the result of any other reduction as their `extra`."""

    def __init__(self, weights: np.ndarray, extra: Reduction | None) -> None:
        super().__init__(MomentsPass(weights), *([extra] if extra else []))

    def close(self, result: list[object]) -> Moments:
        moments, *extra = self.results(result)
        return replace(moments, extra=extra[0]) if extra else moments


@dataclass
class StoragePass(Reduction[TileStorage, list[Storage], list[Storage]]):
    """How each column of blocks is held."""

    effort: Effort

    def tile(self, block: Block, samples: slice, features: Features) -> TileStorage:
        return TileStorage.of(block, self.effort)

    def merge(self, upper: TileStorage, lower: TileStorage) -> TileStorage:
        return upper.merged(lower)

    def finish(self, partial: TileStorage, features: Features) -> list[Storage]:
        return [partial.finished()]


def _check_finite(rows: np.ndarray, block: Block, samples: slice, features: Features) -> None:
    is_finite = np.isfinite(rows).all(axis=0)
    if not is_finite.all():
        feature = int(np.argmin(is_finite))
        sample = int(np.nanargmax(abs(block.take(np.array([feature])).on_host())))
        raise InfiniteCell(samples.start + sample, int(positions_of(features)[feature]))
