"""Writing files and folders so that they appear whole or not at all."""

import errno
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_BAD_PATH = (errno.EACCES, errno.EROFS, errno.EISDIR, errno.ENOTDIR, errno.EFBIG)


@contextmanager
def atomic_file(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path beside `path`, and rename it into place if all goes well."""
    target = Path(path).expanduser().resolve()
    temporary = _sibling(target)
    with naming_errors(path):
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield temporary
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)


@contextmanager
def atomic_folder(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield an empty folder that replaces `path`, and all that is in it, if all goes well."""
    target = Path(path).expanduser().resolve()
    temporary, old = _sibling(target), _sibling(target)
    with naming_errors(path):
        temporary.mkdir(parents=True)
        try:
            yield temporary
            with suppress(FileNotFoundError):
                target.rename(old)
            temporary.rename(target)
        finally:
            if old.exists() and not target.exists():
                old.rename(target)
            shutil.rmtree(temporary, ignore_errors=True)
            shutil.rmtree(old, ignore_errors=True)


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


def _sibling(target: Path) -> Path:
    # The suffix is kept, since writers such as matplotlib choose a format by it.
    return target.parent / f".partial-{uuid.uuid4().hex[:12]}{target.suffix}"
