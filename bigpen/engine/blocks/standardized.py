"""The one place where a block becomes the columns Z that the solvers see: ``Z = factor × D``.

D are the deviations of `base`: centred, and 0 where a value is missing. Z is formed only on demand.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bigpen.data.arrays import Array
from bigpen.engine.blocks import rare
from bigpen.engine.blocks.base import FLOAT32, FLOAT64, Block, RowBlock
from bigpen.engine.blocks.choosing import joined
from bigpen.engine.blocks.dense import DenseBlock
from bigpen.engine.blocks.operands import Centres, Vectors
from bigpen.engine.device import Device


@dataclass(frozen=True)
class Standardized:
    block: Block
    centres: Centres
    factor: np.ndarray
    lists: rare.RareLists | None = None  # of some features, which then serve their products

    @classmethod
    def as_it_is(cls, z: Array, device: Device) -> "Standardized":
        """Rows that are Z already."""
        count = z.shape[0]
        return cls(DenseBlock(z, device), Centres(np.zeros(count), has_gaps=False), np.ones(count))

    @classmethod
    def stacked(cls, parts: Sequence["Standardized"]) -> "Standardized":
        """The features of some parts of a working set, one after another."""
        if len(parts) == 1:
            return parts[0]
        first = parts[0].rows
        values = first.device.xp.concat([part.rows.values for part in parts], axis=0)
        means = np.concatenate([part.centres.means for part in parts])
        centres = Centres(means, any(part.centres.has_gaps for part in parts))
        return cls(first.with_rows(values), centres, np.concatenate([p.factor for p in parts]))

    @classmethod
    def joined(cls, tiles: Sequence["Standardized"]) -> "Standardized":
        """Tiles of the same features and of consecutive samples, as one."""
        return cls(joined([tile.block for tile in tiles]), tiles[0].centres, tiles[0].factor)

    def __sizeof__(self) -> int:
        return self.block.nbytes

    @property
    def __cuda_array_interface__(self) -> dict[str, object]:
        return self.block.__cuda_array_interface__

    @property
    def rows(self) -> RowBlock:
        """The block of a part of a working set."""
        assert isinstance(self.block, RowBlock)
        return self.block

    def take(self, features: np.ndarray | slice) -> "Standardized":
        block = self.rows.take(features)
        return Standardized(block, self.centres.take(features), self.factor[features])

    def held_as(self, kind: type[RowBlock], dtype: np.dtype, device: Device) -> "Standardized":
        """In the storage of a working set. Floats are standardized now, and not in each product."""
        if kind is not DenseBlock:
            return Standardized(kind.of(self.block, device), self.centres, self.factor)
        z = self.block.device.empty(self.block.shape, dtype)
        self.write(z, FLOAT64)
        return self.as_it_is(device.fetched(z, self.block.device), device)

    def for_many_products(self) -> "Standardized":
        return replace(self, lists=rare.RareLists.of(self.block, self.centres))

    def write(self, target: Array, dtype: np.dtype, samples: slice | None = None) -> None:
        """Put Z into an array, or some samples of a working set's Z. `dtype` is the arithmetic."""
        block = self.block if samples is None else self.rows.of_samples(samples)  # type: ignore[arg-type]
        xp, is_scaled = block.device.xp, np.any(self.factor != 1)
        factor = block.device.put(self.factor[:, None].astype(dtype)) if is_scaled else None
        for part in block.runs():
            z = block.deviations(part, self.centres, dtype)
            z = z if factor is None else z * factor[part, :]
            target[part, :] = xp.astype(z, target.dtype, copy=False)

    def rmatmat(
        self, residuals: Vectors, dtype: np.dtype, is_wanted: np.ndarray | None = None
    ) -> Array:
        """``R Zᵀ``, as `Block.rmatmat` gives it."""
        xp, put = self.block.device.xp, self.block.device.put
        if self.lists is None or is_wanted is None:
            products = self.block.rmatmat(residuals, self.centres, dtype, is_wanted)
        else:
            others, is_wanted = is_wanted & ~self.lists.is_listed, np.ascontiguousarray(is_wanted)
            products = self.block.rmatmat(residuals, self.centres, dtype, others)
            rare.fill_products(self.lists, residuals.values, residuals.sums(), is_wanted, products)
        products *= xp.astype(put(self.factor), products.dtype, copy=False)
        return products

    def add_matmat(self, coef: np.ndarray, dtype: np.dtype, eta: Array) -> None:
        """``eta += B Z``."""
        coef = coef * self.factor
        if self.lists is not None:
            rare.add_products(self.lists, np.ascontiguousarray(coef), eta)
            coef *= ~self.lists.is_listed
        self.block.add_matmat(coef, self.centres, dtype, eta)

    def gram(self, weights: np.ndarray) -> Array:
        """``Z diag(weights) Zᵀ`` in float32, for hard calls."""
        return self.block.gram(weights, self.centres, self.factor)

    def band(self, weights: np.ndarray, width: int) -> np.ndarray:
        """`Block.band`, of Z."""
        count = len(self.factor)
        others = np.minimum(np.arange(count)[:, None] + np.arange(width), count - 1)
        band = self.block.band(weights, self.centres, width)
        return band * self.factor[:, None] * self.factor[others]


def gram(
    parts: Sequence[Standardized], weights: np.ndarray, samples: slice, dtype: np.dtype
) -> Array:
    """``Z diag(weights) Zᵀ`` over some samples, in float32, for the parts of a working set."""
    device, count = parts[0].block.device, sum(len(part.factor) for part in parts)
    rows, first = device.empty((count, samples.stop - samples.start), FLOAT32), 0
    for part in parts:
        part.write(rows[first : first + len(part.factor), :], dtype, samples)
        first += len(part.factor)
    rows *= device.put(np.sqrt(weights[samples], dtype=np.float32))
    return rows @ rows.T
