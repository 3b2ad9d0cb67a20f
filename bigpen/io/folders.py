"""Versioned Zarr groups, on disk or behind a URL: finding, checking and replacing them."""

import json
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from bigpen.data.errors import InputError
from bigpen.io.atomic import atomic_file, atomic_folder, naming_errors
from bigpen.io.remote import open_url, without_credentials
from bigpen.io.remote_errors import StorageError

PathLike = str | os.PathLike[str]
_ROOT = "zarr.json"
# Attributes that a root has only while its store is written behind a URL.
_UNFINISHED = "bigpen_unfinished"  # the kind of a new store
_DRAFT = "bigpen_draft"  # the subfolder with a whole store, which is being copied into place


@dataclass(frozen=True)
class Location:
    """A file or folder. The path is absolute, so that it means the same on a worker."""

    fs: fsspec.AbstractFileSystem
    path: str = field(repr=False)  # that of a signed URL holds its signature
    name: str  # as the user wrote it, without credentials, for messages

    @classmethod
    def of(cls, path: "PathLike | Location") -> "Location":
        if isinstance(path, Location):
            return path
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"Expected the path of a file, not a {type(path).__name__}.")
        name = os.fspath(path)
        if "://" in name:
            fs, inside = open_url(name)
            return cls(fs, inside.rstrip("/"), without_credentials(name))
        if re.match(r"\w\w+:/", name) and name.partition(":")[0] in fsspec.available_protocols():
            shown = without_credentials(name.replace(":/", "://", 1))
            raise InputError(
                f"The URL {shown} has lost a slash, as it does in a pathlib.Path. Pass it as text."
            )
        return cls(LocalFileSystem(), Path(name).expanduser().absolute().as_posix(), name)

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    def __str__(self) -> str:
        return self.name

    def __truediv__(self, key: str) -> "Location":
        if not key:
            return self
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

    def write_whole(self, content: bytes) -> None:
        """Write a file that appears whole or not at all, as an object always does."""
        if self.is_local:
            with atomic_file(self.path) as temporary:
                temporary.write_bytes(content)
        else:
            with naming_errors(self):
                self.write(content)

    def exists(self) -> bool:
        return self.fs.exists(self.path)

    def files(self) -> list[str]:
        """The keys of all the files below this folder, as they are now."""
        self.fs.invalidate_cache()
        return [path.removeprefix(f"{self.path}/") for path in self.fs.find(self.path)]

    def remove(self) -> None:
        """Delete this one file. fsspec's ``rm`` would take ``run[1]`` for a pattern."""
        with suppress(FileNotFoundError):
            self.fs.rm_file(self.path)

    def read(self, start: int | None = None, stop: int | None = None) -> bytes:
        """Bytes of a file in a store, which has to be there. A negative start is from its end."""
        try:
            return self.fs.cat_file(self.path, start=start, end=stop)
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            raise self.damaged("missing") from None

    def damaged(self, how: str) -> InputError:
        return InputError(f"{self} is {how}. Copy the store again, or write it anew.")


def read_root(folder: Location, kind: str, version: int) -> tuple[Location, dict[str, Any]]:
    """The group's folder and metadata, if it is of this kind and no newer than this version."""
    if not folder.fs.exists(folder.path):
        raise InputError(f"{folder} does not exist.")
    root = root_metadata(folder)
    if draft := root.get("attributes", {}).get(_DRAFT):
        if not re.fullmatch(r"\.partial-\w+", str(draft)):
            raise (folder / _ROOT).damaged("corrupt")
        folder = Location(folder.fs, f"{folder.path}/{draft}", folder.name)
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
    return folder, root


def check_target(folder: Location, kind: str, overwrite: bool) -> bool:
    """Refuse a target that must not be replaced. Returns whether a store is there."""
    fs = folder.fs
    fs.invalidate_cache()  # another process may have written it since
    if not fs.exists(folder.path) or (fs.isdir(folder.path) and _is_empty(folder)):
        return False
    attributes = root_metadata(folder).get("attributes", {})
    if attributes.get(_UNFINISHED) == kind:
        if overwrite:
            return True
        raise InputError(
            f"{folder} is being written, or its writing was cut off. Choose another path, or "
            "replace it with overwrite=True (--overwrite)."
        )
    if attributes.get("bigpen_kind") != kind:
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
    else:
        with naming_errors(target), (_replacing if exists else _creating)(target, kind) as folder:
            yield folder


@contextmanager
def _creating(target: Location, kind: str) -> Iterator[Location]:
    """Object stores cannot rename. There, a store is whole once it has its own zarr.json."""
    _mark(target, {_UNFINISHED: kind})
    try:
        yield target
    except BaseException:
        with suppress(OSError):
            remove_store(target)
        raise


@contextmanager
def _replacing(target: Location, kind: str) -> Iterator[Location]:
    """Replace a store so that, wherever this is cut off, either the old or the new one opens.

    The new one is written to a subfolder. One write of the root then points readers to it, while
    its files are copied into place. Its own root comes last, and ends the detour.
    """
    name = f".partial-{uuid.uuid4().hex[:12]}"
    draft = Location(target.fs, f"{target.path}/{name}", target.name)
    try:
        yield draft
    except BaseException:
        with suppress(OSError):
            remove_store(draft)
        raise
    keys = set(draft.files())
    _mark(target, {"bigpen_kind": kind, _DRAFT: name})
    for key in [*sorted(keys - {_ROOT}), _ROOT]:
        target.fs.cp_file((draft / key).path, (target / key).path)
    for key in set(target.files()) - keys:
        (target / key).remove()
    target.fs.remove_empty_folders(target.path)


def _is_empty(folder: Location) -> bool:
    """A write that failed behind a URL may have left folders without any file."""
    return not (folder.fs.ls(folder.path) if folder.is_local else folder.files())


def _mark(target: Location, attributes: dict[str, str]) -> None:
    """Write a root without Zarr's own fields, so that other readers refuse the store."""
    (target / _ROOT).write(json.dumps({"attributes": attributes}).encode())


def copy_store(source: Location, target: Location) -> None:
    """Copy a store to a URL that has none."""
    with _creating(target, root_metadata(source)["attributes"]["bigpen_kind"]):
        for key in sorted(source.files(), key=lambda key: key == _ROOT):
            (target / key).write((source / key).read())


def remove_store(folder: Location) -> None:
    """Its root goes last, so that what is left can still be told from a user's folder."""
    for key in sorted(folder.files(), key=lambda key: key == _ROOT):
        (folder / key).remove()
    folder.fs.remove_empty_folders(folder.path)


def root_metadata(folder: Location) -> dict[str, Any]:
    try:
        root = json.loads((folder / _ROOT).read())
    except StorageError:
        raise
    except ValueError:  # it is missing, or no JSON
        return {}
    return root if isinstance(root, dict) and isinstance(root.get("attributes"), dict) else {}
