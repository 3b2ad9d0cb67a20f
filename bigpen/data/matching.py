"""Finding a matrix's IDs in a table, also where another program has respelled them."""

import os.path
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import repeat

import numpy as np

from bigpen.data.errors import InputError, examples
from bigpen.data.sample_table import Table

ID_NAME = re.compile(
    r"#?(|i?id|(f.|participant.)?eid|participant.?id|id.?ref|name|index|row.?names?|barcode|otu.?id|entrez.*|hugo.?symbol|symbol"
    r"|(sample|patient|subject|gene|feature|probe)s?.?(id|name|symbol)?)",
    re.IGNORECASE,
)
# A biobank's IDs are respelled all at once, as one text with a zero byte between them.
_START, _END = r"(?<![^\0])", r"(?![^\0])"
_FOLDERS = re.compile(rf"{_START}[^\0]*[/\\]")
_EXTENSIONS = re.compile(
    rf"(\.(gz|[bs]am|cram|cel|idat|fastq|fq|txt|tsv|csv|counts?))+{_END}", re.IGNORECASE
)
# PLINK names a person FID_IID in a VCF file, and the FID is often the IID again, or 0.
_FAMILY = re.compile(rf"{_START}(?:([^\0]+)_(?=\1{_END})|0_(?=[^\0]))")
_VERSION = re.compile(r"^(ENS[A-Z]*\d+|[NX][MRP]_\d+)\.\d+$")
# What R, pandas and spreadsheets call a column of row numbers.
ROW_NUMBER_NAME = re.compile(r"|#|X|\.\.\.1|Unnamed: 0|index|row|row.?(names?|number)", re.I)
_BARCODE = re.compile(r"(tcga|target)\.\w\w\.\w+")


@dataclass
class Match:
    """One way to find IDs in a column of a table."""

    column: str
    reading: str  # how the IDs had to be read; empty if as they are
    rows: np.ndarray  # the table's row for each ID, or -1
    count: int  # distinct IDs found
    repeated: list[str]  # cells of the column that fit one ID
    merged: list[str]  # different IDs that fit one row


def is_id_name(name: str) -> bool:
    return bool(ID_NAME.fullmatch(name) or re.search(r"(^f|[\W_])id$|barcode", name, re.I))


