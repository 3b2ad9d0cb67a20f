"""The pairs that a user gives, and the features of the matrix that make up each of their genes."""

import os
from collections.abc import Iterable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse as sp

from bigpen.data.errors import InputError, counted, examples, warn
from bigpen.data.inputs.data_frames import as_frame
from bigpen.data.inputs.decisions import decide
from bigpen.data.inputs.input_types import FrameLike, Label
from bigpen.data.inputs.spellings import genes_of
from bigpen.data.labelled import Labelled
from bigpen.data.sample_table import as_text
from bigpen.io.folders import PathLike
from bigpen.io.gene_sets.reading import read_groups

PairsLike: TypeAlias = (
    PathLike | FrameLike | Mapping[str, Iterable[Label]] | Iterable[Iterable[Label]]
)


def named_pairs(pairs: PairsLike) -> np.ndarray:
    """(pairs, 2) names. Each pair is there once, and joins two different genes."""
    rows: object = pairs
    if isinstance(pairs, str | os.PathLike):
        # Without features=, since a first edge of genes that X lacks is no header.
        rows = read_groups(pairs, format="edges").values()
    elif isinstance(pairs, Mapping):
        rows = pairs.values()
    elif (frame := as_frame(pairs)) is not None:
        rows = frame.to_numpy()
    lists = [
        list(row) if isinstance(row, Iterable) and not isinstance(row, str) else [row]
        for row in (rows if isinstance(rows, Iterable) else [rows])
    ]
    if not lists or (odd := next((row for row in lists if len(row) != 2), None)) is not None:
        raise InputError(
            "pairs must have two genes in each pair, as in [('NPM1', 'FLT3')], but it "
            + (f"has one of {len(odd)}: {examples(odd)}." if lists and odd else "is empty.")
        )
    names = np.array(as_text(name for row in lists for name in row), object).reshape(-1, 2)
    ends = np.sort(pd.factorize(names.ravel())[0].reshape(-1, 2), axis=1)
    is_kept = ~pd.DataFrame(ends).duplicated().to_numpy()
    is_kept &= (ends[:, 0] != ends[:, 1]) & (names != "").all(axis=1)
    if not is_kept.any():
        raise InputError("pairs has no pair of two different genes.")
    if not is_kept.all():
        warn(f"Left out {counted(int(np.sum(~is_kept)), 'pair')}: repeats, loops or with one end.")
    return names[is_kept]


def genes_in(matrix: Labelled, wanted: pd.Index) -> tuple[pd.Index, sp.csr_array]:
    """The matrix's genes, and a (features, genes) matrix that marks each one's features.

    They are the coordinate ``gene``, unless the wanted names are more often feature IDs.
    """
    ids = as_text(matrix.feature_ids)
    cells = [[name] for name in ids]
    if "gene" in matrix.features.columns:
        written = as_text(matrix.features.columns["gene"])
        named = [genes_of(cell) or own for cell, own in zip(written, cells, strict=True)]
        if wanted.isin({gene for own in named for gene in own}).sum() >= wanted.isin(ids).sum():
            cells = named
    owners, genes = pd.factorize(np.array([gene for own in cells for gene in own], object))
    starts = np.append(0, np.cumsum([len(own) for own in cells]))
    marks = sp.csr_array((np.ones(len(owners), bool), owners, starts), (len(ids), len(genes)))
    return pd.Index(genes, dtype=object), marks


def locate_pairs(
    names: np.ndarray, genes: pd.Index, kind: str | None
) -> tuple[np.ndarray, pd.Index]:
    """(pairs, 2) positions, among the genes and then those that a list of mutations never names."""
    ends = genes.get_indexer(names.ravel()).reshape(-1, 2)
    absent, is_whole = pd.Index(pd.unique(names[ends < 0]), dtype=object), (ends >= 0).all(axis=1)
    if not len(absent):
        return ends, genes
    if kind == "mutations" and (ends >= 0).any():
        warn(
            f"X lists no mutation in {counted(len(absent), 'gene')} of the pairs, which count as "
            f"never mutated: {examples(absent, 3)}. That is wrong if they were not sequenced."
        )
        genes = genes.append(absent)
        return genes.get_indexer(names.ravel()).reshape(-1, 2), genes
    if not is_whole.any():
        raise InputError(
            f"X has both genes of no pair. It lacks {examples(absent, 3)}, and its own genes look "
            f"like {examples(genes, 3)}. Use the same kind of ID, or name the genes with gene=."
        )
    lost = f"{counted(int(np.sum(~is_whole)), 'pair')} with a gene that X lacks"
    decide("Left out", lost)
    warn(f"Left out {lost}: {examples(absent, 3)}.")
    return ends[is_whole], genes
