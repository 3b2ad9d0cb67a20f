"""Lists of samples and of features, as PLINK's --keep and --extract take them."""

import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal

import numpy as np
import xarray as xr

from bigpen.data.errors import InputError, counted, examples, warn
from bigpen.data.labels import Axis, written_ids
from bigpen.data.matching import ID_NAME, counts_rows, matches
from bigpen.data.sample_table import Table, as_text
from bigpen.io.folders import Location, PathLike
from bigpen.io.text.dialect import find_separator, split
from bigpen.io.text.lines import TextFile

# A quoted cell, or a run without a separator.
_CELL = re.compile(r'"([^"]*)"|([^\s,;"]+)')
_NO_FAMILY = "", "0"
_FLOAT = re.compile(r"\d+\.0+|\d(\.\d+)?[eE]\+?\d\d?")
_GROUPED = re.compile(r"[1-9]\d{0,2}([,.' ])\d{3}(\1\d{3})*")
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])")  # a spreadsheet's #REF! was once a person
_MOST_COLUMNS = 20

_Entry = tuple[str, str]  # the FID, which may be empty, and the IID


class _People:
    """The samples of a matrix by each of their names."""

    def __init__(self, matrix: xr.DataArray) -> None:
        self.ids = ids = as_text(matrix.indexes["sample"])
        self.people, self.families = (
            as_text(matrix[name].values) if name in matrix["sample"].coords else default
            for name, default in (("IID", ids), ("FID", [""] * len(ids)))
        )
        self.rows: dict[str, list[int]] = {}
        for row, names in enumerate(zip(ids, self.people, strict=True)):
            for name in set(names):
                self.rows.setdefault(name, []).append(row)

    def find(self, family: str, person: str) -> list[int]:
        rows = self.rows.get(person) or self.rows.get(_as_whole(person), [])
        if family in _NO_FAMILY:
            return rows
        return [
            row for row in rows if self.families[row] in (family, _as_whole(family), *_NO_FAMILY)
        ]

    def count(self, entries: list[_Entry]) -> int:
        return len({row for entry in entries for row in self.find(*entry)})

    def respelled(self, cells: list[str]) -> tuple[list[_Entry], str]:
        """The cells in the matrix's spelling, by the rules for a table of samples."""
        table = Table("", {"": np.array(list(dict.fromkeys(cells)), object)})
        for match in matches(self.ids, table, respell=True)[:1]:
            found = np.flatnonzero(match.rows >= 0)
            others = np.delete(table.columns[""], match.rows[found]).tolist()
            return [("", name) for name in [self.ids[row] for row in found] + others], match.reading
        return [], ""

    def resemble(self, cells: list[str]) -> bool:
        """Whether most cells have the form of some sample's ID, as those of other people would."""
        forms = set(map(_form, self.people))
        return 2 * sum(_form(cell) in forms for cell in cells) > len(cells)


def listed_samples(matrix: xr.DataArray, files: Iterable[PathLike]) -> np.ndarray:
    """The mask of the samples that any file lists: by IID, by FID and IID, or in some column."""
    people = _People(matrix)
    mask = np.zeros(len(people.ids), bool)
    for file in files:
        unknown, entries = [], _entries(_lines(file), people, Location.of(file).name)
        if not entries:
            warn(f"{Location.of(file)} lists nobody. Check that it was written whole.")
        for family, person in entries:
            found = people.find(family, person)
            mask[found] = True
            if not found:
                unknown.append(f"{family} {person}".strip())
        _warn_of_unknown(file, unknown, "sample", people.ids)
    return mask


def _entries(lines: list[str], people: _People, source: str) -> list[_Entry]:
    """PLINK's reading of a list, unless another one finds more of the samples."""
    header = [cell.upper() for cell in _cells(lines[0].removeprefix("#"))] if lines else []
    is_plink = "IID" in header[:2] and header[0] in ("FID", "IID")
    lines = [line for line in lines[is_plink:] if line in people.rows or not _COMMENT.match(line)]
    if not lines:
        return []
    plain = [
        ("", line) if people.find("", line) else _person(_cells(line), header) for line in lines
    ]
    best = plain if is_plink else _best_reading(lines, plain, people)
    if not people.count(best):
        best = _by_other_spelling(best, lines, people, source)
    return best


