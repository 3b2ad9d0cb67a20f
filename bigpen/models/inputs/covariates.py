"""Unpenalized covariates: numbers as they are, and text as indicator columns."""

import shlex

import numpy as np
import pandas as pd

from bigpen.data.errors import InputError, examples
from bigpen.data.inputs.data_frames import (
    holds_numbers,
)
from bigpen.data.inputs.decisions import decide
from bigpen.data.inputs.roles import categories, quantity
from bigpen.data.inputs.sample_columns import labels, levels_of, numbers, refuse
from bigpen.data.options import format_bytes, memory_budget
from bigpen.models.inputs.factor_checks import check_level_count, warn_if_labels, warn_if_numbers

# A covariate's name, and its levels if it is text. The first level is the reference.
Coding = dict[str, list[str] | None]
# A design of fewer bytes than this is made whatever the budget.
_SMALL_DESIGN = 2**24


def is_absent(column: pd.Series) -> np.ndarray:
    return column.isna().to_numpy() if column.dtype.kind in "biuf" else labels(column) == ""


def choose_coding(columns: dict[str, pd.Series]) -> Coding:
    coding: Coding = {}
    for name, column in columns.items():
        if column.dtype.kind in "mM":
            raise InputError(f"The covariate {name!r} holds dates or times. Make it a number.")
        if holds_numbers(column):
            coding[name] = None
            values = quantity(column)
            warn_if_labels(name, values[np.isfinite(values)])
            continue
        levels = coding[name] = levels_of(column)
        if len(levels) == 1:
            raise InputError(
                f"The covariate {name!r} is constant. Leave it out: every sample that is left has "
                f"{levels[0]!r}."
            )
        text, is_declared = labels(column), isinstance(column.dtype, pd.CategoricalDtype)
        if not is_declared:
            warn_if_numbers(name, text, levels)
        check_level_count(name, text, levels, is_declared)
        categories(column, levels, "levels")
    return coding


def record_coding(coding: Coding) -> None:
    """Keep each factor's levels and reference for the result."""
    for name, levels in coding.items():
        if levels is not None:
            decide("Levels", f"{name}: {examples(levels[1:], 6)} against {examples(levels[:1])}")


def encode(columns: dict[str, pd.Series], coding: Coding, ids: pd.Index) -> pd.DataFrame:
    """The design, with NaN where a covariate is missing."""
    design = {}
    for name, levels in coding.items():
        column = columns[name]
        if levels is None:
            design[name] = numbers(column)
            refuse(np.isinf(design[name]), column, ids, "infinite")
            continue
        text = labels(column, levels)
        if unknown := set(text) - {"", *levels}:
            raise InputError(
                f"The covariate {name!r} has {examples(sorted(unknown))}, which the fit did not "
                f"see. Its levels are {examples(levels, 12)}."
            )
        for level in levels[1:]:
            design[f"{name}[{level}]"] = np.where(text == "", np.nan, text == level)
    return pd.DataFrame(design, index=pd.RangeIndex(len(ids)), dtype=float)


def check_indicator_bytes(coding: Coding, n: int) -> None:
    """Refuse indicators that alone outgrow the budget, before they are made."""
    sizes = {name: len(levels) for name, levels in coding.items() if levels}
    if (needed := 8 * n * sum(sizes.values())) > max(memory_budget(), _SMALL_DESIGN):
        name = max(sizes, key=sizes.__getitem__)
        raise InputError(
            f"The covariate {name!r} has {sizes[name]:,} levels, and a column for each needs "
            f"{format_bytes(needed)}, but the memory budget is {format_bytes(memory_budget())}. "
            "Merge its levels, leave it out, or raise memory=."
        )


def check_levels(design: pd.DataFrame, coding: Coding, is_fitted: np.ndarray, others: str) -> None:
    """Refuse a level that no fitted sample has. `others` names the samples that are not fitted."""
    for name, levels in coding.items():
        if levels is None or is_fitted.all():
            continue
        counts = [design[f"{name}[{level}]"].to_numpy() @ is_fitted for level in levels[1:]]
        counts.insert(0, is_fitted.sum() - sum(counts))
        if unseen := [level for level, count in zip(levels, counts, strict=True) if not count]:
            raise InputError(
                f"The level {examples(unseen)} of {name!r} occurs only among {others}, so its "
                f"effect cannot be estimated. Merge it with another level, or leave out those "
                f"samples (--where {shlex.quote(f'{name}!={unseen[0]}')}) or the covariate."
            )


def check_independent(
    design: pd.DataFrame, weights: np.ndarray, strata: np.ndarray | None = None
) -> None:
    """Refuse a column that the intercept (of each stratum) and earlier columns determine."""
    if not design.shape[1]:
        return
    names, values = design.columns, design.to_numpy()[weights > 0]
    strata = np.zeros(len(values), int) if strata is None else strata[weights > 0]
    centred = values - pd.DataFrame(values).groupby(strata).transform("mean").to_numpy()
    sizes = np.linalg.norm(centred, axis=0)
    if (constant := sizes <= 1e-10 * np.linalg.norm(values, axis=0)).any():
        where = " within each stratum" if strata.any() else ""
        raise InputError(
            f"The covariate {examples(names[constant])} is constant{where}. Leave it out."
        )
    triangle = np.asarray(np.linalg.qr(centred / sizes, mode="r"))
    for j in range(len(names)):
        if j >= len(triangle) or abs(triangle[j, j]) < 1e-7:
            parts = np.linalg.solve(triangle[:j, :j], triangle[:j, j])
            raise InputError(
                f"The design is confounded (collinear): {names[j]!r} is determined by "
                f"{examples(names[:j][abs(parts) > 1e-6], 8)}. Leave one of them out."
            )
