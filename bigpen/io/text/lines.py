"""Text files as batches of whole lines, whatever their compression, encoding and line ends."""

import codecs
import gzip
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from itertools import chain
from typing import IO

import numpy as np
import pyarrow as pa

from bigpen.data.errors import InputError, examples, warn
from bigpen.data.options import format_bytes, memory_budget
from bigpen.data.progress import Progress
from bigpen.data.text_values import ODD_SPACE
from bigpen.io.folders import Location
from bigpen.io.remote_errors import StorageError, without_credentials

MAX_LINE_BYTES = 256_000_000
MAX_ID_LENGTH = 1_000
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNPACKING_ERRORS = (OSError, EOFError, zlib.error, zipfile.BadZipFile, pa.ArrowException)


def first_lines(location: Location) -> list[str]:
    """Enough of a file's filled lines to tell its format, read without any warning."""
    batch = next(TextFile(location).batches(2**16), b"")
    return [line for line in batch.decode("latin-1").split("\n") if line.strip('\t ,;"')]


def count_lines(text: bytes) -> int:
    """Several times as fast as ``text.count``."""
    return int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord("\n")))


def _with_plain_spaces(lines: bytes) -> bytes:
    if lines.isascii():
        return lines
    try:
        return ODD_SPACE.sub(" ", lines.decode()).encode()
    except UnicodeDecodeError:
        return lines.replace(b"\xa0", b" ")  # the no-break space of Windows-1252


class TextFile:
    """A file that can be read from its start any number of times."""

    def __init__(self, location: Location) -> None:
        if not location.fs.isfile(location.path):
            problem = "is not a file" if location.fs.exists(location.path) else "does not exist"
            raise InputError(f"{location} {problem}.")
        self.location = location
        self.name = location.name
        self._warned = False

    def batches(self, size: int | None = None) -> Iterator[bytes]:
        """Runs of lines that each end with LF. They are UTF-8, or an 8-bit code page."""
        budget = memory_budget()
        # Parsing a batch can take 20 bytes for each of its own.
        size = size or max(2**14, min(2**23, budget // 64))
        longest = max(2**20, min(MAX_LINE_BYTES, budget // 64))
        pending: list[bytes] = []
        line = 1
        after_return = False
        for block in self._utf8(size):
            if after_return:
                block = block.removeprefix(b"\n")
            after_return = block.endswith(b"\r")
            if b"\r" in block:
                block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            if b"\0" in block:
                raise InputError(
                    f"{self.name} is not text, or is damaged: it has a zero byte at or after line "
                    f"{line:,}. Save it as CSV or tab-separated text."
                )
            end = block.rfind(b"\n") + 1
            if sum(map(len, pending)) + (block.find(b"\n") if end else len(block)) > longest:
                raise InputError(
                    f"{self.name}, line {line:,} is longer than {format_bytes(longest)}. The limit "
                    f"is 1/64 of memory=, up to {format_bytes(MAX_LINE_BYTES)}. Raise "
                    "memory=, or save the table with its longer side in rows."
                )
            if end:
                yield _with_plain_spaces(b"".join([*pending, memoryview(block)[:end]]))
                line += count_lines(block)
                pending = []
            pending.append(block[end:])
        if last := b"".join(pending).rstrip(b"\x1a"):  # DOS ended files with this byte
            yield _with_plain_spaces(last) + b"\n"

    def lines(self) -> Iterator[str]:
        for batch in self.batches(2**16):
            yield from self.decode(batch).split("\n")[:-1]

    def all_lines(self) -> list[str]:
        lines: list[str] = []
        for batch in self.batches(2**16):
            lines += self.decode(batch).split("\n")[:-1]
        return lines

    def decode(self, content: bytes) -> str:
        try:
            return content.decode()
        except UnicodeDecodeError as error:
            if not self._warned:
                self._warned = True
                near = content[max(0, error.start - 12) : error.start + 12]
                warn(
                    f"{self.name} is not UTF-8, so it was read as Windows-1252. If "
                    f"{near.decode('cp1252', 'replace')!r} looks wrong, save it as UTF-8."
                )
            return content.decode("cp1252", "replace")

    def _utf8(self, size: int) -> Iterator[bytes]:
        blocks = self.unpacked(size)
        first = next(blocks, b"")
        encoding = next((name for mark, name in _MARKS.items() if first.startswith(mark)), None)
        if encoding is None and len(first) >= 4 and first[:4].count(0) == 2:
            encoding = "utf-16-be" if first[0] == 0 else "utf-16-le"
        if encoding is None:
            yield from chain([first.removeprefix(codecs.BOM_UTF8)], blocks)
            return
        try:
            for text in codecs.iterdecode(chain([first], blocks), encoding):
                yield text.encode()
        except UnicodeError:
            raise InputError(
                f"{self.name} starts as {encoding.upper()} text but is cut short or damaged. "
                "Save it again, as UTF-8."
            ) from None

    def unpacked(self, size: int) -> Iterator[bytes]:
        """The bytes of the file, without its compression."""
        fs, path = self.location.fs, self.location.path
        with ExitStack() as stack:
            raw = stack.enter_context(fs.open(path, "rb"))
            total = fs.size(path)
            progress = stack.enter_context(Progress(f"Reading {self.name}", total, 0, "B"))
            done = lines = 0
            try:
                stream = stack.enter_context(self._stream(raw))
                for block in iter(partial(stream.read, size), b""):
                    yield block
                    progress.advance(raw.tell() - done)
                    done = raw.tell()
                    progress.show(total, partial("{:.0%}".format, done / max(1, total)))
                    lines += 0 if stream is raw else block.count(b"\n")
            except StorageError:
                raise
            except _UNPACKING_ERRORS as error:
                raise InputError(
                    f"{self.name} is truncated or damaged at or after line {lines + 1:,} "
                    f"({without_credentials(str(error))}). Copy or download it again."
                ) from (error if self.location.is_local else None)

    def _stream(self, raw: IO[bytes]) -> IO[bytes]:
        magic = raw.read(10)
        raw.seek(0)
        if magic.startswith(b"\x1f\x8b"):
            return gzip.GzipFile(fileobj=raw)  # type: ignore[return-value]
        if magic.startswith(b"\x28\xb5\x2f\xfd"):
            return pa.CompressedInputStream(raw, "zstd")
        if magic.startswith(b"BZh") and magic[4:] == b"1AY&SY":
            return pa.CompressedInputStream(raw, "bz2")
        if not magic.startswith(b"PK\x03\x04"):
            return raw
        try:
            archive = zipfile.ZipFile(raw)
            names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
            if len(names) == 1:
                return archive.open(names[0])
        except (RuntimeError, ValueError) as error:  # encrypted, or packed in an unknown way
            raise InputError(f"Cannot unzip {self.name} ({error}). Unpack it first.") from error
        if "xl/workbook.xml" in names:
            raise InputError(f"{self.name} is an Excel workbook. Save the sheet as CSV.")
        raise InputError(f"{self.name} holds several files: {examples(names)}. Unpack it first.")
