"""Sparse counts in HDF5 files: those of 10x Genomics, and BIOM 2 tables of microbiomes."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy.sparse

from bigpen.data.errors import InputError, examples
from bigpen.data.labels import Axis
from bigpen.data.options import format_bytes, memory_budget
from bigpen.data.text_values import typed
from bigpen.io.contents import Contents, Format, Request
from bigpen.io.dtypes import ValueRange
from bigpen.io.folders import Location
from bigpen.io.libraries import library, library_errors, starts_with
from bigpen.io.readers.anndata import HDF5

if TYPE_CHECKING:
    import h5py

_ENTRY_BYTES = 32  # as read, by rows and by columns, all at once
_TENX_COLUMNS = {"name": "gene", "feature_type": "feature_type", "genome": "genome"}


def recognizes(location: Location) -> bool:
    if starts_with(location, HDF5):
        with suppress(OSError), _opened(location) as file:  # the reader of AnnData reports damage
            return "observation/ids" in file or bool(_genomes(file))
    return False


def read(location: Location, request: Request) -> Contents:
    with library_errors(location, "10x or BIOM"), _opened(location) as file:
        if "observation/ids" in file:
            samples, features = _biom_axis(file["sample"]), _biom_axis(file["observation"])
            counts = _counts(file["sample/matrix"], samples, features, location)
            return Contents(counts, samples, features, "BIOM")
        genomes = _genomes(file)
        if len(genomes) > 1:
            raise InputError(
                f"{location} has a matrix for each of {examples(genomes)}. Give the folder that "
                "holds the matrix.mtx of one of them."
            )
        group = file[genomes[0]]
        samples = _axis(group["barcodes"])
        if "features" in group:
            features = _axis(group["features/id"])
            for key, name in _TENX_COLUMNS.items():
                if key in group["features"]:
                    features.columns[name] = _text(group["features"][key])
        else:  # before Cell Ranger 3
            features = _axis(group["genes"])
            features.columns["gene"] = _text(group["gene_names"])
        return Contents(_counts(group, samples, features, location), samples, features, "10x HDF5")


@contextmanager
def _opened(location: Location) -> Iterator["h5py.File"]:
    h5py = library("h5py", "anndata", location)
    with location.fs.open(location.path, "rb") as stream, h5py.File(stream, "r") as file:
        yield file


def _genomes(file: "h5py.File") -> list[str]:
    return [name for name in file if f"{name}/barcodes" in file and f"{name}/indptr" in file]


def _counts(
    group: "h5py.Group", samples: Axis, features: Axis, location: Location
) -> scipy.sparse.csr_matrix:
    if (needed := _ENTRY_BYTES * len(group["data"])) > memory_budget():
        raise InputError(
            f"{location} has {len(group['data']):,} entries, which need {format_bytes(needed)}. "
            "Raise memory=, or save it as .h5ad, which is read lazily."
        )
    parts = tuple(group[name][:] for name in ("data", "indices", "indptr"))
    counts = scipy.sparse.csr_matrix(parts, (samples.size, features.size))
    counts.check_format(full_check=True)
    seen = ValueRange.of(counts.data)
    return counts if seen.missing else counts.astype(seen.dtype)


def _biom_axis(group: "h5py.Group") -> Axis:
    axis = _axis(group["ids"])
    for name, column in group.get("metadata", {}).items():
        if column.dtype.kind in "biuf":
            if column.ndim == 1:
                axis.columns[name] = column[:]
        elif column.ndim == 1:
            axis.columns[name] = typed(_text(column), ".", f"The BIOM column {name!r}")
        else:  # a lineage
            lineages = ["; ".join(filter(None, ranks)) for ranks in _text(column)]
            axis.columns[name] = np.array(lineages, object)
    return axis


def _axis(ids: "h5py.Dataset") -> Axis:
    return Axis(len(ids), pd.Index(_text(ids), dtype=object))


def _text(cells: "h5py.Dataset") -> np.ndarray:
    return cells.asstr("utf-8")[:].astype(object)


FORMAT = Format(recognizes, read)
