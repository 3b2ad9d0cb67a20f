"""How a matrix is cut into blocks, and where each block comes from."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import dask
import dask.array as da
import numpy as np
import scipy.sparse as sp
from dask.sizeof import sizeof
from dask.task_spec import DataNode, TaskRef

from bigpen.data.arrays import Array, SparseArray
from bigpen.data.group_index import offsets
from bigpen.data.lazy import Selection, narrowed, selection_of
from bigpen.engine.blocks.choosing import Effort, Reading, Source, from_pydata, is_read_in_place
from bigpen.engine.device import Device
from bigpen.engine.runners import Graph
from bigpen.io.genotype_sets.source import Joined
from bigpen.io.store.completeness import check_complete

# A wider block's product with all residuals would fall out of the cache.
MAX_WIDTH = 4096


class Layout:
    """A grid of blocks over the samples that a fit uses, and all features."""

    in_memory = False
    dtype: np.dtype  # at rest
    shape: tuple[int, int]
    sample_bounds: np.ndarray
    feature_bounds: np.ndarray

    def least_block_bytes(self) -> int:
        """The size of the smallest blocks that can be read."""
        return self.shape[0] * self.dtype.itemsize

    def feature_bytes(self) -> int:
        """The most that a feature takes in a block, as far as is known before it is read."""
        return self.shape[0] * self.dtype.itemsize

    def is_read_in_place(self, device: Device) -> bool:
        """Whether blocks are views of the input, so that keeping them gains nothing."""
        return False

    def cut(self, block_bytes: int, threads: int) -> None:
        """Choose the bounds, if the input has not already fixed them."""
        self._cut(min(MAX_WIDTH, max(1, block_bytes // self.least_block_bytes())))

    def source(self, row: int, column: int) -> tuple[Source, np.ndarray | None]:
        """A block's source and the samples to take from it, as `load_block` wants them."""
        raise NotImplementedError

    def place_samples(self, place: Callable[[np.ndarray], np.ndarray]) -> None:
        """Have `source` give what `place` makes of each index of samples: a future of it."""

    def graph(self) -> Graph:
        """The tasks that the sources refer to."""
        return {}

    def local_bytes(self) -> int:
        """The size of the arrays that the graph itself holds."""
        return 0

    def cost(self, column: int, features: np.ndarray | None) -> float:
        """The share of the matrix that is read for some features of one column of blocks."""
        span = self.features(column)
        return (span.stop - span.start if features is None else len(features)) / self.shape[1]

    def features(self, column: int) -> slice:
        return slice(int(self.feature_bounds[column]), int(self.feature_bounds[column + 1]))

    def samples(self, row: int) -> slice:
        return slice(int(self.sample_bounds[row]), int(self.sample_bounds[row + 1]))

    def _cut(self, width: int) -> None:
        n, p = self.shape
        self.sample_bounds = np.array([0, n])
        self.feature_bounds = np.append(np.arange(0, p, width), p)


class MemoryLayout(Layout):
    """Views of a dense or CSC matrix, on the host or a GPU."""

    in_memory = True

    def __init__(self, array: Array | SparseArray, samples: np.ndarray | None) -> None:
        self._array: SparseArray = array  # or dense
        self._samples, self.dtype = samples, array.dtype
        self.shape = (array.shape[0] if samples is None else len(samples), array.shape[1])

    def is_read_in_place(self, device: Device) -> bool:
        return is_read_in_place(self._array, device)

    def cut(self, block_bytes: int, threads: int) -> None:
        super().cut(block_bytes, threads)
        # As many for each thread, and of equal width, so that the threads end together.
        count = len(self.feature_bounds) - 1
        if count > threads:
            count = min(count + -count % threads, self.shape[1])
        self.feature_bounds = np.arange(count + 1) * self.shape[1] // count

    def least_block_bytes(self) -> int:
        if hasattr(self._array, "nnz"):
            return 1 + 12 * self._array.nnz // self.shape[1]
        return super().least_block_bytes()

    def source(self, row: int, column: int) -> tuple[Source, np.ndarray | None]:
        array, span = self._array, self.features(column)
        if not sp.issparse(array):
            return array[:, span], self._samples
        starts = array.indptr[span.start : span.stop + 1]
        entries = slice(starts[0], starts[-1])
        parts = array.data[entries], array.indices[entries], starts - starts[0]
        return sp.csc_array(parts, shape=(array.shape[0], len(starts) - 1)), self._samples


