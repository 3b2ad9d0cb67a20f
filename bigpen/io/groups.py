"""Groups of features from GMT files and long tables."""

import re
from collections.abc import Sequence

import pandas as pd

from bigpen.data.cells import is_missing
from bigpen.data.errors import InputError, alternatives, counted, examples, warn
from bigpen.data.labels import warn_of_dates
from bigpen.data.tables import Table, make_unique
from bigpen.io.folders import Location, PathLike
from bigpen.io.tables import read_table
from bigpen.io.text import TextFile

_GROUP = re.compile(r"group|pathway|set|term|module|categor|^gs_|^go", re.IGNORECASE)
_MEMBER = re.compile(r"gene|member|feature|symbol|probe|snp|protein|ensg|^id$", re.IGNORECASE)


def read_groups(
    path: PathLike | pd.DataFrame, *, columns: Sequence[str] | None = None
) -> dict[str, list[str]]:
    """Read groups of features, such as pathways.

    Parameters
    ----------
    path : path, URL or DataFrame
        A GMT file, or a long table with one row for each member of each group.
    columns : (str, str), optional
        The table's columns of groups and of members. A table of two columns needs none.

    Returns
    -------
    dict
        The members of each group, once each and in the order of the file.
    """
    if isinstance(path, pd.DataFrame) or columns is not None:
        table = read_table(path, "group")
        groups, source = _from_table(table, columns), table.name
    else:
        file = TextFile(Location.of(path))
        source = file.name
        groups = _from_gmt(file) if _is_gmt(file) else _from_table(read_table(path, "group"), None)
    if empty := [name for name, members in groups.items() if not members]:
        warn(f"{source}: left out {counted(len(empty), 'empty group')}: {examples(empty)}.")
    groups = {name: [*dict.fromkeys(members)] for name, members in groups.items() if members}
    if not groups:
        raise InputError(f"There is no group with a member in {source}.")
    warn_of_dates(dict.fromkeys(name for members in groups.values() for name in members), source)
    return groups


def _is_gmt(file: TextFile) -> bool:
    if re.search(r"\.gmt(\.\w+)?$", file.name, re.IGNORECASE):
        return True
    # Under another name, it shows by descriptions that are links or empty, from the first line.
    lines = next(file.batches(2**16), b"").decode("latin-1").split("\n")
    first = next((line for line in lines if line.strip() and line[0] != "#"), "").split("\t")
    return len(first) > 2 and (is_missing(first[1]) or first[1].startswith("http"))


def _from_gmt(file: TextFile) -> dict[str, list[str]]:
    names, members = [], []
    for number, line in enumerate(file.lines(), 1):
        cells = [_unquoted(cell.strip()) for cell in line.split("\t")]
        if not any(cells) or (cells[0].startswith("#") and not any(cells[2:])):
            continue
        if len(cells) < 2 or not cells[0]:
            raise InputError(
                f"{file.name}, line {number:,} is not a GMT line: {line[:60]!r}. It needs a name, "
                "a description and the members, separated by tabs."
            )
        names.append(cells[0])
        members.append([cell for cell in cells[2:] if cell])
    unique = make_unique(names)
    if renamed := [new for new, old in zip(unique, names, strict=True) if new != old]:
        warn(
            f"{file.name} has {counted(len(renamed), 'set')} with a repeated name, "
            f"kept as {examples(renamed)}."
        )
    return dict(zip(unique, members, strict=True))


def _unquoted(cell: str) -> str:
    """Undo a spreadsheet's quoting. Any other quote is part of the name."""
    quoted = re.fullmatch(r'"((?:[^"]|"")*)"', cell) if cell.startswith('"') else None
    return quoted[1].replace('""', '"') if quoted else cell


def _from_table(table: Table, columns: Sequence[str] | None) -> dict[str, list[str]]:
    if columns is None:
        columns = _two_columns(table)
    if isinstance(columns, str) or len(columns) != 2 or columns[0] == columns[1]:
        raise InputError(f"columns must be two names, (group, member), not {columns!r}.")
    for column in columns:
        if column not in table.columns:
            raise InputError(
                f"There is no column {column!r} in {table.name}. "
                f"{alternatives(str(column), table.columns)}"
            )
    groups: dict[str, list[str]] = {}
    incomplete = 0
    for group, member in zip(*map(table.text, columns), strict=True):
        if member and not is_missing(group):  # a gene may be named NA
            groups.setdefault(group, []).append(member)
        else:
            incomplete += 1
    if incomplete:
        warn(f"{table.name}: left out {counted(incomplete, 'row')} without a group or a member.")
    return groups


def _two_columns(table: Table) -> list[str]:
    names = [name for name in table.columns if name or len(table.columns) == 2]
    if len(names) != 2:
        raise InputError(
            f"Cannot tell the groups and members among the columns of {table.name}: "
            f"{examples(names, 30)}. Pass columns=(group, member), or --group-columns. "
            "A GMT file needs a name that ends in .gmt."
        )
    if any(name in table.text(name) for name in names):
        raise InputError(
            f"{table.name} seems to have no header: its first line is {examples(names)}. "
            "Add a line that names the columns, such as 'group' and 'member'."
        )
    # Above 0 for a name of groups, "gene_set" too, and below 0 for a name of members.
    first, second = (2 * bool(_GROUP.search(n)) - bool(_MEMBER.search(n)) for n in names)
    if first == second:
        warn(
            f"{table.name}: the first line was read as a header, with groups in {names[0]!r} and "
            f"members in {names[1]!r}. Pass columns=(group, member) to choose."
        )
    return names if first >= second else names[::-1]
