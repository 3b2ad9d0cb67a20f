"""The sweeps of several fits over hard calls as one product, which decodes each block once."""

from collections.abc import Sequence
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from bigpen.data.arrays import Array
from bigpen.data.group_index import offsets
from bigpen.engine.blocks.base import Block
from bigpen.engine.blocks.operands import Vectors
from bigpen.engine.passes.sweep import Scores, Sweep
from bigpen.engine.reduction import Features, Reduction
from bigpen.engine.sharing.together import Request

# Scoring costs each fit a few dozen calls, so neighbouring blocks wait until they are this wide.
_SCORED_WIDTH = 2048


class _Partial(NamedTuple):
    waiting: list[tuple[slice, np.ndarray]]  # features, and their products with all digits
    scored: list[list[Any]]  # at most one list, with each sweep's own partial result


def can_join(request: Request) -> bool:
    return isinstance(request.reduction, Sweep) and request.reduction.mixing is not None


class JointSweep(Reduction[Array, _Partial, list[Scores]]):
    """For requests that `can_join`. A sample that a fit does not use has the digit 0."""

    def __init__(self, requests: Sequence[Request], n: int) -> None:
        self.sweeps = [own.reduction for own in requests if isinstance(own.reduction, Sweep)]
        sizes = np.array([len(sweep.vectors) for sweep in self.sweeps])
        self.bounds = offsets(sizes).tolist()
        stacked = np.zeros((self.bounds[-1], n), np.int8)
        for request, sweep, first in zip(requests, self.sweeps, self.bounds, strict=False):
            rows = slice(None) if request.rows is None else request.rows
            stacked[first : first + len(sweep.vectors), rows] = sweep.vectors.values
        self.digits = Vectors(stacked, np.repeat(np.arange(len(sizes)), sizes))

    def tile(self, block: Block, samples: slice, features: Features) -> Array:
        means = np.column_stack([sweep.scaling.moments.mean[features] for sweep in self.sweeps])
        return block.digit_products(self.digits.of_samples(samples), means)

    def finish(self, partial: np.ndarray, features: Features) -> _Partial:
        assert isinstance(features, slice)
        return _Partial([(features, partial)], [])

    def combine(self, left: _Partial, right: _Partial) -> _Partial:
        runs = list(left.waiting)
        for features, products in right.waiting:
            if runs and runs[-1][0].stop == features.start:
                before, earlier = runs.pop()
                features, products = (
                    slice(before.start, features.stop),
                    self.sweeps[0].device.xp.concat([earlier, products], axis=0),
                )
            runs.append((features, products))
        return self._score(_Partial(runs, left.scored + right.scored), _SCORED_WIDTH)

    def close(self, result: _Partial) -> list[Scores]:
        (parts,) = self._score(result, 0).scored
        return [sweep.close(part) for sweep, part in zip(self.sweeps, parts, strict=True)]

    def _score(self, partial: _Partial, least_width: int) -> _Partial:
        waiting, scored = [], list(partial.scored)
        for features, products in partial.waiting:
            if products.shape[0] < least_width:
                waiting.append((features, products))
                continue
            by_sweep = (products[:, first:end] for first, end in pairwise(self.bounds))
            pairs = zip(self.sweeps, by_sweep, strict=True)
            scored.append(
                [
                    sweep.finish(sweep.from_digit_products(own, features), features)
                    for sweep, own in pairs
                ]
            )
        if len(scored) > 1:
            runs = zip(self.sweeps, zip(*scored, strict=True), strict=True)
            scored = [[reduce(sweep.combine, parts) for sweep, parts in runs]]
        return _Partial(waiting, scored)
