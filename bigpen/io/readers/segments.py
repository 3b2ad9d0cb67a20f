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
    if not segments["gene"].isin(variants["gene"]).any():
        raise InputError(
            f"No gene of {table.name} ({examples(segments['gene'].unique(), 3)}) is in {source} "
            f"({examples(variants['gene'].unique(), 3)}). Use the same kind of ID."
        )
    # "-/393" is VEP's way to give no position in a protein of 393 residues.
    residue = variants["protein"].str.extract(r"^(?:[^:]*:)?[^0-9/]*([0-9]{1,9})")[0].astype(float)
    variants = variants[["row", "gene"]].assign(residue=residue, variant=np.arange(len(variants)))
    inside = variants.merge(segments, on="gene").query("start <= residue <= end")
    rest = variants[~variants["variant"].isin(inside["variant"])]
    rest = rest.assign(segment=np.where(rest["residue"].isna(), "unplaced", "linker"))
    rest = rest.assign(id=rest["gene"] + ":" + rest["segment"])
    placed = pd.concat([part for part in (inside, rest) if len(part)])
    units = placed.drop_duplicates("id").reindex(columns=["id", *_COLUMNS])
    units = units.sort_values(["gene", "start", "id"])
    ids = pd.Index(units["id"].to_numpy(), dtype=object)
    features = Axis(len(ids), ids, {name: units[name].to_numpy() for name in _COLUMNS})
    return placed["row"].to_numpy(), ids.get_indexer(placed["id"]), features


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
        if is_missing(start) and is_missing(end):
            continue
        if not re.fullmatch(r"[0-9]{1,9} [0-9]{1,9}", f"{start} {end}") or int(start) > int(end):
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
