"""Tables whose first line is not simply their header, and PLINK's conventions for tables."""

import re
from collections.abc import Mapping
from itertools import compress
from pathlib import PurePosixPath

import numpy as np
import pandas as pd

from bigpen.data.errors import InputError, counted, examples, warn
from bigpen.data.matching import ID_NAME
from bigpen.data.na_values import is_among
from bigpen.data.sample_table import Table
from bigpen.data.text_values import MISSING, is_missing, is_number

_PHENOTYPES = re.compile(r"\.(phe|phen|pheno|cov|covar|fam)(\.gz|\.txt)?$", re.IGNORECASE)
_COVARIATES = re.compile(r"covar|\.cov\b", re.IGNORECASE)
PLINK_IDS = "FID", "IID", "SID", "PAT", "MAT"
NO_CATEGORY = "NONE"
PLINK_CODED = re.compile(r"SEX|PHENO(TYPE)?\d*", re.IGNORECASE)
_MOST_CODES = 20  # more distinct cells than three codes and every spelling of a missing one


def missing_header(first: list[str], body: list[list[str]], source: str, role: str) -> list[str]:
    """Names for the columns if the first row holds values, else none."""
    width = len(first)
    is_values = all(is_number(cell) for cell in first if cell)
    is_plink = role == "sample" and width > 2 and _PHENOTYPES.search(source)
    if is_plink and "IID" not in first and (is_number(first[-1]) or is_missing(first[-1])):
        names = ["FID", "IID", *(["PAT", "MAT", "SEX"] if ".fam" in source.lower() else [])]
        return (names + [f"PHENO{i + 1}" for i in range(width)])[:width]
    if role != "group" and not is_values and (width == 1 or first not in body):
        # A name does not come again among its own values, but a category does.
        again = sum(bool(c) and any(r[i : i + 1] == [c] for r in body) for i, c in enumerate(first))
        is_values = again > width / 2
    if not is_values:
        return []
    stem = PurePosixPath(source).name.split(".")[0]
    return [stem] if width == 1 else [f"column_{i + 1}" for i in range(width)]


def lists_column_types(row: list[str], source: str) -> bool:
    """Whether this is the second line of the .sample file that goes with a BGEN file."""
    types = {cell for cell in row if cell}
    return ".sample" in PurePosixPath(source).suffixes and row[0] == "0" and types <= {*"0DCPB"}


def check_one_header(header: list[str], body: list[list[str]], line: int, source: str) -> None:
    """Refuse a second row of names or units, which would pass for a sample."""
    second, below = body[0], body[1:]
    if not below or any(map(is_number, second)):
        return
    numeric = []
    for i in range(len(header)):
        cells = [row[i] for row in below if not is_missing(row[i])]
        if cells and all(map(is_number, cells)) and not is_missing(second[i]):
            numeric.append(i)
    names_ids = any(cell and ID_NAME.fullmatch(cell) for cell in second[: len(header)])
    spans = not all(header[1:]) or len(set(header)) < len(header)
    hints = len({second[i] for i in numeric}) + names_ids + spans + (not second[0])
    if hints > 1 and (numeric or names_ids):
        raise InputError(
            f"{source} seems to have a header of two rows: {examples(header, 4)}, and on line "
            f"{line:,} {examples(second, 4)}. Keep one row of names. If that line is a sample, "
            "write its missing numbers as NA."
        )


def blank_missing(table: Table, na_values: Mapping[str, list[str]]) -> dict[str, list[str]]:
    """Empty the cells that the user or PLINK calls missing. Gives each column's words for that.

    In PLINK's tables -9 is missing. So is 0 among the 1 and 2 of a column that PLINK has named. In
    other columns, the role in the call decides what a 0 is.
    """
    is_plink = table.decimal is not None and is_plink_table(table)
    taken, nines = {}, 0
    for name, cells in table.columns.items():
        if table.decimal is None or (is_plink and name in PLINK_IDS):
            continue
        distinct, levels = pd.unique(cells), table.levels.get(name, [])
        words = list(compress(distinct, map(MISSING.__contains__, map(str.lower, distinct))))
        codes: list[str] = []
        if name in na_values:
            codes = distinct[is_among(distinct, na_values[name])].tolist()
        elif is_plink:
            codes = [code for code in ("-9", "-9.0") if code in distinct and code not in levels]
            nines += sum(int(np.sum(cells == code)) for code in codes)
            if NO_CATEGORY in distinct.tolist() and NO_CATEGORY not in levels:
                codes.append(NO_CATEGORY)
                warn(
                    f"{table.name}: read {NO_CATEGORY} in {name!r} as missing, as PLINK does. If "
                    f"it is a category, pass na_values={{{name!r}: []}} (--na-values {name}=)."
                )
            is_coded = set(distinct[:_MOST_CODES]) - {*words, *codes} == {"0", "1", "2"}
            if is_coded and name not in table.levels and _has_missing_zeros(name, table):
                codes.append("0")
                warn(
                    f"{table.name}: read {counted(int(np.sum(cells == '0')), 'cell')} of 0 in "
                    f"{name!r} as missing, since PLINK codes controls as 1 and cases as 2. If 0 is "
                    f"a value, pass na_values={{{name!r}: [-9]}} (--na-values {name}=-9)."
                )
        for code in codes:
            cells[cells == code] = ""
        if words := [word for word in words + codes if word and word not in levels]:
            taken[name] = words
    if nines:
        warn(
            f"{table.name}: read {counted(nines, 'cell')} of -9 as missing, as PLINK does. Where "
            "it is a value, pass na_values={'COLUMN': []} (--na-values COLUMN=)."
        )
    return taken


def _has_missing_zeros(name: str, table: Table) -> bool:
    return bool(PLINK_CODED.fullmatch(name)) and not holds_covariates(table)


def holds_covariates(table: Table) -> bool:
    return _COVARIATES.search(PurePosixPath(table.name).name) is not None


def is_plink_table(table: Table) -> bool:
    return "IID" in list(table.columns)[:2]
