"""Sample sheets with a row for each lane or run of a sample, as nf-core's and the SRA's are."""

import re

import numpy as np
import pandas as pd

from bigpen.data.errors import counted, examples, warn
from bigpen.data.matching import matches
from bigpen.data.sample_table import Table
from bigpen.data.text_values import is_missing

_RUN_NAME = re.compile(
    r"(fastq|fq|reads?|r)[\W_]*[12]|fastq.*|bam|cram|lanes?(.?(id|number))?|flow.?cell(.?id)?"
    r"|run(.?(id|accession))?|read.?group|unit(.?name)?",
    re.IGNORECASE,
)
_RUN_CELL = re.compile(r".*\.(f(ast)?q|bam|cram)(\.gz)?|[SED]RR\d+", re.IGNORECASE)


def by_sample(table: Table, ids: list[str]) -> Table:
    """One row for each sample, if its rows are its runs. Any other table is returned as it is."""
    runs = [
        name
        for name, cells in table.columns.items()
        if _RUN_NAME.fullmatch(name) or _RUN_CELL.fullmatch(str(cells[0]))
    ]
    found = matches(ids, table, respell=True) if runs else []
    if not found or not all(match.repeated for match in found):
        return table
    keys = np.array(table.text(found[0].column), object)
    rows = np.flatnonzero(keys != "")
    samples, names = pd.factorize(keys[rows])
    # The rows of samples that the matrix lacks have no say.
    is_used = np.isin(keys[rows], keys[found[0].rows[found[0].rows >= 0]])
    columns, differing = {}, {}
    for name, cells in table.columns.items():
        text = np.array(table.text(name), object)[rows]
        is_empty = np.array([is_missing(cell) for cell in text])
        order = np.lexsort((is_empty, samples))
        chosen = order[np.unique(samples[order], return_index=True)[1]]  # the first filled row
        disagrees = (text != text[chosen][samples]) & ~is_empty & is_used
        if disagrees.any():
            differing[name] = names[samples[np.argmax(disagrees)]]
        else:
            columns[name] = cells[rows[chosen]]
    if not differing.keys() & set(runs):
        return table
    others = [name for name in differing if name not in runs]
    doubt = f" {others[0]!r} differs in {differing[others[0]]!r}, say." if others else ""
    warn(
        f"{table.name} has a row for each run, so its {len(rows):,} rows became "
        f"{counted(len(names), 'sample')}, without the columns that differ between a sample's "
        f"rows: {examples([*others, *(name for name in differing if name in runs)], 8)}.{doubt} "
        "To use such a column, give it one value for each sample."
    )
    return Table(table.name, columns, table.decimal, levels=table.levels)
