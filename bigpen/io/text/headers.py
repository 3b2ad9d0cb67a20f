"""Tables whose first line is not simply their header, and PLINK's conventions for tables."""

import re
from pathlib import PurePosixPath

import numpy as np
import pandas as pd

from bigpen.data.errors import InputError, counted, examples, warn
from bigpen.data.matching import ID_NAME
from bigpen.data.sample_table import Table
from bigpen.data.text_values import is_missing, is_number

_PHENOTYPES = re.compile(r"\.(phe|phen|pheno|cov|covar|fam)(\.gz|\.txt)?$", re.IGNORECASE)
_COVARIATES = re.compile(r"covar|\.cov\b", re.IGNORECASE)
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


def blank_plink_missing(table: Table) -> None:
    """In PLINK's tables -9 is a missing value. So is 0 among the 1 and 2 of a phenotype."""
    if not is_plink_table(table):
        return
    count = 0
    for name, cells in table.columns.items():
        if name in ("FID", "IID", "SID", "PAT", "MAT"):
            continue
        missing = (cells == "-9") | (cells == "-9.0")
        cells[missing] = ""
        count += int(missing.sum())
        codes = {cell for cell in pd.unique(cells)[:_MOST_CODES] if not is_missing(cell)}
        if codes == {"0", "1", "2"} and not _COVARIATES.search(PurePosixPath(table.name).name):
            warn(
                f"{table.name}: read {counted(int(np.sum(cells == '0')), 'cell')} of 0 in {name!r} "
                "as missing, since PLINK codes controls as 1 and cases as 2. If 0 is a value, "
                "write it as 0.0, or give the file a name that ends in .covar."
            )
            cells[cells == "0"] = ""
    if count:
        warn(f"{table.name}: read {counted(count, 'cell')} of -9 as missing, as PLINK does.")


def is_plink_table(table: Table) -> bool:
    return "IID" in list(table.columns)[:2]