def matches(ids: list[str], table: Table, respell: bool) -> list[Match]:
    """All the matches that find the most IDs. Exact ones beat those that find no more."""
    columns = {column: table.text(column) for column in table.columns}
    found = [_match(ids, ids, name, cells, cells, "") for name, cells in columns.items()]
    exact = max((match.count for match in found), default=0)
    if respell and exact < min(len(ids), len(table)):
        ours = _Forms(ids)
        for name, cells in columns.items():
            if len(set(cells)) > max(exact, len(cells) // 4):
                for reading, keys, their_keys in _readings(ours, _Forms(cells)):
                    match = _match(ids, keys, name, cells, their_keys, reading)
                    if match.count > exact:
                        found.append(match)
        if {"FID", "IID"} <= columns.keys():
            both = list(map("_".join, zip(columns["FID"], columns["IID"], strict=True)))
            match = _match(ids, ids, "IID", columns["IID"], both, "as FID_IID")
            if match.count > exact:
                found.append(match)
    most = max((match.count for match in found), default=0)
    return [match for match in found if most and match.count == most]


def best_match(ids: list[str], table: Table, axis: str) -> Match:
    """The one reading that fits, or an error that shows both kinds of ID."""
    found = matches(ids, table, respell=axis == "sample")
    if axis == "feature":
        found = _ignoring_versions(ids, table, found)
    if found and all(counts_rows(m.column, table.text(m.column)) for m in found):
        found = _beside_row_numbers(ids, table, axis) or found
    found = [m for m in found if not counts_rows(m.column, table.text(m.column))] or found
    if not found:
        likely = max(
            table.columns,
            key=lambda name: (bool(ID_NAME.fullmatch(name)), len(set(table.text(name)))),
        )
        raise InputError(
            f"No column of {table.name} has the {axis} IDs of the matrix. The matrix has "
            f"{examples(ids, 3)}; the column {likely!r} has "
            f"{examples(table.text(likely), 3)}. Make the IDs agree, or if the rows are in the "
            "same order, pass join='position'."
        )
    usable = [match for match in found if not match.repeated and not match.merged]
    if not usable:
        match = found[0]
        if match.repeated:
            raise InputError(
                f"{table.name} has more than one row for a {axis}: the column {match.column!r} "
                f"has {examples(match.repeated)}, and the matrix has {examples(ids, 3)}. "
                f"Keep one row for each {axis}."
            )
        raise InputError(
            f"The {axis}s {examples(match.merged)} do not match the rows of {table.name} one to "
            f"one: its column {match.column!r} has {examples(table.text(match.column), 3)}. "
            f"Give the table a row for each {axis}, with the ID that the matrix has."
        )
    named = [match for match in usable if match.column and ID_NAME.fullmatch(match.column)]
    first, *others = named or usable
    for other in others:
        if not np.array_equal(first.rows, other.rows):
            raise InputError(
                f"The {axis} IDs ({examples(ids, 3)}) fit {table.name} in two ways: by "
                f"{first.column!r} ({examples(table.text(first.column), 3)}) and by "
                f"{other.column!r} ({examples(table.text(other.column), 3)}). Put the exact IDs "
                f"in one column, and name it {axis!r}."
            )
    return first


def counts_rows(name: str, cells: list[str]) -> bool:
    """Whether a column has no name of its own, and just numbers the rows."""
    if not ROW_NUMBER_NAME.fullmatch(name) or cells[:1] not in (["0"], ["1"]):
        return False
    return cells == list(map(str, range(int(cells[0]), int(cells[0]) + len(cells))))


def _beside_row_numbers(ids: list[str], table: Table, axis: str) -> list[Match]:
    """Matches by a column of IDs, which beats row numbers even if it finds fewer."""
    named = {
        name: cells
        for name, cells in table.columns.items()
        if ID_NAME.fullmatch(name) and not ROW_NUMBER_NAME.fullmatch(name)
    }
    return matches(ids, Table(table.name, named), respell=axis == "sample")


def _ignoring_versions(ids: list[str], table: Table, exact: list[Match]) -> list[Match]:
    """ENSG00000141510.17 is ENSG00000141510, if that finds more features."""
    most = exact[0].count if exact else 0
    if most == len(ids) or not any(name.startswith(("ENS", "N", "X")) for name in ids):
        return exact
    keys = [_VERSION.sub(r"\1", name) for name in ids]
    found = []
    for name in table.columns:
        cells = table.text(name)
        theirs = [_VERSION.sub(r"\1", cell) for cell in cells]
        found.append(_match(ids, keys, name, cells, theirs, "ignoring the versions of the IDs"))
    best = max(match.count for match in found)
    return [match for match in found if match.count == best] if best > most else exact


def _match(
    ids: list[str], keys: list[str], column: str, cells: list[str], theirs: list[str], reading: str
) -> Match:
    shared = set(keys).intersection(theirs) - {""}
    if not shared:
        return Match(column, reading, np.empty(0, int), 0, [], [])
    row_of = {key: row for row, key in enumerate(theirs) if key}
    rows = np.fromiter(map(row_of.get, keys, repeat(-1)), int)
    uses = Counter(theirs)
    repeated = [c for c, key in zip(cells, theirs, strict=True) if key in shared and uses[key] > 1]
    key_of = {name: key for name, key in zip(ids, keys, strict=True) if key in shared}
    uses = Counter(key_of.values())
    merged = [name for name, key in key_of.items() if uses[key] > 1]
    return Match(column, reading, rows, len(shared), repeated, merged)


class _Forms:
    """The spellings of one side's IDs."""

    def __init__(self, ids: list[str]) -> None:
        text = "\0".join(map(str.replace, ids, repeat("\0"), repeat(".")))
        self.plain = _plain(text).split("\0")
        self.files = _plain(_EXTENSIONS.sub("", _FOLDERS.sub("", text))).split("\0")
        self.people = _FAMILY.sub("", text).split("\0")
        barcodes = filter(_BARCODE.match, self.plain)
        self.barcode_length = min(map(len, barcodes), default=0)

    def without_suffix(self) -> Iterator[tuple[str, list[str]]]:
        names = [name for name in self.files if name]
        common = os.path.commonprefix([name[::-1] for name in names])[::-1]  # noqa: RUF071
        for length in range(1, min(len(common), 80) + 1 if len(names) > 1 else 0):
            # Cutting inside a number would turn S10 into S1.
            if not common[-length].isdigit():
                yield common[-length:], [name[:-length] for name in self.files]


def _readings(ours: _Forms, theirs: _Forms) -> Iterator[tuple[str, list[str], list[str]]]:
    yield "ignoring case, punctuation and leading zeros", ours.plain, theirs.plain
    yield "ignoring folders and file extensions", ours.files, theirs.files
    yield "as FID_IID", ours.people, theirs.people
    if length := min(ours.barcode_length, theirs.barcode_length):
        cut = [[name[:length] for name in side.plain] for side in (ours, theirs)]
        yield f"by the first {length} characters of the barcodes", cut[0], cut[1]
    # One side at a time: S1_tumour is not S1_normal.
    for suffix, keys in ours.without_suffix():
        yield f"ignoring the suffix {suffix!r}", keys, theirs.files
    for suffix, keys in theirs.without_suffix():
        yield f"ignoring the suffix {suffix!r}", ours.files, keys


def _plain(names: str) -> str:
    """Undo R, which writes ``1-A`` as ``X1.A``, and spreadsheets, which write 007 as 7."""
    names = unicodedata.normalize("NFC", names)  # macOS splits accents from their letters
    names = re.sub(r"[^\w\0]|_", ".", names.lower())
    names = re.sub(rf"{_START}x(?=\d)", "", names)
    return re.sub(rf"{_START}0+(?=\d+{_END})", "", names)
