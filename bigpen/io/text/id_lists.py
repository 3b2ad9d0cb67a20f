"""Lists of samples and of features, as PLINK's --keep and --extract take them."""

import re
from collections.abc import Iterable

import numpy as np
import xarray as xr

from bigpen.data.errors import counted, examples, warn
from bigpen.data.labels import Axis, written_ids
from bigpen.data.sample_table import as_text
from bigpen.io.folders import Location, PathLike
from bigpen.io.text.lines import TextFile

# A quoted cell, or a run without a separator.
_CELL = re.compile(r'"([^"]*)"|([^\s,;"]+)')
_NO_FAMILY = "", "0"


def listed_samples(matrix: xr.DataArray, files: Iterable[PathLike]) -> np.ndarray:
    """The mask of the samples that any file lists, by IID or by FID and IID.

    Further columns are passed over, so a .fam file is such a list.
    """
    ids = as_text(matrix.indexes["sample"])
    people, families = (
        as_text(matrix[name].values) if name in matrix["sample"].coords else default
        for name, default in (("IID", ids), ("FID", [""] * len(ids)))
    )
    rows: dict[str, list[int]] = {}
    for row, names in enumerate(zip(ids, people, strict=True)):
        for name in set(names):
            rows.setdefault(name, []).append(row)
    mask = np.zeros(len(ids), bool)
    for file in files:
        lines, unknown = _lines(file), []
        header = [cell.upper() for cell in _cells(lines[0].removeprefix("#"))] if lines else []
        if "IID" in header[:2]:
            del lines[0]
        for line in lines:
            family, person = ("", line) if line in rows else _person(_cells(line), header)
            found = [
                row
                for row in rows.get(person, ())
                if family in _NO_FAMILY or families[row] in (family, *_NO_FAMILY)
            ]
            mask[found] = True
            if not found and not line.startswith("#"):
                unknown.append(f"{family} {person}".strip())
        _warn_of_unknown(file, unknown, "sample", ids)
    return mask


def listed_features(matrix: xr.DataArray, files: Iterable[PathLike]) -> np.ndarray:
    """The mask of the features whose ID is any word of a file. A repeated ID stands for all."""
    ids = matrix.indexes["feature"]
    coords = matrix["feature"].coords
    columns = {name: coords[name].values for name in ("original_id", "gene") if name in coords}
    own, written = as_text(ids), written_ids(Axis(len(ids), ids, columns), np.arange(len(ids)))
    known, listed = {*own, *written}, set()
    for file in files:
        unknown = []
        for line in _lines(file):
            # An ID may hold spaces, or commas and semicolons as in rs12;rs34.
            words = [line] if line in known else [*line.split(), *_cells(line)]
            found = known.intersection(words)
            listed |= found
            if not found and not line.startswith("#"):
                unknown.append(line)
        _warn_of_unknown(file, unknown, "feature", own)
    return np.array([not listed.isdisjoint(names) for names in zip(own, written, strict=True)])


def _lines(file: PathLike) -> list[str]:
    lines = TextFile(Location.of(file)).all_lines()
    return [line.strip() for line in lines if line.strip('\t ,;"')]


def _cells(line: str) -> list[str]:
    return [quoted.strip() or plain for quoted, plain in _CELL.findall(line)]


def _person(cells: list[str], header: list[str]) -> tuple[str, str]:
    """The FID, which may be empty, and the IID."""
    if len(cells) == 1 or header[:1] == ["IID"]:
        return "", cells[0]
    return cells[0], cells[1]


def _warn_of_unknown(file: PathLike, unknown: list[str], dim: str, ids: list[str]) -> None:
    if unknown:
        warn(
            f"{Location.of(file)} lists {counted(len(unknown), dim)} that the matrix does not "
            f"have: {examples(unknown, 3)}. Its own IDs look like {examples(ids, 3)}."
        )
