"""What the reader of a format is asked, and what it answers."""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.errors import InputError, examples, warn
from bigpen.data.inputs.data_frames import names_samples
from bigpen.data.inputs.levels import coordinate_values
from bigpen.data.labelled import from_frame
from bigpen.data.labels import Axis
from bigpen.data.sample_table import Table
from bigpen.io.folders import Location

if TYPE_CHECKING:
    import scipy.sparse
    import sparse

# A (sample, feature) matrix or a block of one, as a reader may give it.
Values: TypeAlias = "np.ndarray | da.Array | scipy.sparse.spmatrix | sparse.SparseArray"

# What a matrix holds, where its format tells. The models read it from `attrs`.
MUTATIONS = {"bigpen_kind": "mutations"}
GENOTYPES = {"bigpen_kind": "genotypes"}


@dataclass
class Request:
    """The user's wishes, as far as a reader needs them. Joining is not the reader's job."""

    samples: Table | None
    orientation: str
    join: str
    header: bool | None
    scratch: Path | None  # a folder for `Tiles` that overflow; None unless converting
    cleanup: ExitStack  # closed once the values have been stored or loaded
    layer: str | None = None
    variant_classes: str | Sequence[str] | None = None
    segments: Table | None = None
    absent_samples: str = "drop"
    features: Table | None = None
    strand: str | None = None
    field: str | None = None
    held_bytes: int = 0  # the memory that earlier files of the same matrix have taken

    def check_used(self, source: str, keywords: Collection[str] = ()) -> None:
        """Refuse keywords that the format would pass over. It takes `keywords`."""
        if self.layer is not None and "layer" not in keywords:
            raise InputError(f"layer= is for AnnData, which {source} is not. Omit it.")
        if self.strand is not None and "strand" not in keywords:
            raise InputError(f"strand= is for the counts of STAR, which {source} is not. Omit it.")
        if self.field is not None and "field" not in keywords:
            raise InputError(f"field= is for VCF and BCF, which {source} is not. Omit it.")
        given = self.variant_classes is not None or self.segments is not None
        if (given or self.absent_samples != "drop") and "variant_classes" not in keywords:
            raise InputError(
                "variant_classes=, segments= and absent_samples= are for a MAF or a list with the "
                f"columns 'sample' and 'gene', which {source} is not. Omit them."
            )


@dataclass
class Contents:
    """A matrix as a file has it."""

    values: Values
    samples: Axis
    features: Axis
    format: str
    attrs: Mapping[str, object] = field(default_factory=dict)

    def of_features(self, positions: np.ndarray) -> "Contents":
        values = self.values.tocsc() if hasattr(self.values, "tocsc") else self.values
        return replace(self, values=values[:, positions], features=self.features.take(positions))


@dataclass(frozen=True)
class Format:
    """What a reader's module gives to `readers/registry.py`, under the name ``FORMAT``."""

    recognizes: Callable[[Location], bool]
    read: Callable[[Location, Request], Contents]
    # Of "layer", "strand", "field" and "variant_classes", which stands for all about mutations.
    keywords: tuple[str, ...] = ()
    has_features_in_rows: bool = False  # always, so that the other orientation is refused


def contents_of(matrix: xr.DataArray) -> Contents:
    """Take a DataArray apart. Its dims may be in either order, with ``gene`` for ``feature``."""
    others = [dim for dim in matrix.dims if dim != "sample"]
    if matrix.ndim != 2 or others not in (["feature"], ["gene"]):
        raise InputError(
            f"The array needs the dims 'sample' and 'feature', not {examples(matrix.dims)}. "
            "Name them with its rename method."
        )
    if matrix.dtype.kind not in "biuf":
        raise InputError(f"The array must hold real numbers, not {matrix.dtype}.")
    if matrix.dims[0] != "sample":
        matrix = matrix.transpose()
    axes = []
    for dim in matrix.dims:
        columns = {
            str(name): coordinate_values(coord)
            for name, coord in matrix.coords.items()
            if coord.dims == (dim,) and name != dim
        }
        ids = matrix.indexes.get(dim)
        if ids is not None and ids.nlevels > 1:
            raise InputError(f"The dim {dim!r} has a MultiIndex. Call reset_index({dim!r}).")
        axes.append(Axis(matrix.sizes[dim], ids, columns))
    if others := [name for name, coord in matrix.coords.items() if coord.ndim != 1]:
        warn(f"Left out the coordinates {examples(others)}: they label neither dim alone.")
    return Contents(
        matrix.data, axes[0], axes[1], "an array", {str(k): v for k, v in matrix.attrs.items()}
    )


def contents_of_frame(frame: pd.DataFrame, orientation: str) -> Contents:
    """As in a fit, samples are rows unless the user says otherwise, and text annotates the rows."""
    is_turned = orientation == "features-in-rows"
    if isinstance(frame.index, pd.RangeIndex) and frame.index.start == 0 and frame.size:
        first = frame.iloc[:, 0]
        if names_samples(first) or (is_turned and first.dtype.kind == "O"):
            frame = frame.set_index(frame.columns[0])
    table = from_frame(frame, named=())
    table.check_some_features(table.features.size)
    values = table.values.T if is_turned else table.values
    if isinstance(values, np.ndarray):
        values = da.from_array(values, chunks=(-1, "auto"), name=False)
    if is_turned:
        return Contents(values, table.features, table.samples, "a table, features in rows")
    return Contents(values, table.samples, table.features, "a table, samples in rows")
