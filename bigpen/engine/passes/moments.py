"""The first pass: each feature's mean, spread and missing cells, in float64."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bigpen.data.arrays import Array
from bigpen.engine.blocks import Block, PackedBlock
from bigpen.engine.packed.byte_products import count_codes
from bigpen.engine.packed.lookups import dot_products
from bigpen.engine.passes import host_kernels
from bigpen.engine.reduction import Features, Reduction, spread_over

# A feature whose standard deviation is below this share of its mean holds only rounding noise.
CONSTANT = 1e-10


class InfiniteCell(Exception):
    """Its arguments are the positions of the sample and the feature. Models add the labels."""


@dataclass(frozen=True)
class Moments:
    """One entry per feature. Missing cells count as the mean."""

    mean: np.ndarray
    sd: np.ndarray  # 0 for a constant feature
    missing: np.ndarray
    entries: np.ndarray  # cells that are held: all samples, or the nonzero ones in a sparse block
    is_packed: np.ndarray  # whether the feature's block holds hard calls at two bits
    extra: Any = None  # the result of another reduction that shared the pass


class MomentsPass(Reduction[np.ndarray, list[tuple[np.ndarray, ...]], Moments]):
    """Tiles are host arrays with the rows: weight seen, mean, squares, missing, entries, packed."""

    def __init__(self, weights: np.ndarray) -> None:
        self.weights = weights / weights.sum()

    def tile(self, block: Block, samples: slice, features: Features) -> np.ndarray:
        xp, device, weights = block.device.xp, block.device, self.weights[samples]
        with np.errstate(all="ignore"):
            if block.is_sparse:
                rows = _sparse(block, device.put(weights), float(weights.sum()))
            elif isinstance(block, PackedBlock) and isinstance(block.values.codes, np.ndarray):
                rows = _hard_calls(block.values.codes, weights, np.ones(len(weights), bool))
            elif host_kernels.suits(block.values):
                rows = host_kernels.dense_moments(block.values, block.masked, weights)
            else:
                # The ones make an infinite cell of zero weight show as well.
                columns = device.put(np.column_stack([weights, np.ones(len(weights))]))
                parts = [_dense(block, slab, columns) for _, slab in block.slabs()]
                rows = xp.concat(parts, axis=1)
        result = device.get(rows)
        if not np.isfinite(result).all():
            feature = int(np.argmin(np.isfinite(result).all(axis=0)))
            values = device.get(block.take(np.array([feature])).dense())
            position = (
                features.start + feature if isinstance(features, slice) else features[feature]
            )
            raise InfiniteCell(samples.start + int(np.nanargmax(abs(values))), int(position))
        return np.vstack([result, np.full(result.shape[1], isinstance(block, PackedBlock))])

    def tile_among(
        self, block: Block, rows: np.ndarray, samples: slice, features: Features
    ) -> np.ndarray:
        if not isinstance(block, PackedBlock) or not isinstance(block.values.codes, np.ndarray):
            return super().tile_among(block, rows, samples, features)
        codes, n = block.values.codes, block.values.n
        weights = spread_over(self.weights[samples], rows, n)
        is_used = spread_over(np.ones(len(rows), bool), rows, n)
        return np.vstack([_hard_calls(codes, weights, is_used), np.ones(len(codes))])

    def merge(self, upper: np.ndarray, lower: np.ndarray) -> np.ndarray:
        result = upper + lower
        share = lower[0] / np.where(result[0] > 0, result[0], 1)
        gap = lower[1] - upper[1]
        result[1] = upper[1] + share * gap
        result[2] += upper[0] * share * gap**2
        return result

    def finish(self, partial: np.ndarray, features: Features) -> list[tuple[np.ndarray, ...]]:
        _, mean, squares, missing, entries, packed = partial
        sd = np.sqrt(squares)
        sd[sd <= CONSTANT * abs(mean)] = 0
        return [(mean.copy(), sd, missing.astype(np.int32), entries.astype(np.int32), packed > 0)]

    def close(self, result: list[tuple[np.ndarray, ...]]) -> Moments:
        mean, sd, missing, entries, is_packed = map(np.concatenate, zip(*result, strict=True))
        return Moments(mean, sd, missing, entries, is_packed)


def _hard_calls(codes: np.ndarray, weights: np.ndarray, is_used: np.ndarray) -> np.ndarray:
    """From the weight of the samples with 0, 1 and 2 copies."""
    count, n, has_weight = len(codes), len(weights), weights > 0
    ones, twos, missing = count_codes(codes, is_used)
    gaps = missing
    if np.any(has_weight != is_used):
        ones, twos, gaps = count_codes(codes, has_weight)
    shares = weights.max() * np.array([has_weight.sum() - ones - twos - gaps, ones, twos])
    if np.any(weights[has_weight] != weights.max()):
        padded = np.pad(weights, (0, 4 * codes.shape[1] - n))[None]
        for share, indicator in zip(shares, np.eye(4), strict=False):
            tables = np.tile(indicator, (count, 1))
            dot_products(codes, tables, padded, np.ones((1, count), bool), share[None])
    copies, seen = np.arange(3.0)[:, None], shares.sum(axis=0)
    mean = (copies * shares).sum(axis=0) / np.where(seen > 0, seen, 1)
    squares = (shares * (copies - mean) ** 2).sum(axis=0)
    return np.array([seen, mean, squares, missing, np.full(count, is_used.sum())])


def _dense(block: Block, slab: Array, columns: Array) -> Array:
    xp, weights = block.device.xp, columns[:, 0]
    x = xp.astype(slab, xp.float64, copy=True)
    sums = x @ columns
    zeros = xp.zeros_like(sums[:, 0])
    seen, missing, present = zeros + xp.sum(weights), zeros, None
    if bool(xp.min(slab) == -128) if block.masked else bool(xp.any(xp.isnan(sums))):
        absent = block.missing(slab)
        x[absent] = 0.0
        sums = x @ columns
        present = xp.astype(~absent, xp.float64)
        counts = present @ columns
        seen, missing = counts[:, 0], x.shape[1] - counts[:, 1]
    mean = sums[:, 0] / xp.where(seen > 0, seen, zeros + 1)
    x -= mean[:, None]
    if present is not None:
        x *= present
    x *= x
    squares = xp.where(xp.isfinite(sums[:, 1]), x @ weights, sums[:, 1])
    return xp.stack([seen, mean, squares, missing, zeros + x.shape[1]])


def _sparse(block: Block, weights: Array, total: float) -> Array:
    xp = block.device.xp
    x = xp.astype(block.sparse.data, xp.float64, copy=True)
    absent = xp.isnan(x)
    x[absent] = 0.0
    gaps, ones = xp.astype(absent, xp.float64), xp.ones_like(weights)
    seen = total - block.with_entries(gaps) @ weights
    mean = block.with_entries(x) @ weights / xp.where(seen > 0, seen, xp.ones_like(seen))
    x -= xp.take(mean, block.entry_features())
    squares = block.with_entries(x * x * (1 - gaps)) @ weights
    # The weight of the cells that are not stored. Rounding must not invent any in a full row.
    unstored = total - block.with_entries(xp.ones_like(x)) @ weights
    squares += xp.where(unstored > 1e-12 * total, unstored, xp.zeros_like(mean)) * mean**2
    indptr = xp.astype(block.sparse.indptr, xp.float64)
    missing = block.with_entries(gaps) @ ones
    return xp.stack([seen, mean, squares, missing, indptr[1:] - indptr[:-1]])
