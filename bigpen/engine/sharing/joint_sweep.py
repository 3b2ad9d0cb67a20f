"""The sweeps of several fits over hard calls as one product, which decodes each block once."""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from bigpen.data.group_index import offsets
from bigpen.data.hard_calls import row_bytes
from bigpen.engine.blocks import Block, PackedBlock
from bigpen.engine.packed import byte_products
from bigpen.engine.passes.sweep import Scores, Sweep
from bigpen.engine.reduction import Features, Reduction
from bigpen.engine.sharing.together import Request

# Scoring costs each fit a few dozen calls, so neighbouring blocks wait until they are this wide.
_SCORED_WIDTH = 2048


class _Partial(NamedTuple):
    waiting: list[tuple[slice, np.ndarray]]  # features, and their products with all digits
    scored: list[list[Any]]  # at most one list, with each sweep's own partial result


def can_join(request: Request, n: int) -> bool:
    sweep = request.reduction
    if not isinstance(sweep, Sweep) or sweep.digits is None or sweep.device.name != "cpu":
        return False
    return bool(sweep.scaling.moments.is_packed.all()) and byte_products.is_available(n)


class JointSweep(Reduction[np.ndarray, _Partial, list[Scores]]):
    """For requests that `can_join`. A sample that a fit does not use has the digit 0."""

    def __init__(self, requests: Sequence[Request], n: int) -> None:
        self.sweeps = [own.reduction for own in requests if isinstance(own.reduction, Sweep)]
        digits = [sweep.digits.digits for sweep in self.sweeps if sweep.digits]
        sizes = np.array([len(own) for own in digits])
        self.bounds = offsets(sizes)
        stacked = np.zeros((self.bounds[-1], 4 * row_bytes(n)), np.int8)
        for request, own, first in zip(requests, digits, self.bounds, strict=False):
            rows = np.arange(n) if request.rows is None else request.rows
            stacked[first : first + len(own), rows] = own[:, : len(rows)]
        self.operand = byte_products.Operand.of(stacked, np.repeat(np.arange(len(sizes)), sizes))

    def tile(self, block: Block, samples: slice, features: Features) -> np.ndarray:
        assert isinstance(block, PackedBlock)
        means = np.column_stack([sweep.scaling.moments.mean[features] for sweep in self.sweeps])
        return byte_products.imputed_products(block.values.codes, means, self.operand)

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
                    np.vstack([earlier, products]),
                )
            runs.append((features, products))
        return self._score(_Partial(runs, left.scored + right.scored), _SCORED_WIDTH)

    def close(self, result: _Partial) -> list[Scores]:
        (parts,) = self._score(result, 0).scored
        return [sweep.close(part) for sweep, part in zip(self.sweeps, parts, strict=True)]

    def _score(self, partial: _Partial, least_width: int) -> _Partial:
        waiting, scored = [], list(partial.scored)
        for features, products in partial.waiting:
            if len(products) < least_width:
                waiting.append((features, products))
                continue
            pairs = zip(self.sweeps, np.split(products, self.bounds[1:-1], axis=1), strict=True)
            scored.append(
                [
                    sweep.finish(sweep.from_digit_products(own, features), features)
                    for sweep, own in pairs
                ]
            )
        if len(scored) > 1:
            by_sweep = zip(self.sweeps, zip(*scored, strict=True), strict=True)
            scored = [[reduce(sweep.combine, parts) for sweep, parts in by_sweep]]
        return _Partial(waiting, scored)
