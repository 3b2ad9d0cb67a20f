"""Where things are in a BGEN file: its header, and the labels at the start of each variant."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, NamedTuple, Self

from bigpen.data.errors import InputError
from bigpen.io.folders import Location

PLAIN, ZLIB, ZSTD = range(3)
_FIXED_HEADER_BYTES = 20


class Variant(NamedTuple):
    name: str  # the rsID, or else the other ID
    chromosome: str
    position: int
    alleles: list[str]


@dataclass(frozen=True)
class Header:
    first_variant: int  # its offset
    n_variants: int
    n_samples: int
    compression: int
    layout: int  # 1 in BGEN 1.1, and 2 since
    sample_ids: int | None  # their offset, if the file has them

    @classmethod
    def of(cls, file: IO[bytes], location: Location) -> Self:
        offset, length, n_variants, n_samples = struct.unpack("<4I", _exactly(file, 16))
        if not _FIXED_HEADER_BYTES <= length <= offset:
            raise ValueError("its header has an impossible length")
        file.seek(length)
        flags = _number(file, 4)
        compression, layout = flags & 0b11, flags >> 2 & 0b1111
        if layout not in (1, 2) or compression > ZSTD:
            raise InputError(
                f"{location} is not BGEN 1.1, 1.2 or 1.3: it has layout {layout} and compression "
                f"{compression}. Write it again with `qctool -ofiletype bgen_v1.2`."
            )
        sample_ids = length + 4 if flags >> 31 else None
        return cls(offset + 4, n_variants, n_samples, compression, layout, sample_ids)

    def read_sample_ids(self, file: IO[bytes]) -> list[str] | None:
        if self.sample_ids is None:
            return None
        file.seek(self.sample_ids + 4)
        if _number(file, 4) != self.n_samples:
            raise ValueError("its header gives two numbers of samples")
        return [_text(file, 2) for _ in range(self.n_samples)]

    def read_variant(self, file: IO[bytes]) -> tuple[Variant, int]:
        """The labels, and the length of the probabilities, at whose start the file is left."""
        if self.layout == 1 and _number(file, 4) != self.n_samples:
            raise ValueError("a variant has another number of samples")
        other_id, rsid, chromosome = _text(file, 2), _text(file, 2), _text(file, 2)
        position = _number(file, 4)
        n_alleles = 2 if self.layout == 1 else _number(file, 2)
        if not n_alleles:
            raise ValueError("a variant has no alleles")
        alleles = [_text(file, 4) for _ in range(n_alleles)]
        is_fixed = self.layout == 1 and self.compression == PLAIN
        size = 6 * self.n_samples if is_fixed else _number(file, 4)
        return Variant(rsid if is_named(rsid) else other_id, chromosome, position, alleles), size


def is_named(rsid: str) -> bool:
    return rsid not in ("", ".")


def cut_short(location: Location) -> InputError:
    return InputError(f"{location} is cut short. Copy or download it again.")


@contextmanager
def opened(location: Location) -> Iterator[IO[bytes]]:
    """The file, with errors that name it."""
    with location.fs.open(location.path, "rb") as file:
        try:
            yield getattr(file, "f", file) if location.is_local else file  # the wrapper is slow
        except InputError:
            raise
        except EOFError:
            raise cut_short(location) from None
        except ValueError as error:
            raise InputError(f"{location} is damaged: {error}. Copy it again.") from error


def _exactly(file: IO[bytes], size: int) -> bytes:
    content = file.read(size)
    if len(content) < size:
        raise EOFError
    return content


def _number(file: IO[bytes], size: int) -> int:
    return int.from_bytes(_exactly(file, size), "little")


def _text(file: IO[bytes], length_bytes: int) -> str:
    length = _number(file, length_bytes)
    if length > 2**28:  # longer than any chromosome
        raise ValueError("an allele has an impossible length")
    return _exactly(file, length).decode()
