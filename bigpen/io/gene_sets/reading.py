"""Groups of features from GMT files, long tables, edge lists and manifests."""

import math
import re
from collections.abc import Iterable, Sequence

import pandas as pd

from bigpen.data.errors import (
    InputError,
    alternatives,
    check_choice,
    check_integer,
    counted,
    examples,
    warn,
)
from bigpen.data.labels import warn_of_dates
from bigpen.data.sample_table import Table, as_text, make_unique
from bigpen.data.text_values import is_missing
from bigpen.io.folders import Location, PathLike
from bigpen.io.gene_sets.edges import edge_groups, looks_like_edges
from bigpen.io.gene_sets.manifests import is_manifest, manifest_groups
from bigpen.io.remote import StorageOptions, using_storage
from bigpen.io.text.lines import TextFile
from bigpen.io.text.tables import is_workbook, read_table

# R's stack() calls the groups 'ind', and the members 'values'.
_GROUP = re.compile(r"group|pathway|set|term|module|categor|^gs_|^go|^ind$", re.IGNORECASE)
_MEMBER = re.compile(
    r"gene|member|feature|symbol|probe|snp|protein|ensg|^id$|^values$", re.IGNORECASE
)


def read_groups(
    path: PathLike | pd.DataFrame,
    *,
    columns: Sequence[str] | None = None,
    format: str = "auto",
    min_size: int = 1,
    max_size: int | None = None,
    features: Iterable[object] | None = None,
    storage_options: StorageOptions | None = None,
) -> dict[str, list[str]]:
    r"""Read groups of features, such as pathways.

    Parameters
    ----------
    path : path, URL or DataFrame
        A GMT file, a long table with one row for each member of each group, a list of edges,
        or an Illumina manifest.
    columns : (str, str), optional
        The table's columns of groups and of members. A table of two columns needs none.
        With ``format="edges"``, the columns of the two ends.
    format : {"auto", "gmt", "table", "edges", "manifest"}
        Each edge is a group ``A|B``. Each gene and region of a manifest is one, ``TP53:Body``.
    min_size : int, optional
        Leave out the groups that list fewer distinct members, whether a matrix has them or not.
    max_size : int, optional
        Leave out the groups that list more.
    features : list of str, optional
        The feature IDs or genes of the matrix. They tell which column of a table holds the
        members, and whether its first line is a header.
    storage_options : dict, optional
        Credentials and settings for the URLs of this call, as in pandas. They are never saved.

    Returns
    -------
    dict
        The members of each group, once each and in the order of the file.

    Examples
    --------
    >>> import pathlib, tempfile, bigpen as bp
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "sets.gmt")
    ...     _ = file.write_text("repair\tDNA repair\tBRCA1\tATM\n")
    ...     bp.read_groups(file)
    {'repair': ['BRCA1', 'ATM']}
    """
    check_choice("format", format, ("auto", "gmt", "table", "edges", "manifest"))
    low = check_integer("min_size", min_size, 1)
    high = math.inf if max_size is None else check_integer("max_size", max_size, low)
    with using_storage(storage_options):
        known = (
            set()
            if features is None
            else set(as_text(getattr(features, "values", features))) - {""}
        )
        groups, source = _groups(path, columns, format, known)
    if empty := [name for name, members in groups.items() if not members]:
        warn(f"{source}: left out {counted(len(empty), 'empty group')}: {examples(empty)}.")
    groups = {name: [*dict.fromkeys(members)] for name, members in groups.items() if members}
    if not groups:
        raise InputError(f"There is no group with a member in {source}.")
    sizes = [len(members) for members in groups.values()]
    groups = {name: members for name, members in groups.items() if low <= len(members) <= high}
    if not groups:
        raise InputError(
            f"The groups of {source} have {min(sizes):,} to {max(sizes):,} members, and none has "
            "a size that was asked for. Change min_size or max_size."
        )
    if lost := len(sizes) - len(groups):
        warn(f"{source}: left out {lost:,} of {counted(len(sizes), 'group')} for their size.")
    warn_of_dates(dict.fromkeys(name for members in groups.values() for name in members), source)
    return groups


