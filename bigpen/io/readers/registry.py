"""The formats of matrices. A new one is a module with a ``FORMAT``, and a line here."""

from importlib import import_module

from bigpen.data.errors import InputError
from bigpen.io.contents import Contents, Format, Request
from bigpen.io.folders import Location

# Modules of bigpen.io. The first that recognizes a file reads it.
FORMATS = [
    # These know a file by its signature, whatever else it holds.
    "readers.vcf_zarr",
    "readers.hdf5_counts",
    "readers.anndata",
    "readers.zarr_groups",
    "readers.parquet",
    "readers.plink",
    "readers.bgen.reading",
    "readers.vcf.reading",
    # This refuses the known formats that no reader above has taken.
    "foreign",
    # These read folders and lines of text, which only makes sense for what is left.
    "readers.star",
    "readers.tenx",
    "readers.count_folder",
    "store.matrix_store",
    "readers.gct",
    "readers.geo",
    "readers.plink_text",
    "readers.mutations",
    "readers.letters",
    "readers.delimited",  # takes anything
]


def format_of(location: Location) -> Format:
    if not location.fs.exists(location.path):
        raise InputError(f"{location} does not exist.")
    formats = (import_module(f"bigpen.io.{name}").FORMAT for name in FORMATS)
    return next(own for own in formats if own.recognizes(location))


def read_contents(location: Location, request: Request) -> Contents:
    found = format_of(location)
    request.check_used(location.name, found.keywords)
    if request.orientation == "samples-in-rows" and found.has_features_in_rows:
        raise InputError(f"The format of {location} has features in rows. Omit orientation=.")
    return found.read(location, request)
