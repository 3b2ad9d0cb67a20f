"""A remote file system that tries again what may pass, and names the cause of what does not.

It uses only what fsspec asks of every file system: ``info``, ``ls``, ``open``, and reading, writing
and removing a file. fsspec's own ``exists``, ``isdir`` and ``find`` take any failure for absence.
"""

import errno
import logging
import random
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import IO, Any, TypeVar

from fsspec import AbstractFileSystem
from fsspec.spec import AbstractBufferedFile

from bigpen.io.remote_errors import (
    AccessError,
    StorageError,
    described,
    status_of,
    without_credentials,
)

logger = logging.getLogger("bigpen")

T = TypeVar("T")

# The seconds before each further try. A server may ask for more, up to the patience.
WAITS = 0.2, 0.4, 0.8, 1.6, 3.2, 6.4
_PATIENCE_SECONDS = 120
_PASSING_STATUS = 408, 429, 500, 502, 503, 504
# s3fs gives EBUSY for 503, and EIO or EREMOTEIO for 500.
_PASSING_ERRNO = "EAGAIN", "EBUSY", "EIO", "EREMOTEIO", "ETIMEDOUT", "ENETUNREACH", "EHOSTUNREACH"
_PASSING_TYPES = TimeoutError, ConnectionResetError, ConnectionRefusedError, BrokenPipeError
# Of the classes that the libraries of HTTP, S3, Azure and Google have for a broken connection.
_PASSING_NAMES = (
    *("ClientConnectionError", "ClientPayloadError", "IncompleteRead", "IncompleteReadError"),
    *("HTTPClientError", "EndpointConnectionError", "ServiceRequestError", "ServiceResponseError"),
    *("ConnectTimeoutError", "FSTimeoutError"),
)
_ABSENT = FileNotFoundError, NotADirectoryError, IsADirectoryError


class Retrying(AbstractFileSystem):
    """`inner`, whose errors do not show the `secrets`."""

    cachable = False

    def __init__(self, inner: AbstractFileSystem, secrets: Sequence[str] = ()) -> None:
        super().__init__()
        self.inner, self._secrets, self.protocol = inner, secrets, inner.protocol

    def _strip_protocol(self, path: str) -> str:
        return self.inner._strip_protocol(path)

    def unstrip_protocol(self, name: str) -> str:
        return self.inner.unstrip_protocol(name)

    def invalidate_cache(self, path: str | None = None) -> None:
        self.inner.invalidate_cache()

    def ukey(self, path: str) -> str:
        return self.tried("read", path, lambda: self.inner.ukey(path))

    def info(self, path: str, **_: object) -> dict[str, Any]:
        return self.tried("read", path, lambda: self.inner.info(path))

    def ls(self, path: str, detail: bool = True, **_: object) -> list:
        return self.tried("list", path, lambda: self.inner.ls(path, detail=detail))

    def glob(self, path: str, *_: object, **__: object) -> list[str]:
        return self.tried("list", path, lambda: self.inner.glob(path))

    def exists(self, path: str, **_: object) -> bool:
        return self._type(path) is not None

    def isdir(self, path: str) -> bool:
        return self._type(path) == "directory"

    def isfile(self, path: str) -> bool:
        return self._type(path) == "file"

    def find(self, path: str, *_: object, **__: object) -> list[str]:
        if self._has_buckets:  # one request lists all
            return self.tried("list", path, lambda: self.inner.find(path))
        return sorted(name for name, is_folder in self._below(path) if not is_folder)

    def cat_file(
        self, path: str, start: int | None = None, end: int | None = None, **_: object
    ) -> bytes:
        if (start or 0) < 0 or (end or 0) < 0:  # which Azure's library does not take
            self.invalidate_cache()
            start, end, _step = slice(start, end).indices(self.size(path))
        if end is not None and end <= (start or 0):
            return b""
        return self.tried("read", path, lambda: self.inner.cat_file(path, start=start, end=end))

    def pipe_file(self, path: str, value: bytes, *_: object, **__: object) -> None:
        self._in_its_folder(path, lambda: self.inner.pipe_file(path, value))

    def cp_file(self, path1: str, path2: str, **_: object) -> None:
        def copy() -> None:
            try:
                self.inner.cp_file(path1, path2)
            except NotImplementedError:
                self.inner.pipe_file(path2, self.inner.cat_file(path1))

        self._in_its_folder(path2, copy)

    def rm_file(self, path: str) -> None:
        self.tried("remove", path, lambda: self.inner.rm_file(path))

    def remove_empty_folders(self, path: str) -> None:
        """Those below a folder, and then itself. In a bucket there are none."""
        if self._has_buckets or not self.isdir(path):
            return
        for name in [*(name for name, is_folder in self._below(path) if is_folder), path]:
            if not self.ls(name, detail=False):
                with suppress(OSError):
                    self.tried("remove", name, partial(self.inner.rmdir, name))

    def _open(self, path: str, mode: str = "rb", **_: object) -> "_File":
        return _File(self, path)

    def tried(self, verb: str, path: str, call: Callable[[], T], is_first: bool = False) -> T:
        """The result of a call. A server that refuses the first connection is not waited for."""
        started = time.monotonic()
        for tries, wait in enumerate([*WAITS, None], 1):
            try:
                return call()
            except (*_ABSENT, StorageError, MemoryError):
                raise
            except Exception as error:  # each service's library has errors of its own
                failure = error
            shown = f"Cannot {verb} {without_credentials(self.unstrip_protocol(path))}"
            if not _may_pass(failure) or (is_first and _is_unreachable(failure)):
                raise self._named(shown, failure) from None
            if wait is None or time.monotonic() - started > _PATIENCE_SECONDS:
                text = f"{shown}, in {tries} tries ({{}}). Try again later."
                raise StorageError(described(text, failure, self._secrets)) from None
            logger.debug("%s", described(f"{shown} ({{}}). Trying again.", failure, self._secrets))
            # Workers that failed together should not come back together.
            time.sleep(max(wait * random.SystemRandom().uniform(0.75, 1), _asked_wait(failure)))
        raise AssertionError("unreachable")

    def _named(self, shown: str, error: Exception) -> Exception:
        if isinstance(error, NotImplementedError):
            text = f"{shown}: this kind of URL does not offer that. Choose another place."
            return StorageError(described(text, error, self._secrets))
        is_denied = isinstance(error, PermissionError) or status_of(error) in (401, 403)
        if not is_denied and isinstance(error, OSError) and not _is_unreachable(error):
            return error  # such as a full disk, which is named as on any other
        text = f"{shown}{': access is denied' if is_denied else ''} ({{}}). "
        text += "Check the URL and storage_options= (--storage-options)."
        return (AccessError if is_denied else StorageError)(described(text, error, self._secrets))

    @property
    def _has_buckets(self) -> bool:
        """S3, Google and Azure. They have no folders, and to make one would make a bucket."""
        return hasattr(self.inner, "split_path")

    def _type(self, path: str) -> str | None:
        # Whoever may not list a bucket is denied the files that it does not have.
        with suppress(*_ABSENT, AccessError):
            return self.info(path)["type"]
        return None

    def _below(self, path: str) -> Iterator[tuple[str, bool]]:
        """Each name, and whether it is a folder. A folder comes after what it holds."""
        for entry in self.ls(path) if self.isdir(path) else []:
            name, is_folder = entry["name"].rstrip("/"), entry["type"] == "directory"
            if name != path:
                yield from self._below(name) if is_folder else ()
                yield name, is_folder

    def _in_its_folder(self, path: str, write: Callable[[], None]) -> None:
        def with_folder() -> None:
            if not self._has_buckets:
                self.inner.makedirs(self.inner._parent(path), exist_ok=True)
            write()

        self.tried("write", path, with_folder)


