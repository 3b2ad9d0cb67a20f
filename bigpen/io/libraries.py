"""The optional libraries that read binary formats, and what their readers share."""

import hashlib
import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from types import ModuleType

from bigpen.data.errors import InputError
from bigpen.io.folders import Location
from bigpen.io.remote import without_credentials

_SMALL_FILE_BYTES = 2**23
_PIECES, _PIECE_BYTES = 32, 2**14


def library(name: str, extra: str, location: Location) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(
            f"Reading {location} needs {name}. In bigpen's clone, run pip install '.[{extra}]'."
        ) from None


@contextmanager
def library_errors(location: Location, kind: str) -> Iterator[None]:
    """Libraries raise errors of any class for a damaged file, and seldom name it."""
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:
        cause = without_credentials(f"{type(error).__name__}: {error}")
        raise InputError(
            f"Cannot read {location} as {kind} ({cause}). Copy it again, or save it anew."
        ) from (error if location.is_local else None)


def starts_with(location: Location, magic: bytes) -> bool:
    return location.fs.isfile(location.path) and location.read(0, len(magic)) == magic


def check_local(location: Location, kind: str) -> None:
    if not location.is_local:
        raise InputError(f"{location} is {kind}, which is read from a disk only. Download it.")


def file_token(location: Location) -> str:
    """Differs between files, and after anything was done to one."""
    location.fs.invalidate_cache()
    return f"{location.path}-{location.fs.ukey(location.path)}"


def content_stamp(location: Location) -> str:
    """Differs once a file is written again, but not after a chmod, a chown or a new link to it."""
    if not location.is_local:
        return file_token(location)
    status = Path(location.path).stat()
    return _digest(location.path, status.st_size, status.st_mtime_ns, status.st_ctime_ns)


def check_unchanged(location: Location, stamp: str) -> None:
    if content_stamp(location) != stamp:
        raise InputError(f"{location} has changed since it was opened. Read it again.")


@lru_cache(maxsize=1024)
def _digest(path: str, size: int, modified: int, changed: int) -> str:
    """Of all bytes of a small file. Of a large one, its time and some pieces spread over it.

    The time of the last change of any kind only says when the file has to be looked at again.
    """
    with Path(path).open("rb") as file:
        if size <= _SMALL_FILE_BYTES:
            return hashlib.file_digest(file, "sha256").hexdigest()
        digest = hashlib.sha256(f"{size} {modified}".encode())
        for piece in range(_PIECES):
            file.seek(piece * (size - _PIECE_BYTES) // (_PIECES - 1))
            digest.update(file.read(_PIECE_BYTES))
        return digest.hexdigest()
