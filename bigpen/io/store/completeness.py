"""Noticing a lost shard when a store is read by zarr itself, which would give fill values."""

import sys
from collections.abc import Iterable

from bigpen.data.errors import InputError

# The attribute of an array that has every chunk on disk. Other arrays may leave some out.
COMPLETE = "every_chunk_written"


def check_complete(objects: Iterable[object]) -> None:
    """Look among the data of a Dask graph for bigpen's stores, as xarray or Dask wraps them."""
    if "zarr" not in sys.modules:
        return
    import zarr
    from zarr.core.sync import sync

    for array in objects:
        while type(array).__module__.startswith("xarray.") and (
            (inner := getattr(array, "array", getattr(array, "_array", None))) is not None
        ):
            array = inner
        if isinstance(array, zarr.Array) and array.attrs.get(COMPLETE) and array.shards:
            for shard in range(-(-array.shape[1] // array.shards[1])):
                file = array.store_path / f"c/0/{shard}"
                if not sync(file.exists()):
                    raise InputError(f"{file} is missing. Restore it, or convert the matrix again.")
