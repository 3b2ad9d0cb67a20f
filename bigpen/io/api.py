"""`read` and `convert`: from a user's files to a labelled matrix."""

import logging
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import TypeAlias

import dask.array as da
import pandas as pd
import xarray as xr

from bigpen.data.errors import InputError, check_choice, counted
from bigpen.data.joining import join_features, join_samples
from bigpen.data.labels import check_sample_ids, coordinates, name_features
from bigpen.data.lazy import selection_of
from bigpen.data.options import memory_budget
from bigpen.io import store
from bigpen.io.atomic import naming_errors
from bigpen.io.contents import Request, contents_of
from bigpen.io.folders import Location, PathLike, check_target
from bigpen.io.formats import read_contents
from bigpen.io.tables import read_table
from bigpen.io.tiles import Tiles

logger = logging.getLogger("bigpen")

TableLike: TypeAlias = PathLike | pd.DataFrame | None


def read(
    source: PathLike,
    *,
    samples: TableLike = None,
    features: TableLike = None,
    gene: str | None = None,
    orientation: str = "auto",
    join: str = "id",
    header: bool | None = None,
) -> xr.DataArray:
    """Open a matrix, with its tables of samples and features as coordinates.

    A store is read lazily. Text is parsed now and must fit the memory budget; `convert` takes
    text of any size.

    Parameters
    ----------
    source : path or URL
        A bigpen store, or delimited text, which may be compressed.
    samples : path or DataFrame, optional
        A row for each sample, with the IDs in any column. Samples that it lacks are left out.
    features : path or DataFrame, optional
        A row for each feature, with the IDs in any column. Features that it lacks are kept.
    gene : str, optional
        The feature column that becomes the coordinate ``gene``, where its name does not say so.
    orientation : {"auto", "features-in-rows", "samples-in-rows"}
        For text. ``"auto"`` goes by the IDs in `samples`, and else takes features in rows.
    join : {"id", "position"}
        ``"position"`` takes the rows of `samples` in the order of the matrix, and those of
        `features` too if the features have no IDs.
    header : bool, optional
        Whether the first row of a text matrix holds names. Needed only if they are numbers.

    Returns
    -------
    xarray.DataArray
        Backed by Dask, with dims ``(sample, feature)``. ``attrs["description"]`` says what was
        understood, as does the logger ``"bigpen"``.

    Warns
    -----
    DataWarning
        For anything that was left out, renamed or guessed.
    """
    with ExitStack() as cleanup:
        request = _request(samples, orientation, join, header, None, cleanup)
        matrix = _labelled(source, request, features, gene)
        return matrix.copy(deep=False, data=_detached(matrix.data))


def convert(
    source: PathLike | xr.DataArray,
    target: PathLike,
    *,
    samples: TableLike = None,
    features: TableLike = None,
    gene: str | None = None,
    orientation: str = "auto",
    join: str = "id",
    header: bool | None = None,
    overwrite: bool = False,
) -> xr.DataArray:
    """Write a matrix to a Zarr store within the memory budget, and open the store.

    The store appears whole or not at all. It has the smallest type that holds every value.

    Parameters
    ----------
    source : path, URL or DataArray
        Whatever `read` takes, or an array with the dims ``sample`` and ``feature``, backed by
        NumPy, Dask or sparse.
    target : path or URL
        The store to write, such as ``"cohort.zarr"``.
    samples, features, gene, orientation, join, header
        As for `read`.
    overwrite : bool
        Replace a matrix store at `target`. Nothing else is ever replaced.

    Returns
    -------
    xarray.DataArray
        The store, opened lazily.
    """
    return convert_selected(
        source, target, lambda matrix: matrix, samples, features, gene, orientation, join, header,
        overwrite,
    )  # fmt: skip


def convert_selected(
    source: PathLike | xr.DataArray,
    target: PathLike,
    select: Callable[[xr.DataArray], xr.DataArray],
    samples: TableLike,
    features: TableLike,
    gene: str | None,
    orientation: str,
    join: str,
    header: bool | None,
    overwrite: bool,
) -> xr.DataArray:
    """`convert` the part that `select` takes, of a matrix that may be too large for `read`."""
    location = Location.of(target)
    check_target(location, store.KIND, overwrite)  # before the long work
    with ExitStack() as cleanup:
        scratch = store.scratch_folder(location)
        request = _request(samples, orientation, join, header, scratch, cleanup)
        with naming_errors(location, only_full_disk=True):
            matrix = _labelled(source, request, features, gene)
        store.write_store(select(matrix), location, overwrite)
    return store.open_store(location)


def _request(
    samples: TableLike,
    orientation: str,
    join: str,
    header: bool | None,
    scratch: Path | None,
    cleanup: ExitStack,
) -> Request:
    check_choice("orientation", orientation, ("auto", "features-in-rows", "samples-in-rows"))
    check_choice("join", join, ("id", "position"))
    if header is not None and not isinstance(header, bool):
        raise InputError(f"header must be True, False or None, not {header!r}.")
    table = None if samples is None else read_table(samples, "sample")
    return Request(table, orientation, join, header, scratch, cleanup)


def _labelled(
    source: PathLike | xr.DataArray, request: Request, features: TableLike, gene: str | None
) -> xr.DataArray:
    feature_table = None if features is None else read_table(features, "feature")
    if isinstance(source, xr.DataArray):
        name, contents = "The array", contents_of(source)
    else:
        location = Location.of(source)
        name, contents = location.name, read_contents(location, request)
    values, samples, notes = contents.values, contents.samples, [contents.format]
    if 0 in values.shape:
        raise InputError(f"{name} has no {'features' if values.shape[0] else 'samples'}.")
    check_sample_ids(samples, name)
    if request.samples is not None:
        kept, samples, how = join_samples(samples, request.samples, request.join)
        values = values if len(kept) == values.shape[0] else values[kept]
        notes.append(how)
    if feature_table is not None:
        join_features(contents.features, feature_table, request.join)
    name_features(contents.features, gene, name)
    shape = f"{counted(samples.size, 'sample')} × {counted(contents.features.size, 'feature')}"
    description = f"{name}: {shape} ({'; '.join(notes)})"
    logger.info("%s", description)
    attrs = {**contents.attrs, "description": description}
    coords = coordinates(samples, contents.features)
    return xr.DataArray(values, coords, ("sample", "feature"), "X", attrs)


def _detached(values: da.Array) -> da.Array:
    """Put parsed values in the graph, so that a worker is sent only the blocks it needs."""
    selection = selection_of(values)
    if selection is None or not isinstance(selection.source, Tiles):
        return values
    if values.nbytes > memory_budget() // 2:
        raise selection.source.too_large()
    name, start, graph = f"bigpen-text-{selection.source.token}", 0, {}
    for i, width in enumerate(values.chunks[1]):
        graph[name, 0, i] = selection.take(1, slice(start, start + width)).decoded()
        start += width
    return da.Array(graph, name, values.chunks, meta=values._meta)
