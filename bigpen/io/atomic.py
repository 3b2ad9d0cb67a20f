"""Writing files and folders so that they appear whole or not at all."""

import errno
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_BAD_PATH = (errno.EACCES, errno.EROFS, errno.EISDIR, errno.ENOTDIR, errno.EFBIG)
# The temporary files and folders that this process is writing, in any thread.
_UNFINISHED: set[Path] = set()


@contextmanager
def atomic_file(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path beside `path`, and rename it into place if all goes well."""
    target = Path(path).expanduser().resolve()
    with naming_errors(path), _removed_afterwards(_sibling(target)) as temporary:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        temporary.replace(target)


@contextmanager
def atomic_folder(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield an empty folder that replaces `path`, and all that is in it, if all goes well."""
    target = Path(path).expanduser().resolve()
    with (
        naming_errors(path),
        _removed_afterwards(_sibling(target)) as temporary,
        _removed_afterwards(_sibling(target)) as old,
    ):
        temporary.mkdir(parents=True)
        try:
            yield temporary
            with suppress(FileNotFoundError):
                target.rename(old)
            temporary.rename(target)
        finally:
            if old.exists() and not target.exists():
                old.rename(target)


@contextmanager
def unfinished_folder(parent: Path, prefix: str) -> Iterator[Path]:
    """Yield a new folder, which is removed afterwards."""
    with _removed_afterwards(parent / f"{prefix}{uuid.uuid4().hex[:12]}") as folder:
        folder.mkdir()
        yield folder


def remove_unfinished() -> None:
    """For a process that is about to end, whatever its threads are writing."""
    for path in list(_UNFINISHED):
        _remove(path)


def check_can_write(folder: Path, shown: object) -> None:
    """Raise the error that making or filling a folder would, without making it."""
    nearest = next(place for place in (folder, *folder.parents) if place.exists())
    with naming_errors(shown):
        if not nearest.is_dir():
            raise OSError(errno.ENOTDIR, "")
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise OSError(errno.EACCES, "")


@contextmanager
def naming_errors(path: object, only_full_disk: bool = False) -> Iterator[None]:
    """Make errors of writing name the user's path, not a temporary one or none at all."""
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            cause = "the disk is full. Earlier files are unchanged. Free some space"
        elif error.errno in _BAD_PATH and not only_full_disk:
            cause = f"{os.strerror(error.errno).lower()}. Check the path"
        else:
            raise
        raise OSError(error.errno, f"Cannot write {path}: {cause}, or write elsewhere.") from error


@contextmanager
def _removed_afterwards(path: Path) -> Iterator[Path]:
    _UNFINISHED.add(path)
    try:
        yield path
    finally:
        _remove(path)
        _UNFINISHED.discard(path)


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()
    shutil.rmtree(path, ignore_errors=True)


def _sibling(target: Path) -> Path:
    # The suffix is kept, since writers such as matplotlib choose a format by it.
    return target.parent / f".partial-{uuid.uuid4().hex[:12]}{target.suffix}"
