"""Matrices in delimited text, with features in rows or in columns."""

from contextlib import closing
from dataclasses import replace

import dask.array as da
import numpy as np
import pandas as pd

from bigpen.data.errors import InputError, counted, examples, warn
from bigpen.data.labels import GENE_NAME, Axis, warn_of_dates
from bigpen.data.lazy import lazy_array
from bigpen.data.matching import counts_rows
from bigpen.data.sample_table import column_names
from bigpen.data.text_values import typed
from bigpen.io.contents import Contents, Format, Request
from bigpen.io.folders import Location
from bigpen.io.text.dialect import SEPARATORS
from bigpen.io.text.layout import Layout, find_layout
from bigpen.io.text.lines import MAX_ID_LENGTH, TextFile
from bigpen.io.tiles import Tiles

# htseq-count and STAR append their tallies of unassigned reads as if they were genes.
_TALLIES = frozenset(
    [f"__{why}" for why in ("no_feature", "ambiguous", "too_low_aQual", "not_aligned")]
    + ["__alignment_not_unique", "N_unmapped", "N_multimapping", "N_noFeature", "N_ambiguous"]
)


def read_delimited(location: Location, request: Request) -> Contents:
    file = TextFile(location)
    return read_body(file, find_layout(file, request), request)[0]


def read_body(file: TextFile, layout: Layout, request: Request) -> tuple[Contents, int]:
    """The matrix, and the number of rows that the file has."""
    from bigpen.io.text.parsing import parse  # only text needs numba, which is slow to import

    if not layout.values:
        raise InputError(f"{file.name}, line {layout.first_line - 1:,} names no samples.")
    names = [layout.names[i] for i in layout.values]
    _check_lengths(names, file.name)
    tiles = request.cleanup.enter_context(closing(Tiles(file.name, request.scratch)))
    cells: dict[int, list[str]] = {column: [] for column in layout.labels}
    count = 0
    for numbers, labels in parse(file, replace(layout, values=layout.values + layout.skipped)):
        values = numbers[:, : len(names)]
        for column, batch in zip(layout.labels, labels, strict=True):
            cells[column] += batch
            if column == layout.id_column:
                _check_lengths(batch, file.name)
        if layout.samples_in_rows:
            tiles.add(values, count, 0)
        else:
            tiles.add(values.T, 0, count)
        count += len(values)

    rows = _row_labels(count, cells, layout, file.name)
    columns = Axis(len(names), pd.Index(names, dtype=object) if any(names) else None)
    samples, features = (rows, columns) if layout.samples_in_rows else (columns, rows)
    matrix, features = without_tallies(lazy_array(tiles), features, file.name)
    described = (
        f"{SEPARATORS[layout.separator]}-separated text"
        f"{' with decimal commas' if layout.decimal == ',' and tiles.dtype.kind == 'f' else ''}, "
        f"{'samples' if layout.samples_in_rows else 'features'} in rows"
    )
    if not any(names):
        described += ", no header"
    if others := [layout.names[i] or i + 1 for i in layout.labels if i != layout.id_column]:
        described += f", {counted(len(others), 'annotation column')}: {examples(others, 3)}"
    return Contents(matrix, samples, features, described), count


def without_tallies(matrix: da.Array, features: Axis, source: str) -> tuple[da.Array, Axis]:
    """Check the IDs of the features, and leave out those that are no features."""
    if features.ids is None:
        return matrix, features
    warn_of_dates(features.ids, source)
    if not (tallies := features.ids.isin(_TALLIES)).any():
        return matrix, features
    warn(
        f"{source}: left out {counted(int(tallies.sum()), 'row')} of unassigned reads: "
        f"{examples(features.ids[tallies])}."
    )
    kept = np.flatnonzero(~tallies)
    return matrix[:, kept], features.take(kept)


def _row_labels(count: int, cells: dict[int, list[str]], layout: Layout, source: str) -> Axis:
    rows = Axis(count)
    if layout.id_column is not None:
        ids = cells.pop(layout.id_column)
        if empty := ids.count(""):
            warn(f"{source} has {counted(empty, 'row')} without an ID, called 'unnamed'.")
        rows.ids = pd.Index([name or "unnamed" for name in ids], dtype=object)
        if ids and ids[-1].lower() in ("total", "totals", "sum", "grand total"):
            warn(f"{source} ends with a row {ids[-1]!r}. It was kept; remove it if it is a total.")
        name = layout.names[layout.id_column]
        rows.is_numbered = counts_rows(name, ids)
        # With other annotations beside it, the column may be wanted by name, as gene= or groups=.
        if name and name not in ("sample", "feature") and cells:
            cells = {layout.id_column: ids, **cells}
    names = column_names([layout.names[i] or f"column_{i + 1}" for i in cells], source)
    for name, (column, text) in zip(names, cells.items(), strict=True):
        if not layout.types_labels:
            rows.columns[name] = np.array(text, object)
        elif column == layout.id_column or GENE_NAME.fullmatch(name):
            rows.columns[name] = np.array([cell or np.nan for cell in text], object)
            if column != layout.id_column:
                warn_of_dates(text, source)
        else:
            rows.columns[name] = typed(text, layout.decimal, f"The column {name!r} of {source}")
    return rows


def _check_lengths(ids: list[str], source: str) -> None:
    longest = max(ids, key=len, default="")
    if len(longest) > MAX_ID_LENGTH:
        raise InputError(
            f"{source} has an ID of {len(longest):,} characters, {longest[:40]!r}..., and the "
            f"limit is {MAX_ID_LENGTH:,}. Check the file's separator, or shorten the ID."
        )


FORMAT = Format(lambda location: True, read_delimited)