class _File(AbstractBufferedFile):
    """After a failure it opens the file again, and goes on where it was."""

    def __init__(self, fs: Retrying, path: str) -> None:
        self._stream: IO[bytes] | None = None
        super().__init__(fs, path, "rb", cache_type="none", size=fs.size(path))

    def _fetch_range(self, start: int, end: int) -> bytes:
        return self.fs.tried("read", self.path, lambda: self._read(start, min(end, self.size)))

    def _read(self, start: int, end: int) -> bytes:
        stream = self._stream or self.fs.inner.open(self.path, "rb")
        self._stream = None
        try:
            stream.seek(start)
            content = stream.read(end - start)
            if len(content) < end - start:
                raise ConnectionResetError(f"the file ended before its {self.size:,} bytes")
        except BaseException:
            stream.close()
            raise
        self._stream = stream
        return content

    def close(self) -> None:
        if self._stream is not None:
            self._stream.close()
        super().close()


def _may_pass(error: Exception) -> bool:
    if (status := status_of(error)) is not None:
        return status in _PASSING_STATUS
    names = [kind.__name__ for kind in type(error).__mro__]
    if any("SSL" in name or "Certificate" in name for name in names):
        return False
    code = errno.errorcode.get(getattr(error, "errno", None) or 0)
    is_known = isinstance(error, _PASSING_TYPES) or any(name in _PASSING_NAMES for name in names)
    return is_known or code in _PASSING_ERRNO


def _is_unreachable(error: Exception) -> bool:
    names = [kind.__name__ for kind in type(error).__mro__]
    connecting = "ConnectionRefusedError", "ClientConnectorError", "EndpointConnectionError"
    return any(name in connecting for name in names)


def _asked_wait(error: Exception) -> float:
    seconds = str((getattr(error, "headers", None) or {}).get("Retry-After", ""))
    return min(int(seconds), _PATIENCE_SECONDS) if seconds.isdecimal() else 0
