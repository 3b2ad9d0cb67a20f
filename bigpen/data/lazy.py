"""Dask arrays over files that can read any set of features directly.

Selecting from such an array gives another one, so the engine can tell a plain selection of a
file (which it reads itself, raw and only where needed) from anything computed from it.
"""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, TypeVar, runtime_checkable

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import Task
from dask.tokenize import tokenize

from bigpen.data.arithmetic import SafeArray
from bigpen.data.arrays import MISSING_INT8
from bigpen.data.indexing import plain_indexes

_BLOCK_BYTES = 32_000_000

Part = TypeVar("Part")
Block = TypeVar("Block")


class ColumnSource(Protocol):
    """A (sample, feature) matrix in a file. It is small to pickle, and safe across threads."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def dtype(self) -> np.dtype:
        """The type of the values at rest."""

    @property
    def masked(self) -> bool:
        """Whether the values are int8 in which `MISSING_INT8` stands for a missing one."""

    @property
    def chunk_width(self) -> int:
        """How many neighbouring features have to be read together."""

    @property
    def token(self) -> str:
        """Differs between files, and between contents of one file."""

    def read(self, features: np.ndarray) -> np.ndarray:
        """All samples of the features (increasing, distinct), raw and Fortran-ordered.

        Beside its result it holds only a few chunks at a time.
        """


@runtime_checkable
class PackedSource(Protocol):
    """A `ColumnSource` whose file holds hard calls at two bits."""

    def read_packed(self, features: np.ndarray, samples: np.ndarray | None) -> np.ndarray:
        """Some features (increasing, distinct) of some samples, as `hard_calls` packs them."""


def narrowed(source: ColumnSource, features: np.ndarray) -> ColumnSource:
    """A source that may read only these features, and so may be smaller to send to a worker."""
    return source.narrowed(features) if hasattr(source, "narrowed") else source


@dataclass(frozen=True)
class Selection:
    """Some samples and features of a source, in any order. ``None`` is all samples."""

    source: ColumnSource
    samples: np.ndarray | None
    features: np.ndarray | range

    @property
    def shape(self) -> tuple[int, int]:
        n = self.source.shape[0] if self.samples is None else len(self.samples)
        return n, len(self.features)

    def take(self, axis: int, index: np.ndarray | slice) -> "Selection":
        if axis == 0:
            if isinstance(index, slice) and index == slice(None):
                return self
            samples = np.arange(self.shape[0]) if self.samples is None else self.samples
            return replace(self, samples=samples[index])
        if isinstance(index, slice):
            return replace(self, features=self.features[index])
        if isinstance(self.features, range):
            if index.dtype == bool:
                index = np.flatnonzero(index)
            index = np.where(index < 0, index + len(self.features), index)
            return replace(self, features=self.features.start + self.features.step * index)
        return replace(self, features=self.features[index])

    def positions(self) -> np.ndarray:
        """The selected features' positions in the source."""
        if isinstance(self.features, range):
            return np.arange(self.features.start, self.features.stop, self.features.step)
        return self.features

    def raw(self) -> np.ndarray:
        positions = self.positions()
        if np.all(positions[1:] > positions[:-1]):
            values = self.source.read(positions)
        else:
            distinct, order = np.unique(positions, return_inverse=True)
            values = self.source.read(distinct).T[order].T
        return values if self.samples is None else values.T.take(self.samples, axis=1).T

    def packed(self) -> np.ndarray:
        """What `raw` gives, from a `PackedSource`."""
        assert isinstance(self.source, PackedSource)
        distinct, order = np.unique(self.positions(), return_inverse=True)
        codes = self.source.read_packed(distinct, self.samples)
        is_in_order = np.array_equal(order, np.arange(len(distinct)))
        return codes if is_in_order else codes[order]

    def decoded(self) -> np.ndarray:
        values = self.raw()
        if not self.source.masked:
            return values
        return np.where(values == MISSING_INT8, np.float32("nan"), values)


class _SelectionLayer(MaterializedLayer):
    selection: Selection


class _SelectableArray(SafeArray):
    """Indexing that keeps both axes makes a new selection. All else is plain Dask."""

    def __getitem__(self, key: object) -> da.Array:
        selection = selection_of(self)
        indexes = plain_indexes(key, self.shape)
        if selection is None or indexes is None:
            return super().__getitem__(key)
        for axis, index in enumerate(indexes):
            selection = selection.take(axis, index)
        return _as_dask(selection)

    def in_blocks_for(self, dtype: np.dtype) -> da.Array:
        selection = selection_of(self)
        return super().in_blocks_for(dtype) if selection is None else _as_dask(selection, dtype)

    def __deepcopy__(self, memo: dict[int, object]) -> da.Array:
        selection = selection_of(self)
        return super().__deepcopy__(memo) if selection is None else _as_dask(selection)


def lazy_array(source: ColumnSource) -> da.Array:
    """The whole source as a (sample, feature) Dask array, with NaN for missing values."""
    return _as_dask(Selection(source, None, range(source.shape[1])))


def side_by_side(
    block: Callable[[Part], Block],
    parts: Sequence[Part],
    chunks: tuple[tuple[int, ...], ...],
    meta: Block,
) -> da.Array:
    """A Dask array whose runs of columns are ``block(part)``, for what is no `ColumnSource`."""
    name = f"bigpen-blocks-{uuid.uuid4().hex}"
    graph = {(name, 0, i): Task((name, 0, i), block, part) for i, part in enumerate(parts)}
    return da.Array(graph, name, chunks, meta=meta)


def selection_of(array: object) -> Selection | None:
    """What the array selects, if its last layer is the one that reads the file."""
    if isinstance(array, da.Array):
        layer = array.dask.layers.get(array.name)
        if isinstance(layer, _SelectionLayer) and layer.selection.shape == array.shape:
            return layer.selection
    return None


def _as_dask(selection: Selection, sized_for: np.dtype | None = None) -> da.Array:
    source, (n, p) = selection.source, selection.shape
    dtype = np.dtype(np.float32) if source.masked else source.dtype
    chunk_bytes = max(1, source.shape[0]) * source.chunk_width * (sized_for or dtype).itemsize
    width = source.chunk_width * max(1, _BLOCK_BYTES // chunk_bytes)
    parts = [selection.take(1, slice(start, start + width)) for start in range(0, p or 1, width)]
    name = "bigpen-read-" + tokenize(source.token, selection.samples, selection.features, width)
    layer = _SelectionLayer(
        {(name, 0, i): Task((name, 0, i), Selection.decoded, part) for i, part in enumerate(parts)}
    )
    layer.selection = selection
    chunks = (n,), tuple(part.shape[1] for part in parts)
    graph = HighLevelGraph({name: layer}, {name: set()})
    return _SelectableArray(graph, name, chunks, meta=np.empty((0, 0), dtype))
