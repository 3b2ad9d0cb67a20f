"""Genotypes in letters: HapMap tables, and plain tables of calls such as ``AG`` or ``R``."""

import re
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd

from bigpen.data.arrays import MISSING_INT8
from bigpen.data.errors import (
    InputError,
    counted,
    examples,
    held_back_warnings,
    unrecorded_warnings,
    warn,
)
from bigpen.data.labels import Axis
from bigpen.data.lazy import lazy_array
from bigpen.data.options import memory_budget
from bigpen.data.sample_table import column_names
from bigpen.data.text_values import is_missing, typed
from bigpen.io.contents import GENOTYPES, Contents, Format, Request
from bigpen.io.folders import Location
from bigpen.io.readers.variants import variant_axis, warn_of_several
from bigpen.io.text.dialect import (
    Head,
    decimal_mark,
    is_comment,
    parsed_rows,
    ragged,
    read_head,
    trimmed,
)
from bigpen.io.text.lines import TextFile
from bigpen.io.text.orientation import CLINICAL, orient
from bigpen.io.text.rows import Rows
from bigpen.io.tiles import Tiles

# The bases; B of arrays and crosses; and two ways to write a deletion and an insertion.
_ALLELES = "ACGTBDI-+"
_B, _GAP = _ALLELES.index("B"), _ALLELES.index("-")
_NONE = len(_ALLELES)
# IUPAC's letters, the H of crosses, and TASSEL's 0.
_HETEROZYGOTES = {"R": "AG", "Y": "CT", "S": "CG", "W": "AT", "K": "GT", "M": "AC"}
_HETEROZYGOTES |= {"H": "AB", "0": "-+"}
_PAIR = re.compile(r"([ACGTBDIN0.?+-])[/|:_ ]?([ACGTBDIN0.?+-])")
_NO_CALL = {"N", "U", "NC", "NOCALL", "FAILED", "-9"}
_HAPMAP = re.compile(r"rs[#.]?\talleles\tchrom\tpos\tstrand", re.IGNORECASE)
_HAPMAP_LABELS = 11
_NOT_CALLS = re.compile(
    r"alleles?.?\w?|snp|ref|alt|a[12]|strand|chr(om(osome)?)?|assembly.?|center|\w+LSID|QCcode",
    re.IGNORECASE,
)
_ROLES = {
    "id": r"rs[#.]?|marker|snp|id|taxa|sample",
    "chromosome": r"chr(om(osome)?)?",
    "position": r"pos(ition)?|bp",
    "alleles": r"alleles",
}
_DECIMALS = re.compile(r"\d+\.(?!0$)\d+")
_FEWEST_COLUMNS = 3


