"""Which even grid from 0 to 2 a feature's dosages lie on, so that whole numbers can stand for them.

A value is ``code / divisor``. It lies on the grid if it differs from that by no more than floats do
from the number that they were made from. Nothing else is ever rounded.
"""

from typing import NamedTuple

import numpy as np

from bigpen.data.jit import borrowing, compiled

# Hard calls; two decimals; a byte, less one code for missing or whole; sums of BGEN's 8-bit
# probabilities; three and four decimals; and PLINK 2.
DIVISORS = np.array([1, 100, 127, 127.5, 255, 1000, 10000, 16384])
# For each grid, a bit for every grid that holds all of its values.
_WITHIN = np.packbits(DIVISORS % DIVISORS[:, None] == 0, axis=1, bitorder="little")[:, 0]
# Two units in the last place of a value from 1 to 2, if it is a float32, and a few of a float64.
_SINGLE_ERROR, _DOUBLE_ERROR = 2.0**-22, 2.0**-49
# Codes that stand for a missing cell. No dosage has the second, and 0 says that none is missing.
BYTE_GAP, WIDE_GAP = 255, 65535
# Cells that are tried on a grid at a time.
_RUN = 256


class Grids(NamedTuple):
    """Per feature. It takes the coarsest grid that fits."""

    fitting: np.ndarray  # bit k says that all its values lie on grid k; 0 for no genotypes
    least: np.ndarray  # of the values
    largest: np.ndarray
    gaps: np.ndarray  # a code that none of its values has, if any is missing

    @classmethod
    def of_calls(cls, count: int) -> "Grids":
        fitting, gaps = np.full(count, _WITHIN[0]), np.full(count, BYTE_GAP)
        return cls(fitting, np.zeros(count), np.full(count, 2.0), gaps)

    @classmethod
    def of_none(cls, count: int) -> "Grids":
        return cls.of_calls(count)._replace(fitting=np.zeros(count, np.uint8))

    @classmethod
    def of(cls, values: np.ndarray, starts: np.ndarray) -> "Grids":
        """Feature j has the floats from ``starts[j]`` to ``starts[j + 1]``. NaN is missing."""
        fitting = np.zeros(len(starts) - 1, np.uint8)
        least, largest, has_gaps = _scan(values, starts.astype(np.int64), fitting)
        grids = cls(fitting, least, largest, has_gaps)._with_gaps()
        is_full = (grids.gaps > 0) & (grids.codes(largest) == BYTE_GAP) & (fitting > 0)
        for j in np.flatnonzero(is_full):
            codes = np.nan_to_num(values[starts[j] : starts[j + 1]]) * grids.divisors[j]
            unused = np.bincount(np.rint(codes).astype(int))[1:] == 0
            if unused.any():
                grids.gaps[j] = 1 + unused.argmax()
        return grids

    @property
    def divisors(self) -> np.ndarray:
        bits = np.unpackbits(self.fitting[:, None], axis=1, bitorder="little")
        return DIVISORS[bits.argmax(axis=1)]

    def codes(self, values: np.ndarray) -> np.ndarray:
        """For one value of each feature."""
        return np.rint(values * self.divisors)

    def bits(self) -> np.ndarray:
        """What a cell takes: 2, 8, 16 or infinity."""
        is_byte = np.maximum(self.codes(self.largest), self.gaps) <= BYTE_GAP
        return np.select([self.fitting == 0, self.fitting & 1 > 0, is_byte], [np.inf, 2, 8], 16)

    def is_rounding_noise(self) -> np.ndarray:
        """Whether a feature varies, but so little that one code would stand for all of it."""
        return (self.least < self.largest) & (self.codes(self.least) == self.codes(self.largest))

    def merged(self, other: "Grids") -> "Grids":
        """With other samples of the same features."""
        return Grids(
            fitting=self.fitting & other.fitting,
            least=np.minimum(self.least, other.least),
            largest=np.maximum(self.largest, other.largest),
            gaps=self.gaps + other.gaps,
        )._with_gaps()

    def _with_gaps(self) -> "Grids":
        """A code above all others, for each feature that has gaps."""
        above = np.where(self.codes(self.largest) < BYTE_GAP, BYTE_GAP, WIDE_GAP)
        return self._replace(gaps=np.where(self.gaps > 0, above, 0))


def may_be_dosages(cells: np.ndarray) -> np.ndarray:
    """Per row of a few cells, with no kernel: whether one of the grids comes close to them."""
    cells = np.clip(np.nan_to_num(cells), -1, 3)[..., None]
    nearest = np.clip(np.rint(cells * DIVISORS) / DIVISORS, 0, 2)
    return (abs(cells - nearest) <= _SINGLE_ERROR).all(axis=1).any(axis=1)


@compiled
def _scan(values: np.ndarray, starts: np.ndarray, fitting: np.ndarray) -> np.ndarray:
    """Fill in `fitting`. Gives three rows: the least, the largest, and whether any is missing."""
    result = np.zeros((3, len(fitting)))
    for j in range(len(fitting)):
        row = values[starts[j] : starts[j + 1]]
        for k in range(len(DIVISORS)):
            if not fitting[j] >> k & 1 and _lies_on(row, DIVISORS[k]):
                fitting[j] |= _WITHIN[k]
        # Whole numbers, in units of 2⁻²⁸, since only their minimum vectorizes.
        least, largest, missing = np.int32(2**30), np.int32(0), np.int32(0)
        for i in range(len(row) if fitting[j] else 0):
            is_missing = row[i] != row[i]
            units = np.int32(np.ceil(np.float32(0 if is_missing else row[i]) * np.float32(2**28)))
            least = min(least, np.int32(2**30) if is_missing else units)
            largest = max(largest, units)
            missing |= np.int32(is_missing)
        result[0, j], result[1, j] = min(least, largest) / 2**28, largest / 2**28
        result[2, j] = missing
    return result


@borrowing
def _lies_on(row: np.ndarray, divisor: float) -> bool:
    for first in range(0, len(row), _RUN):
        run, is_off = row[first : first + _RUN], False
        for i in range(len(run)):
            x = np.float64(run[i])
            code = np.rint(x * divisor)
            error = _SINGLE_ERROR if np.float32(x) == x else _DOUBLE_ERROR
            is_off |= (abs(x * divisor - code) > error * divisor) | (x < 0) | (code > 2 * divisor)
        if is_off:
            return False
    return True
