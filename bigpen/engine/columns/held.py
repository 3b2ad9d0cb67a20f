"""Products with the columns Z of a working set, for many fits at once.

The columns are the rows of a few slabs, each in memory, on a GPU or in a scratch file.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bigpen.data.arrays import Array
from bigpen.engine.blocks.base import RowBlock, new_link
from bigpen.engine.blocks.cpu.byte_gram import rounded_gram
from bigpen.engine.blocks.operands import Vectors
from bigpen.engine.blocks.standardized import Standardized, gram
from bigpen.engine.columns.scratch import Spilled
from bigpen.engine.device import Device
from bigpen.engine.threads import in_threads


@dataclass
class HeldColumns:
    features: np.ndarray  # increasing
    slabs: list[Standardized | Spilled]
    bounds: np.ndarray  # slab k holds the features from bounds[k] to bounds[k + 1]
    kind: type[RowBlock]  # of the slabs
    n: int
    dtype: np.dtype  # of the products' arithmetic
    device: Device

    def __sizeof__(self) -> int:
        """What Dask's workers count it as."""
        return len(self.features) * self.kind.row_bytes(self.n, self.dtype)

    @property
    def __cuda_array_interface__(self) -> dict[str, object]:
        return self.slab(0).__cuda_array_interface__

    @property
    def is_selective(self) -> bool:
        """Whether a fit pays only for the features that it uses."""
        return self.kind.is_selective

    def predict(self, beta: np.ndarray, threads: int) -> np.ndarray:
        """``beta @ Zᵀ`` in float64, with a row for each row of coefficients."""

        def of_slabs(numbers: range) -> np.ndarray:
            eta = new_link(len(beta), self.n, self.device)
            for k in numbers:
                self.slab(k).add_matmat(beta[:, self._span(k)], self.dtype, eta)
            return self.device.get(eta)[:, : self.n]

        shares = self._shares(threads)
        eta, *others = in_threads(of_slabs, shares, len(shares))
        for other in others:
            eta += other
        return eta

    def fill_products(
        self, residuals: list[np.ndarray], is_wanted: np.ndarray, products: np.ndarray, threads: int
    ) -> None:
        """Fill in the wanted cells of ``residuals @ Z``."""
        vectors, shares = Vectors(np.array(residuals, self.dtype)), self._shares(threads)
        by_slab: dict[int, Array] = {}

        def of_slabs(numbers: range) -> None:
            for k in numbers:
                by_slab[k] = self.slab(k).rmatmat(vectors, self.dtype, is_wanted[:, self._span(k)])

        list(in_threads(of_slabs, shares, len(shares)))
        parts = [by_slab[k] for k in range(len(self.slabs))]
        whole = parts[0] if len(parts) == 1 else self.device.xp.concat(parts, axis=1)
        np.copyto(products, self.device.get(whole), where=is_wanted)

    def band(self, weights: np.ndarray, span: slice, width: int) -> np.ndarray:
        """``Σ_i weights_i z_ij z_i(j+d)`` for the features j of a span, and d below `width`."""
        reach = slice(span.start, min(span.stop + width - 1, len(self.features)))
        band = Standardized.stacked(self._overlaps(reach)).band(weights, width)
        return band[: span.stop - span.start]

    def gram(self, weights: np.ndarray, runs: list[slice]) -> np.ndarray:
        """``Zᵀ diag(weights) Z`` in float32. It is summed over runs of samples, then fetched."""
        slabs = self._overlaps(slice(0, len(self.features)))
        total = gram(slabs, weights, runs[0], self.dtype)
        for samples in runs[1:]:
            total += gram(slabs, weights, samples, self.dtype)
        return self.device.get(total)

    def rounded_gram(self, weights: np.ndarray, runs: list[slice]) -> np.ndarray:
        """`gram` from floats that are rounded to bytes. The runs must be consecutive."""
        slabs = self._overlaps(slice(0, len(self.features)))
        means = np.concatenate([slab.centres.means for slab in slabs])
        factors = np.concatenate([slab.factor for slab in slabs])
        samples = slice(runs[0].start, runs[-1].stop)
        return rounded_gram([slab.rows.values for slab in slabs], means, factors, weights, samples)

    def diagonal_blocks(self, weights: np.ndarray, cuts: np.ndarray) -> np.ndarray:
        """The blocks of `gram` between these cuts, row after row, for `roundable` weights."""
        xp, blocks = self.device.xp, []
        for first, end in pairwise(cuts.tolist()):
            block = Standardized.stacked(self._overlaps(slice(first, end))).gram(weights)
            blocks.append(xp.reshape(block, (-1,)))
        return self.device.get(blocks[0] if len(blocks) == 1 else xp.concat(blocks))

    def slab(self, k: int) -> Standardized:
        slab = self.slabs[k]
        return slab.read(self.device) if isinstance(slab, Spilled) else slab

    def _span(self, k: int) -> slice:
        return slice(self.bounds[k], self.bounds[k + 1])

    def _overlaps(self, span: slice) -> list[Standardized]:
        """Each slab's part of a span of features."""
        parts = []
        first = np.searchsorted(self.bounds, span.start, side="right") - 1
        for k in range(first, np.searchsorted(self.bounds, span.stop)):
            start, end = self.bounds[k : k + 2].tolist()
            own = slice(max(span.start, start) - start, min(span.stop, end) - start)
            parts.append(self.slab(k).take(own))
        return parts

    def _shares(self, threads: int) -> list[range]:
        count = min(self.device.product_threads(threads), len(self.slabs))
        return [range(k, len(self.slabs), count) for k in range(count)]
