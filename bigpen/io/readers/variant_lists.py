"""The few columns that matter in a list of variants: a MAF, ICGC's or ANNOVAR's, or a plain one."""

import re
from dataclasses import dataclass
from itertools import takewhile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bigpen.data.errors import InputError, counted, warn
from bigpen.data.labels import GENE_NAME
from bigpen.data.matching import matches
from bigpen.data.sample_table import Table
from bigpen.data.text_values import missing_words
from bigpen.io.text.dialect import Head, is_comment, read_head, trimmed
from bigpen.io.text.lines import TextFile
from bigpen.io.text.long_tables import column_batches
from bigpen.io.text.tables import text_rows

_ANNOVAR_GENE = r"gene\.\w*gene\w*"
_ICGC_SAMPLES = "icgc_sample_id", "icgc_specimen_id", "icgc_donor_id", "submitted_sample_id"
# The names of each column, best first.
NAMES: dict[str, tuple[str, ...]] = {
    "sample": (
        "tumor.sample.barcode",
        r"(sample|patient|case|tumou?r).?(id|name|barcode)?",
        *_ICGC_SAMPLES,
    ),
    "gene": ("hugo_symbol", GENE_NAME.pattern, "gene.?id", _ANNOVAR_GENE, "gene_affected"),
    "class": (
        "variant.classification",
        "variant.?class|effect|consequence|mutation.?type",
        r"consequence_type|exonicfunc\.\w+",
    ),
    "protein": (
        *("hgvsp_short", "protein.?change|amino.?acid.?change", "protein.?pos(ition)?"),
        "aa_mutation",
    ),
}
# Columns that tell one variant from another, and whether it is somatic.
DETAILS = {
    "chromosome": ("chr(om(osome)?)?",),
    "position": ("start.?pos(ition)?", "start|pos(ition)?", "chromosome_start"),
    "allele": ("tumor.seq.allele2", "alt(.?allele)?", "mutated_to_allele"),
    "status": ("mutation.status",),
    "region": (r"func\.\w+",),  # ANNOVAR's class for a variant outside the exons
}
_SEQUENCED = re.compile(r'"?#\s*sequenced_samples:')


@dataclass(frozen=True)
class VariantList:
    """Where a file has its variants."""

    file: TextFile
    head: Head
    columns: dict[str, int]  # by role
    width: int
    header: list[str] | None

    @classmethod
    def of(cls, file: TextFile, samples: Table | None) -> "VariantList":
        head = _from_header(read_head(file), file.name)
        header, body = trimmed(head.rows[0]), head.rows[1:]
        columns, width = roles_in(header, NAMES | DETAILS), len(header)
        if not {"sample", "gene"} <= columns.keys():
            second = [row[1] for row in head.rows if len(row) > 1]
            swap = int(samples is not None and bool(matches(second, samples, respell=False)))
            warn(
                f"{file.name} was read as a list of mutations without a header, with samples in "
                f"column {1 + swap} and genes in column {2 - swap}. A header 'sample', 'gene' "
                "says which."
            )
            return cls(file, head, {"sample": swap, "gene": 1 - swap}, 2, None)
        # R leaves out the name of its row names.
        is_longer = all(len(row) == len(head.rows[0]) + 1 for row in body)
        if is_longer and any(row[-1] for row in body):
            header, width = ["", *header], width + 1
            columns = {role: at + 1 for role, at in columns.items()}
        if header[columns["sample"]] in _ICGC_SAMPLES:
            columns |= _of_icgc(header, body, samples)
        return cls(file, head, columns, width, header)

    @property
    def first_line(self) -> int:
        return self.head.lines[0] + (self.header is not None)

    def variants(self, needs_protein: bool) -> pd.DataFrame:
        """A categorical for each role. Positions are mere codes, and -1 if missing."""
        columns = dict(self.columns)
        if "position" in columns and not needs_protein:
            columns.pop("protein", None)
        coded: dict[str, _Words | _Positions] = {
            role: _Positions() if role == "position" else _Words() for role in columns
        }
        table = self.head.separator, self.first_line, self.width
        for _, cells in column_batches(self.file, *table, list(columns.values()), is_quiet=True):
            batch = dict(zip(columns, map(pc.utf8_trim_whitespace, cells), strict=True))
            is_variant = self._are_variants(batch)
            for role, own in batch.items():
                coded[role].add(own if is_variant is None else own.filter(is_variant))
        frame = pd.DataFrame({role: coded.pop(role).whole() for role in columns}, copy=False)
        if "" in frame["sample"].cat.categories:
            raise InputError(
                f"{self.file.name}, line {self._line_without_sample():,} has no sample ID. Mend "
                "or remove it."
            )
        if self.header and re.fullmatch(_ANNOVAR_GENE, self.header[columns["gene"]], re.I):
            return _as_annovar_means(frame)
        return frame

    def sequenced(self) -> list[str] | None:
        """Who was sequenced, if a line above the header says so, as cBioPortal's does."""
        above = takewhile(lambda line: is_comment(line) or not line.strip(), self.file.lines())
        lines = [line[found.end() :] for line in above if (found := _SEQUENCED.match(line))]
        return list(dict.fromkeys(re.findall(r'[^\s,;"]+', " ".join(lines)))) or None

    def _are_variants(self, batch: dict[str, pa.Array]) -> pa.Array | None:
        """Joined MAFs repeat their header. None stands for all rows."""
        if self.header is None or "class" not in batch:
            return None
        differ = [pc.not_equal(batch[r], self.header[self.columns[r]]) for r in ("sample", "class")]
        is_variant = pc.or_(*differ)
        return is_variant if is_variant.false_count else None

    def _line_without_sample(self) -> int:
        at = self.columns["sample"]
        rows = text_rows(self.file, self.head)
        filled = ((line, row) for line, row in rows if any(row[1:]) or not is_comment("".join(row)))
        return next(line for line, row in filled if any(row) and not any(row[at : at + 1]))