@dataclass(frozen=True)
class _Table:
    head: Head
    names: list[str]
    calls: list[int]  # the columns that hold them
    is_hapmap: bool

    @classmethod
    def of(cls, head: Head) -> "_Table | None":
        """None unless most columns hold calls."""
        names, body = trimmed(head.rows[0]), head.rows[1:]
        if body and all(len(row) == len(names) + 1 and row[-1] for row in body):
            names = ["", *names]  # R leaves out the name of its row names
        for start in 0, 1:  # after R's row names
            if _HAPMAP.match("\t".join(names[start:6])):
                calls = list(range(start + _HAPMAP_LABELS, len(names)))
                return cls(head, names, calls, is_hapmap=True)
        body = [row for row in body if len(row) >= len(names)]
        # A look at a few cells spares wide tables of numbers the rest.
        step = max(1, len(names) // 50)
        if not any(_has_letters(cell) for row in body[:20] for cell in row[1::step]):
            return None
        calls, n_filled, n_tried = [], 0, 0
        for i, name in enumerate(names):
            if _NOT_CALLS.fullmatch(name) or CLINICAL.fullmatch(name):
                continue
            n_tried += 1
            if not name or re.fullmatch(_ROLES["id"], name, re.IGNORECASE):
                continue
            letters = sum(_has_letters(row[i]) for row in body)
            if letters >= sum(_is_annotation(row[i]) for row in body):
                calls.append(i)
                n_filled += letters > 0
        if n_filled < max(_FEWEST_COLUMNS, len(calls) / 2) or len(calls) < n_tried / 2:
            return None
        return cls(head, names, calls, is_hapmap=False)

    @property
    def labels(self) -> list[int]:
        return sorted(set(range(len(self.names))) - set(self.calls))

    def column(self, role: str) -> int | None:
        named = (i for i in self.labels if re.fullmatch(_ROLES[role], self.names[i], re.IGNORECASE))
        return next(named, None)


def recognizes(location: Location) -> bool:
    if not location.fs.isfile(location.path):
        return False
    with unrecorded_warnings(), held_back_warnings([]):  # the reader will give them
        try:
            return _Table.of(read_head(TextFile(location))) is not None
        except InputError:
            return False


def read(location: Location, request: Request) -> Contents:
    file = TextFile(location)
    table = _Table.of(read_head(file))
    assert table is not None
    samples_in_rows, id_column = _orientation(file, table, request)
    tiles = Tiles(file.name, request.scratch, request.held_bytes)
    request.cleanup.enter_context(closing(tiles))
    cells: dict[int, list[str]] = {i: [] for i in table.labels}
    markers, listing = _Markers(file.name), table.column("alleles")
    if samples_in_rows:  # a marker's alleles are known only after the last row
        copies = sum(_copies(pairs.transpose(0, 2, 1)) for _, pairs in _batches(file, table))
        chosen = markers.choose(np.asarray(copies), None)
    for labels, pairs in _batches(file, table):
        done = len(cells[id_column])
        if samples_in_rows:
            calls = _counts(pairs.transpose(0, 2, 1), *chosen)
            tiles.add(np.where(calls == MISSING_INT8, np.float32("nan"), calls).T, done, 0)
        else:
            chosen = markers.choose(_copies(pairs), None if listing is None else labels[listing])
            tiles.add_genotypes(_counts(pairs, *chosen), done)
        for i, column in labels.items():
            cells[i] += column
    across, down = [table.names[i] for i in table.calls], cells.pop(id_column)
    if not across or not down:
        raise InputError(f"{location} has a header but no genotypes. Export it again.")
    sample_ids, ids = (down, across) if samples_in_rows else (across, down)
    samples = Axis(len(sample_ids), pd.Index(sample_ids, dtype=object))
    features = markers.axis(ids, None if samples_in_rows else _places(table, cells, file.name))
    if not table.is_hapmap:
        decimal = decimal_mark(table.head.rows[1:], table.head.separator)
        names = column_names([table.names[i] or f"column_{i + 1}" for i in cells], file.name)
        for name, column in zip(names, cells.values(), strict=True):
            _warn_if_partly_calls(name, column, file.name)
            values = typed(column, decimal, f"The column {name!r} of {file.name}")
            (samples if samples_in_rows else features).columns.setdefault(name, values)
    rows = "samples" if samples_in_rows else "markers"
    described = "HapMap" if table.is_hapmap else f"calls in letters, {rows} in rows"
    return Contents(lazy_array(tiles), samples, features, described, GENOTYPES)


def _warn_if_partly_calls(name: str, cells: list[str], source: str) -> None:
    """A column with too many bad calls looks like an annotation."""
    if _NOT_CALLS.fullmatch(name) or CLINICAL.fullmatch(name):
        return
    if any(len(cell) > 1 and _has_letters(cell) for cell in cells):
        others = dict.fromkeys(filter(_is_annotation, cells))
        warn(
            f"The column {name!r} of {source} was read as an annotation, since beside calls it has "
            f"{examples(others, 3)}. If those mean missing, name them with na_values= "
            "(--na-values)."
        )


def _orientation(file: TextFile, table: _Table, request: Request) -> tuple[bool, int]:
    """Whether samples are in rows, and the column of the rows' IDs."""
    if not table.labels:
        raise InputError(f"{file.name} has calls in letters, but no column of IDs. Add one.")
    first = table.labels[0] if (named := table.column("id")) is None else named
    if table.is_hapmap and request.orientation == "samples-in-rows":
        raise InputError(f"The format of {file.name} has features in rows. Omit orientation=.")
    if table.is_hapmap or (request.orientation == "auto" and table.column("position")):
        return False, first
    body = [row for row in table.head.rows[1:] if len(row) >= len(table.names)]
    in_rows, ids, _ = orient(
        file, table.head.separator, table.names, body, {*table.labels}, request
    )
    return in_rows, first if ids is None else ids


def _places(
    table: _Table, cells: dict[int, list[str]], source: str
) -> tuple[list[str], np.ndarray] | None:
    """Take the chromosomes and positions out of `cells`. An unknown one is 0, as in PLINK."""
    chromosome, position = table.column("chromosome"), table.column("position")
    if chromosome not in cells or position not in cells:
        return None
    try:
        places = np.array([0 if is_missing(cell) else float(cell) for cell in cells[position]])
    except ValueError as error:
        raise InputError(f"{source} has a bad position ({error}). Mend it.") from None
    if (places % 1).any() and not table.is_hapmap:  # centimorgans
        return None
    if broken := [cell for cell in cells[position] if _DECIMALS.fullmatch(cell)]:
        warn(
            f"{source} has positions with a point, which were cut to whole numbers: "
            f"{examples(broken, 3)}. If the point separates thousands, remove it."
        )
    del cells[position]
    return ["0" if is_missing(c) else c for c in cells.pop(chromosome)], places.astype(np.int64)


@lru_cache(maxsize=1024)
def _pair(cell: str) -> tuple[int, int] | None:
    """The two alleles of a call, as places in `_ALLELES`. None if the cell is no call."""
    cell = cell.upper()
    if cell in _NO_CALL:
        return _NONE, _NONE
    if len(cell) == 1 and cell not in "DI":  # which IUPAC and R/qtl have for uncertain calls
        cell = _HETEROZYGOTES.get(cell, cell * 2)
    if (found := _PAIR.fullmatch(cell)) is None:
        return None
    first, second = (_ALLELES.find(allele) for allele in found.groups())
    return (_NONE, _NONE) if min(first, second) < 0 else (first, second)


def _has_letters(cell: str) -> bool:
    pair = _pair(cell)
    return pair is not None and max(pair) < _GAP


def _is_annotation(cell: str) -> bool:
    return cell == "0" or (_pair(cell) is None and not is_missing(cell))


def _batches(file: TextFile, table: _Table) -> Iterator[tuple[dict[int, list[str]], np.ndarray]]:
    """The labels of some rows by column, and their alleles as (2, row, column)."""
    separator, width, line = table.head.separator, len(table.names), 1
    # Each cell of two or three bytes becomes an object.
    for batch in file.batches(max(2**12, min(2**21, memory_budget() // 256))):
        lines = file.decode(batch).split("\n")[:-1]
        first, line = line, line + len(lines)
        lines = ["" if is_comment(text) else text for text in lines]
        if b'"' in batch:
            rows = Rows.of(parsed_rows(lines, separator, first, file.name))
        else:
            rows = Rows.split(lines, separator, first)
        rows = rows.take((rows.lines > table.head.lines[0]) & (rows.filled > 0))
        for row in np.flatnonzero((rows.lengths < width) | (rows.filled > width))[:1]:
            raise ragged(file.name, int(rows.lines[row]), int(rows.lengths[row]), width)
        if not len(rows):
            continue
        cells = rows.cells[rows.starts[:, None] + np.array(table.calls, int)]
        codes, distinct = pd.factorize(cells.ravel())
        pairs = [_pair(cell) or ((_NONE, _NONE) if is_missing(cell) else None) for cell in distinct]
        if None in pairs:
            row, column = divmod(int(np.argmax(codes == pairs.index(None))), cells.shape[1])
            raise InputError(
                f"{file.name}, line {rows.lines[row]:,}, column "
                f"{table.names[table.calls[column]]!r}: {cells[row, column]!r} is not a call such "
                "as AG, A/G or R. If it means missing, name it with na_values= (--na-values)."
            )
        alleles = np.array(pairs, np.int8).reshape(-1, 2).T.take(codes, axis=1)
        yield {i: rows.column(i).tolist() for i in table.labels}, alleles.reshape(2, *cells.shape)


def _copies(pairs: np.ndarray) -> np.ndarray:
    """How often each marker has each allele, from (2, marker, sample)."""
    return np.stack([(pairs == allele).sum(axis=(0, 2)) for allele in range(_NONE)], axis=1)


def _counts(pairs: np.ndarray, alleles: np.ndarray, has_gaps: np.ndarray) -> np.ndarray:
    """A dash is missing, but in a marker that `has_gaps` as an allele."""
    is_unknown = (pairs == _NONE) | ((pairs >= _GAP) & ~has_gaps[:, None])
    counts = (pairs == alleles[:, None]).sum(axis=0, dtype=np.int8)
    return np.ascontiguousarray(np.where(is_unknown.any(axis=0), np.int8(MISSING_INT8), counts))


class _Markers:
    """Chooses the allele that each marker counts, and remembers it."""

    def __init__(self, source: str) -> None:
        self._source = source
        self._counted: list[str] = []
        self._others: list[str] = []
        self._mislisted: list[int] = []

    def choose(self, copies: np.ndarray, listed: list[str] | None) -> tuple[np.ndarray, np.ndarray]:
        """The second listed allele, or else the later in the alphabet of the two commonest.

        Also gives whether each marker's list has a dash.
        """
        chosen, has_gaps = np.full(len(copies), -1), np.zeros(len(copies), bool)
        for j, own in enumerate(copies.tolist()):
            named = [] if listed is None else listed[j].upper().split("/")
            named = [allele for allele in named if len(allele) == 1 and allele in _ALLELES]
            has_gaps[j] = len(named) > 1 and "-" in named
            found = [k for k in range(_NONE if has_gaps[j] else _GAP) if own[k]]
            if own[_B] and not set(found) <= {0, _B}:
                raise InputError(
                    f"{self._source}: marker {len(self._counted) + 1:,} mixes the codes A, B and H "
                    "with other letters. Write its calls as two alleles each, such as AG."
                )
            seen = [_ALLELES[k] for k in sorted(found, key=lambda k: -own[k])]
            if len(named) < 2 or not set(seen) <= set(named):
                if len(named) > 1:
                    self._mislisted.append(len(self._counted))
                named = sorted(seen[:2]) + seen[2:]
            if len(named) > 1:
                chosen[j] = _ALLELES.index(named[1])
            self._counted.append(named[1] if len(named) > 1 else ".")
            self._others.append(",".join(named[:1] + named[2:]) or ".")
        return chosen, has_gaps

    def axis(self, ids: list[str], places: tuple[list[str], np.ndarray] | None) -> Axis:
        if self._mislisted:
            warn(
                f"{self._source} has {counted(len(self._mislisted), 'marker')} with calls of "
                "alleles that the column 'alleles' does not list, so the calls decided: "
                f"{examples((ids[j] for j in self._mislisted), 2)}."
            )
        if places is not None:
            return variant_axis(ids, *places, self._counted, self._others, self._source)
        warn_of_several(ids, self._others, self._source)
        columns = {"counted_allele": self._counted, "other_allele": self._others}
        arrays = {name: np.array(column, object) for name, column in columns.items()}
        return Axis(len(ids), pd.Index(ids, dtype=object), arrays)


FORMAT = Format(recognizes, read)
