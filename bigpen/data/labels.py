"""The labels of a matrix: unique IDs, genes, and names for the coordinates."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.arithmetic import safe
from bigpen.data.errors import InputError, alternatives, counted, examples, warn
from bigpen.data.inputs.levels import plain_factor
from bigpen.data.sample_table import Column, as_text, make_unique

GENE_NAME = re.compile(r"gene|(gene|hugo|hgnc)?.?sym(bol)?s?|gene.?names?", re.IGNORECASE)
_RESERVED = ("sample", "feature", "X")
_MONTH = "(jan|feb|mar|mrz|apr|may|jun|jul|aug|sept?|oct|okt|nov|dec|dez)"
_DATE = re.compile(
    rf"\d\d?[-. ]+{_MONTH}(-\d+)?|{_MONTH}-\d\d"
    r"|\d{4}-\d\d-\d\d( 00:00:00)?|\d\d?/\d\d?/\d{2,4}",
    re.IGNORECASE,
)


@dataclass
class Axis:
    """The samples or the features: their IDs, if they have any, and what is known of them."""

    size: int
    ids: pd.Index | None = None
    columns: dict[str, Column] = field(default_factory=dict)
    is_numbered: bool = False  # the IDs are the numbers that R or pandas gave the rows

    def take(self, positions: np.ndarray) -> "Axis":
        ids = None if self.ids is None else self.ids[positions]
        return Axis(len(positions), ids, {k: v[positions] for k, v in self.columns.items()})


def check_sample_ids(samples: Axis, source: str) -> None:
    if samples.ids is not None and not samples.ids.is_unique:
        repeated = samples.ids[samples.ids.duplicated()].unique()
        raise InputError(
            f"{source} repeats {counted(len(repeated), 'sample ID')}: {examples(repeated)}. "
            "Rename or remove the repeats. If these are features, set orientation=."
        )


def warn_of_dates(names: Iterable[object], source: str) -> None:
    """Spreadsheets turn MARCH1 and SEPT2 into dates, and which gene it was cannot be known."""
    if dates := [name for name in names if isinstance(name, str) and _DATE.fullmatch(name)]:
        warn(
            f"{source} has {counted(len(dates), 'name')} that a spreadsheet may have turned into "
            f"a date: {examples(dates)}. They are kept as written; restore them from the original."
        )


def name_features(features: Axis, gene: str | None, source: str) -> None:
    """Set the column ``gene``, and make the IDs unique."""
    columns = features.columns
    if gene is not None and gene not in columns:
        raise InputError(f"There is no feature column {gene!r}. {alternatives(gene, columns)}")
    if gene is None and "gene" not in columns:
        gene = next(filter(GENE_NAME.fullmatch, columns), None)
    if gene is not None and gene != "gene":
        if "gene" in columns:
            columns[_renamed("gene", "feature", {*columns})] = columns["gene"]
        columns["gene"] = np.array([name or np.nan for name in as_text(columns[gene])], object)
    if features.ids is None or features.ids.is_unique:
        return
    written = as_text(features.ids)
    repeated = features.ids[features.ids.duplicated()]
    features.ids = pd.Index(make_unique([name or "unnamed" for name in written]), dtype=object)
    kept = "gene" if "gene" not in columns else "original_id"
    columns.setdefault(kept, np.array([name or np.nan for name in written], object))
    warn(
        f"{source} has {counted(len(repeated), 'feature')} with a repeated ID "
        f"({examples(repeated.unique(), 3)}). All are kept, with _2, _3, ... added to the ID. "
        f"The coordinate {kept!r} has the IDs as written."
    )


def written_column(features: Axis) -> np.ndarray | None:
    """The column in which `name_features` would have kept repeated IDs."""
    return features.columns.get("original_id", features.columns.get("gene"))


def written_ids(features: Axis, positions: np.ndarray) -> list[str]:
    """The IDs of some features before they were made unique."""
    assert features.ids is not None
    ids, written = as_text(features.ids[positions]), written_column(features)
    if written is None:
        return ids
    pairs = zip(ids, as_text(written[positions]), strict=True)
    return [name if _is_numbered(label, name) else label for label, name in pairs]


def _is_numbered(label: str, name: str) -> bool:
    stem, _, number = label.rpartition("_")
    return stem == name and number.isdecimal()


def coordinates(samples: Axis, features: Axis) -> dict[str, tuple[str, np.ndarray | pd.Index]]:
    """Coordinates for a DataArray. No name is used twice."""
    coords: dict[str, tuple[str, np.ndarray | pd.Index]] = {}
    taken = {*samples.columns, *features.columns}
    for dim, axis in ("sample", samples), ("feature", features):
        coords[dim] = dim, pd.RangeIndex(axis.size) if axis.ids is None else axis.ids
        for name, values in axis.columns.items():
            if name == dim and as_text(values) == as_text(coords[dim][1]):
                continue  # the IDs once more, as a further table of samples brings them
            if name in _RESERVED or name in coords or (dim, name) == ("sample", "gene"):
                name = _renamed(name, dim, taken)
            coords[name] = dim, values if dim == "sample" else np.asarray(values)
    return coords


def labelled_array(
    values: object, coords: Mapping[str, object] | xr.Coordinates, attrs: Mapping[str, object]
) -> xr.DataArray:
    """The array ``X``. DataArray's own constructor would copy each label, one at a time."""
    dataset = xr.Dataset({"X": (("sample", "feature"), safe(values), dict(attrs))}, coords)
    plain = {
        name: plain_factor(str(coord.dims[0]), coord.to_index().array)
        for name, coord in dataset.coords.items()
        if isinstance(coord.dtype, pd.CategoricalDtype) and name not in dataset.dims
    }
    return dataset.assign_coords(plain)["X"]


def _renamed(name: str, dim: str, taken: set[str]) -> str:
    new = f"{dim}_{name}"
    while new in taken:
        new += "_"
    taken.add(new)
    warn(f"The {dim} column {name!r} is called {new!r}, because its name is in use.")
    return new
