"""The results of traits that are done. They may take only a share of the memory budget."""

import threading
import uuid
import weakref
from collections.abc import Hashable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from bigpen.engine.blocks.stored import Stored
from bigpen.models.regression.result import Regression

# The share of the budget that no fit plans with.
_SHARE = 0.05
# A smaller array takes less than the labels of its dataset.
_LEAST_STORED_BYTES = 1000


class _Shelved(NamedTuple):
    kind: type[Regression]
    hollow: xr.Dataset  # with a view of one number in the place of each stored array
    stored: dict[Hashable, Stored]


class Finished(Mapping[str, Regression]):
    """The others have their arrays in a scratch file, and are read when they are asked for."""

    def __init__(self, budget: int) -> None:
        self._spare_bytes, self._scratch = _SHARE * budget, uuid.uuid4().hex
        self._results: dict[str, Regression | _Shelved] = {}
        self._labels: dict[Hashable, xr.Variable] = {}
        self._in_use = weakref.WeakValueDictionary[str, Regression]()
        self._lock = threading.Lock()

    def add(self, name: str, result: Regression) -> None:
        """Any thread may call it."""
        with self._lock:
            result.dataset = self._with_shared_labels(result.dataset)
            large = {
                key: own.values
                for key, own in result.dataset.data_vars.items()
                if own.dtype.kind in "biuf" and own.nbytes >= _LEAST_STORED_BYTES
            }
            size = sum(map(_held_bytes, large.values()))
            if size <= self._spare_bytes:
                self._spare_bytes -= size
                self._results[name] = result
                return
            stored = {key: Stored(values, self._scratch) for key, values in large.items()}
            views = {key: np.broadcast_to(0, values.shape) for key, values in large.items()}
            self._results[name] = _Shelved(
                type(result), _with_values(result.dataset, views), stored
            )

    def put_in_order(self, names: list[str]) -> None:
        self._results = {name: self._results[name] for name in names if name in self._results}

    def __getitem__(self, name: str) -> Regression:
        kept = self._results[name]
        if not isinstance(kept, _Shelved):
            return kept
        with self._lock:
            if (result := self._in_use.get(name)) is None:
                arrays = {key: stored.load() for key, stored in kept.stored.items()}
                result = self._in_use[name] = kept.kind(_with_values(kept.hollow, arrays))
            return result

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __reduce__(self) -> tuple[object, ...]:
        return dict, (list(self.items()),)

    def _with_shared_labels(self, dataset: xr.Dataset) -> xr.Dataset:
        """Each fit has made its own copy of the features' annotations."""
        shared = {}
        for key, coordinate in dataset.coords.items():
            if coordinate.dims == ("feature",) and key != "feature":
                first = self._labels.setdefault(key, coordinate.variable)
                if first.equals(coordinate.variable):
                    shared[key] = first
        return dataset.assign_coords(shared)


def _held_bytes(values: np.ndarray) -> int:
    """A view keeps all of its array."""
    return max(values.nbytes, getattr(values.base, "nbytes", 0))


def _with_values(dataset: xr.Dataset, values: dict[Hashable, np.ndarray]) -> xr.Dataset:
    return dataset.assign(
        {key: dataset.variables[key].copy(data=own) for key, own in values.items()}
    )