class FileLayout(Layout):
    """A plain selection of a file, which tasks read themselves, raw and only where needed."""

    def __init__(self, selection: Selection, samples: np.ndarray | None, effort: Effort) -> None:
        self._selection = selection if samples is None else selection.take(0, samples)
        self.dtype, self.shape = selection.source.dtype, self._selection.shape
        self._samples = self._selection.samples
        self._reading = Reading.of(selection.source, self.shape[0], effort)

    def least_block_bytes(self) -> int:
        return self._reading.in_flight * self._selection.source.chunk_width

    def feature_bytes(self) -> int:
        return self._reading.at_rest

    def cut(self, block_bytes: int, threads: int) -> None:
        source = self._selection.source
        chunks = min(MAX_WIDTH // source.chunk_width, block_bytes // self.least_block_bytes())
        width = source.chunk_width * max(1, chunks)
        self._cut(width)
        if isinstance(source, Joined) and source.chunk_width > 1:
            # Blocks start anew in each file, as its chunks do, or every chunk would be read twice.
            files = source.file_of(self._selection.positions())
            if np.all(np.diff(files) >= 0):
                edges = [0, *(np.flatnonzero(np.diff(files)) + 1), len(files)]
                starts = [np.arange(first, end, width) for first, end in pairwise(edges)]
                self.feature_bounds = np.concatenate([*starts, [len(files)]])
        self._chunks = [self._count(column, None) for column in range(len(self.feature_bounds) - 1)]
        self._total = sum(self._chunks)

    def source(self, row: int, column: int) -> tuple[Selection, np.ndarray | None]:
        part = replace(self._selection.take(1, self.features(column)), samples=None)
        part = replace(part, source=narrowed(part.source, part.positions()))
        return part, self._samples

    def place_samples(self, place: Callable[[np.ndarray], np.ndarray]) -> None:
        self._samples = None if self._samples is None else place(self._samples)

    def cost(self, column: int, features: np.ndarray | None) -> float:
        chunks = self._chunks[column] if features is None else self._count(column, features)
        return chunks / self._total

    def _count(self, column: int, features: np.ndarray | None) -> int:
        positions = self.source(0, column)[0].positions()
        positions = positions if features is None else positions[features]
        source = self._selection.source
        if isinstance(source, Joined):
            return len(np.unique(source.chunk_of(positions)))
        return len(np.unique(positions // source.chunk_width))


class GraphLayout(Layout):
    """Any other Dask array, through its own graph and chunks."""

    def __init__(self, array: da.Array, samples: np.ndarray | None) -> None:
        nodes = array.dask.layers.values()
        literals = [node for layer in nodes if layer.is_materialized() for node in layer.values()]
        literals = [node.value if isinstance(node, DataNode) else node for node in literals]
        check_complete(literals)
        self._local_bytes = sum(
            sizeof(data)
            for data in literals
            if hasattr(data, "nnz") or isinstance(data, np.ndarray)
        )
        (self._array,) = dask.optimize(array)
        self.dtype = array.dtype
        starts = offsets(np.array(array.chunks[0]))
        used = np.arange(array.shape[0]) if samples is None else samples
        bounds = np.searchsorted(used, starts)
        self._rows = np.flatnonzero(np.diff(bounds))  # chunks without a used sample are skipped
        self._columns = np.flatnonzero(array.chunks[1])
        self._samples = [
            None if samples is None else used[bounds[row] : bounds[row + 1]] - starts[row]
            for row in self._rows
        ]
        self.sample_bounds = np.unique(bounds)
        self.feature_bounds = np.unique(offsets(np.array(array.chunks[1])))
        self.shape = len(used), array.shape[1]

    def least_block_bytes(self) -> int:
        cells = max(self._array.chunks[0]) * max(self._array.chunks[1])
        if hasattr(self._array._meta, "nnz"):  # its density is not known before it is read
            return cells * self.dtype.itemsize // 20 + 1
        return cells * self.dtype.itemsize

    def cut(self, block_bytes: int, threads: int) -> None:
        pass

    def source(self, row: int, column: int) -> tuple[TaskRef, np.ndarray | None]:
        key = self._array.name, int(self._rows[row]), int(self._columns[column])
        return TaskRef(key), self._samples[row]

    def place_samples(self, place: Callable[[np.ndarray], np.ndarray]) -> None:
        self._samples = [None if own is None else place(own) for own in self._samples]

    def graph(self) -> Graph:
        return dict(self._array.__dask_graph__())

    def local_bytes(self) -> int:
        return self._local_bytes

    def cost(self, column: int, features: np.ndarray | None) -> float:
        return super().cost(column, None)


def layout_of(
    array: Array | SparseArray | da.Array,
    samples: np.ndarray | None,
    features: np.ndarray | None,
    effort: Effort,
) -> Layout:
    """`samples` and `features` are the increasing positions of those to use. None is all."""
    if (selection := selection_of(array)) is not None:
        return FileLayout(
            selection if features is None else selection.take(1, features), samples, effort
        )
    if isinstance(array, da.Array):
        return GraphLayout(array if features is None else array[:, features], samples)
    array = from_pydata(array)
    array = array.tocsc() if hasattr(array, "tocsc") else array
    return MemoryLayout(array if features is None else array[:, features], samples)
