"""Versioned Zarr groups, on disk or behind a URL: finding, checking and replacing them."""

import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from bigpen.data.errors import InputError
from bigpen.io.atomic import atomic_folder, naming_errors

PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class Location:
    """A file or folder. The path is absolute, so that it means the same on a worker."""

    fs: fsspec.AbstractFileSystem
    path: str
    name: str  # as the user wrote it, for messages

    @classmethod
    def of(cls, path: PathLike) -> "Location":
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"Expected the path of a file, not a {type(path).__name__}.")
        name = os.fspath(path)
        if "://" not in name:
            return cls(LocalFileSystem(), Path(name).expanduser().absolute().as_posix(), name)
        try:
            fs, inside = fsspec.url_to_fs(name)
        except (ImportError, ValueError) as error:
            raise InputError(f"Cannot open {name}: {error}") from error
        return cls(fs, inside.rstrip("/"), name)

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    def __str__(self) -> str:
        return self.name

    def __truediv__(self, key: str) -> "Location":
        return Location(self.fs, f"{self.path}/{key}", f"{self.name.rstrip('/')}/{key}")

    def beside(self, *names: str) -> "Location":
        """The first of some files in the same folder that exists, compressed or not."""
        folder, shown = self.path.rpartition("/")[0], "".join(self.name.rpartition("/")[:2])
        for name in (name + end for name in names for end in ("", ".gz", ".zst")):
            if self.fs.isfile(f"{folder}/{name}"):
                return Location(self.fs, f"{folder}/{name}", shown + name)
        raise InputError(f"{self} needs the file {' or '.join(names)}. Put it in the same folder.")

    def write(self, content: bytes) -> None:
        if self.is_local:
            Path(self.path).parent.mkdir(parents=True, exist_ok=True)
        self.fs.pipe_file(self.path, content)

    def read(self, start: int | None = None, stop: int | None = None) -> bytes:
        """Bytes of a file in a store, which has to be there."""
        try:
            return self.fs.cat_file(self.path, start=start, end=stop)
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            raise self.damaged("missing") from None

    def damaged(self, how: str) -> InputError:
        return InputError(f"{self} is {how}. Copy the store again, or write it anew.")


def read_root(folder: Location, kind: str, version: int) -> dict[str, Any]:
    """The group's metadata, if it is of this kind and no newer than this version."""
    if not folder.fs.exists(folder.path):
        raise InputError(f"{folder} does not exist.")
    root = root_metadata(folder)
    found = root.get("attributes", {}).get("bigpen_kind")
    if found is None:
        raise InputError(
            f"{folder} is not a bigpen {kind} store, or is an unfinished or damaged one: it has "
            "no zarr.json written by bigpen. Write it anew. Other Zarr data can be opened with "
            "xarray and given to bigpen.convert."
        )
    if found != kind:
        raise InputError(
            f"{folder} holds a bigpen {found}, not a {kind}. "
            "bigpen.read opens matrices, and bigpen.load opens results."
        )
    written = root["attributes"].get("bigpen_version")
    if not isinstance(written, int) or written > version:
        raise InputError(
            f"{folder} has format version {written}, newer than the version {version} that this "
            "bigpen reads. Upgrade bigpen."
        )
    return root


def check_target(folder: Location, kind: str, overwrite: bool) -> bool:
    """Refuse a target that must not be replaced. Returns whether a store is there."""
    fs = folder.fs
    if not fs.exists(folder.path) or (fs.isdir(folder.path) and not fs.ls(folder.path)):
        return False
    if root_metadata(folder).get("attributes", {}).get("bigpen_kind") != kind:
        raise InputError(
            f"{folder} exists and is not a bigpen {kind} store, so it is never overwritten. "
            "Choose another path."
        )
    if not overwrite:
        raise InputError(
            f"{folder} exists already. Choose another path, or replace it with overwrite=True "
            "(--overwrite)."
        )
    return True


@contextmanager
def new_store(target: Location, kind: str, overwrite: bool) -> Iterator[Location]:
    """Yield a folder to fill, its ``zarr.json`` last, which then becomes `target`."""
    exists = check_target(target, kind, overwrite)
    if target.is_local:
        with atomic_folder(target.path) as path:
            yield Location(target.fs, path.as_posix(), target.name)
            check_target(target, kind, overwrite)  # it may have appeared in the meantime
        return
    # Object stores cannot rename. There, a store is whole once it has its zarr.json.
    fs = target.fs
    draft = f"{target.path}.partial-{uuid.uuid4().hex[:12]}" if exists else target.path
    try:
        with naming_errors(target):
            yield Location(fs, draft, target.name)
    except BaseException:
        with suppress(OSError):
            fs.rm(draft, recursive=True)
        raise
    if exists:
        fs.rm_file(f"{target.path}/zarr.json")
        with suppress(FileNotFoundError):
            fs.rm(target.path, recursive=True)
        for file in sorted(fs.find(draft), key=lambda file: file == f"{draft}/zarr.json"):
            fs.cp_file(file, target.path + file.removeprefix(draft))
        fs.rm(draft, recursive=True)


def root_metadata(folder: Location) -> dict[str, Any]:
    try:
        root = json.loads((folder / "zarr.json").read())
    except ValueError:
        return {}
    return root if isinstance(root, dict) and isinstance(root.get("attributes"), dict) else {}
