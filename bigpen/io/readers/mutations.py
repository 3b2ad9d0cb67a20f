"""Lists of variants, such as MAF files, as sparse counts of mutations."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy.sparse

from bigpen.data.errors import InputError, alternatives, counted, examples, warn
from bigpen.data.labels import Axis, warn_of_dates
from bigpen.data.matching import best_match
from bigpen.data.text_values import is_missing, is_number
from bigpen.io.contents import MUTATIONS, Contents, Format, Request
from bigpen.io.dtypes import ValueRange
from bigpen.io.folders import Location
from bigpen.io.readers.segments import by_segment
from bigpen.io.readers.variant_lists import DETAILS, NAMES, VariantList, roles_in
from bigpen.io.text.dialect import find_separator, is_comment, split, trimmed
from bigpen.io.text.lines import TextFile, first_lines

# The classes that change the protein, and what the Sequence Ontology and ANNOVAR call them.
_NONSYNONYMOUS = {
    "Missense_Mutation": "missense_variant nonsynonymous_snv nonframeshift_substitution",
    "Nonsense_Mutation": "stop_gained stopgain",
    "Nonstop_Mutation": "stop_lost stoploss",
    "Splice_Site": "splice_acceptor_variant splice_donor_variant splicing",
    "Translation_Start_Site": "start_lost initiator_codon_variant startloss",
    "Frame_Shift_Del": "frameshift_deletion",
    "Frame_Shift_Ins": "frameshift_insertion",
    "In_Frame_Del": "inframe_deletion disruptive_inframe_deletion conservative_inframe_deletion "
    "nonframeshift_deletion",
    "In_Frame_Ins": "inframe_insertion disruptive_inframe_insertion conservative_inframe_insertion "
    "nonframeshift_insertion",
    # These do not say whether bases were lost or gained.
    "frameshift_variant": "frameshift_substitution",
    "protein_altering_variant": "",
}
_OTHERS = (
    "Silent", "Intron", "IGR", "RNA", "3'UTR", "5'UTR", "3'Flank", "5'Flank", "Splice_Region",
    "Targeted_Region",
)  # fmt: skip
_VALUE = re.compile(r"value|expression|tpm|fpkm|copy.?number|cna|log2.*", re.IGNORECASE)
_GENOTYPE = re.compile(r"gt|genotype|dosage|ds", re.IGNORECASE)  # a row may then be of no carrier


def recognizes(location: Location) -> bool:
    lines = [line for line in first_lines(location) if not is_comment(line)][:50]
    if not lines:
        return False
    separator = find_separator(lines[:5] if len(lines[0]) < 2**16 else [lines[0][: 2**16]])
    rows = [trimmed(split(line[: 2**16], separator)) for line in lines]
    for at, row in enumerate(rows[:5]):
        found = roles_in(row, NAMES) if len(row) < 1000 else {}
        if {"sample", "gene"} <= found.keys():
            # With a column of numbers it may be a long table of expression, which this is not.
            others = [c for r in rows[at + 1 :] for i, c in enumerate(r) if i not in found.values()]
            details = roles_in(row, DETAILS).keys()
            is_placed = {"position", "allele"} <= details and not any(map(_GENOTYPE.fullmatch, row))
            is_maf = "barcode" in row[found["sample"]].lower() and not any(
                map(_VALUE.fullmatch, row)
            )
            return "class" in found or is_placed or is_maf or not any(map(is_number, others))
    pairs = all(len(row) == 2 and not is_number(row[1]) for row in rows)
    pairs = pairs and sum(not is_missing(row[1]) for row in rows) > len(rows) / 2
    return pairs and len({row[0] for row in rows}) < len(rows)


def read(location: Location, request: Request) -> Contents:
    file = TextFile(location)
    listed = VariantList.of(file, request.samples)
    variants = listed.variants(needs_protein=request.segments is not None)
    variants["row"] = variants["sample"].cat.codes
    samples = list(variants["sample"].cat.categories)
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
        genes = pd.Index(sorted(variants["gene"].unique()), dtype=object)
        columns = variants["gene"].cat.set_categories(genes).cat.codes.to_numpy()
        rows, features = variants["row"].to_numpy(), Axis(len(genes), genes)
    else:
        rows, columns, features = by_segment(variants, request.segments, file.name)
    if (sequenced := listed.sequenced()) is None:
        samples = _with_absent(samples, request, file.name)
    else:
        samples = _with_sequenced(samples, sequenced, request, file.name)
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


def _of_classes(
    variants: pd.DataFrame, chosen: str | Sequence[str] | None, source: str
) -> pd.DataFrame:
    names = [chosen] if isinstance(chosen, str) else chosen
    if "class" not in variants and names is not None and list(names) != ["all"]:
        raise InputError(f"{source} has no column Variant_Classification. Omit variant_classes=.")
    if "class" not in variants or (names is not None and list(names) == ["all"]):
        return variants
    classes = variants["class"].cat.categories
    terms = [term for name in classes for term in [name, *_terms(name)]]
    known = {_plain(name): name for name in (*terms, *_NONSYNONYMOUS, *_OTHERS)}
    for name in names or ():
        if _plain(str(name)) not in known:
            raise InputError(
                f"{source} has no variant class {name!r}. {alternatives(str(name), known.values())}"
            )
    wanted = set(map(_plain, _NONSYNONYMOUS if names is None else names))
    for name, synonyms in _NONSYNONYMOUS.items():
        wanted.update(synonyms.split() if _plain(name) in wanted else ())
    kept = variants["class"].isin(
        [name for name in classes if wanted.intersection(map(_plain, [name, *_terms(name)]))]
    )
    if not kept.all():
        counts = variants["class"][~kept].value_counts(sort=False)
        tally = Counter(counts[counts > 0].to_dict()).most_common()
        warn(
            f"{source}: left out {counted(int((~kept).sum()), 'variant')} by class: "
            f"{', '.join(f'{name!r} ({count:,})' for name, count in tally[:12])}. "
            "variant_classes= (--variant-classes) chooses the classes, or 'all'."
        )
    return variants[kept]


def _terms(name: str) -> list[str]:
    """VEP and SnpEff list all consequences of a variant in one cell."""
    return re.split(r"[,;&]\s*", name)


def _plain(name: str) -> str:
    return name.lower().replace(" ", "_")


def _without_repeats(variants: pd.DataFrame, source: str) -> pd.DataFrame:
    """Merged callers, and rows for several transcripts, list one variant more than once."""
    if "position" in variants:
        key = [
            name
            for name in ("sample", "gene", "chromosome", "position", "allele")
            if name in variants
        ]
        is_placed = variants["position"] != -1
    elif "protein" in variants:
        key = ["sample", "gene", "protein"]
        is_placed = ~variants["protein"].isin(
            list(filter(is_missing, variants["protein"].cat.categories))
        )
    else:
        return variants
    # Sorting takes a fraction of the memory of pandas' `duplicated`.
    codes = [np.asarray(getattr(variants[name].array, "codes", variants[name])) for name in key]
    order = np.lexsort(codes)
    is_same = np.all([own[order[1:]] == own[order[:-1]] for own in codes], axis=0)
    repeated = np.zeros(len(variants), bool)
    repeated[order[1:][is_same]] = True
    repeated &= is_placed.to_numpy()
    if repeated.any():
        first = variants[repeated].iloc[0]
        warn(
            f"{source}: left out {counted(int(repeated.sum()), 'row')} with a repeated variant, "
            f"such as that of {first['gene']!r} in {first['sample']!r}. Each variant counts once."
        )
        return variants[~repeated]
    return variants


def _warn_of_germline(variants: pd.DataFrame, source: str) -> None:
    if "status" not in variants:
        return
    names = [name for name in variants["status"].cat.categories if name.lower() == "germline"]
    if count := variants["status"].isin(names).sum():
        warn(
            f"{source}: counted {counted(int(count), 'germline variant')} with the others. For "
            "somatic mutations alone, remove the rows whose Mutation_Status is Germline."
        )


def _with_sequenced(
    samples: list[str], sequenced: list[str], request: Request, source: str
) -> list[str]:
    """A sample that was sequenced and has no row has no mutation. Of others nothing is known."""
    mutated, listed = set(samples), set(sequenced)
    if mutated.isdisjoint(listed):
        warn(
            f"{source}: passed over the line #sequenced_samples ({examples(sequenced, 3)}), since "
            f"it has none of the file's samples ({examples(samples, 3)})."
        )
        return _with_absent(samples, request, source)
    if unlisted := [name for name in samples if name not in listed]:
        warn(
            f"{source} has mutations of {counted(len(unlisted), 'sample')} that its line "
            f"#sequenced_samples lacks: {examples(unlisted)}. They are kept."
        )
    if request.absent_samples == "zero":
        warn(
            f"{source} says in its line #sequenced_samples who was sequenced, so "
            "absent_samples='zero' adds nobody else."
        )
    return samples + [name for name in sequenced if name not in mutated]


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
