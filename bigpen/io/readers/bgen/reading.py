"""A BGEN file as a lazy matrix.

The library ``bgen`` holds the GIL, and reaches a variant only through an index or a scan of the
whole file. So the blocks are unpacked here, and the tests compare the two.
"""

from dataclasses import dataclass, replace

import numpy as np

from bigpen.data.errors import InputError
from bigpen.data.lazy import lazy_array
from bigpen.io.contents import GENOTYPES, Contents, Format, Request
from bigpen.io.folders import Location
from bigpen.io.libraries import check_unchanged, content_stamp, file_token
from bigpen.io.readers.bgen.index import list_variants
from bigpen.io.readers.bgen.layout import ZSTD, Header, opened
from bigpen.io.readers.bgen.people import read_people
from bigpen.io.readers.variants import axis_of_alleles


@dataclass(frozen=True)
class _Dosages:
    """A `ColumnSource`. Each read opens the file anew, so threads share nothing."""

    location: Location
    header: Header
    token: str
    stamp: str
    offsets: np.ndarray  # of the variants from `first` on
    first: int = 0

    dtype = np.dtype(np.float32)
    masked = False
    chunk_width = 1

    @property
    def shape(self) -> tuple[int, int]:
        return self.header.n_samples, self.header.n_variants

    def read(self, features: np.ndarray) -> np.ndarray:
        from bigpen.io.readers.bgen.probabilities import decode  # imports numba

        check_unchanged(self.location, self.stamp)
        out = np.empty((len(features), self.shape[0]), self.dtype)
        with opened(self.location) as file:
            for row, offset in zip(out, self.offsets[features - self.first].tolist(), strict=True):
                file.seek(offset)
                variant, size = self.header.read_variant(file)
                try:
                    decode(file.read(size), self.header, row)
                except ValueError as error:
                    raise ValueError(f"at the variant {variant.name!r}, {error}") from None
        return out.T

    def narrowed(self, features: np.ndarray) -> "_Dosages":
        if not len(features):
            return self
        first, end = int(features.min()), int(features.max()) + 1
        offsets = self.offsets[first - self.first : end - self.first]
        return replace(self, offsets=offsets, first=first)


def recognizes(location: Location) -> bool:
    if not location.fs.isfile(location.path):
        return False
    # Early programs left the signature empty.
    return location.path.endswith(".bgen") or location.read(0, 20)[15:] == b"\0bgen"


def read(location: Location, request: Request) -> Contents:
    if location.read(0, 20)[16:] not in (b"bgen", bytes(4)):
        raise InputError(
            f"{location} does not start as a BGEN file does. If it is compressed as a whole, "
            "unpack it. If it is cut short, copy it again."
        )
    with opened(location) as file:
        header = Header.of(file, location)
        if not header.n_variants or not header.n_samples:
            raise InputError(f"{location} has no {'samples' if header.n_variants else 'variants'}.")
        inside = header.read_sample_ids(file)
        variants, offsets = list_variants(file, header, location)
    samples = read_people(location, header.n_samples, inside, request)
    ids, chromosomes, positions, alleles = zip(*variants, strict=True)
    features = axis_of_alleles(ids, chromosomes, positions, alleles, location.name)
    source = _Dosages(location, header, file_token(location), content_stamp(location), offsets)
    version = "1.1" if header.layout == 1 else "1.3" if header.compression == ZSTD else "1.2"
    described = f"BGEN {version}, dosages of the second allele"
    return Contents(lazy_array(source), samples, features, described, GENOTYPES)


FORMAT = Format(recognizes, read)
