"""PLINK 1 (.bed) and PLINK 2 (.pgen) genotypes, as counts of A1 or ALT, or dosages."""

import re
import tempfile
from dataclasses import dataclass
from itertools import pairwise, repeat
from pathlib import Path

import numpy as np

from bigpen.data.arrays import MISSING_INT8
from bigpen.data.errors import InputError, counted, examples, warn
from bigpen.data.lazy import Selection, lazy_array
from bigpen.data.options import memory_budget
from bigpen.io.contents import GENOTYPES, Contents, Format, Request
from bigpen.io.folders import Location
from bigpen.io.libraries import (
    check_local,
    check_unchanged,
    content_stamp,
    file_token,
    library,
    library_errors,
    starts_with,
)
from bigpen.io.readers.plink_labels import read_people, read_variants
from bigpen.io.text.lines import TextFile
from bigpen.io.tiles import Tiles

_HEADER_BYTES = 3
# What the two bits of a .bed file stand for: copies of A1, and 3 for a missing call.
_BED_CODES = [2, 3, 1, 0]
_MAGIC = b"\x6c\x1b"
_PGEN_HEADER_BYTES = 12
_PGEN_HARD_CALL_MODES = 0x01, 0x02
_PGEN_VARYING_MODES = 0x10, 0x11
_PGEN_BLOCK = 2**16
_PGEN_DOSAGE_BITS = 0x60
FILE_NAME = re.compile(r"(.*)\.(bed|bim|fam|pgen|pvar|psam)(\.gz|\.zst)?")


@dataclass(frozen=True)
class _Genotypes:
    """A `ColumnSource`. Each read opens the file anew, so threads share nothing."""

    location: Location
    shape: tuple[int, int]
    token: str
    stamp: str
    is_pgen: bool
    # The variants with more than two alleles, and how many more.
    extra_alleles: tuple[np.ndarray, np.ndarray]
    has_dosages: bool = False

    chunk_width = 1

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.float32 if self.has_dosages else np.int8)

    @property
    def masked(self) -> bool:
        return not self.has_dosages

    def read(self, features: np.ndarray) -> np.ndarray:
        check_unchanged(self.location, self.stamp)
        with library_errors(self.location, "PLINK genotypes"):
            values = self._pgen(features) if self.is_pgen else self._bed(features)
        values[values < 0] = np.nan if self.has_dosages else MISSING_INT8
        return values

    def _bed(self, features: np.ndarray) -> np.ndarray:
        from bed_reader import open_bed  # slow to import

        with open_bed(Path(self.location.path), *self.shape, num_threads=1) as bed:
            return bed.read(np.s_[:, features], dtype="int8", order="F")

    def _pgen(self, features: np.ndarray) -> np.ndarray:
        n, p = self.shape
        variants, extra = self.extra_alleles
        offsets = None
        if len(variants):
            counts = np.full(p + 1, 2, np.uintp)
            counts[0] = 0
            counts[variants + 1] = 2 + extra
            offsets = np.cumsum(counts, dtype=np.uintp)
        values = np.empty((len(features), n), self.dtype)
        with library("pgenlib", "plink", self.location).PgenReader(
            self.location.path.encode(), raw_sample_ct=n, variant_ct=p, allele_idx_offsets=offsets
        ) as pgen:
            if len(features):
                read_list = pgen.read_dosages_list if self.has_dosages else pgen.read_list
                read_list(features.astype(np.uint32), values)
        return values.T


