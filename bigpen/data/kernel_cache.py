"""Where compiled kernels are kept between runs.

numba notices an edit only to a kernel's own file, though the machine code holds all that the
kernel calls. So each module's kernels get a folder that is named after a digest of that module
and of every module of bigpen that it imports, directly or not.
"""

import getpass
import hashlib
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

PACKAGE = Path(__file__).resolve().parents[1]
_IMPORT = re.compile(rb"^from bigpen((?:\.\w+)+) import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def cache_root() -> Path | None:
    """The first folder that can be written, or None if there is none."""
    for folder in _candidates():
        if _is_writable(folder):
            return folder
    return _private_temporary_folder()


@cache
def cache_folder(source: Path) -> Path | None:
    """The folder for the kernels of one source file, in their present form."""
    root = cache_root()
    if root is None:
        return None
    # Several installations may share a root, and must not clear each other's folders.
    stem = f"{source.stem}-{hashlib.sha256(os.fsencode(source)).hexdigest()[:8]}"
    folder = root / f"{stem}-{_digest(source)}"
    if not folder.exists():
        for outdated in root.glob(f"{stem}-*"):
            if outdated != folder:
                shutil.rmtree(outdated, ignore_errors=True)
        _copy_precompiled(folder)
    return folder


def _candidates() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen) / "bigpen"
    yield PACKAGE / "__pycache__" / "kernels"
    with suppress(RuntimeError):  # a user without a home
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "bigpen"


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _private_temporary_folder() -> Path | None:
    """Cached code is run, so a folder that another user could write to is never used."""
    has_owners = hasattr(os, "getuid")
    try:
        user = os.getuid() if has_owners else getpass.getuser()
        folder = Path(tempfile.gettempdir()) / f"bigpen-kernels-{user}"
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return None
    is_private = not has_owners or (status.st_uid == user and not status.st_mode & 0o022)
    return folder if is_private and _is_writable(folder) else None


def _copy_precompiled(folder: Path) -> None:
    """numba reads only a cache that it can write, so one in a read-only image is copied."""
    for root in _candidates():
        original = root / folder.name
        if original == folder:
            return
        with suppress(OSError):
            for file in original.glob("*/*.nb[ic]"):
                target = folder / file.relative_to(original)
                target.parent.mkdir(parents=True, exist_ok=True)
                # Another process may be reading the folder already.
                with tempfile.NamedTemporaryFile(dir=target.parent, delete=False) as partial:
                    partial.write(file.read_bytes())
                Path(partial.name).replace(target)


def _digest(source: Path) -> str:
    sources, waiting = {source}, [source]
    while waiting:
        new = _imports(waiting.pop()) - sources
        sources |= new
        waiting += new
    return hashlib.sha256(b"".join(map(_text, sorted(sources)))).hexdigest()[:16]


@cache
def _imports(source: Path) -> frozenset[Path]:
    """The files behind ``from bigpen.a import b``, where either a or b may be the module."""
    files = []
    for module, names in _IMPORT.findall(_text(source)):
        path = PACKAGE.joinpath(*module.decode().split("."))
        if path.is_dir():
            files += [path / f"{name}.py" for name in re.findall(r"\w+", names.decode())]
        else:
            files.append(path.with_suffix(".py"))
    return frozenset(file for file in files if file.is_file())


@cache
def _text(source: Path) -> bytes:
    return source.read_bytes()