def _best_reading(lines: list[str], plain: list[_Entry], people: _People) -> list[_Entry]:
    names, columns = _columns(lines, people)
    for name, cells in zip(names, columns, strict=False):
        entries = [("", cell) for cell in cells]
        if name and ID_NAME.fullmatch(name) and people.count(entries):
            return entries
    plain = plain[bool(names) :]
    if len(columns) == 6 and _is_fam_line([cells[0] for cells in columns]):
        return plain  # the other columns name the parents, who are not listed
    readings, persons = [plain], [person for _, person in plain]
    if len(lines) == 1 and len(_cells(lines[0])) > 2 and not people.find("", lines[0]):
        readings.append([("", cell) for cell in _cells(lines[0])])
    elif all(people.find(*entry) for entry in plain):
        return plain
    elif _is_numbered(columns):
        columns = columns[1:]
    elif people.resemble(persons) and (any(people.families) or people.count(plain)):
        return plain  # in a sound list of other people, a family may be named as a sample is
    for cells in columns:
        if people.resemble(filled := [cell for cell in cells if cell]):
            readings.append([("", cell) for cell in filled])
    # An IID that several families have names nobody by itself.
    clear = [own for own in readings[1:] if all(len(people.find(*entry)) < 2 for entry in own)]
    return max([plain, *clear], key=people.count)


def _is_numbered(columns: list[list[str]]) -> bool:
    """Whether the first column counts the rows, as R and pandas write it."""
    return len(columns) > 1 and len(columns[0]) > 1 and counts_rows("", columns[0])


def _is_fam_line(cells: list[str]) -> bool:
    return len(cells) == 6 and cells[4] in ("0", "1", "2")


def _columns(lines: list[str], people: _People) -> tuple[list[str], list[list[str]]]:
    """The header, if there is one, and the columns."""
    separator = find_separator(lines[:200])
    is_spaced = not any(separator in line for line in lines) and lines[0] not in people.rows
    rows = [split(line, " " if is_spaced else separator) for line in lines]
    first, names = rows[0], []
    is_named = any(ID_NAME.fullmatch(cell) or cell in ("x", "V1") for cell in first if cell)
    is_named &= not any(people.find("", cell) for cell in first)
    has_row_names = not first[0] and counts_rows("", [row[0] for row in rows[1:]])
    if len(rows) > 1 and (is_named or has_row_names):
        rows = rows[1:]
        names = [""] * (len(rows[0]) - len(first)) + first  # R does not name its row names
    width = min(max(map(len, rows)), _MOST_COLUMNS)
    return names, [[row[k] if k < len(row) else "" for row in rows] for k in range(width)]


def _by_other_spelling(
    entries: list[_Entry], lines: list[str], people: _People, source: str
) -> list[_Entry]:
    """For a list that has found nobody. It stays as it is if there is no other way to read it."""
    persons = [person for _, person in entries]
    named = [(family, person) for family, person in entries if people.find("", person)]
    if named and len(set(people.people)) == len(people.people):
        family, person = named[0]
        if all(family == person for family, person in named):
            return [("", person) for person in persons]
        theirs = people.families[people.find("", person)[0]]
        raise InputError(
            f"{source} matches nobody: it has {person!r} in the family {family!r}, and the matrix "
            f"has {person!r} in {theirs!r}. If they are the same people, list their IIDs alone."
        )
    firsts = [_cells(line)[0] for line in lines]
    for cells in [persons] if people.resemble(persons) else [persons, firsts]:
        respelled, reading = people.respelled(cells)
        if reading:
            warn(f"Matched the samples of {source} {reading}.")
            return respelled
    return entries


def _as_whole(cell: str) -> str:
    """``1000011.0``, a spreadsheet's ``1,000,011`` and R's ``1e+06`` are whole numbers."""
    cell = cell if cell.isascii() else unicodedata.normalize("NFKC", cell)
    if _FLOAT.fullmatch(cell) and (number := Decimal(cell)) == number.to_integral():
        return str(int(number))
    return re.sub(r"\D", "", cell) if _GROUPED.fullmatch(cell) else cell


def _form(cell: str) -> str:
    """``P0042`` and ``P7`` have one form. Plain numbers have theirs by their rough length."""
    cell = _as_whole(cell)
    if cell.isdecimal():
        return "9" * min(len(cell) // 5 + 1, 2)
    return re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "9", cell))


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
    if "\t" in line and all(_GROUPED.fullmatch(cell) for cell in line.split("\t")):
        return line.split("\t")
    return [quoted.strip() or plain for quoted, plain in _CELL.findall(line)]


def _person(cells: list[str], header: list[str]) -> _Entry:
    if len(cells) == 1 or header[:1] == ["IID"]:
        return "", cells[0]
    return cells[0], cells[1]


def _warn_of_unknown(file: PathLike, unknown: list[str], dim: str, ids: list[str]) -> None:
    if unknown:
        warn(
            f"{Location.of(file)} lists {counted(len(unknown), dim)} that the matrix does not "
            f"have: {examples(unknown, 3)}. Its own IDs look like {examples(ids, 3)}."
        )
