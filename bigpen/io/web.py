"""Files on a web server, which need not list its folders, serve ranges or tell lengths.

fsspec's own class takes a server's failure for a missing file, and a whole file for a part of it.
"""

import logging
import tempfile
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import IO, Any
from urllib.parse import urlsplit

import aiohttp
from fsspec.asyn import sync, sync_wrapper
from fsspec.implementations.http import HTTPFileSystem
from fsspec.spec import AbstractBufferedFile

from bigpen.io.remote_errors import StorageError, without_credentials

logger = logging.getLogger("bigpen")

# Files by which a folder is known without a listing, and how each starts.
_MARKS: dict[str, bytes | tuple[bytes, ...]] = {
    "zarr.json": b"{",
    ".zgroup": b"{",
    "fit.zarr/zarr.json": b"{",
    "matrix.mtx": b"%%",
    "matrix.mtx.gz": (b"\x1f\x8b", b"%%"),
}
_PIECE_BYTES = 2**20
# A large file may take any time, as long as its bytes keep coming.
_TIMEOUT = aiohttp.ClientTimeout(total=None, sock_connect=30, sock_read=60)
_PARTIAL, _DENIED, _GONE, _BEYOND_THE_END = 206, (401, 403), (404, 410), 416


class WebFileSystem(HTTPFileSystem):
    """It only reads. Every failure is raised as it is, for `Retrying` to judge."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self._without_ranges: set[str] = set()  # hosts
        self._counted: dict[str, int] = {}  # the lengths that a server did not tell

    def invalidate_cache(self, path: str | None = None) -> None:
        self._counted = {}
        super().invalidate_cache(path)

    def lacks_ranges(self, url: str) -> bool:
        return urlsplit(url).netloc in self._without_ranges

    async def _info(self, url: str, **_: object) -> dict[str, Any]:
        folder = {"name": url, "size": 0, "type": "directory"}
        try:
            async with self._response(url, 0, 1) as response:
                is_page = response.content_type in ("text/html", "application/x-directory")
                is_page = is_page or response.url.path.endswith("/")
                file = {"name": url, "size": await self._length(url, response), "type": "file"}
        except (FileNotFoundError, aiohttp.ClientResponseError) as error:
            is_absent = isinstance(error, FileNotFoundError) or error.status in _DENIED
            if is_absent and await self._has_mark(url):
                return folder
            raise
        if is_page and (await self._has_mark(url) or await self._ls_real(url, detail=False)):
            return folder
        return file

    async def _ls(self, url: str, detail: bool = True, **_: object) -> list:
        try:
            return await self._ls_real(url, detail=detail)
        except (FileNotFoundError, aiohttp.ClientResponseError) as error:
            is_absent = isinstance(error, FileNotFoundError) or error.status in _DENIED
            if is_absent and await self._has_mark(url):
                return []
            raise

    ls = sync_wrapper(_ls)

    async def _cat_file(
        self, url: str, start: int | None = None, end: int | None = None, **_: object
    ) -> bytes:
        first, pieces = start or 0, []
        async with self._response(url, first, end) as response:
            if response.status == _BEYOND_THE_END:
                return b""
            position = first if response.status == _PARTIAL else 0
            if position < first:
                self._note_no_ranges(url)
            async for piece in response.content.iter_chunked(_PIECE_BYTES):
                stop = None if end is None else end - position
                pieces.append(piece[max(0, first - position) : stop])
                position += len(piece)
                if end is not None and position >= end:
                    break
        return b"".join(pieces)

    async def _pipe_file(self, *_: object, **__: object) -> None:
        raise NotImplementedError

    pipe_file = sync_wrapper(_pipe_file)

    def _open(self, path: str, mode: str = "rb", **_: object) -> "_WebFile":
        return _WebFile(self, path)

    async def download(self, url: str, file: IO[bytes]) -> None:
        async with self._response(url, 0, None) as response:
            async for piece in response.content.iter_chunked(_PIECE_BYTES):
                file.write(piece)

    @asynccontextmanager
    async def _response(
        self, url: str, start: int, end: int | None
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        options = dict(self.kwargs)
        if "timeout" not in self.client_kwargs:
            options.setdefault("timeout", _TIMEOUT)
        # Ranges and lengths would else be those of a compressed copy.
        headers = {**options.pop("headers", {}), "Accept-Encoding": "identity"}
        if start or end is not None:
            headers["Range"] = f"bytes={start}-{'' if end is None else end - 1}"
        session = await self.set_session()
        async with session.get(self.encode_url(url), headers=headers, **options) as response:
            if response.status in _GONE:
                raise FileNotFoundError(without_credentials(url))
            if response.status != _BEYOND_THE_END:
                response.raise_for_status()
            given = response.headers.get("Content-Range", f"bytes {start}-")
            if response.status == _PARTIAL and not given.startswith(f"bytes {start}-"):
                raise StorageError(
                    f"The server of {without_credentials(url)} sent another range of bytes than "
                    "was asked for. Download the file."
                )
            yield response

    async def _length(self, url: str, response: aiohttp.ClientResponse) -> int:
        """From the answer to a request for the first byte, or else by counting."""
        if response.status == _BEYOND_THE_END:
            return 0
        told = response.headers.get("Content-Length", "")
        if response.status == _PARTIAL:
            told = response.headers.get("Content-Range", "").rpartition("/")[2]
        if told.isdecimal() and response.headers.get("Content-Encoding", "identity") == "identity":
            return int(told)
        response.close()
        if (length := self._counted.get(url)) is None:
            async with self._response(url, 0, None) as whole:
                pieces = whole.content.iter_chunked(_PIECE_BYTES)
                length = self._counted[url] = sum([len(piece) async for piece in pieces])
        return length

    async def _has_mark(self, url: str) -> bool:
        if urlsplit(url).query or url.endswith((*_MARKS, "/.zarray")):
            return False
        for name, start in _MARKS.items():
            try:
                with suppress(FileNotFoundError):
                    if (await self._cat_file(f"{url}/{name}", 0, 16)).lstrip().startswith(start):
                        return True
            except aiohttp.ClientResponseError as error:
                if error.status not in _DENIED:
                    raise
        return False

    def _note_no_ranges(self, url: str) -> None:
        if not self.lacks_ranges(url):
            self._without_ranges.add(urlsplit(url).netloc)
            logger.warning(
                "The server of %s does not serve ranges of bytes, so each read starts at the "
                "beginning of a file. A copy on a disk is read faster.",
                without_credentials(url),
            )


class _WebFile(AbstractBufferedFile):
    """Without ranges, a read beyond the first block downloads the file, once."""

    def __init__(self, fs: WebFileSystem, path: str) -> None:
        self._copy: IO[bytes] | None = None
        super().__init__(fs, path, "rb")

    def _fetch_range(self, start: int, end: int) -> bytes:
        if self._copy is None:
            if not start or not self.fs.lacks_ranges(self.path):
                return self.fs.cat_file(self.path, start, end)
            copy = tempfile.TemporaryFile()  # noqa: SIM115
            sync(self.fs.loop, self.fs.download, self.path, copy)
            self._copy = copy
        self._copy.seek(start)
        return self._copy.read(end - start)

    def close(self) -> None:
        if self._copy is not None:
            self._copy.close()
        super().close()
