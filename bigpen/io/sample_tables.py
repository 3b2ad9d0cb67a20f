"""The tables of `samples=` as one, with what the user and their formats say about their codes."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.factors import FactorsLike, levels_by_column, with_factors
from bigpen.data.labels import Axis
from bigpen.data.merging import merge_tables
from bigpen.data.na_values import NaValues
from bigpen.data.sample_table import Table, as_text
from bigpen.io.folders import PathLike
from bigpen.io.text.headers import blank_missing, holds_covariates, is_plink_table
from bigpen.io.text.tables import read_table


@dataclass(frozen=True)
class SampleTables:
    table: Table | None
    na_values: NaValues
    factors: FactorsLike
    missing_words: dict[str, list[str]]  # by column
    in_plink: dict[str, bool]  # the columns of PLINK's tables, and whether they are phenotypes

    @classmethod
    def read(
        cls,
        sources: Iterable[PathLike | pd.DataFrame | None],
        join: str,
        na_values: NaValues,
        factors: FactorsLike,
        named: Collection[str] | None,
    ) -> "SampleTables":
        given = levels_by_column(factors).items()
        levels = {name: [] if own is None else as_text(own) for name, own in given}
        tables = [read_table(one, "sample", named) for one in sources if one is not None]
        words = dict(na_values.columns)
        in_plink: dict[str, bool] = {}
        for table in tables:
            table.levels = levels
            words |= blank_missing(table, na_values.columns)
            if is_plink_table(table):
                in_plink |= dict.fromkeys(table.columns, not holds_covariates(table))
        merged = reduce(partial(merge_tables, join=join), tables) if tables else None
        return cls(merged, na_values, factors, words, in_plink)

    @property
    def declared(self) -> list[str]:
        """The columns whose missing values or whose levels the user has listed."""
        levels = levels_by_column(self.factors)
        return [*self.na_values.columns, *(k for k, own in levels.items() if own is not None)]

    def declare(self, matrix: xr.DataArray) -> xr.DataArray:
        """Apply `na_values` and `factors`, which may also name columns of the matrix's own file."""
        return with_factors(self.na_values.applied(matrix), self.factors)

    def case_control_columns(self, samples: Axis, in_own_file: list[str]) -> list[str]:
        """PLINK's phenotypes in which 1 may be a control, 2 a case, and 0 missing.

        `in_own_file` are the columns that a file of PLINK's people gave the matrix.
        """
        replaced = () if self.table is None else self.table.columns
        in_plink = {name: True for name in in_own_file if name not in replaced} | self.in_plink
        coded = []
        for name, is_phenotype in in_plink.items():
            column = samples.columns.get(name, np.empty(0))
            if column.dtype.kind in "if" and name.upper() != "SEX":
                found = np.unique(column[~np.isnan(column)]).tolist()
                if found == [1, 2] or (is_phenotype and found == [0, 1, 2]):
                    coded.append(name)
        return coded
