"""Selecting rows or columns of a Dask matrix.

pydata sparse looks for each wanted column in each row, which takes minutes on a matrix of
mutations. So sparse chunks are indexed by SciPy.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import dask.array as da
import numpy as np
import scipy.sparse
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import List, Task, TaskRef
from dask.tokenize import tokenize

if TYPE_CHECKING:
    import sparse


class IndexedArray(da.Array):
    """If its chunks are sparse, SciPy indexes them, also after a cast or a division."""

    @property
    def _is_sparse(self) -> bool:
        return hasattr(self._meta, "fill_value") and hasattr(self._meta, "nnz")

    def __getitem__(self, key: object) -> da.Array:
        is_sparse_matrix = self._is_sparse and self.ndim == 2 and not np.isnan(self.size)
        indexes = plain_indexes(key, self.shape) if is_sparse_matrix else None
        if indexes is None:
            return super().__getitem__(key)
        matrix: da.Array = self
        for axis, index in enumerate(indexes):
            matrix = _take_sparse(matrix, index, axis)
        return _indexed(matrix)


def _indexed(array: da.Array) -> da.Array:
    if type(array) is not da.Array:
        return array
    return IndexedArray(array.dask, array.name, array.chunks, meta=array._meta)


def _staying_indexed(name: str) -> Callable[..., da.Array]:
    def method(self: IndexedArray, *arguments: object, **keywords: object) -> da.Array:
        result = getattr(da.Array, name)(self, *arguments, **keywords)
        return _indexed(result) if self._is_sparse else result

    return method


for _name in "truediv", "rtruediv", "floordiv", "and", "rand", "or", "ror", "invert", "abs":
    setattr(IndexedArray, f"__{_name}__", _staying_indexed(f"__{_name}__"))
for _name in "astype", "clip", "round", "rechunk", "persist":
    setattr(IndexedArray, _name, _staying_indexed(_name))


def plain_indexes(key: object, shape: tuple[int, ...]) -> list[np.ndarray | slice] | None:
    """One slice or valid 1-d index per axis, or None for what Dask must do (or refuse) itself."""
    key = key if isinstance(key, tuple) else (key,)
    if key and key[-1] is Ellipsis:
        key = key[:-1]
    if len(key) > 2 or sum(not isinstance(index, slice) for index in key) > 1:
        return None
    indexes: list[np.ndarray | slice] = []
    for index, size in zip(key, shape, strict=False):
        if isinstance(index, list | np.ndarray):
            index = np.array(index)
            if index.ndim != 1:
                return None
            if index.dtype.kind in "iu" and np.all((-size <= index) & (index < size)):
                index = index.astype(np.int64)
            elif index.dtype != bool or len(index) != size:
                return None
        elif not isinstance(index, slice):
            return None
        indexes.append(index)
    return indexes


def _take_sparse(matrix: da.Array, index: np.ndarray | slice, axis: int) -> da.Array:
    """Some rows or columns of a matrix whose chunks are of pydata sparse."""
    if isinstance(index, slice) and index == slice(None):
        return matrix
    positions = np.arange(matrix.shape[axis])[index]
    if not len(positions):
        return da.Array.__getitem__(matrix, np.s_[:, :0] if axis else np.s_[:0])
    edges, step = np.cumsum((0, *matrix.chunks[axis])), max(matrix.chunks[axis])
    runs = np.split(positions, range(step, len(positions), step))
    name, tasks = "bigpen-take-" + tokenize(matrix.name, positions, axis), []

    def key(prefix: str, along: int, across: int) -> tuple[str, int, int]:
        return (prefix, across, along) if axis else (prefix, along, across)

    for number, run in enumerate(runs):
        owners = np.searchsorted(edges, run, "right") - 1
        order = np.argsort(np.argsort(owners, kind="stable"))
        wanted = {
            owner: run[owners == owner] - edges[owner] for owner in np.unique(owners).tolist()
        }
        for across in range(matrix.numblocks[1 - axis]):
            parts = [
                Task(
                    key(f"{name}-{number}", owner, across),
                    _take,
                    TaskRef(key(matrix.name, owner, across)),
                    own,
                    axis,
                )
                for owner, own in wanted.items()
            ]
            joined = List(*(part.ref() for part in parts))
            tasks += [*parts, Task(key(name, number, across), _join, joined, order, axis)]
    chunks = list(matrix.chunks)
    chunks[axis] = tuple(map(len, runs))
    layer = {task.key: task for task in tasks}
    graph = HighLevelGraph.from_collections(name, layer, [matrix])  # type: ignore[list-item]
    return da.Array(graph, name, tuple(chunks), meta=matrix._meta)


def _take(block: "sparse.SparseArray", positions: np.ndarray, axis: int) -> "sparse.COO":
    """SciPy moves the stored cells' numbers, so their type and the fill value do not matter."""
    import sparse  # slow to import

    block = sparse.as_coo(block)  # arithmetic with a dense array may have left a dense chunk
    numbers = scipy.sparse.csr_array((np.arange(block.nnz), tuple(block.coords)), block.shape)
    numbers = numbers[:, positions] if axis else numbers[positions]
    taken = numbers.sorted_indices().tocoo()
    return sparse.COO(
        np.stack([taken.row, taken.col]).astype(np.intp),
        block.data[taken.data],
        taken.shape,
        has_duplicates=False,
        sorted=True,
        fill_value=block.fill_value,
    )


def _join(parts: list["sparse.COO"], order: np.ndarray, axis: int) -> "sparse.COO":
    return parts[0] if len(parts) == 1 else _take(np.concatenate(parts, axis), order, axis)
