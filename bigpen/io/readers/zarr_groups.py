"""Zarr groups that other programs wrote, in a folder or a zip. Among them, plain xarray stores."""

import zipfile
from typing import TYPE_CHECKING, Any

import xarray as xr

from bigpen.io.contents import Contents, Format, Request, contents_of
from bigpen.io.folders import Location, root_metadata
from bigpen.io.libraries import check_local, library_errors, starts_with

if TYPE_CHECKING:
    from zarr.abc.store import Store

_MARKS = ("zarr.json", ".zarray", ".zgroup")


def has_member(location: Location, name: str) -> bool:
    """Whether this is a Zarr group, not bigpen's own, with an array or a group of that name."""
    keys = [f"{name}/{mark}" for mark in _MARKS]
    if location.fs.isdir(location.path):
        if "bigpen_kind" in root_metadata(location).get("attributes", {}):
            return False
        found = [key for key in (*_MARKS, *keys) if location.fs.exists((location / key).path)]
        return bool({*found} & {*_MARKS}) and bool({*found} & {*keys})
    if not starts_with(location, b"PK\x03\x04"):
        return False
    with location.fs.open(location.path, "rb") as file:
        try:
            return not set(keys).isdisjoint(zipfile.ZipFile(file).namelist())
        except (zipfile.BadZipFile, ValueError, RuntimeError, OSError):
            return False  # reading it as text says what is wrong


def open_group(location: Location) -> Any:
    import zarr

    # The consolidated metadata would fail for any array of an unknown type, needed or not.
    return zarr.open_group(_store(location), mode="r", use_consolidated=False)


def recognizes(location: Location) -> bool:
    return has_member(location, "X")


def read(location: Location, request: Request) -> Contents:
    # Where a web server lists no folders, only consolidated metadata tells what a group holds.
    is_unlisted = location.fs.isdir(location.path) and not location.fs.ls(location.path)
    kind = "an xarray store" + (", on a server that lists no folders" if is_unlisted else "")
    with library_errors(location, kind):
        matrix = xr.open_zarr(_store(location), consolidated=is_unlisted)["X"]
        contents = contents_of(matrix)
    contents.format = "an xarray Zarr store"
    return contents


def _store(location: Location) -> "str | Store":
    import zarr

    if location.fs.isdir(location.path):
        if location.is_local:
            return location.path
        mapper = location.fs.get_mapper(location.path)
        return zarr.storage.FsspecStore.from_mapper(mapper, read_only=True)
    check_local(location, "a zipped Zarr store")
    return zarr.storage.ZipStore(location.path, mode="r")


FORMAT = Format(recognizes, read)
