"""PLINK's text files of people (.fam, .psam) and of variants (.bim, .pvar)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bigpen.data.errors import InputError, examples, warn
from bigpen.data.labels import Axis
from bigpen.data.sample_table import Table
from bigpen.data.text_values import typed
from bigpen.io.folders import Location
from bigpen.io.readers.variants import variant_axis
from bigpen.io.text.dialect import ragged, split
from bigpen.io.text.lines import TextFile

_FAM = ["FID", "IID", "PAT", "MAT", "SEX", "PHENO1"]
_BIM = ["CHROM", "ID", "CM", "POS", "ALT", "REF"]


def read_people(location: Location, table: Table | None) -> Axis:
    """The samples. If only FID and IID together tell them apart, `table` gets that ID too."""
    cells = _columns(location, _FAM, ["IID"])
    ids, families = cells["IID"], cells.get("FID")
    if families is not None and len(set(ids)) < len(ids):
        if len(set(families)) == len(ids):
            ids, name = families, "FID"
        else:
            ids, name = _joined(families, ids), "FID_IID"
            if table is not None and {"FID", "IID"} <= table.columns.keys():
                both = _joined(table.text("FID"), table.text("IID"))
                table.columns[name] = np.array(both, object)
        warn(f"{location} repeats IIDs, so the samples are named by {name}: {examples(ids, 2)}.")
    columns = {}
    for name, column in cells.items():
        if name in ("FID", "IID", "SID", "PAT", "MAT"):
            columns[name] = np.array(column, object)
        else:
            unknown = ("-9", "0") if name == "SEX" or {*column} <= {"-9", *"012"} else ("-9",)
            known = ["" if cell in unknown else cell for cell in column]
            columns[name] = typed(known, ".", f"The column {name!r} of {location}")
            if name != "SEX" and "0" in unknown and "0" in column:
                warn(f"{location}: 0 in {name!r} is missing, since PLINK codes cases as 1 and 2.")
    if ids is cells["IID"]:
        del columns["IID"]
    return Axis(len(ids), pd.Index(ids, dtype=object), columns)


def read_variants(location: Location) -> Axis:
    cells = _columns(location, _BIM, ["CHROM", "ID", "POS", "ALT", "REF"], only_needed=True)
    try:
        # R writes 100000 as 1e+05.
        positions = np.array([int(float(cell)) for cell in cells["POS"]], np.int64)
    except (ValueError, OverflowError) as error:
        raise InputError(f"{location} has a bad position ({error}). Mend it.") from None
    alternates = [cell.split(",") for cell in cells["ALT"]]
    others = [",".join([ref, *alt[1:]]) for ref, alt in zip(cells["REF"], alternates, strict=True)]
    first = [alt[0] for alt in alternates]
    return variant_axis(cells["ID"], cells["CHROM"], positions, first, others, location.name)


def _joined(families: Sequence[str], people: Sequence[str]) -> list[str]:
    return [f"{family}_{person}" for family, person in zip(families, people, strict=True)]


def _columns(
    location: Location, names: list[str], needed: list[str], only_needed: bool = False
) -> dict[str, list[str]]:
    """The cells by column. Without a header line, the columns are `names`."""
    cells: dict[str, list[str]] = {}
    for number, line in enumerate(TextFile(location).lines(), 1):
        if not line.strip() or (not cells and line.startswith("#")):
            if line.startswith(("#FID", "#IID", "#CHROM")):
                names = line[1:].split()
            continue
        row = split(line, " ")
        if len(row) != len(names):
            row = split(line, "\t")  # INFO may hold spaces
            if len(row) != len(names):
                raise ragged(location.name, number, len(split(line, " ")), len(names))
        for name, cell in zip(names, row, strict=True):
            if not only_needed or name in needed:
                cells.setdefault(name, []).append(cell)
    if absent := [name for name in needed if name not in cells]:
        raise InputError(f"{location} is empty or lacks {examples(absent)}. Write it with PLINK.")
    return cells
