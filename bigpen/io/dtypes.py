"""Choosing the smallest type that holds every value exactly."""

from dataclasses import dataclass

import numpy as np

from bigpen.data.arrays import MISSING_INT8
from bigpen.data.errors import InputError


@dataclass
class ValueRange:
    """What is known of the values seen so far."""

    low: float = 0
    high: float = 0
    whole: bool = True
    single: bool = True  # float32 holds them exactly
    missing: bool = False

    @classmethod
    def of(cls, values: np.ndarray) -> "ValueRange":
        if not values.size:
            return cls()
        missing = False
        if values.dtype.kind == "f":
            missing = bool(np.isnan(values.min()))
            values = np.where(np.isnan(values), 0, values) if missing else values
        low, high = float(values.min()), float(values.max())
        if values.dtype.kind in "iu" and max(-int(values.min()), int(values.max())) > 2**53:
            raise InputError(
                "The matrix has integers beyond 2**53, which no stored type holds exactly. "
                "Round them with astype(float)."
            )
        whole = values.dtype.kind != "f" or _keeps(values, np.int32)
        single = (whole and max(-low, high) <= 2**24) or _keeps(values, np.float32)
        return cls(low, high, whole, single, missing)

    def add(self, other: "ValueRange") -> None:
        self.low, self.high = min(self.low, other.low), max(self.high, other.high)
        self.whole &= other.whole
        self.single &= other.single
        self.missing |= other.missing

    @property
    def dtype(self) -> np.dtype:
        if self.whole and self.missing and self.low > MISSING_INT8 and self.high <= 127:
            return np.dtype(np.int8)
        if self.whole and not self.missing:
            for dtype in (np.int8, np.int16, np.int32):
                if np.iinfo(dtype).min <= self.low and self.high <= np.iinfo(dtype).max:
                    return np.dtype(dtype)
        return np.dtype(np.float32 if self.single else np.float64)

    @property
    def masked(self) -> bool:
        return self.missing and self.dtype == np.int8

    def encode(self, values: np.ndarray) -> np.ndarray:
        """The values as they are at rest, C-ordered."""
        if self.masked and values.dtype.kind == "f":
            values = np.where(np.isnan(values), MISSING_INT8, values)
        return np.ascontiguousarray(values, self.dtype)


def _keeps(values: np.ndarray, dtype: type) -> bool:
    # A few values settle it for most real-valued data.
    with np.errstate(over="ignore", invalid="ignore"):
        parts = values.flat[:256], values
        return all(np.array_equal(part.astype(dtype), part) for part in parts)
