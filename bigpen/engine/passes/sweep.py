"""The sweep: one pass that scores every group against many residuals.

The score of group g for residual r is ``‖Z_gᵀ r‖ / w_g``. Callers divide r by its λ, so that
a score above 1 is a violated optimality condition. With several responses, r has a column for each,
and the norm is Frobenius's.

A residual's fit may have its own scales for the columns, and its own weights for the groups. They
are applied to the finished products, so all fits share those.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bigpen.data.arrays import Array
from bigpen.data.group_index import GroupIndex, union
from bigpen.data.jit import compiled
from bigpen.engine.blocks.base import Block
from bigpen.engine.blocks.digits import encode
from bigpen.engine.blocks.operands import Vectors
from bigpen.engine.device import Device
from bigpen.engine.passes.products import ResidualProducts, Scaling
from bigpen.engine.reduction import Features


class ByResidual(NamedTuple):
    """An array of factors for each residual. Many residuals share each array."""

    distinct: list[np.ndarray | None]  # None stands for ones
    choices: np.ndarray  # per residual: its place in `distinct`

    @classmethod
    def of(cls, arrays: list[np.ndarray | None]) -> "ByResidual | None":
        """None if all factors are 1."""
        if all(array is None for array in arrays):
            return None
        distinct = {id(array): array for array in arrays}
        places = {key: place for place, key in enumerate(distinct)}
        return cls([*distinct.values()], np.array([places[id(array)] for array in arrays]))

    def at(self, rows: Features, power: float = 1.0, kind: type = np.float64) -> np.ndarray:
        """(rows, residuals): a power of the factors of some features or groups."""
        columns = (1.0 if own is None else own[rows] ** power for own in self.distinct)
        return np.column_stack(np.broadcast_arrays(*columns)).astype(kind)[:, self.choices]


@dataclass(frozen=True)
class Membership:
    """The groups of each feature. `by_feature` is None for the lasso."""

    by_feature: tuple[np.ndarray, np.ndarray] | None
    sizes: np.ndarray | None
    weights: np.ndarray
    own_weights: ByResidual | None = None  # per group: further factors on `weights`
    own_scales: ByResidual | None = None  # per feature, and for each response's residual

    @classmethod
    def of(cls, groups: GroupIndex, weights: np.ndarray) -> "Membership":
        if groups.is_lasso:
            return cls(None, None, weights)
        return cls(groups.transposed(), groups.sizes, weights)


class Scores(NamedTuple):
    by_group: np.ndarray  # (bands, groups): the highest score within each band of residuals
    outside: np.ndarray  # (residuals,): the highest score of a group outside the working set


class _Partial(NamedTuple):
    finished: list[tuple[Features, np.ndarray]]  # groups, and their squared `by_group`
    outside: np.ndarray
    spanning: np.ndarray  # groups with members in other blocks too
    squares: np.ndarray  # (spanning, residuals)


class Sweep(ResidualProducts[_Partial, Scores]):
    """Reduces inside each task, so that no features × residuals array leaves it."""

    def __init__(
        self,
        scaling: Scaling,
        residuals: np.ndarray,
        error: float,
        device: Device,
        *,
        membership: Membership,
        working_set: np.ndarray,
        bands: list[slice],
        n_responses: int = 1,
    ) -> None:
        """The residuals are as `side_by_side` gives them, and are overwritten."""
        super().__init__(scaling, residuals, error, device, overwrite=True)
        self.membership, self.bands, self.n_responses = membership, bands, n_responses
        self.is_outside = np.ones(len(membership.weights), bool)
        self.is_outside[working_set] = False
        self.margins = np.zeros(residuals.shape[1] // n_responses)
        self._least_margin = 0.0  # groups this close to their bound count as violators
        self.mixing: np.ndarray | None = None  # once the vectors are bytes: the residuals from them

    def use_digits(self, fits: np.ndarray, margins: np.ndarray, unit: float, threads: int) -> None:
        """Replace the residuals by bytes, so that each one's scores are off by at most its margin.

        `unit` is the most that an error of norm 1 in each response's residual can change a score.
        The margins that are met are added to the scores, which stay upper bounds.
        """
        count, weights = self.n_responses, self.scaling.weights
        owners = (count * fits + np.arange(count)[:, None]).ravel()
        allowed = np.tile(margins / unit, count)
        encoded = encode(self.vectors.values, owners, weights, allowed, threads)
        self.vectors, self.mixing = Vectors(encoded.digits), encoded.mixing
        self.margins = np.sqrt(np.mean(encoded.errors.reshape(count, -1) ** 2, axis=0)) * unit
        self._least_margin = float(margins.min())

    def tile(self, block: Block, samples: slice, features: Features) -> Array:
        if self.mixing is None:
            return super().tile(block, samples, features)
        means = self.scaling.moments.mean[features, None]
        products = block.digit_products(self.vectors.of_samples(samples), means)
        return self.from_digit_products(products, features)

    def from_digit_products(self, products: Array, features: Features) -> Array:
        """The tile, from what `Block.digit_products` gives."""
        assert self.mixing is not None
        products = products @ self.device.put(self.mixing.T)
        products *= self.device.put(self.scaling.factor[features, None])
        return products

    def finish(self, partial: Array, features: Features) -> _Partial:
        assert isinstance(features, slice)
        device, membership = self.device, self.membership
        kind = np.float32 if partial.dtype == device.xp.float32 else np.float64
        if membership.own_scales is not None:
            partial *= device.put(membership.own_scales.at(features, kind=kind))
        if membership.by_feature is None or membership.sizes is None:
            partial = self._squared(partial)
            partial *= device.put((membership.weights[features, None] ** -2.0).astype(kind))
            empty = np.empty((0, partial.shape[1]), kind)
            return _Partial(*self._top(device, features, partial), np.empty(0, np.int32), empty)

        starts = membership.by_feature[0][features.start : features.stop + 1]
        entries = membership.by_feature[1][starts[0] : starts[-1]]
        order = np.argsort(entries, kind="stable")
        firsts = np.flatnonzero(np.diff(entries[order], prepend=-1, append=-1))
        groups = entries[order[firsts[:-1]]]
        partial, columns = self.squares(
            partial, np.repeat(np.arange(len(starts) - 1), np.diff(starts)), entries
        )
        values = (membership.weights[groups] ** -2.0).astype(kind).repeat(np.diff(firsts))
        incidence = sp.csr_array((values, columns[order], firsts), (len(groups), partial.shape[0]))
        sums = device.put_sparse(incidence) @ partial if len(groups) else partial[:0, :]
        whole = np.diff(firsts) == membership.sizes[groups]
        inner, spanning = (
            device.xp.take(sums, device.put(np.flatnonzero(part)), axis=0)
            for part in (whole, ~whole)
        )
        return _Partial(
            *self._top(device, groups[whole], inner), groups[~whole], device.get(spanning)
        )

    def squares(
        self, products: Array, rows: np.ndarray, groups: np.ndarray
    ) -> tuple[Array, np.ndarray]:
        """What members add to groups, and its row for each (row of `products`, group) pair."""
        return self._squared(products), rows

    def _squared(self, products: Array) -> Array:
        """The sum of squares over the responses. The products are overwritten."""
        products *= products
        if self.n_responses == 1:
            return products
        xp = self.device.xp
        return xp.sum(xp.reshape(products, (-1, self.n_responses, len(self.margins))), axis=1)

    def combine(self, left: _Partial, right: _Partial) -> _Partial:
        spanning = union(left.spanning, right.spanning)
        squares = np.zeros((len(spanning), len(left.outside)), np.result_type(left[3], right[3]))
        for side in left, right:
            if len(side.spanning):
                _add_rows(squares, np.searchsorted(spanning, side.spanning), side.squares)
        outside = np.maximum(left.outside, right.outside)
        return _Partial(left.finished + right.finished, outside, spanning, squares)

    def close(self, result: _Partial) -> Scores:
        finished, outside = self._top(Device(), result.spanning, result.squares)
        by_group = np.zeros((len(self.bands), len(self.is_outside)), np.float32)
        for groups, squares in result.finished + finished:
            by_group[:, groups] = np.sqrt(squares)
        by_group[0] += self._least_margin
        outside = np.sqrt(np.maximum(result.outside, outside), dtype=np.float64)
        return Scores(by_group, outside + self.margins)

    def _top(
        self, device: Device, groups: Features, squares: Array
    ) -> tuple[list[tuple[Features, np.ndarray]], np.ndarray]:
        xp = device.xp
        if squares.shape[0] == 0:
            return [], np.zeros(squares.shape[1])
        if (own_weights := self.membership.own_weights) is not None:
            kind = np.float32 if squares.dtype == xp.float32 else np.float64
            squares *= device.put(own_weights.at(groups, -2.0, kind))
        by_group = xp.stack([xp.max(squares[:, band], axis=1) for band in self.bands])
        squares *= xp.astype(device.put(self.is_outside[groups, None]), squares.dtype)
        return [(groups, device.get(by_group))], device.get(xp.max(squares, axis=0))


@compiled
def _add_rows(target: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
    """``target[rows] += values``, without its two copies."""
    for k in range(len(rows)):
        for column in range(values.shape[1]):
            target[rows[k], column] += values[k, column]


def side_by_side(residuals: list[np.ndarray], n_responses: int) -> np.ndarray:
    """A column for each residual's part of the first response, then for the second, and so on."""
    parts = np.stack([residual.reshape(n_responses, -1) for residual in residuals], axis=1)
    return parts.reshape(-1, parts.shape[2]).T


def residual_bytes(n: int, groups: GroupIndex, bounds: np.ndarray, threads: int) -> int:
    """What each residual of a sweep takes, when blocks of features have these bounds."""
    spanning = 0
    if not groups.is_lasso:
        ends = groups.members[groups.starts[:-1]], groups.members[groups.starts[1:] - 1]
        first, last = (np.searchsorted(bounds, end, side="right") for end in ends)
        spanning = int(np.count_nonzero(first != last))
    # Two copies of the residual; a block's products; and partial sums that wait in the tree.
    return 18 * n + 16 * int(np.diff(bounds).max()) * threads + 12 * spanning * (threads + 3)
