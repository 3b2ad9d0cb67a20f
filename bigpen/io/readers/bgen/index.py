"""The variants of a BGEN file and their offsets: from its .bgi index, or else from the file."""

import sqlite3
from contextlib import closing
from pathlib import Path
from typing import IO

import numpy as np

from bigpen.data.errors import InputError
from bigpen.data.progress import Progress
from bigpen.io.folders import Location
from bigpen.io.readers.bgen.layout import Header, Variant, cut_short, is_named

_QUERY = """
    SELECT file_start_position, size_in_bytes, number_of_alleles,
        rsid, chromosome, position, allele1, allele2
    FROM Variant ORDER BY file_start_position
"""
# So many variants of an index are looked up in the file.
_PROBED = 32


def list_variants(
    file: IO[bytes], header: Header, location: Location
) -> tuple[list[Variant], np.ndarray]:
    """The offsets end with that of the end of the last variant."""
    index = Location(location.fs, f"{location.path}.bgi", f"{location.name}.bgi")
    if index.exists():
        variants, offsets = _from_index(index, file, header, location)
    else:
        variants, offsets = _from_file(file, header, location)
    size = location.fs.size(location.path)
    if offsets[-1] > size:
        raise cut_short(location)
    if offsets[-1] < size:
        raise InputError(
            f"{location} goes on after the {header.n_variants:,} variants that its header counts. "
            "Write it again. To join BGEN files, use cat-bgen, or read them as a list."
        )
    return variants, offsets


def _from_file(
    file: IO[bytes], header: Header, location: Location
) -> tuple[list[Variant], np.ndarray]:
    variants, offsets = [], [file.seek(header.first_variant)]
    with Progress(f"Listing {location}", header.n_variants, 0, " variants") as progress:
        for _ in range(header.n_variants):
            variant, size = header.read_variant(file)
            variants.append(variant)
            offsets.append(file.seek(size, 1))
            progress.advance(1)
    return variants, np.array(offsets, np.int64)


def _from_index(
    index: Location, file: IO[bytes], header: Header, location: Location
) -> tuple[list[Variant], np.ndarray]:
    def wrong(reason: str) -> InputError:
        return InputError(
            f"{index} is not the index of {location}: {reason}. Remove it, since bigpen needs "
            "none, or make it again with `bgenix -index -clobber`."
        )

    def variant_at(offset: int) -> Variant:
        file.seek(offset)
        return header.read_variant(file)[0]

    variants: list[Variant] = []
    offsets, incomplete = [header.first_variant], []
    try:
        with closing(_connect(index)) as database:
            for start, size, n_alleles, rsid, chromosome, at, *alleles in database.execute(_QUERY):
                if start != offsets[-1]:
                    raise wrong("its variants are at other places")
                if n_alleles != 2 or not is_named(rsid):  # it has two alleles, and one ID
                    incomplete.append(len(variants))
                variants.append(Variant(rsid, chromosome, at, alleles))
                offsets.append(start + size)
    except sqlite3.Error as error:
        raise wrong(f"it cannot be read ({error})") from error
    if len(variants) != header.n_variants:
        raise wrong(f"it lists {len(variants):,} variants, and not {header.n_variants:,}")
    size = location.fs.size(location.path)
    for j in np.unique(np.linspace(0, len(variants) - 1, _PROBED).astype(int)).tolist():
        listed = variants[j]
        try:
            found = variant_at(offsets[j])
        except (ValueError, EOFError):
            found = listed._replace(position=-1)
        is_same = (found.position, found.alleles[:2]) == (listed.position, listed.alleles)
        if not is_same or (is_named(listed.name) and found.name != listed.name):
            _from_file(file, header, location)  # which raises if the file itself is at fault
            raise wrong(f"the file does not have {listed.name!r} at that place")
    if offsets[-1] != size and _from_file(file, header, location)[1][-1] == size:
        raise wrong("it is that of a file of another size")
    for j in incomplete:
        variants[j] = variant_at(offsets[j])
    return variants, np.array(offsets, np.int64)


def _connect(index: Location) -> sqlite3.Connection:
    if index.is_local:  # without locks, which a shared or read-only disk may refuse
        return sqlite3.connect(f"{Path(index.path).as_uri()}?immutable=1", uri=True)
    database = sqlite3.connect(":memory:")
    database.deserialize(index.read())
    return database
