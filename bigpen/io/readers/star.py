"""The gene counts of STAR: a file for each sample, with a column for each strand."""

import re

from bigpen.data.errors import InputError
from bigpen.io.contents import Contents, Format, Request
from bigpen.io.folders import Location
from bigpen.io.readers.count_folder import join_counts, read_counts
from bigpen.io.text.lines import TextFile

STRANDS = "unstranded", "forward", "reverse"  # in the order of the columns
_NAME = re.compile(r"[._/]?ReadsPerGene\.out\.tab(\.gz)?$")


def recognizes(location: Location) -> bool:
    return bool(_files(location))


def read(location: Location, request: Request) -> Contents:
    files = _files(location)
    if request.strand is None:
        ids, counts = read_counts(TextFile(files[0][1]), len(STRANDS))
        totals = counts[[not name.startswith("N_") for name in ids]].sum(axis=0)
        shown = ", ".join(f"{n:,.0f} {strand}" for n, strand in zip(totals, STRANDS, strict=True))
        raise InputError(
            f"{location} holds the counts of STAR, with a column for each strand. Say which fits "
            "the library, with strand='unstranded', 'forward' or 'reverse' (--strand). The reads "
            f"in genes of {files[0][1]} are: {shown}. A stranded library has nearly all on one "
            "side."
        )
    contents = join_counts(files, location, request, STRANDS.index(request.strand), len(STRANDS))
    contents.format += f" of STAR, {request.strand}"
    return contents


def _files(location: Location) -> list[tuple[str, Location]]:
    """Each sample's name and file. STAR's other output is passed over."""
    if not location.fs.isdir(location.path):
        name = location.path.rpartition("/")[2]
        return [(_NAME.sub("", name) or name, location)] if _NAME.search(name) else []
    if (location / "zarr.json").exists():
        return []
    keys = sorted(key for key in location.files() if _NAME.search(key))
    return [(_NAME.sub("", key).rpartition("/")[2] or key, location / key) for key in keys]


FORMAT = Format(recognizes, read, keywords=("strand",))
