"""The matrix store: a Zarr group with the variable ``X`` and its labels."""

import tempfile
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import scipy.sparse
import xarray as xr
from dask.system import CPU_COUNT

from bigpen.data.labels import labelled_array
from bigpen.data.lazy import lazy_array, selection_of
from bigpen.data.options import memory_budget
from bigpen.data.progress import progress_bar
from bigpen.io.contents import Contents, Format, Request, Values, contents_of
from bigpen.io.dtypes import ValueRange
from bigpen.io.folders import Location, new_store, read_root
from bigpen.io.store.datasets import metadata_errors, read_group, write_group
from bigpen.io.store.shards import Shards
from bigpen.io.tiles import Tiles

KIND = "matrix"
VERSION = 1
# Where the array's own "bigpen_kind" is kept, since that of the store is `KIND`.
_VALUES = "bigpen_values"
_CHUNK_BYTES = 2**17
_SHARD_BYTES = 2**25
# In a small budget shards shrink, down to this, so that each core can write one.
_LEAST_SHARED_BYTES = 2**23


def is_store(location: Location) -> bool:
    return location.fs.isdir(location.path)


def read_store(location: Location, request: Request) -> Contents:
    contents = contents_of(open_store(location))
    contents.format = "a bigpen store"
    return contents


def open_store(folder: Location) -> xr.DataArray:
    folder, root = read_root(folder, KIND, VERSION)
    labels = read_group(folder, root, skip=("X",))
    if _VALUES in labels.attrs:
        labels.attrs["bigpen_kind"] = labels.attrs.pop(_VALUES)
    with metadata_errors(folder):
        metadata = root["consolidated_metadata"]["metadata"]["X"]
        source = Shards.from_metadata(folder / "X", metadata, labels.attrs.pop("bigpen_id"))
        return labelled_array(lazy_array(source), labels.coords, labels.attrs)


def write_store(matrix: xr.DataArray, target: Location, overwrite: bool) -> None:
    """Write a (sample, feature) matrix within the memory budget."""
    n, p = matrix.shape
    with new_store(target, KIND, overwrite) as folder, ExitStack() as stack:
        dtype, masked, columns = _at_rest(matrix.data, target, stack)
        # A shard is held as it is read, as it is stored, and twice compressed.
        read_bytes = n * max(matrix.dtype.itemsize, dtype.itemsize)
        cores = dask.config.get("num_workers", None) or CPU_COUNT
        held = memory_budget() // 8 // read_bytes  # features, in all threads
        shared = max(held // cores, min(held, _LEAST_SHARED_BYTES // read_bytes))
        most = max(1, min(_SHARD_BYTES // (n * dtype.itemsize), shared))
        width = max(1, min(_CHUNK_BYTES // (n * dtype.itemsize), most, p))
        count = min(most // width, -(-p // width))
        shards = Shards(
            folder / "X",
            shape=(n, p),
            dtype=dtype,
            masked=masked,
            chunk_width=width,
            chunks_per_shard=count,
            token=uuid.uuid4().hex,
            are_genotypes=matrix.attrs.get("bigpen_kind") == "genotypes",
        )
        at_once = held // shards.shard_width
        _write_shards(shards, columns, min(at_once, cores) if target.is_local else 1)
        labels = matrix.coords.to_dataset().assign_attrs(matrix.attrs, bigpen_id=shards.token)
        if "bigpen_kind" in labels.attrs:
            labels.attrs[_VALUES] = labels.attrs.pop("bigpen_kind")
        write_group(folder, labels, KIND, VERSION, {"X": shards.metadata()})


def _write_shards(shards: Shards, columns: Callable[[slice], np.ndarray], threads: int) -> None:
    def write(shard: int) -> int:
        start = shard * shards.shard_width
        values = columns(slice(start, start + shards.shard_width))
        shards.write(shard, values)
        return len(values)

    p = shards.shape[1]
    with progress_bar("Writing", p, " features") as bar, ExitStack() as stack:
        numbers = range(-(-p // shards.shard_width))
        written: Iterator[int] = map(write, numbers)
        if min(threads, len(numbers)) > 1:
            pool = ThreadPoolExecutor(threads)
            stack.callback(pool.shutdown, cancel_futures=True)
            written = pool.map(write, numbers)
        for count in written:
            bar.update(count)


def scratch_folder(target: Location) -> Path:
    """Where overflow goes: the target's own disk, since /tmp is often small, or is memory."""
    if not target.is_local:
        return Path(tempfile.gettempdir())
    return next(folder for folder in Path(target.path).parents if folder.is_dir())


def _at_rest(
    data: Values, target: Location, stack: ExitStack
) -> tuple[np.dtype, bool, Callable[[slice], np.ndarray]]:
    """The stored type, whether it is masked, and a reader of raw (feature, sample) values."""
    selection = selection_of(data)
    if selection is None and isinstance(data, da.Array):
        # Each block is computed once, whatever its shape and however costly or random it is.
        tiles = stack.enter_context(closing(Tiles("The array", scratch_folder(target))))
        for sample, feature, block in _blocks(data):
            for start, part in _slabs(block):
                tiles.add(part, sample, feature + start)
        selection = selection_of(lazy_array(tiles))
    if selection is not None:
        source = selection.source
        return source.dtype, source.masked, lambda part: selection.take(1, part).raw().T
    data = _by_column(data)
    seen = ValueRange()
    for _, part in _slabs(data):
        seen.add(ValueRange.of(part))
    return seen.dtype, seen.masked, lambda part: seen.encode(_dense(data[:, part]).T)


def _blocks(data: da.Array) -> Iterator[tuple[int, int, Values]]:
    """The computed blocks and their positions, a few at a time."""
    samples, features = (np.cumsum((0, *sizes)).tolist() for sizes in data.chunks)
    block_bytes = max(data.chunks[0]) * max(data.chunks[1]) * data.dtype.itemsize
    step = max(1, memory_budget() // 8 // block_bytes)
    blocks, positions = data.to_delayed(), list(np.ndindex(data.numblocks))
    with progress_bar("Computing", len(positions), " blocks") as bar:
        for start in range(0, len(positions), step):
            batch = positions[start : start + step]
            for (i, j), block in zip(batch, da.compute(*(blocks[at] for at in batch)), strict=True):
                yield samples[i], features[j], block
            bar.update(len(batch))


def _slabs(block: Values) -> Iterator[tuple[int, np.ndarray]]:
    """Dense runs of columns that are small beside the budget."""
    block = _by_column(block)
    n, p = block.shape
    step = max(1, min(_SHARD_BYTES, memory_budget() // 16) // (8 * max(1, n)))
    for start in range(0, p if n else 0, step):
        yield start, _dense(block[:, start : start + step])


def _by_column(block: Values) -> Values:
    """Sparse blocks in the form whose columns are cheap to slice."""
    if hasattr(block, "to_scipy_sparse") and getattr(block, "fill_value", None) == 0:
        block = block.to_scipy_sparse()
    if isinstance(block, scipy.sparse.spmatrix | scipy.sparse.sparray):
        return block.tocsc()
    return block


def _dense(block: Values) -> np.ndarray:
    if hasattr(block, "todense"):
        block = block.todense()
    if hasattr(block, "__cuda_array_interface__") and hasattr(block, "get"):
        block = block.get()
    return np.asarray(block)


FORMAT = Format(is_store, read_store)
