"""MAF files and plain (sample, gene) lists, as sparse counts of mutations."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy.sparse

from bigpen.data.errors import InputError, alternatives, counted, examples, warn
from bigpen.data.labels import GENE_NAME, Axis, warn_of_dates
from bigpen.data.matching import best_match, matches
from bigpen.data.text_values import is_missing, is_number
from bigpen.io.contents import MUTATIONS, Contents, Format, Request
from bigpen.io.dtypes import ValueRange
from bigpen.io.folders import Location
from bigpen.io.readers.segments import by_segment
from bigpen.io.text.dialect import find_separator, is_comment, ragged, read_head, split, trimmed
from bigpen.io.text.lines import TextFile, first_lines
from bigpen.io.text.tables import text_rows

_NONSYNONYMOUS = (
    "Missense_Mutation", "Nonsense_Mutation", "Nonstop_Mutation", "Splice_Site",
    "Translation_Start_Site", "Frame_Shift_Del", "Frame_Shift_Ins", "In_Frame_Del", "In_Frame_Ins",
)  # fmt: skip
_OTHERS = (
    "Silent", "Intron", "IGR", "RNA", "3'UTR", "5'UTR", "3'Flank", "5'Flank", "Splice_Region",
    "Targeted_Region",
)  # fmt: skip
# The names of each column, best first.
_NAMES: dict[str, tuple[str, ...]] = {
    "sample": ("tumor.sample.barcode", r"(sample|patient|case|tumou?r).?(id|name|barcode)?"),
    "gene": ("hugo_symbol", GENE_NAME.pattern, "gene.?id"),
    "class": ("variant.classification", "variant.?class|effect|consequence|mutation.?type"),
    "protein": ("hgvsp_short", "protein.?change|amino.?acid.?change", "protein.?pos(ition)?"),
}
# Columns that tell one variant from another, and whether it is somatic.
_DETAILS = {
    "chromosome": ("chr(om(osome)?)?",),
    "position": ("start.?pos(ition)?", "start|pos(ition)?"),
    "allele": ("tumor.seq.allele2", "alt(.?allele)?"),
    "status": ("mutation.status",),
}


def recognizes(location: Location) -> bool:
    lines = [line for line in first_lines(location) if not is_comment(line)][:50]
    if not lines:
        return False
    separator = find_separator(lines[:5] if len(lines[0]) < 2**16 else [lines[0][: 2**16]])
    rows = [trimmed(split(line[: 2**16], separator)) for line in lines]
    for at, row in enumerate(rows[:5]):
        found = _columns(row) if len(row) < 1000 else {}
        if {"sample", "gene"} <= found.keys():
            # With a column of numbers it may be a long table of expression, which this is not.
            others = [c for r in rows[at + 1 :] for i, c in enumerate(r) if i not in found.values()]
            is_maf = "class" in found or "barcode" in row[found["sample"]].lower()
            return is_maf or not any(map(is_number, others))
    pairs = all(len(row) == 2 and not is_number(row[1]) for row in rows)
    pairs = pairs and sum(not is_missing(row[1]) for row in rows) > len(rows) / 2
    return pairs and len({row[0] for row in rows}) < len(rows)


def read(location: Location, request: Request) -> Contents:
    file = TextFile(location)
    variants = _variants(file, request)
    samples = list(dict.fromkeys(variants["sample"]))
    variants["row"] = pd.Index(samples).get_indexer(variants["sample"])
    variants = _of_classes(variants, request.variant_classes, file.name)
    if (nameless := variants["gene"].isin(["", ".", "Unknown"])).any():
        warn(f"{location}: left out {counted(int(nameless.sum()), 'variant')} without a gene.")
        variants = variants[~nameless]
    if variants.empty:
        raise InputError(
            f"{location} has no variant of the chosen classes in a gene. Choose others with "
            "variant_classes= (--variant-classes), or 'all'."
        )
    variants = _without_repeats(variants, file.name)
    _warn_of_germline(variants, file.name)
    warn_of_dates(variants["gene"].unique(), file.name)
    if request.segments is None:
        columns, genes = pd.factorize(variants["gene"], sort=True)
        rows = variants["row"].to_numpy()
        features = Axis(len(genes), pd.Index(genes, dtype=object))
    else:
        rows, columns, features = by_segment(variants, request.segments, file.name)
    samples = _with_absent(samples, request, file.name)
    shape = len(samples), features.size
    counts = scipy.sparse.csr_matrix((np.ones(len(rows), np.int32), (rows, columns)), shape)
    unit = "gene" if request.segments is None else "protein segment"
    return Contents(
        counts.astype(ValueRange.of(counts.data).dtype),
        Axis(len(samples), pd.Index(samples, dtype=object)),
        features,
        f"{counted(len(variants), 'mutation')} counted by {unit}",
        MUTATIONS,
    )


def _columns(header: list[str], names: dict[str, tuple[str, ...]] = _NAMES) -> dict[str, int]:
    found: dict[str, int] = {}
    for role, patterns in names.items():
        for pattern in patterns:
            for position, name in enumerate(header):
                if re.fullmatch(pattern, name.lstrip("# ").replace(" ", "_"), re.IGNORECASE):
                    found.setdefault(role, position)
    return found


def _variants(file: TextFile, request: Request) -> pd.DataFrame:
    """The few columns that matter, of the hundred that a MAF may have."""
    head = read_head(file)
    rows = ((line, row) for line, row in text_rows(file, head) if any(row))
    header = trimmed(head.rows[0])
    columns = _columns(header, _NAMES | _DETAILS)
    width = len(header)
    if {"sample", "gene"} <= columns.keys():
        next(rows)
        # R leaves out the name of its row names.
        if head.rows[1:] and all(len(row) == len(head.rows[0]) + 1 for row in head.rows[1:]):
            shift = any(row[-1] for row in head.rows[1:])
            columns = {role: at + shift for role, at in columns.items()}
            width += shift
    else:
        table = request.samples
        second = [row[1] for row in head.rows if len(row) > 1]
        swap = int(table is not None and bool(matches(second, table, respell=False)))
        columns, width = {"sample": swap, "gene": 1 - swap}, 2
        warn(
            f"{file.name} was read as a list of mutations without a header, with samples in column "
            f"{1 + swap} and genes in column {2 - swap}. A header 'sample', 'gene' says which."
        )
    kept = []
    for line, row in rows:
        if is_comment(row[0]) and not any(row[1:]):
            continue
        if len(row) < width or any(row[width:]):
            raise ragged(file.name, line, len(row), width)
        if not row[columns["sample"]]:
            raise InputError(f"{file.name}, line {line:,} has no sample ID. Mend or remove it.")
        if row[:width] != header or "class" not in columns:  # joined MAFs repeat their header
            kept.append([row[at] for at in columns.values()])
    return pd.DataFrame(kept, columns=list(columns), dtype=object)


def _of_classes(
    variants: pd.DataFrame, chosen: str | Sequence[str] | None, source: str
) -> pd.DataFrame:
    names = [chosen] if isinstance(chosen, str) else chosen
    if "class" not in variants and names is not None and list(names) != ["all"]:
        raise InputError(f"{source} has no column Variant_Classification. Omit variant_classes=.")
    if "class" not in variants or (names is not None and list(names) == ["all"]):
        return variants
    known = {name.lower(): name for name in (*variants["class"], *_NONSYNONYMOUS, *_OTHERS)}
    for name in names or ():
        if str(name).lower() not in known:
            raise InputError(
                f"{source} has no variant class {name!r}. {alternatives(str(name), known.values())}"
            )
    wanted = [name.lower() for name in (_NONSYNONYMOUS if names is None else names)]
    kept = variants["class"].str.lower().isin(wanted)
    if not kept.all():
        tally = Counter(variants["class"][~kept]).most_common()
        warn(
            f"{source}: left out {counted(int((~kept).sum()), 'variant')} by class: "
            f"{', '.join(f'{name!r} ({count:,})' for name, count in tally[:12])}. "
            "variant_classes= (--variant-classes) chooses the classes, or 'all'."
        )
    return variants[kept]


def _without_repeats(variants: pd.DataFrame, source: str) -> pd.DataFrame:
    """Merged callers, and rows for several transcripts, list one variant more than once."""
    if "position" in variants:
        key = [
            name
            for name in ("sample", "gene", "chromosome", "position", "allele")
            if name in variants
        ]
        is_placed = ~variants["position"].map(is_missing)
    elif "protein" in variants:
        key = ["sample", "gene", "protein"]
        is_placed = ~variants["protein"].map(is_missing)
    else:
        return variants
    repeated = variants.duplicated(key) & is_placed
    if repeated.any():
        first = variants[repeated].iloc[0]
        warn(
            f"{source}: left out {counted(int(repeated.sum()), 'row')} with a repeated variant, "
            f"such as that of {first['gene']!r} in {first['sample']!r}. Each variant counts once."
        )
    return variants[~repeated]


def _warn_of_germline(variants: pd.DataFrame, source: str) -> None:
    if "status" in variants and (count := (variants["status"].str.lower() == "germline").sum()):
        warn(
            f"{source}: counted {counted(int(count), 'germline variant')} with the others. For "
            "somatic mutations alone, remove the rows whose Mutation_Status is Germline."
        )


def _with_absent(samples: list[str], request: Request, source: str) -> list[str]:
    """A list of mutations cannot tell a sample without any from one that was not sequenced."""
    table = request.samples
    if table is None or request.join != "id":
        if request.absent_samples == "zero":
            raise InputError("absent_samples='zero' needs samples=, joined by ID.")
        return samples
    match = best_match(samples, table, "sample")
    theirs = table.text(match.column)
    found = set(match.rows.tolist())
    absent = [name for row, name in enumerate(theirs) if name and row not in found]
    if not absent:
        return samples
    lacks = f"{source} lacks {counted(len(absent), 'sample')} of {table.name}: {examples(absent)}."
    if request.absent_samples == "drop":
        warn(
            f"{lacks} If they were sequenced and have no mutation, keep them with "
            "absent_samples='zero' (--absent-samples zero)."
        )
        return samples
    respelled = f" All have the table's IDs, matched {match.reading}." if match.reading else ""
    warn(f"{lacks} They are kept with counts of zero.{respelled}")
    pairs = zip(samples, match.rows, strict=True)
    return [theirs[row] if row >= 0 else name for name, row in pairs] + absent


FORMAT = Format(recognizes, read, keywords=("variant_classes",))