def roles_in(header: list[str], names: dict[str, tuple[str, ...]]) -> dict[str, int]:
    found: dict[str, int] = {}
    for role, patterns in names.items():
        for pattern in patterns:
            for position, name in enumerate(header):
                if re.fullmatch(pattern, name.lstrip("# ").replace(" ", "_"), re.IGNORECASE):
                    found.setdefault(role, position)
    return found


def _from_header(head: Head, source: str) -> Head:
    """A spreadsheet may have a row of headings for groups of columns above their names."""
    is_header = [{"sample", "gene"} <= roles_in(row, NAMES).keys() for row in head.rows[:5]]
    if not any(is_header) or not (start := is_header.index(True)):
        return head
    warn(f"{source}: skipped {counted(start, 'line')} above the names of the columns.")
    return Head(head.separator, head.rows[start:], head.lines[start:])


def _of_icgc(header: list[str], body: list[list[str]], samples: Table | None) -> dict[str, int]:
    """Its mutation_type is no class, and it has IDs of several kinds for the same rows."""
    columns = roles_in(header, {"class": ("consequence_type",)})
    for at in [header.index(name) for name in _ICGC_SAMPLES if name in header]:
        ids = [row[at] for row in body if at < len(row)]
        if samples is not None and matches(ids, samples, respell=False):
            return columns | {"sample": at}
    return columns


class _Words:
    """A column that holds each distinct cell once."""

    def __init__(self) -> None:
        self._words = pa.array([], pa.string())
        self._waiting: list[pa.Array] = []
        self._codes: list[np.ndarray] = []

    def add(self, cells: pa.Array) -> None:
        self._waiting.append(cells)
        # Coding goes through the known words again, so it waits for as many new cells.
        if sum(map(len, self._waiting)) > len(self._words):
            self._code()

    def whole(self) -> pd.Categorical:
        self._code()
        words = pd.Index(self._words.to_numpy(zero_copy_only=False), dtype=object)
        return pd.Categorical.from_codes(np.concatenate(self._codes), words)

    def _code(self) -> None:
        coded = pa.concat_arrays([self._words, *self._waiting]).dictionary_encode()
        self._codes.append(coded.indices.to_numpy()[len(self._words) :].copy())
        self._words, self._waiting = coded.dictionary, []


class _Positions:
    """Too many are distinct to make a string of each, so a number is its own code."""

    def __init__(self) -> None:
        self._numbers = [np.empty(0, np.int64)]
        self._others = _Words()

    def add(self, cells: pa.Array) -> None:
        is_number = pc.and_(pc.ascii_is_decimal(cells), pc.less(pc.binary_length(cells), 19))
        self._numbers.append(np.array(pc.if_else(is_number, cells, "-1").cast(pa.int64())))
        self._others.add(cells.filter(pc.invert(is_number)))

    def whole(self) -> np.ndarray:
        codes, others = np.concatenate(self._numbers), self._others.whole()
        is_missing = others.categories.str.lower().isin(missing_words())[others.codes]
        codes[codes < 0] = np.where(is_missing, -1, -2 - others.codes.astype(np.int64))
        return codes


def _as_annovar_means(variants: pd.DataFrame) -> pd.DataFrame:
    """Its class may be in either of two columns, and a variant may be in several genes."""
    if {"class", "region"} <= set(variants.columns):
        is_exonic = ~variants["class"].str.lower().isin(missing_words())
        classes = (
            variants["class"].astype(object).where(is_exonic, variants["region"].astype(object))
        )
        variants["class"] = classes.astype("category")
    names = variants["gene"].cat.categories
    genes = pd.Series([re.split(r";|,|\\x3b", name) for name in names]).explode()
    each = genes.loc[variants["gene"].cat.codes]
    counts = genes.groupby(level=0).size().to_numpy()[variants["gene"].cat.codes]
    variants = variants.iloc[np.repeat(np.arange(len(variants)), counts)].reset_index(drop=True)
    return variants.assign(gene=pd.Categorical(each.to_numpy()))
