"""What blocks are multiplied by. Each storage wants it in a form of its own, which is made once."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, Self, TypeVar

import numpy as np

from bigpen.data.arrays import Array
from bigpen.engine.device import Device

T = TypeVar("T")


class _Forms:
    """Threads that ask for the same form wait for the first to build it. No form is pickled."""

    def __init__(self) -> None:
        self._forms: dict[Hashable, Any] = {}
        self._lock = threading.RLock()

    def form(self, build: Callable[..., T], *arguments: Hashable) -> T:
        """``build(self, *arguments)``."""
        key = build, *arguments
        with self._lock:
            if key not in self._forms:
                self._forms[key] = build(self, *arguments)
            return self._forms[key]

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def __setstate__(self, state: dict[str, object]) -> None:
        _Forms.__init__(self)
        vars(self).update(state)


class Vectors(_Forms):
    """(vectors, samples) on the host: residuals, or the bytes that stand for them.

    `owners` says for each vector which of several fits it belongs to. `sum_to_zero` spares blocks
    the correction for their means.
    """

    def __init__(
        self, values: np.ndarray, owners: np.ndarray | None = None, sum_to_zero: bool = False
    ) -> None:
        super().__init__()
        self.values = values
        self.owners = np.zeros(len(values), np.int64) if owners is None else owners
        self.sum_to_zero = sum_to_zero

    def __len__(self) -> int:
        return len(self.values)

    def of_samples(self, samples: slice) -> "Vectors":
        if samples.stop - samples.start == self.values.shape[1]:
            return self
        return self.form(Vectors._part, samples.start, samples.stop)

    def sums(self) -> np.ndarray:
        return self.form(Vectors._sums)

    def rows(self, device: Device, dtype: np.dtype) -> Array:
        """(vectors, samples) on a device."""
        return self.form(Vectors._rows, device, dtype)

    def columns(self, device: Device, dtype: np.dtype) -> Array:
        """(samples, vectors) on a device, in C order."""
        return self.form(Vectors._columns, device, dtype)

    def _part(self, start: int, stop: int) -> "Vectors":
        return Vectors(self.values[:, start:stop], self.owners)

    def _sums(self) -> np.ndarray:
        return self.values.sum(axis=1, dtype=np.float64)

    def _rows(self, device: Device, dtype: np.dtype) -> Array:
        return device.put(np.asarray(self.values, dtype))

    def _columns(self, device: Device, dtype: np.dtype) -> Array:
        return device.put(np.ascontiguousarray(self.values.T, dtype))


class Centres(_Forms):
    """The means of a block's features, which also stand for its missing cells.

    A product is usually taken with the raw values, and corrected for the means afterwards. That
    loses digits where a mean swamps its feature's spread, and `subtract_first` says so.
    """

    def __init__(self, means: np.ndarray, has_gaps: bool, subtract_first: bool = False) -> None:
        super().__init__()
        self.means = means
        self.has_gaps = has_gaps
        self.subtract_first = subtract_first
        self.are_zero = not means.any()

    def take(self, features: np.ndarray | slice) -> Self:
        return type(self)(self.means[features], self.has_gaps, self.subtract_first)

    def fill(self, part: slice) -> np.ndarray | None:
        """What `Block.floats` should put in the missing cells of some features."""
        return self.means[part] if self.has_gaps else None
