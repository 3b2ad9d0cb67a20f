"""A folder with a file of counts for each sample, as htseq-count writes them."""

import re
from contextlib import closing

import numpy as np
import pandas as pd

from bigpen.data.errors import InputError, counted, examples
from bigpen.data.labels import Axis
from bigpen.data.lazy import lazy_array
from bigpen.data.text_values import is_number
from bigpen.io.contents import Contents, Request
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
    names = _names(location)
    tiles = request.cleanup.enter_context(closing(Tiles(location.name, request.scratch)))
    genes: list[str] = []
    for sample, name in enumerate(names):
        ids, counts = _counts(TextFile(location / name))
        genes = genes or ids
        if ids != genes:
            if sorted(ids) != sorted(genes) or len(set(ids)) < len(ids):
                odd = sorted(set(ids) ^ set(genes)) or ["repeated IDs"]
                raise InputError(
                    f"{location / name} and {names[0]} differ in their features: {examples(odd)}. "
                    "Count all samples with one annotation, and move other files elsewhere."
                )
            counts = counts[pd.Index(ids).get_indexer(genes)]
        tiles.add(counts.T, sample, 0)
    features = Axis(len(genes), pd.Index(genes, dtype=object))
    values, features = without_tallies(lazy_array(tiles), features, location.name)
    samples = Axis(len(names), pd.Index([_EXTENSIONS.sub("", n) for n in names], dtype=object))
    return Contents(values, samples, features, f"{counted(len(names), 'file')} of counts")


def _names(folder: Location) -> list[str]:
    paths = folder.fs.ls(folder.path, detail=False)
    names = (path.rstrip("/").rpartition("/")[2] for path in paths)
    return sorted(name for name in names if not name.startswith("."))


def _counts(file: TextFile) -> tuple[list[str], np.ndarray]:
    from bigpen.io.text.parsing import parse  # imports numba

    head = read_head(file)
    first, last = trimmed(head.rows[0]), trimmed(head.rows[-1])
    # featureCounts has positions between the ID and the count. STAR has three counts.
    several = any(map(is_number, last[1:-1])) and first[-2:-1] != ["Length"]
    if len(last) < 2 or not is_number(last[-1]) or several:
        raise InputError(
            f"{file.name}, line {head.lines[-1]:,} is not an ID and one count: {examples(last)}. "
            "A folder is read as one such file for each sample. Move other files out of it, or "
            "name the matrix file itself."
        )
    has_header = not is_number(first[-1])
    start = head.lines[0] + has_header
    layout = declared_layout(head.separator, [""] * len(last), len(last) - 1, start, head.rows)
    batches = list(parse(file, layout))
    ids = [name for _, labels in batches for name in labels[0]]
    return ids, np.concatenate([values for values, _ in batches])
