"""Passes for differential expression. The blocks hold ``log(count + pseudocount) − constant``."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from bigpen.data.arrays import Array
from bigpen.engine.blocks.base import Block
from bigpen.engine.device import Device
from bigpen.engine.interrupts import stop_if_abandoned
from bigpen.engine.reduction import Features, Reduction, positions_of
from bigpen.engine.transforms import Log

# Sums by gene, or a list of them for runs of genes; and sums by sample.
_Tile = tuple[np.ndarray, np.ndarray]
_Part = tuple[list[np.ndarray], np.ndarray]
# Up to this many levels, sums by level are quicker as a dense product than as a sparse one.
_FEW_LEVELS = 8


class _ByGeneAndSample(Reduction[_Tile, _Part, _Tile]):
    """Gives a row of sums for each gene, and sums over the genes for each sample."""

    def merge(self, upper: _Tile, lower: _Tile) -> _Tile:
        return upper[0] + lower[0], upper[1] + lower[1]

    def finish(self, partial: _Tile, features: Features) -> _Part:
        return [partial[0]], partial[1]

    def combine(self, left: _Part, right: _Part) -> _Part:
        return left[0] + right[0], left[1] + right[1]

    def close(self, result: _Part) -> _Tile:
        return _stacked(result[0]), result[1]


class _ByGene(Reduction[np.ndarray, list[np.ndarray], np.ndarray]):
    """Gives a row for each of its own `genes`, which are some of those that the pass reads."""

    def close(self, result: list[np.ndarray]) -> np.ndarray:
        return _stacked(result)


@dataclass
class Census(_ByGeneAndSample):
    """A first look at the cells, of which the missing ones count as 0.

    A gene's row has its cells that reach `level`, its zeros, its total count, and its products
    with `columns`. The samples' two rows have their sums of logs and of counts.
    """

    log: Log | None
    level: float
    columns: np.ndarray

    def tile(self, block: Block, samples: slice, features: Features) -> _Tile:
        xp, put = block.device.xp, block.device.put
        columns, parts = put(self.columns[samples]), []
        sums = put(np.zeros((2, samples.stop - samples.start)))
        for _, x in block.slabs():
            counts = _counts(x, self.log, block) if self.log else x
            tallies = xp.stack(
                [
                    xp.astype(xp.count_nonzero(x >= self.level, axis=1), xp.float64),
                    xp.astype(xp.count_nonzero(counts == 0, axis=1), xp.float64),
                    xp.sum(counts, axis=1),
                ],
                axis=1,
            )
            parts.append(xp.concat([tallies, x @ columns], axis=1))
            sums = sums + xp.stack([xp.sum(x, axis=0), xp.sum(counts, axis=0)])
        by_sample = np.zeros((2, len(self.columns)))
        by_sample[:, samples] = block.device.get(sums)
        return _on_host(parts, block), by_sample


@dataclass
class CountSums(_ByGeneAndSample):
    """Per gene ``Σ_j w_ij count_ij design_j``, and per sample ``Σ_i share_i count_ij``.

    The weight of a cell is ``w_ij = 1 / (1 + mean_i depth_j)``.
    """

    genes: np.ndarray
    log: Log
    design: np.ndarray
    mean: np.ndarray
    depth: np.ndarray
    share: np.ndarray

    def tile(self, block: Block, samples: slice, features: Features) -> _Tile:
        put, parts = block.device.put, []
        design, depth = put(self.design[samples]), put(self.depth[samples])
        by_sample = np.zeros(len(self.depth))
        for rows, x in _slabs_of(self.genes, block, features):
            counts = _counts(x, self.log, block)
            parts.append((counts / (1 + put(self.mean[rows, None]) * depth)) @ design)
            by_sample[samples] += block.device.get(put(self.share[rows]) @ counts)
        return _on_host(parts, block), by_sample


@dataclass
class PearsonSums(_ByGene):
    """Per gene ``Σ_j w_ij (count_ij + prior_j − μ_ij)² / μ_ij``, with the weights of `CountSums`.

    The fitted count is ``μ_ij = exp(offset_j + design_jᵀ coef_i)``.
    """

    genes: np.ndarray
    log: Log
    design: np.ndarray
    mean: np.ndarray
    depth: np.ndarray
    offset: np.ndarray
    prior: np.ndarray
    coef: np.ndarray

    def tile(self, block: Block, samples: slice, features: Features) -> np.ndarray:
        xp, put, parts = block.device.xp, block.device.put, []
        design, depth = put(self.design[samples].T), put(self.depth[samples])
        offset, prior = put(self.offset[samples]), put(self.prior[samples])
        for rows, x in _slabs_of(self.genes, block, features):
            fitted = xp.exp(put(self.coef[rows]) @ design + offset)
            squares = (_counts(x, self.log, block) + prior - fitted) ** 2
            divisor = fitted * (1 + put(self.mean[rows, None]) * depth)
            parts.append(xp.sum(squares / divisor, axis=1))
        return _on_host(parts, block)


@dataclass
class WeightedFits(_ByGene):
    """Per gene, the weighted regression of ``y − mean − offset`` on an orthonormal design.

    A cell's weight is looked up by its fitted value, ``mean + offset + design @ coef``, in a table
    that spans `bounds`. With `added`, each sample's pseudocount grows by that multiple of itself.

    The design has a column for each `level` of a blocking factor, and then the columns Z. The
    factor is absorbed: with ``V = [Z, y]``, and ``s_l = Σ w`` and ``c_l = Σ w v`` over the samples
    of level l, the weighted products of V within the levels are

        M = VᵀWV − Σ_l c_l c_lᵀ / s_l .

    A row of the result has the last `terms` coefficients, their block of the inverse of M's part
    for Z, the residual sum of squares, and yᵀWy. The sums are solved a few genes at a time. Only
    where a gene's samples are in several blocks (`is_split`) do they wait for the other blocks.
    """

    genes: np.ndarray
    design: np.ndarray
    level: np.ndarray
    terms: int
    offset: np.ndarray
    added: np.ndarray | None
    mean: np.ndarray
    coef: np.ndarray
    table: np.ndarray
    bounds: tuple[float, float]
    is_split: bool

    @staticmethod
    def sums_per_gene(levels: int, columns: int) -> int:
        """For so many columns of Z: those of s and c, and a triangle of VᵀWV."""
        return levels * (columns + 2) + (columns + 1) * (columns + 2) // 2

    def __post_init__(self) -> None:
        """These are as large as the design, so all threads share them."""
        low, high = self.bounds
        self._levels = int(self.level.max()) + 1
        # One product with this gives each cell's position in the table.
        self._by_sample = np.vstack([self.design.T, np.ones(len(self.design)), self.offset])
        self._by_sample *= (len(self.table) - 1) / max(high - low, 1e-300)
        self._by_sample[-1] += 0.5
        z = self.design[:, self._levels :]
        first, second = np.triu_indices(z.shape[1])
        self._pairs = z[:, first] * z[:, second]

    def tile(self, block: Block, samples: slice, features: Features) -> np.ndarray:
        device, parts = block.device, []
        xp, put = device.xp, device.put
        z, low = self.design[samples, self._levels :], self.bounds[0]
        by_sample, pairs = put(self._by_sample[:, samples]), put(self._pairs[samples])
        placed = put(np.ascontiguousarray(z))
        ones = np.ones((len(z), 1))
        of_weights = self._by_level(np.hstack([ones, z]), samples, device)
        of_values = self._by_level(ones, samples, device)
        offset, table = put(self.offset[samples]), put(self.table)
        added = None if self.added is None else put(self.added[samples])
        width = self.sums_per_gene(self._levels, z.shape[1])
        for rows, x in _narrowed(_slabs_of(self.genes, block, features), width):
            mean = self.mean[rows, None]
            by_gene = put(np.hstack([self.coef[rows], mean - low, np.ones_like(mean)]))
            position = xp.astype(xp.clip(by_gene @ by_sample, 0.0, len(self.table) - 1.0), xp.int64)
            weights = xp.reshape(xp.take(table, xp.reshape(position, (-1,))), x.shape)
            y = (x if added is None else xp.log(xp.exp(x) + added)) - put(mean)
            y -= offset
            weighted = weights * y
            squares = xp.sum(weighted * y, axis=1, keepdims=True)
            by_level = [(of_weights @ weights.T).T, (of_values @ weighted.T).T]
            overall = [weights @ pairs, weighted @ placed, squares]
            sums = device.get(xp.concat(by_level + overall, axis=1))
            parts.append(sums if self.is_split else self._solved(sums))
        return np.concatenate(parts) if parts else np.empty(0)

    def finish(self, partial: np.ndarray, features: Features) -> list[np.ndarray]:
        return [self._solved(partial) if self.is_split and len(partial) else partial]

    def _by_level(self, columns: np.ndarray, samples: slice, device: Device) -> Array:
        """The matrix that sums cells times each column, for each level: a row for each pair."""
        n, count = columns.shape
        rows = np.arange(count) * self._levels + self.level[samples, None]
        entries = columns.ravel(), (rows.ravel(), np.repeat(np.arange(n), count))
        matrix = sp.csr_array(entries, shape=(count * self._levels, n))
        if self._levels <= _FEW_LEVELS:
            return device.put(matrix.toarray())
        return device.put_sparse(matrix)

    def _solved(self, sums: np.ndarray) -> np.ndarray:
        count, levels, tested = len(sums), self._levels, slice(-self.terms, None)
        r = self.design.shape[1] - levels
        by_level, overall = np.hsplit(sums, [levels * (r + 2)])
        by_level = by_level.reshape(count, r + 2, levels)
        s, c = by_level[:, :1], by_level[:, 1:]
        within = np.empty((count, r + 1, r + 1))
        first, second = np.triu_indices(r)
        within[:, first, second] = within[:, second, first] = overall[:, : len(first)]
        within[:, r, :] = within[:, :, r] = overall[:, len(first) :]
        within -= (c / s) @ c.mT
        inverse, products = np.linalg.inv(within[:, :r, :r]), within[:, r, :r]
        coef = np.einsum("gab,gb->ga", inverse, products)
        residual = within[:, r, r] - np.vecdot(coef, products)
        unscaled = inverse[:, tested, tested].reshape(count, -1)
        return np.column_stack([coef[:, tested], unscaled, residual, overall[:, -1]])


@dataclass
class Cells(_ByGene):
    """The cells themselves, of a few genes."""

    genes: np.ndarray

    def tile(self, block: Block, samples: slice, features: Features) -> np.ndarray:
        return _on_host([x for _, x in _slabs_of(self.genes, block, features)], block)

    def merge(self, upper: np.ndarray, lower: np.ndarray) -> np.ndarray:
        return np.hstack([upper, lower])


def _counts(x: Array, log: Log, block: Block) -> Array:
    xp = block.device.xp
    return log.pseudocount * xp.expm1(x) if log.pseudocount else xp.exp(x)


def _slabs_of(genes: np.ndarray, block: Block, features: Features) -> Iterator[tuple[slice, Array]]:
    """Slabs of those of `genes` that the block has, each with its place among `genes`."""
    features = positions_of(features)
    start, stop = np.searchsorted(genes, [features[0], features[-1] + 1])
    if start == stop:
        return
    if stop - start < len(features):
        block = block.take(np.searchsorted(features, genes[start:stop]))
    for part, x in block.slabs():
        yield slice(start + part.start, start + part.stop), x


def _narrowed(slabs: Iterator[tuple[slice, Array]], width: int) -> Iterator[tuple[slice, Array]]:
    """Parts of slabs, whose `width` sums for each gene are no more than the slab's cells."""
    for rows, x in slabs:
        genes, n = x.shape
        step = max(1, genes * n // width)
        for start in range(0, genes, step):
            stop_if_abandoned()
            stop = min(start + step, genes)
            yield slice(rows.start + start, rows.start + stop), x[start:stop, :]


def _on_host(parts: list[Array], block: Block) -> np.ndarray:
    return block.device.get(block.device.xp.concat(parts, axis=0)) if parts else np.empty(0)


def _stacked(parts: list[np.ndarray]) -> np.ndarray:
    """Blocks without any of the genes give empty parts, which have no columns either."""
    return np.concatenate([part for part in parts if len(part)] or parts)