def _groups(
    path: PathLike | pd.DataFrame, columns: Sequence[str] | None, format: str, known: set[str]
) -> tuple[dict[str, list[str]], str]:
    if columns is not None and format in ("gmt", "manifest"):
        raise InputError(f"columns= does not go with format={format!r}. Omit it.")
    detect = format == "auto" and columns is None
    is_frame = isinstance(path, pd.DataFrame)
    if not is_frame and not is_workbook((file := TextFile(Location.of(path))).location):
        if format == "manifest" or (detect and is_manifest(file)):
            return manifest_groups(file), file.name
        if format == "gmt" or (detect and _is_gmt(file)):
            return _from_gmt(file), file.name
    if format == "gmt":
        raise InputError("format='gmt' needs a file of tab-separated text. Save it as one.")
    table = read_table(path, "group")
    if format == "manifest" or (detect and is_manifest(table)):
        return manifest_groups(table), table.name
    is_network = detect and not _names_groups(table) and looks_like_edges(table)
    if (
        columns is None
        and format != "edges"
        and not is_network
        and (found := _by_members(table, known))
    ):
        return _from_table(*found), table.name
    if is_network:
        format = "edges"
        warn(
            f"{table.name} was read as a network, where each edge is a group. If its first column "
            "names the groups, pass format='table' (--group-format table)."
        )
    if columns is not None:
        _check_columns(table, columns)
    if format == "edges":
        names_no_gene = bool(known) and known.isdisjoint(table.header or ())
        has_header = is_frame or columns is not None or names_no_gene
        return edge_groups(table, columns, has_header), table.name
    return _from_table(table, columns or _two_columns(table)), table.name


def _by_members(table: Table, known: set[str]) -> tuple[Table, list[str]] | None:
    """The table and its columns of groups and members, if only one of two has known features."""
    names = [name for name in table.columns if name or len(table.columns) == 2]
    if len(names) != 2:
        return None
    hits = {name: len(known.intersection(table.text(name))) for name in names}
    group, member = sorted(names, key=hits.__getitem__)
    # A few groups may be named after a gene. In a network, both columns are full of genes.
    if not hits[member] or hits[group] > min(hits[member], len(set(table.text(group)))) / 2:
        return None
    positions = [list(table.columns).index(name) for name in (group, member)]
    if table.header is None or (
        table.header[positions[1]] not in known and group not in table.text(group)
    ):
        return table, [group, member]
    table = table.with_header_as_row()
    return table, [list(table.columns)[position] for position in positions]


def _names_groups(table: Table) -> bool:
    """Whether the header says 'group' and 'member', as opposed to genes such as SETD2."""
    return any(_GROUP.search(name) and not name.isupper() for name in table.columns)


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
        if re.fullmatch(r'"[^"]*\t[^"]*"', line.strip()) or cells[-1].endswith((",", ";")):
            raise InputError(
                f"{file.name}, line {number:,} is wholly in quotes or ends in {line[-12:]!r}, as "
                "after a spreadsheet took it for CSV. Use the original, or open it with tabs."
            )
        names.append(cells[0])
        members.append([cell for cell in cells[2:] if cell])
    if odd := [*dict.fromkeys(m for row in members for m in row if "," in m or ";" in m)]:
        warn(
            f"{file.name} has {counted(len(odd), 'member')} with a comma or semicolon, each kept "
            f"as one name: {examples(odd)}. Only tabs separate the members of a GMT line."
        )
    unique = make_unique(names)
    if renamed := [new for new, old in zip(unique, names, strict=True) if new != old]:
        warn(
            f"{file.name} has {counted(len(renamed), 'set')} with a repeated name, "
            f"kept as {examples(renamed)}."
        )
    return dict(zip(unique, members, strict=True))


def _unquoted(cell: str) -> str:
    """Undo a spreadsheet's quoting. Other quotes are part of the name."""
    quoted = re.fullmatch(r'"((?:[^"]|"")*)"', cell) if cell.startswith('"') else None
    return quoted[1].replace('""', '"') if quoted else cell


def _check_columns(table: Table, columns: Sequence[str]) -> None:
    if isinstance(columns, str) or len(columns) != 2 or columns[0] == columns[1]:
        raise InputError(f"columns must be two names, (group, member), not {columns!r}.")
    for column in columns:
        if column not in table.columns:
            raise InputError(
                f"There is no column {column!r} in {table.name}. "
                f"{alternatives(str(column), table.columns)}"
            )


def _from_table(table: Table, columns: Sequence[str]) -> dict[str, list[str]]:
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
            "Add a line that names the columns, such as 'group' and 'member'. For a network, "
            "pass format='edges'."
        )
    # Above 0 for a name of groups, "gene_set" too, and below 0 for a name of members.
    first, second = (2 * bool(_GROUP.search(n)) - bool(_MEMBER.search(n)) for n in names)
    if first == second:
        warn(
            f"{table.name}: the first line was read as a header, with groups in {names[0]!r} and "
            f"members in {names[1]!r}. Pass columns=(group, member) to choose."
        )
    return names if first >= second else names[::-1]
