"""What is predicted: the outcome's columns, checked and turned into a loss."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bigpen.data.errors import check_choice
from bigpen.data.input_types import ColumnLike, Label
from bigpen.data.labelled import Labelled
from bigpen.families.base import Loss
from bigpen.families.cox import CoxLoss
from bigpen.families.linear import LinearLoss
from bigpen.families.logistic import LogisticLoss
from bigpen.families.poisson import PoissonLoss
from bigpen.models.inputs.sample_columns import labels, numbers, refuse, status

LOSSES: dict[str, type[Loss]] = {
    loss.name: loss for loss in (LinearLoss, LogisticLoss, PoissonLoss, CoxLoss)
}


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


@dataclass(frozen=True, eq=False)
class Outcome:
    _: KW_ONLY
    weights: ColumnLike | None = None
    offset: ColumnLike | None = None

    def _observe(self, matrix: Labelled) -> Observed:
        observed = self._own_columns(matrix)
        for role in "weights", "offset":
            if getattr(self, role) is not None:
                column = matrix.sample_values(getattr(self, role), role)
                values = _finite(column, matrix)
                if role == "weights":
                    refuse(values < 0, column, matrix.sample_ids, "negative")
                observed.add(role, column, values)
        return observed

    def _own_columns(self, matrix: Labelled) -> Observed:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Linear(Outcome):
    """A continuous outcome. The loss is half the mean squared residual.

    Each argument of an outcome is the name of a sample coordinate, or values. Labelled values
    are matched by sample ID. Samples with a missing value are left out, with a warning.

    Parameters
    ----------
    y : str or array_like
    weights : str or array_like, optional
        Sample weights, not negative.
    offset : str or array_like, optional
        Added to the linear predictor.
    """

    y: ColumnLike

    def _own_columns(self, matrix: Labelled) -> Observed:
        observed, column = Observed(LinearLoss), matrix.sample_values(self.y, "y")
        observed.add("y", column, _finite(column, matrix))
        return observed


@dataclass(frozen=True, eq=False)
class Poisson(Outcome):
    """Counts, with a log link. Give log exposures as the offset.

    Parameters
    ----------
    y, weights, offset : str or array_like
        As for `Linear`. `y` must not be negative.
    """

    y: ColumnLike

    def _own_columns(self, matrix: Labelled) -> Observed:
        observed, column = Observed(PoissonLoss), matrix.sample_values(self.y, "y")
        observed.add("y", column, _finite(column, matrix))
        refuse(observed.columns["y"] < 0, column, matrix.sample_ids, "negative")
        return observed


@dataclass(frozen=True, eq=False)
class Logistic(Outcome):
    """A yes/no outcome.

    Parameters
    ----------
    y, weights, offset : str or array_like
        As for `Linear`.
    positive : optional
        The value of `y` whose probability is modelled. 0/1, True/False, Dead/Alive and
        ``1:DECEASED``/``0:LIVING`` need none.
    """

    y: ColumnLike
    _: KW_ONLY
    positive: Label | None = None

    def _own_columns(self, matrix: Labelled) -> Observed:
        observed, column = Observed(LogisticLoss), matrix.sample_values(self.y, "y")
        values, observed.classes = status(column, self.positive, "Logistic(y")
        observed.add("y", column, values)
        return observed


@dataclass(frozen=True, eq=False)
class Cox(Outcome):
    """Right-censored survival times, under proportional hazards.

    Parameters
    ----------
    time, event, weights, offset : str or array_like
        As for `Linear`. A sample with an infinite time is left out.
    positive : optional
        The value of `event` that marks an event, as for `Logistic`.
    ties : {"efron", "breslow"}
    strata : str or array_like, optional
        Labels of the groups that each have their own baseline hazard.
    start : str or array_like, optional
        Entry times. A sample is then at risk on ``(start, time]``.
    """

    time: ColumnLike
    event: ColumnLike
    _: KW_ONLY
    positive: Label | None = None
    ties: str = "efron"
    strata: ColumnLike | None = None
    start: ColumnLike | None = None

    def __post_init__(self) -> None:
        check_choice("ties", self.ties, ("efron", "breslow"))

    def _own_columns(self, matrix: Labelled) -> Observed:
        observed, ids = Observed(CoxLoss, options={"ties": self.ties}), matrix.sample_ids
        for role in "time", "start":
            if role == "time" or self.start is not None:
                column = matrix.sample_values(getattr(self, role), role)
                values = numbers(column)
                values = np.where(np.isinf(values), np.nan, values)
                refuse(values < 0, column, ids, "negative", "Correct or remove them.")
                observed.add(role, column, values)
        if self.start is not None:
            late = observed.columns["start"] >= observed.columns["time"]
            refuse(late, column, ids, f"not before {observed.names['time']!r}")
        column = matrix.sample_values(self.event, "event")
        values, observed.classes = status(column, self.positive, "Cox(time, event")
        observed.add("event", column, values)
        if self.strata is not None:
            column = matrix.sample_values(self.strata, "strata")
            text = labels(column)
            observed.add("strata", column, np.where(text == "", np.nan, text))
        return observed


def _finite(column: pd.Series, matrix: Labelled) -> np.ndarray:
    values = numbers(column)
    refuse(np.isinf(values), column, matrix.sample_ids, "infinite", "Was it the log of 0?")
    return values
