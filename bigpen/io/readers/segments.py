"""Placing mutations in segments of proteins, such as domains."""

import re

import numpy as np
import pandas as pd

from bigpen.data.errors import InputError, counted, examples, warn
from bigpen.data.labels import GENE_NAME, Axis
from bigpen.data.sample_table import Table, make_unique
from bigpen.data.text_values import is_missing

_COLUMNS = {
    "gene": GENE_NAME.pattern,
    "start": r"(aa.?)?(start|from)(.?pos(ition)?)?",
    "end": r"(aa.?)?(end|stop|to)(.?pos(ition)?)?",
    "segment": r"(segment|unit|domain)(.?name)?|name",
}
_RESIDUES = np.int64(10**9)  # a position has at most nine digits
# "-/393" is VEP's way to give no position in a protein of 393 residues.
_FIRST_RESIDUE = re.compile(r"(?:[^:]*:)?[^0-9/]*([0-9]{1,9})")
_SPAN = re.compile(r"[0-9]{1,9} [0-9]{1,9}")


def by_segment(
    variants: pd.DataFrame, table: Table, source: str
) -> tuple[np.ndarray, np.ndarray, Axis]:
    """The row and the column of each count, and the segments that have any.

    A mutation counts in every segment that holds its first residue. The others of a gene count
    in ``GENE:linker``, or in ``GENE:unplaced`` if they have no position in the protein.
    """
    if "protein" not in variants:
        raise InputError(
            f"segments= needs positions in the protein, but {source} has no column HGVSp_Short, "
            "Protein_Change, Amino_Acid_Change or Protein_position. Add one, or omit segments=."
        )
    segments = _segments(table)
    gene, genes = pd.factorize(variants["gene"])
    genes = pd.Index(genes, dtype=object)
    if not segments["gene"].isin(genes).any():
        raise InputError(
            f"No gene of {table.name} ({examples(segments['gene'].unique(), 3)}) is in {source} "
            f"({examples(genes, 3)}). Use the same kind of ID."
        )
    changes = variants["protein"].cat
    residue = np.fromiter(map(_residue, changes.categories), float)[changes.codes]
    inside, segment = _hits(gene, residue, genes.get_indexer(segments["gene"]), segments)

    # After the table's segments, each gene has one for its linker and one for the unplaced.
    others = pd.DataFrame({"gene": genes.repeat(2), "segment": ["linker", "unplaced"] * len(genes)})
    others["id"] = others["gene"] + ":" + others["segment"]
    rest = np.flatnonzero(np.bincount(inside, minlength=len(gene)) == 0)
    unit = np.append(segment, len(segments) + 2 * gene[rest] + np.isnan(residue[rest]))
    units = pd.concat([segments, others], ignore_index=True).iloc[np.unique(unit)]
    units = units.sort_values(["gene", "start", "id"])
    ids = pd.Index(units["id"].to_numpy(), dtype=object)
    features = Axis(len(ids), ids, {name: units[name].to_numpy() for name in _COLUMNS})
    rows = variants["row"].to_numpy()[np.append(inside, rest)]
    return rows, units.index.get_indexer(unit), features


def _residue(change: str) -> float:
    found = _FIRST_RESIDUE.match(change)
    return float(found[1]) if found else np.nan


def _hits(
    gene: np.ndarray, residue: np.ndarray, segment_gene: np.ndarray, segments: pd.DataFrame
) -> tuple[np.ndarray, np.ndarray]:
    """The variant and the segment of each pair in which the one lies in the other.

    With the proteins laid end to end, a segment's variants are a run of the sorted ones. A join
    on the gene would list all pairs first, and a long protein has millions.
    """
    placed = np.flatnonzero(~np.isnan(residue))
    place = gene[placed] * _RESIDUES + residue[placed].astype(np.int64)
    order = np.argsort(place, kind="stable")
    starts, ends = segment_gene * _RESIDUES + segments[["start", "end"]].to_numpy(np.int64).T
    first = np.searchsorted(place[order], starts)
    sizes = np.searchsorted(place[order], ends, side="right") - first
    runs = np.arange(sizes.sum()) + np.repeat(first - (sizes.cumsum() - sizes), sizes)
    return placed[order][runs], np.repeat(np.arange(len(segments)), sizes)


def _segments(table: Table) -> pd.DataFrame:
    found = {}
    for role, pattern in _COLUMNS.items():
        name = next((n for n in table.columns if re.fullmatch(pattern, n, re.IGNORECASE)), None)
        if name is None and role != "segment":
            raise InputError(
                f"{table.name} has no column {role!r} among {examples(table.columns, 12)}. A table "
                "of segments needs 'gene', 'start' and 'end', and may have 'segment'."
            )
        found[role] = [""] * len(table) if name is None else table.text(name)
    rows = []
    for gene, start, end, name in zip(*found.values(), strict=True):
        if not _SPAN.fullmatch(f"{start} {end}") or int(start) > int(end):
            if is_missing(start) and is_missing(end):
                continue
            raise InputError(
                f"{table.name} has a segment of {gene!r} from {start!r} to {end!r}. Give its first "
                "and last residue as whole numbers."
            )
        rows.append((gene, float(start), float(end), name or f"{start}-{end}"))
    segments = pd.DataFrame(rows, columns=list(_COLUMNS)).drop_duplicates()
    if skipped := len(table) - len(segments):
        warn(f"{table.name}: left out {counted(skipped, 'row')}, repeated or without positions.")
    ids = [f"{gene}:{start:.0f}-{end:.0f}" for gene, start, end, _ in segments.to_numpy()]
    return segments.assign(id=make_unique(ids))