class _VariantMajorBed(_Genotypes):
    """A `PackedSource`: each variant is a row of bytes with four people in each."""

    def read_packed(self, features: np.ndarray, samples: np.ndarray | None) -> np.ndarray:
        from bigpen.data.hard_calls import recode  # imports numba

        check_unchanged(self.location, self.stamp)
        n = self.shape[0]
        rows = np.empty((len(features), -(-n // 4)), np.uint8)
        runs = [*np.flatnonzero(np.diff(features, prepend=-2) != 1).tolist(), len(features)]
        with Path(self.location.path).open("rb") as file:
            for first, end in pairwise(runs):
                file.seek(_HEADER_BYTES + int(features[first]) * rows.shape[1])
                if file.readinto(rows[first:end].data) != rows[first:end].nbytes:
                    raise InputError(f"{self.location} ends too early. Read it again.")
        return recode(rows, _BED_CODES, n, samples)


def recognizes(location: Location) -> bool:
    found = FILE_NAME.fullmatch(location.path)
    if found is None or found[2] != "bed":  # a .bed file may as well be text, of genomic regions
        return found is not None
    return next(TextFile(location).unpacked(2), b"") == _MAGIC


def is_of_pgen(location: Location) -> bool:
    """Whether a file is part of a PLINK 2 set. ``--make-bpgen`` gives that a .bim and a .fam."""
    stem, kind = FILE_NAME.findall(location.path)[0][:2]
    if kind not in ("bim", "fam"):
        return kind != "bed"
    has_bed = any(location.fs.exists(f"{stem}.bed{end}") for end in ("", ".gz", ".zst"))
    return not has_bed and location.fs.exists(f"{stem}.pgen")


def read(location: Location, request: Request) -> Contents:
    return without_excluded(read_set(location, request), location.name)


def without_excluded(contents: Contents, source: str) -> Contents:
    """A negative position tells PLINK to leave a variant out."""
    variants = contents.features
    if not (is_excluded := variants.columns["position"] < 0).any():
        return contents
    warn(
        f"{source}: left out {counted(int(is_excluded.sum()), 'variant')} with a negative "
        f"position, as PLINK does: {examples(np.asarray(variants.ids)[is_excluded], 3)}."
    )
    return contents.of_features(np.flatnonzero(~is_excluded))


def read_set(location: Location, request: Request) -> Contents:
    """All variants that the files have."""
    stem, kind = FILE_NAME.findall(location.path.rpartition("/")[2])[0][:2]
    is_pgen = is_of_pgen(location)
    parts = [["bed"], ["fam"], ["bim"]]
    if is_pgen:
        parts = [["pgen"], ["psam", "fam"], ["pvar", "bim"]]
    file, people, variants = (
        location if kind in ends else location.beside(*(f"{stem}.{end}" for end in ends))
        for ends in parts
    )
    if is_pgen:
        library("pgenlib", "plink", file)
    samples, features = read_people(people, request.samples), read_variants(variants)
    n, p = samples.size, features.size
    extra = np.fromiter(map(str.count, features.columns["other_allele"], repeat(",")), int)
    size = _HEADER_BYTES + p * -(-n // 4)
    is_lazy = file.is_local and starts_with(file, _MAGIC)
    plain = file
    if is_pgen:
        check_local(file, "a PLINK 2 file")
    elif not is_lazy:
        plain = _unpacked(file, size, request)
    if not is_pgen and plain.fs.size(plain.path) != size:
        raise InputError(
            f"{file} does not have the {size:,} bytes that {counted(n, 'sample')} in {people} and "
            f"{counted(p, 'variant')} in {variants} need. Use the three files of one data set."
        )
    several = np.flatnonzero(extra)
    is_packed = not is_pgen and starts_with(plain, _MAGIC + b"\x01")
    reader = _VariantMajorBed if is_packed else _Genotypes
    source = reader(
        plain,
        shape=(n, p),
        token=file_token(plain),
        stamp=content_stamp(plain),
        is_pgen=is_pgen,
        extra_alleles=(several, extra[several]),
        has_dosages=is_pgen and _has_dosages(file, p),
    )
    source.read(np.array([p - 1]))  # a damaged file fails now, not in the middle of a fit
    described = "PLINK 2, counts of ALT" if is_pgen else "PLINK 1, counts of A1"
    if source.has_dosages:
        described = "PLINK 2, dosages of ALT"
    if is_lazy:
        return Contents(lazy_array(source), samples, features, described, GENOTYPES)
    tiles = Tiles(file.name, request.scratch, request.held_bytes)
    request.cleanup.callback(tiles.close)
    step = max(1, min(2**22, memory_budget() // 256) // n)
    for start in range(0, p, step):
        tiles.add(Selection(source, None, range(start, min(p, start + step))).decoded(), 0, start)
    return Contents(lazy_array(tiles), samples, features, described, GENOTYPES)


def _has_dosages(file: Location, variants: int) -> bool:
    """Whether any variant of a .pgen file has dosages, which pgenlib does not tell.

    The third byte is the file's mode. With records of varying length, the header goes on with an
    offset for each block of variants, and then each block's record types, lengths, allele counts
    and flags. The twelfth byte gives their widths.
    """
    header = file.read(0, _PGEN_HEADER_BYTES)
    if len(header) < _PGEN_HEADER_BYTES or header[2] in _PGEN_HARD_CALL_MODES:
        return False
    if header[2] not in _PGEN_VARYING_MODES:
        return True  # reading hard calls as dosages loses nothing
    widths = header[11]
    if widths & 0b1100 != 0b0100:  # types of fewer than eight bits have none for dosages
        return False
    bytes_per_variant = 1 + (1 + (widths & 0b11)) + (widths >> 4 & 0b11)
    has_flags = widths >> 6 == 0b11
    start = _PGEN_HEADER_BYTES + 8 * -(-variants // _PGEN_BLOCK)
    for first in range(0, variants, _PGEN_BLOCK):
        count = min(_PGEN_BLOCK, variants - first)
        types = np.frombuffer(file.read(start, start + count), np.uint8)
        if (types & _PGEN_DOSAGE_BITS).any():
            return True
        start += count * bytes_per_variant + (-(-count // 8) if has_flags else 0)
    return False


def _unpacked(file: Location, size: int, request: Request) -> Location:
    """A temporary plain copy. It stops once it is too long to be right."""
    folder = request.cleanup.enter_context(
        tempfile.TemporaryDirectory(prefix=".partial-", dir=request.scratch)
    )
    path = Path(folder) / "genotypes.bed"
    with path.open("wb") as out:
        for block in TextFile(file).unpacked(2**20):
            out.write(block)
            if out.tell() > size:
                break
    return Location(Location.of(path).fs, path.as_posix(), file.name)


FORMAT = Format(recognizes, read)
