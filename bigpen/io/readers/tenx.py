"""10x Genomics' Matrix Market folders: matrix.mtx with its barcodes and features."""

import io
import re

import numpy as np
import pandas as pd
import scipy.io

from bigpen.data.errors import InputError, counted
from bigpen.data.labels import Axis
from bigpen.data.options import format_bytes, memory_budget
from bigpen.io.contents import Contents, Format, Request
from bigpen.io.dtypes import ValueRange
from bigpen.io.folders import Location
from bigpen.io.libraries import library_errors
from bigpen.io.text.dialect import ragged, split
from bigpen.io.text.lines import TextFile, first_lines

_ENTRY_BYTES = 40  # as text, as coordinates and compressed, all at once


def recognizes(location: Location) -> bool:
    if location.fs.isdir(location.path):
        return any(location.fs.exists((location / f"matrix.mtx{end}").path) for end in ("", ".gz"))
    return any(line.startswith("%%MatrixMarket") for line in first_lines(location)[:1])


def read(location: Location, request: Request) -> Contents:
    if location.fs.isdir(location.path):
        location = (location / "matrix.mtx").beside("matrix.mtx")
    # GEO puts the sample's name before the name of each file.
    prefix = re.sub(r"(matrix)?\.mtx.*$", "", location.path.rpartition("/")[2])
    barcodes = _rows(location.beside(f"{prefix}barcodes.tsv"))
    genes = _rows(location.beside(f"{prefix}features.tsv", f"{prefix}genes.tsv"))
    sizes = next((line.split() for line in first_lines(location) if line[0] != "%"), [])
    if len(sizes) != 3 or sizes[:2] != [str(len(genes)), str(len(barcodes))]:
        raise InputError(
            f"{location} declares the size {' '.join(sizes)[:60]!r}, but beside it are "
            f"{counted(len(genes), 'feature')} and {counted(len(barcodes), 'barcode')}. Use the "
            "three files of one run."
        )
    with library_errors(location, "Matrix Market"):
        if (needed := _ENTRY_BYTES * int(sizes[2])) > memory_budget():
            raise InputError(
                f"{location} declares {int(sizes[2]):,} entries, which need "
                f"{format_bytes(needed)}. Raise memory=, or save it as .h5ad, which is read lazily."
            )
        text = io.BytesIO()
        for batch in TextFile(location).batches():
            text.write(batch)
            if text.tell() > 2 * needed + 2**20:
                raise InputError(f"{location} has more entries than it declares. Copy it again.")
        text.seek(0)
        counts = scipy.io.mmread(text).T
        text.close()
        counts = counts.tocsr()
    seen = ValueRange.of(counts.data)
    counts = counts if seen.missing else counts.astype(seen.dtype)
    ids, *others = (np.array(column, object) for column in zip(*genes, strict=True))
    columns = dict(zip(("gene", "feature_type", "chromosome"), others, strict=False))
    features = Axis(len(ids), pd.Index(ids, dtype=object), columns)
    samples = Axis(len(barcodes), pd.Index([row[0] for row in barcodes], dtype=object))
    return Contents(counts, samples, features, "10x Matrix Market")


def _rows(location: Location) -> list[list[str]]:
    rows: list[list[str]] = []
    for number, line in enumerate(TextFile(location).lines(), 1):
        if line.strip():
            rows.append(split(line, "\t"))
            if len(rows[-1]) != len(rows[0]):
                raise ragged(location.name, number, len(rows[-1]), len(rows[0]))
    if not rows:
        raise InputError(f"{location} is empty. Copy it again.")
    return rows


FORMAT = Format(recognizes, read)
