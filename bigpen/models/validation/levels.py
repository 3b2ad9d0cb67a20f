"""The measures within each level of a column, such as each ancestry."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.errors import InputError, counted, examples, warn
from bigpen.data.inputs.decisions import decide, recorded_decisions
from bigpen.data.inputs.input_types import ColumnLike
from bigpen.data.inputs.sample_columns import labels, levels_of, warn_if_spelled_twice
from bigpen.data.labelled import Labelled
from bigpen.models.results.signature import silenced

# A column with more levels holds measurements or IDs.
_MOST_LEVELS = 50

# From a mask of the samples: their measures, their number, and how few they are if that matters.
Judge = Callable[[np.ndarray], tuple[pd.DataFrame, int, str]]


def read_levels(matrix: Labelled, by: ColumnLike) -> pd.Series:
    """Each sample's level, as a Categorical with the column's name."""
    column = matrix.sample_values(by, "by")
    levels = levels_of(column)
    if not 0 < len(levels) <= _MOST_LEVELS:
        raise InputError(
            f"by has {counted(len(levels), 'level')}, and takes from 1 to {_MOST_LEVELS}. Give "
            "categories, such as ancestry or sex."
        )
    warn_if_spelled_twice(column)
    codes = pd.Index(levels).get_indexer(labels(column, levels))
    if unknown := int(np.sum(codes < 0)):
        found = f"{counted(unknown, 'sample')} without {column.name!r}"
        decide("Input", f"{found}, counted only in the whole cohort")
        warn(f"X has {found}, counted only in the whole cohort.")
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(levels)), name=column.name)


def by_level(levels: pd.Series, judge: Judge, whole: pd.DataFrame) -> dict[str, xr.Variable]:
    """The rows of all levels. One that cannot be judged has only the first of `whole`, empty."""
    tables, few = [], []
    for level in levels.cat.categories:
        is_in = (levels == level).to_numpy()
        try:
            with silenced(), recorded_decisions():  # the whole cohort has said all that
                table, size, scarcity = judge(is_in)
        except InputError as error:
            warn(f"There are no measures for {levels.name} {level!r}. {error}")
            table = whole.iloc[:1].assign(**dict.fromkeys(whole.select_dtypes(float), np.nan))
            size, scarcity = int(is_in.sum()), ""
        tables.append(table.assign(name=level, samples=size))
        few += [f"{level} has {scarcity}"] if scarcity else []
    if few:
        warn(f"The intervals may be too narrow in small levels of {levels.name}: {examples(few)}.")
    rows = pd.concat(tables)
    return {f"level_{name}": xr.Variable("level_measure", rows[name].to_numpy()) for name in rows}
