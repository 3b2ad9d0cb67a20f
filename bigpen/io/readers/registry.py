"""The formats of matrices. A new one is a module with two functions, and a line here."""

from collections.abc import Callable

from bigpen.data.errors import InputError
from bigpen.io.contents import Contents, Request
from bigpen.io.folders import Location
from bigpen.io.foreign import refuse_foreign
from bigpen.io.readers import (
    anndata,
    count_folder,
    gct,
    geo,
    hdf5_counts,
    mutations,
    parquet,
    plink,
    plink_text,
    star,
    tenx,
    vcf_zarr,
    zarr_groups,
)
from bigpen.io.readers.delimited import read_delimited
from bigpen.io.store.matrix_store import is_store, read_store

Reader = Callable[[Location, Request], Contents]

# (recognizes, reads), tried in order: binary files, then folders, then text with a form of its
# own. Whatever none of them recognizes is read as delimited text.
BINARY_FORMATS: list[tuple[Callable[[Location], bool], Reader]] = [
    (vcf_zarr.recognizes, vcf_zarr.read),
    (hdf5_counts.recognizes, hdf5_counts.read),
    (anndata.recognizes, anndata.read),
    (zarr_groups.recognizes, zarr_groups.read),
    (parquet.recognizes, parquet.read),
    (plink.recognizes, plink.read),
]
FORMATS: list[tuple[Callable[[Location], bool], Reader]] = [
    (star.recognizes, star.read),
    (tenx.recognizes, tenx.read),
    (count_folder.recognizes, count_folder.read),
    (is_store, read_store),
    (gct.recognizes, gct.read),
    (geo.recognizes, geo.read),
    (plink_text.recognizes, plink_text.read),
    (mutations.recognizes, mutations.read),
]


def reader_of(location: Location) -> Reader:
    if not location.fs.exists(location.path):
        raise InputError(f"{location} does not exist.")
    for recognizes, read in BINARY_FORMATS:
        if recognizes(location):
            return read
    refuse_foreign(location)
    return next((read for recognizes, read in FORMATS if recognizes(location)), read_delimited)


def read_contents(location: Location, request: Request) -> Contents:
    read = reader_of(location)
    request.check_used(
        location.name,
        is_anndata=read is anndata.read,
        is_mutations=read is mutations.read,
        is_star=read is star.read,
    )
    if request.orientation == "samples-in-rows" and read in (gct.read, geo.read):
        raise InputError(f"The format of {location} has features in rows. Omit orientation=.")
    return read(location, request)
