"""File systems behind URLs, and the credentials that they need but no message may show."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass

import fsspec
from fsspec.implementations.local import LocalFileSystem

from bigpen.data.errors import InputError
from bigpen.io.remote_errors import described
from bigpen.io.remote_errors import without_credentials as without_credentials
from bigpen.io.retrying import Retrying

StorageOptions = Mapping[str, object]

_SECRET_NAME = re.compile(r"key|secret|token|passw|credential|auth|connection", re.IGNORECASE)


@dataclass(repr=False)
class _Given:
    options: StorageOptions
    protocol: str | None = None  # the kind of URL that has had them


_GIVEN: ContextVar[_Given | None] = ContextVar("storage_options", default=None)


@contextmanager
def using_storage(options: StorageOptions | None) -> Iterator[None]:
    """Open every URL within the block with these options. None keeps those in force."""
    if options is not None and not isinstance(options, Mapping):
        raise InputError(f"storage_options must be a dict, not a {type(options).__name__}.")
    token = _GIVEN.set(_GIVEN.get() if options is None else _Given(options))
    try:
        yield
    finally:
        _GIVEN.reset(token)


def open_url(url: str) -> tuple[fsspec.AbstractFileSystem, str]:
    """The file system, once it has answered, and the path within it."""
    options = _options_for(url)
    secrets = tuple(_secrets(options))
    try:
        if url.startswith(("http://", "https://")) and "::" not in url.rpartition("]")[2]:
            inner, path = _web(options), url
        else:
            inner, path = fsspec.url_to_fs(url, **options)
        if isinstance(inner, LocalFileSystem):
            return inner, path
        fs = Retrying(inner, secrets)
        # fsspec shares one file system between calls, with every folder that it ever listed.
        fs.invalidate_cache()
        with suppress(FileNotFoundError, NotADirectoryError):
            fs.tried("open", path, lambda: inner.info(path.rstrip("/")), is_first=True)
    except InputError:
        raise
    except Exception as error:  # each service's library has errors of its own
        advice = "Check the URL and storage_options= (--storage-options)."
        raise InputError(described(f"Cannot open {url} ({{}}). {advice}", error, secrets)) from None
    return fs, path


def _web(options: StorageOptions) -> fsspec.AbstractFileSystem:
    try:
        from bigpen.io.web import WebFileSystem
    except ImportError:
        raise InputError(
            "Reading from a web server needs aiohttp. In bigpen's clone, run pip install '.[http]'."
        ) from None
    return WebFileSystem(**options)


def _options_for(url: str) -> StorageOptions:
    given = _GIVEN.get()
    if given is None or "::" in url.partition("://")[0]:  # fsspec sorts those of a chained URL
        return {} if given is None else given.options
    protocol = url.partition("://")[0]
    if set(given.options) <= set(fsspec.available_protocols()):
        chosen = given.options.get(protocol, {})
        if not isinstance(chosen, Mapping):
            raise InputError(f"storage_options[{protocol!r}] must be a dict.")
        return chosen
    if protocol in ("file", "local"):
        return {}
    if given.protocol not in (None, protocol):
        raise InputError(
            f"storage_options would go to both {given.protocol}:// and {protocol}://. Say which "
            'they are for, as in {"s3": {"key": ...}}.'
        )
    given.protocol = protocol
    return given.options


def _secrets(options: StorageOptions) -> Iterator[str]:
    for name, value in options.items():
        if isinstance(value, Mapping):
            yield from _secrets(value)
        elif isinstance(value, str) and value and _SECRET_NAME.search(str(name)):
            yield value
