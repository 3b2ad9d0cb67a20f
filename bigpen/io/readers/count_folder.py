"""A folder with a file of counts for each sample, as htseq-count writes them."""

import re
from contextlib import closing

import numpy as np
import pandas as pd

from bigpen.data.errors import InputError, counted, examples
from bigpen.data.labels import Axis
from bigpen.data.lazy import lazy_array
from bigpen.data.text_values import is_number
from bigpen.io.contents import Contents, Format, Request
from bigpen.io.folders import Location
from bigpen.io.readers.delimited import without_tallies
from bigpen.io.text.dialect import read_head, trimmed
from bigpen.io.text.layout import declared_layout
from bigpen.io.text.lines import TextFile
from bigpen.io.tiles import Tiles

_EXTENSIONS = re.compile(r"(\.(gz|zst|bz2|txt|tsv|csv|tab|counts?|htseq))+$", re.IGNORECASE)


def recognizes(location: Location) -> bool:
    fs = location.fs
    if not fs.isdir(location.path) or fs.exists((location / "zarr.json").path):
        return False
    names = _names(location)
    return bool(names) and all(fs.isfile((location / name).path) for name in names)


def read(location: Location, request: Request) -> Contents:
    files = [(_EXTENSIONS.sub("", name), location / name) for name in _names(location)]
    return join_counts(files, location, request)


def join_counts(
    files: list[tuple[str, Location]],
    location: Location,
    request: Request,
    column: int = 0,
    n_columns: int = 1,
) -> Contents:
    """One of the columns of counts from each sample's file, as a matrix."""
    names = [name for name, _ in files]
    tiles = request.cleanup.enter_context(closing(Tiles(location.name, request.scratch)))
    genes: list[str] = []
    for sample, (_, file) in enumerate(files):
        ids, counts = read_counts(TextFile(file), n_columns)
        genes = genes or ids
        if ids != genes:
            if sorted(ids) != sorted(genes) or len(set(ids)) < len(ids):
                odd = sorted(set(ids) ^ set(genes)) or ["repeated IDs"]
                raise InputError(
                    f"{file} and {files[0][1].name.rpartition('/')[2]} differ in their features: "
                    f"{examples(odd)}. Count all samples with one annotation, and move other "
                    "files elsewhere."
                )
            counts = counts[pd.Index(ids).get_indexer(genes)]
        tiles.add(counts[:, [column]].T, sample, 0)
    features = Axis(len(genes), pd.Index(genes, dtype=object))
    values, features = without_tallies(lazy_array(tiles), features, location.name)
    samples = Axis(len(names), pd.Index(names, dtype=object))
    return Contents(values, samples, features, f"{counted(len(names), 'file')} of counts")


def _names(folder: Location) -> list[str]:
    paths = folder.fs.ls(folder.path, detail=False)
    names = (path.rstrip("/").rpartition("/")[2] for path in paths)
    return sorted(name for name in names if not name.startswith("."))


def read_counts(file: TextFile, n_columns: int) -> tuple[list[str], np.ndarray]:
    from bigpen.io.text.parsing import parse  # imports numba

    head = read_head(file)
    first, last = trimmed(head.rows[0]), trimmed(head.rows[-1])
    # featureCounts has positions between the ID and the count.
    several = any(map(is_number, last[1:-n_columns])) and first[-2:-1] != ["Length"]
    if len(last) <= n_columns or not is_number(last[-1]) or several:
        raise InputError(
            f"{file.name}, line {head.lines[-1]:,} is not an ID and one count: {examples(last)}. "
            "A folder is read as one such file for each sample. Move other files out of it, or "
            "name the matrix file itself."
        )
    has_header = not is_number(first[-1])
    start = head.lines[0] + has_header
    layout = declared_layout(
        head.separator, [""] * len(last), len(last) - n_columns, start, head.rows
    )
    batches = list(parse(file, layout))
    ids = [name for _, labels in batches for name in labels[0]]
    return ids, np.concatenate([values for values, _ in batches])


FORMAT = Format(recognizes, read)
