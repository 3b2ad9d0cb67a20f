"""Dosages at one or two bytes in the host's memory, on the vector kernels of `cpu`."""

import numpy as np

from bigpen.data.arrays import Array
from bigpen.data.jit import compiled
from bigpen.engine.blocks.base import FLOAT32
from bigpen.engine.blocks.cpu import byte_gram, dosage_products, lookups
from bigpen.engine.blocks.cpu.byte_products import Operand
from bigpen.engine.blocks.cpu.vectors import HAS_AVX2
from bigpen.engine.blocks.dosage import DosageBlock, WideDosageBlock, grids_from
from bigpen.engine.blocks.grids import Grids
from bigpen.engine.blocks.operands import Centres, Vectors
from bigpen.engine.blocks.packed import padded
from bigpen.engine.blocks.packed_cpu import padded_rows


class CpuDosageBlock(DosageBlock):
    multiplies_bytes = True
    is_selective = True

    def count_nonzero(self) -> np.ndarray:
        return np.array([np.count_nonzero(row) for row in self.values[:, : self.n]], np.int64)

    def moments(self, weights: np.ndarray, is_used: np.ndarray | None = None) -> np.ndarray:
        grids = self.grids
        counted = np.ones(self.n) if is_used is None else is_used.astype(float)
        result = _moments(self.values, _gap_codes(grids), weights * counted, counted)
        result[1] /= grids.divisors
        result[2] /= grids.divisors**2
        return result

    def rmatmat(
        self,
        residuals: Vectors,
        centres: Centres,
        dtype: np.dtype,
        is_wanted: np.ndarray | None = None,
    ) -> Array:
        products = np.zeros((len(residuals), self.shape[0]))
        if is_wanted is None:
            is_wanted = np.ones(products.shape, bool)
        rows, is_wanted = residuals.form(padded_rows, dtype), np.ascontiguousarray(is_wanted)
        lookups.dot_products(*self._deviations(centres), rows, is_wanted, products)
        return products

    def digit_products(self, digits: Vectors, means: np.ndarray) -> Array:
        if not HAS_AVX2:
            return super().digit_products(digits, means)
        grids, operand = self.grids, digits.form(_byte_operand)
        divisors = grids.divisors[:, None]
        codes, width = self.values.view(np.uint8), self.code_type.itemsize
        means = np.ascontiguousarray(means * divisors)
        return dosage_products.centred_products(codes, width, grids.gaps, means, operand) / divisors

    def add_matmat(self, coef: np.ndarray, centres: Centres, dtype: np.dtype, eta: Array) -> None:
        coef = np.ascontiguousarray(coef)
        lookups.add_products(*self._deviations(centres), coef, dtype == FLOAT32, eta)

    def gram(self, weights: np.ndarray, centres: Centres, factor: np.ndarray) -> Array:
        if not HAS_AVX2:
            return super().gram(weights, centres, factor)
        # A feature of a small range is stretched, and by a whole number, so that calls stay exact.
        grids, nearest = self.grids, np.rint(centres.means)
        rests = centres.means - nearest
        reach = np.max([grids.largest - nearest, nearest - grids.least, abs(rests)], axis=0)
        stretch = np.floor(2 / np.maximum(reach, 1 / grids.divisors))
        tables = _tables(grids, nearest, stretch, fill=stretch * rests)
        codes, coding, _ = self._deviations(centres)
        return byte_gram.gram_of_codes(
            codes, coding, tables, stretch * rests, factor / stretch, weights
        )

    def band(self, weights: np.ndarray, centres: Centres, width: int) -> np.ndarray:
        band, (weights,) = np.zeros((self.shape[0], width)), padded(weights[None], FLOAT32)
        lookups.band_products(*self._deviations(centres), weights, band)
        return band

    def _deviations(self, centres: Centres) -> tuple[np.ndarray, int, np.ndarray]:
        """The codes, the coding and the tables with which `lookups` gives D."""
        tails = self.tails(slice(None)).tobytes()
        coding, tables = centres.form(_deviation_tables, tails, self.code_type)
        return self.values.view(np.uint8), coding, tables


class CpuWideDosageBlock(CpuDosageBlock, WideDosageBlock):
    pass


def _deviation_tables(
    centres: Centres, tails: bytes, code_type: np.dtype
) -> tuple[int, np.ndarray]:
    grids = grids_from(np.frombuffer(tails, code_type))
    coding = lookups.Coding(8 * code_type.itemsize, bool(grids.gaps.any()))
    return lookups.CODINGS.index(coding), _tables(grids, centres.means, stretch=1.0, fill=0.0)


def _tables(
    grids: Grids, origins: np.ndarray, stretch: float | np.ndarray, fill: float | np.ndarray
) -> np.ndarray:
    """For the values ``stretch × (dosage − origin)``."""
    tables = np.empty((len(origins), 4))
    tables[:, lookups.OFFSET] = -stretch * origins
    tables[:, lookups.SLOPE] = stretch / grids.divisors
    tables[:, lookups.GAP] = _gap_codes(grids)
    tables[:, lookups.FILL] = fill
    return tables


def _gap_codes(grids: Grids) -> np.ndarray:
    return np.where(grids.gaps > 0, grids.gaps, -1)


def _byte_operand(digits: Vectors) -> Operand:
    rows = padded(digits.values, np.dtype(np.int8))
    return Operand.of(digits.values, rows, digits.owners, digits.sums())


@compiled
def _moments(
    codes: np.ndarray, gaps: np.ndarray, weights: np.ndarray, counted: np.ndarray
) -> np.ndarray:
    """Those of `Block.moments`, in units of a code."""
    result = np.empty((5, len(codes)))
    result[4] = counted.sum()
    for j in range(len(codes)):
        row, gap = codes[j], np.float64(gaps[j])
        seen = first = second = missing = 0.0
        for i in range(len(weights)):
            x = np.float64(np.int32(row[i]))
            weight = 0.0 if x == gap else weights[i]
            seen += weight
            first += weight * x
            missing += counted[i] if x == gap else 0.0
        mean = first / seen if seen > 0 else first
        for i in range(len(weights)):
            x = np.float64(np.int32(row[i]))
            second += 0.0 if x == gap else weights[i] * (x - mean) ** 2
        result[0, j], result[1, j], result[2, j], result[3, j] = seen, mean, second, missing
    return result
