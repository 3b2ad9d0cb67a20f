"""PLINK's text files of people (.fam, .psam) and of variants (.bim, .pvar)."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bigpen.data.errors import InputError, examples, warn
from bigpen.data.labels import Axis
from bigpen.data.sample_table import Table
from bigpen.data.text_values import typed
from bigpen.io.folders import Location
from bigpen.io.readers.variants import variant_axis
from bigpen.io.text.dialect import ragged, split
from bigpen.io.text.headers import PLINK_CODED, PLINK_IDS
from bigpen.io.text.lines import TextFile
from bigpen.io.text.rows import Rows

_FAM = ["FID", "IID", "PAT", "MAT", "SEX", "PHENO1"]
_BIM = ["CHROM", "ID", "CM", "POS", "ALT", "REF"]


def read_people(location: Location, table: Table | None) -> Axis:
    """The samples. If only FID and IID together tell them apart, `table` gets that ID too."""
    return people_axis(_columns(location, _FAM, ["IID"]), table, location)


def people_axis(cells: dict[str, np.ndarray], table: Table | None, location: Location) -> Axis:
    ids, families = cells["IID"], cells.get("FID")
    if (ids == "").any():
        raise InputError(f"{location} has a row without an IID. Mend or remove it.")
    if families is not None and len(set(ids)) < len(ids):
        if len(set(families)) == len(ids):
            ids, name = families, "FID"
        else:
            ids, name = families + "_" + ids, "FID_IID"
            if table is not None and {"FID", "IID"} <= table.columns.keys():
                theirs = [np.array(table.text(part), object) for part in ("FID", "IID")]
                table.columns[name] = theirs[0] + "_" + theirs[1]
        warn(f"{location} repeats IIDs, so the samples are named by {name}: {examples(ids, 2)}.")
    columns = {}
    for name, column in cells.items():
        if name in PLINK_IDS:
            columns[name] = column
        else:
            is_coded = PLINK_CODED.fullmatch(name) and {*column} <= {"-9", *"012"}
            unknown = ("-9", "0") if name == "SEX" or is_coded else ("-9",)
            known = np.where(pd.Index(column, dtype=object).isin(unknown), "", column)
            columns[name] = typed(known, ".", f"The column {name!r} of {location}")
            if name != "SEX" and "0" in unknown and "0" in column and any(known):
                warn(f"{location}: 0 in {name!r} is missing, since PLINK codes cases as 1 and 2.")
    if ids is cells["IID"]:
        del columns["IID"]
    return Axis(len(ids), pd.Index(ids, dtype=object), columns)


def read_variants(location: Location) -> Axis:
    cells = _columns(location, _BIM, ["CHROM", "ID", "POS", "ALT", "REF"])
    try:
        # R writes 100000 as 1e+05.
        positions = np.fromiter(map(int, map(float, cells["POS"])), np.int64)
    except (ValueError, OverflowError) as error:
        raise InputError(f"{location} has a bad position ({error}). Mend it.") from None
    counted, others = cells["ALT"], cells["REF"]
    for variant in [i for i, alleles in enumerate(counted) if "," in alleles]:
        counted[variant], _, rest = counted[variant].partition(",")
        others[variant] += f",{rest}"
    return variant_axis(cells["ID"], cells["CHROM"], positions, counted, others, location.name)


def _columns(location: Location, names: list[str], needed: list[str]) -> dict[str, np.ndarray]:
    """The cells by column. Without a header line, the columns are `names`."""
    lines = TextFile(location).all_lines()
    start = 0
    while start < len(lines) and (not lines[start].strip() or lines[start].startswith("#")):
        if lines[start].startswith(("#FID", "#IID", "#CHROM")):
            names = lines[start][1:].split()
        start += 1
    if absent := [name for name in needed if name not in names or start == len(lines)]:
        raise InputError(f"{location} is empty or lacks {examples(absent)}. Write it with PLINK.")
    lines = lines[start:]
    rows = Rows.split(lines, " ", start + 1)
    rows = rows.take(rows.filled > 0)
    if (rows.lengths != len(names)).any() or '"' in "".join(lines):
        rows = Rows.of(_irregular_rows(lines, start + 1, len(names), location.name))
    return {name: rows.column(i) for i, name in enumerate(names)}


def _irregular_rows(
    lines: list[str], first_line: int, width: int, source: str
) -> Iterator[tuple[int, list[str]]]:
    for number, line in enumerate(lines, first_line):
        if line.strip():
            spaced = split(line, " ")
            row = spaced if len(spaced) == width else split(line, "\t")  # INFO may hold spaces
            if len(row) != width:
                raise ragged(source, number, len(spaced), width)
            yield number, row
