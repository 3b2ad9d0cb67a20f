"""The optional libraries that read binary formats, and what their readers share."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

from bigpen.data.errors import InputError
from bigpen.io.folders import Location
from bigpen.io.remote import without_credentials


def library(name: str, extra: str, location: Location) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(
            f"Reading {location} needs {name}: pip install 'bigpen[{extra}]'."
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
    """Differs between files, and after one is written again."""
    location.fs.invalidate_cache()
    return f"{location.path}-{location.fs.ukey(location.path)}"
