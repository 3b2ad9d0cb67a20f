"""PLINK's text files of people (.fam, .psam) and of variants (.bim, .pvar)."""

from collections.abc import Callable, Iterator
from statistics import mode

import numpy as np
import pandas as pd

from bigpen.data.errors import InputError, examples, warn
from bigpen.data.labels import Axis
from bigpen.data.sample_table import Table
from bigpen.data.text_values import is_missing, is_number, typed
from bigpen.io.folders import Location
from bigpen.io.readers.variants import variant_axis
from bigpen.io.text.dialect import ragged, split
from bigpen.io.text.headers import NO_CATEGORY, PLINK_CODED, PLINK_IDS
from bigpen.io.text.lines import TextFile
from bigpen.io.text.rows import Rows

_FAM = ["FID", "IID", "PAT", "MAT", "SEX"]
_BIM = ["CHROM", "ID", "CM", "POS", "ALT", "REF"]
_SEXES = {"M": "1", "m": "1", "F": "2", "f": "2", "U": "0", "u": "0"}


def read_people(location: Location, table: Table | None) -> Axis:
    """The samples. If only FID and IID together tell them apart, `table` gets that ID too."""
    return people_axis(_columns(location, _fam_names, ["IID"]), table, location)


def people_axis(cells: dict[str, np.ndarray], table: Table | None, location: Location) -> Axis:
    ids = cells["IID"]
    if (ids == "").any():
        raise InputError(f"{location} has a row without an IID. Mend or remove it.")
    if len(set(ids)) < len(ids) and (parts := _telling_parts(cells)):
        ids, name = _joined([cells[part] for part in parts]), "_".join(parts)
        if table is not None and len(parts) > 1 and {*parts} <= table.columns.keys():
            table.columns[name] = _joined([np.array(table.text(part), object) for part in parts])
        warn(f"{location} repeats IIDs, so the samples are named by {name}: {examples(ids, 2)}.")
    columns = {}
    for name, column in cells.items():
        if name in PLINK_IDS:
            columns[name] = column
        else:
            if name == "SEX" and all(
                c in _SEXES or is_number(c) or is_missing(c) for c in {*column}
            ):
                column = np.array(list(map(_SEXES.get, column, column)), object)
            is_coded = PLINK_CODED.fullmatch(name) and {*column} <= {"-9", *"012"}
            unknown = ("-9", "0") if name == "SEX" or is_coded else ("-9", NO_CATEGORY)
            known = np.where(pd.Index(column, dtype=object).isin(unknown), "", column)
            columns[name] = typed(known, ".", f"The column {name!r} of {location}")
            if name != "SEX" and "0" in unknown and "0" in column and any(known):
                warn(f"{location}: 0 in {name!r} is missing, since PLINK codes cases as 1 and 2.")
    if ids is cells["IID"]:
        del columns["IID"]
    return Axis(len(ids), pd.Index(ids, dtype=object), columns)


def _telling_parts(cells: dict[str, np.ndarray]) -> list[str]:
    """The ID columns that tell the samples apart, or else the last that could have."""
    choices = [["FID"], ["FID", "IID"], ["IID", "SID"], ["FID", "IID", "SID"]]
    parts: list[str] = []
    for parts in (choice for choice in choices if {*choice} <= cells.keys()):
        if len(set(_joined([cells[part] for part in parts]))) == len(cells["IID"]):
            return parts
    return parts


def _joined(columns: list[np.ndarray]) -> np.ndarray:
    return np.array(list(map("_".join, zip(*columns, strict=True))), object)


def _fam_names(width: int) -> list[str]:
    """There may be no phenotype, or several, as GEMMA has them."""
    return _FAM + [f"PHENO{k + 1}" for k in range(width - len(_FAM))]


def _bim_names(width: int) -> list[str]:
    return [name for name in _BIM if name != "CM" or width != len(_BIM) - 1]


def read_variants(location: Location) -> Axis:
    cells = _columns(location, _bim_names, ["CHROM", "ID", "POS", "ALT", "REF"])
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


def _columns(
    location: Location, names_for: Callable[[int], list[str]], needed: list[str]
) -> dict[str, np.ndarray]:
    """The cells by column. Without a header line, their usual number decides their names."""
    lines = TextFile(location).all_lines()
    start, names = 0, []
    while start < len(lines) and (not lines[start].strip() or lines[start].startswith("#")):
        if lines[start].startswith(("#FID", "#IID", "#CHROM")):
            names = lines[start][1:].split()
        start += 1
    if not names:
        widths = [_width(line) for line in lines[start : start + 100] if line.strip()]
        names = names_for(mode(widths) if widths else 0)
    if absent := [name for name in needed if name not in names or start == len(lines)]:
        raise InputError(f"{location} is empty or lacks {examples(absent)}. Write it with PLINK.")
    lines = lines[start:]
    rows = Rows.split(lines, " ", start + 1)
    rows = rows.take(rows.filled > 0)
    if (rows.lengths != len(names)).any() or '"' in "".join(lines):
        rows = Rows.of(_irregular_rows(lines, start + 1, len(names), location.name))
    return {name: rows.column(i) for i, name in enumerate(names)}


def _width(line: str) -> int:
    """Of six cells between tabs, one may hold spaces or be empty."""
    is_usual = line.rstrip().count("\t") == len(_BIM) - 1
    return len(_BIM) if is_usual else len(split(line, " "))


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
