"""The errors of remote storage, worded without the credentials that a URL or a call has."""

import re
from collections.abc import Iterable

from bigpen.data.errors import InputError

_PASSWORD = re.compile(r"(?<=://)[^/\s]*:[^/\s]*@|(?<=http://)[^/\s]*@|(?<=https://)[^/\s]*@")
_QUERY = re.compile(r"(://[^\s?]*)\?[^\s=]*=[^\s'\"]*")  # where a signed URL has its signature


class StorageError(InputError, OSError):
    """A server failed or refused. It says nothing about the file."""


class AccessError(StorageError, PermissionError):
    """The credentials do not allow this."""


def without_credentials(text: str) -> str:
    """A URL, or a message that quotes one, as it may be shown and saved."""
    return _QUERY.sub(r"\1", _PASSWORD.sub("", text))


def described(text: str, error: Exception, secrets: Iterable[str]) -> str:
    """The text, with the error in the place of its last ``({})``."""
    cause = f"{type(error).__name__}: {error}".removesuffix(": ")
    if (status := status_of(error)) and hasattr(error, "request_info"):  # aiohttp's
        cause = f"the server answered {status} {getattr(error, 'message', '')}".strip()
    for secret in sorted(secrets, key=len, reverse=True):  # one may be a part of another
        cause = cause.replace(secret, "***")
    before, mark, after = text.rpartition("({})")
    shown = f"({without_credentials(cause)})" if mark else ""
    return without_credentials(before) + shown + without_credentials(after)


def status_of(error: BaseException) -> int | None:
    """The HTTP status behind an error, wherever the service's library keeps it."""
    for source in error, error.__cause__:
        status = getattr(source, "status", None) or getattr(source, "status_code", None)
        if isinstance(response := getattr(source, "response", None), dict):  # botocore's
            status = response.get("ResponseMetadata", {}).get("HTTPStatusCode")
        elif type(source).__module__.startswith("gcsfs"):
            status = getattr(source, "code", None)
        if isinstance(status, int) and status >= 400:
            return status
    return None
