"""Products with the columns Z of a working set, for many fits at once.

The columns are the rows of a few slabs, each in memory, on a GPU or in a scratch file. A slab holds
Z itself as floats, or hard calls at two bits beside a table of each feature's four values. Or it is
a view of the user's own float64 matrix, and the products are centred and scaled afterwards.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bigpen.data.arrays import Array
from bigpen.data.hard_calls import MISSING_CODE, row_bytes
from bigpen.engine.blocks import sample_codes
from bigpen.engine.columns.scratch import Spilled
from bigpen.engine.device import Device
from bigpen.engine.packed import byte_gram, lookups
from bigpen.engine.threads import in_threads

# Features whose products with their neighbours are one matrix product.
_BAND_ROWS = 32
# Below this share of a slab, copying the features that have a coefficient is the quicker way.
_FEW_USED = 0.4


@dataclass
class HeldColumns:
    features: np.ndarray  # increasing
    slabs: list[Array | Spilled]
    bounds: np.ndarray  # slab k holds the features from bounds[k] to bounds[k + 1]
    tables: np.ndarray | None  # (features, 4), if the slabs are hard calls
    n: int
    dtype: np.dtype  # of the products' arithmetic
    device: Device
    scaling: tuple[np.ndarray, np.ndarray] | None = None  # means and factors, if slabs are views

    def __sizeof__(self) -> int:  # what Dask's workers count it as
        return len(self.features) * column_bytes(self.n, self.dtype, self.tables is not None)

    @property
    def is_selective(self) -> bool:
        """Whether a fit pays only for the features that it uses."""
        return self.tables is not None and self.device.name == "cpu"

    def predict(self, beta: np.ndarray, threads: int) -> np.ndarray:
        """``beta @ Zᵀ`` in float64, with a row for each row of coefficients."""
        xp, put = self.device.xp, self.device.put
        if self.scaling is not None:
            beta = beta * self.scaling[1]

        def of_slabs(numbers: range) -> np.ndarray:
            if self.is_selective:
                padded = np.zeros((len(beta), 4 * row_bytes(self.n)))
                for span, codes, tables in map(self._packed, numbers):
                    own = np.ascontiguousarray(beta[:, span])
                    lookups.add_products(codes, tables, own, self.dtype == np.float32, padded)
                return padded[:, : self.n]
            eta = xp.zeros((len(beta), self.n), dtype=xp.float64, device=put(beta[:0]).device)
            for span, rows in (part for k in numbers for part in self._floats(k)):
                own = beta[:, span].astype(self.dtype)
                used = np.flatnonzero(own.any(axis=0))
                if len(used) < _FEW_USED * own.shape[1] and self.device.name == "cpu":
                    own, rows = own[:, used], rows[used]
                own, step = put(own), max(1, self.device.slab_cells // len(beta))
                for first in range(0, self.n, step):  # so that the terms stay in the cache
                    samples = slice(first, min(first + step, self.n))
                    eta[:, samples] += own @ rows[:, samples]
            return self.device.get(eta)

        eta, *others = in_threads(of_slabs, self._shares(threads), threads)
        for other in others:
            eta += other
        if self.scaling is not None:
            eta -= (beta @ self.scaling[0])[:, None]
        return eta

    def fill_products(
        self, residuals: list[np.ndarray], is_wanted: np.ndarray, products: np.ndarray, threads: int
    ) -> None:
        """Fill in ``residuals @ Z``. Unless `is_selective`, that includes the unwanted cells."""
        length = 4 * row_bytes(self.n) if self.is_selective else self.n
        stacked = np.empty((len(residuals), length), self.dtype)
        stacked[:, self.n :] = 0
        for row, residual in zip(stacked, residuals, strict=True):
            row[: self.n] = residual
        placed = self.device.put(stacked)

        def of_slab(k: int) -> None:
            if self.is_selective:
                span, codes, tables = self._packed(k)
                own, wanted = (np.ascontiguousarray(x[:, span]) for x in (products, is_wanted))
                lookups.dot_products(codes, tables, stacked, wanted, own)
                products[:, span] = own
            else:
                for span, rows in self._floats(k):
                    products[:, span] = self.device.get(placed @ rows.T)

        list(in_threads(lambda numbers: [*map(of_slab, numbers)], self._shares(threads), threads))
        if self.scaling is not None:
            products -= np.outer(stacked.sum(axis=1), self.scaling[0])
            products *= self.scaling[1]

    def band(self, weights: np.ndarray, span: slice, width: int) -> np.ndarray:
        """``Σ_i weights_i z_ij z_i(j+d)`` for the features j of a span, and d below `width`."""
        band = np.zeros((span.stop - span.start, width))
        reach = slice(span.start, min(span.stop + width - 1, len(self.features)))
        if self.is_selective:
            assert self.tables is not None
            padded = np.pad(weights.astype(np.float32), (0, 4 * row_bytes(self.n) - self.n))
            lookups.band_products(self.raw_rows(reach), self.tables[reach], padded, band)
            return band
        rows = self._weighted(reach, slice(0, self.n), weights)
        for first in range(0, len(band), _BAND_ROWS):
            count = min(_BAND_ROWS, len(band) - first)
            others = rows[first : min(first + count + width - 1, rows.shape[0]), :]
            window = self.device.get(rows[first : first + count, :] @ others.T)
            for d in range(min(width, window.shape[1])):
                diagonal = window.diagonal(d)
                band[first : first + len(diagonal), d] = diagonal
        return band

    def gram(self, weights: np.ndarray, samples: slice) -> np.ndarray:
        """``Zᵀ diag(weights) Z`` over some samples, in float32. The slabs must hold floats."""
        rows = self._weighted(slice(0, len(self.features)), samples, weights)
        return self.device.get(rows @ rows.T)

    def rounded_gram(self, weights: np.ndarray, samples: slice) -> np.ndarray:
        """`gram` from values that are rounded to bytes, on the host."""
        count = len(self.features)
        means, factors = self.scaling or (np.zeros(count), np.ones(count))
        digits, scales = np.empty((count, byte_gram.RUN), np.int8), np.empty(count, np.float32)
        gram = np.zeros((count, count), np.float32)
        for first in range(samples.start, samples.stop, byte_gram.RUN):
            run = slice(first, min(first + byte_gram.RUN, samples.stop))
            roots = np.sqrt(weights[run])
            for span, rows in self._overlaps(slice(0, count)):
                rows, start = (rows, first) if rows.flags.c_contiguous else (rows[:, run].copy(), 0)
                byte_gram.round_rows(rows, start, means[span], roots, digits[span], scales[span])
            byte_gram.add_gram(digits, (scales * factors).astype(np.float32), gram)
        byte_gram.mirror(gram)
        return gram

    def raw_rows(self, span: slice) -> Array:
        """Some features as they are held."""
        parts = [rows for _, rows in self._overlaps(span)]
        return parts[0] if len(parts) == 1 else self.device.xp.concat(parts, axis=0)

    def slab(self, k: int) -> Array:
        slab = self.slabs[k]
        return self.device.put(slab.read()) if isinstance(slab, Spilled) else slab

    def _weighted(self, span: slice, samples: slice, weights: np.ndarray) -> Array:
        """Some features and samples times the root of their weights, in float32."""
        xp, roots = self.device.xp, self.device.put(np.sqrt(weights[samples], dtype=np.float32))
        shape = span.stop - span.start, roots.shape[0]
        result = xp.empty(shape, dtype=xp.float32, device=roots.device)
        for part, rows in self._overlaps(span):
            rows = rows if self.tables is None else self._decoded(rows, part)
            own = slice(part.start - span.start, part.stop - span.start)
            if self.scaling is None:
                result[own, :] = xp.astype(rows[:, samples], xp.float32, copy=False)
            else:
                np.subtract(rows[:, samples], self.scaling[0][part, None], out=result[own])
                result[own] *= self.scaling[1][part, None].astype(np.float32)
        result *= roots
        return result

    def _overlaps(self, span: slice) -> Iterator[tuple[slice, Array]]:
        """Each slab's part of a span of features."""
        first = np.searchsorted(self.bounds, span.start, side="right") - 1
        for k in range(first, np.searchsorted(self.bounds, span.stop)):
            start, end = self.bounds[k : k + 2].tolist()
            part = slice(max(span.start, start), min(span.stop, end))
            yield part, self.slab(k)[part.start - start : part.stop - start, :]

    def _shares(self, threads: int) -> list[range]:
        return [range(k, len(self.slabs), threads) for k in range(min(threads, len(self.slabs)))]

    def _packed(self, k: int) -> tuple[slice, Array, np.ndarray]:
        assert self.tables is not None
        span = slice(*self.bounds[k : k + 2].tolist())
        return span, self.slab(k), self.tables[span]

    def _floats(self, k: int) -> Iterator[tuple[slice, Array]]:
        """A slab as rows of Z. Hard calls are decoded a few rows at a time."""
        (start, end), slab = self.bounds[k : k + 2].tolist(), self.slab(k)
        if self.tables is None:
            yield slice(start, end), slab
            return
        step = max(1, self.device.slab_cells // self.n)
        for first in range(start, end, step):
            span = slice(first, min(first + step, end))
            yield span, self._decoded(slab[first - start : span.stop - start, :], span)

    def _decoded(self, codes: Array, span: slice) -> Array:
        """What the host's lookups give, by array operations that any device has."""
        assert self.tables is not None
        xp, cells = self.device.xp, sample_codes(codes, self.n, self.device)
        tables = self.device.put(self.tables[span].astype(self.dtype))
        below = xp.where(cells == 0, tables[:, 0:1], tables[:, 1:2])
        return xp.where(cells < 2, below, xp.where(cells == MISSING_CODE, 0.0, tables[:, 2:3]))


def column_bytes(n: int, dtype: np.dtype, is_packed: bool) -> int:
    return row_bytes(n) if is_packed else n * dtype.itemsize
