"""File systems behind URLs, and the credentials that they need but no message may show."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import fsspec

from bigpen.data.errors import InputError

StorageOptions = Mapping[str, object]

_PASSWORD = re.compile(r"(?<=://)[^/\s]*:[^/\s]*@|(?<=http://)[^/\s]*@|(?<=https://)[^/\s]*@")
_QUERY = re.compile(r"(://[^\s?]*)\?[^\s=]*=[^\s'\"]*")  # where a signed URL has its signature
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


def without_credentials(text: str) -> str:
    """A URL, or a message that quotes one, as it may be shown and saved."""
    return _QUERY.sub(r"\1", _PASSWORD.sub("", text))


def open_url(url: str) -> tuple[fsspec.AbstractFileSystem, str]:
    """The file system, once it has answered, and the path within it."""
    options = _options_for(url)
    try:
        fs, path = fsspec.url_to_fs(url, **options)
        # fsspec shares one file system between calls, with every folder that it ever listed.
        fs.invalidate_cache()
        fs.exists(path)
    except Exception as error:  # each service's library has errors of its own
        cause = without_credentials(f"{type(error).__name__}: {error}")
        for secret in _secrets(options):
            cause = cause.replace(secret, "***")
        raise InputError(
            f"Cannot open {without_credentials(url)} ({cause}). Check the URL and "
            "storage_options= (--storage-options)."
        ) from None
    return fs, path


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
