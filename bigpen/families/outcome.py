"""What is predicted: the user's columns, checked and ready to become a loss."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from bigpen.data.errors import InputError
from bigpen.data.inputs.input_types import ColumnLike, Label
from bigpen.data.inputs.roles import check_not_negative, quantity
from bigpen.data.inputs.sample_columns import refuse
from bigpen.data.labelled import Labelled
from bigpen.families.base import Loss


@dataclass
class Observed:
    """An outcome's values for all samples. A sample with a NaN in any of them cannot be used."""

    loss: type[Loss]
    columns: dict[str, np.ndarray] = field(default_factory=dict)  # by the loss's argument names
    names: dict[str, str] = field(default_factory=dict)  # what the user calls each column
    options: dict[str, Any] = field(default_factory=dict)  # more arguments of the loss
    classes: list[Label] | None = None

    def add(self, role: str, column: pd.Series, values: np.ndarray) -> None:
        self.columns[role], self.names[role] = values, str(column.name)

    def absent(self) -> list[tuple[str, np.ndarray]]:
        """Each column's name, and the mask of the samples that lack it."""
        return [
            (self.names[role], pd.isna(values).reshape(len(values), -1).any(axis=1))
            for role, values in self.columns.items()
        ]


@dataclass(frozen=True, eq=False)
class Outcome:
    _loss: ClassVar[type[Loss]]
    has_one_response: ClassVar[bool] = True

    _: KW_ONLY
    weights: ColumnLike | None = None
    offset: ColumnLike | None = None

    def _observe(self, matrix: Labelled) -> Observed:
        observed = self._own_columns(matrix)
        for role in "weights", "offset":
            if getattr(self, role) is not None:
                column = matrix.sample_values(getattr(self, role), role)
                values = finite_numbers(column, matrix)
                if role == "weights":
                    check_not_negative(column, values, matrix.sample_ids)
                observed.add(role, column, values)
        return observed

    def _column_names(self) -> list[str]:
        """The arguments that may name a column of X."""
        roles = "y", "time", "event", "start", "strata", "weights", "offset"
        return [name for role in roles if isinstance(name := getattr(self, role, None), str)]

    def _given_by_name(self, role: str) -> str | None:
        return name if isinstance(name := getattr(self, role), str) else None

    def _own_columns(self, matrix: Labelled) -> Observed:
        raise NotImplementedError

    @classmethod
    def _from_saved(cls, names: Mapping[str, Any], classes: list[Label] | None) -> Self:
        """The outcome again, from the names, options and classes of its `Observed`."""
        keywords = dict(names)
        if classes is not None:
            keywords["positive"] = classes[1]
        return cls(**keywords)


@dataclass(frozen=True, eq=False)
class SeveralResponses(Outcome):
    """Classes, or continuous traits that share their features."""

    has_one_response = False

    def __post_init__(self) -> None:
        if self.offset is not None:
            raise InputError(
                f"{type(self).__name__} takes no offset, since each response would need its own. "
                "Give the column as a covariate."
            )


def finite_numbers(column: pd.Series, matrix: Labelled, *, is_trait: bool = False) -> np.ndarray:
    values = quantity(column, is_trait=is_trait)
    refuse(np.isinf(values), column, matrix.sample_ids, "infinite", "Was it the log of 0?")
    return values
