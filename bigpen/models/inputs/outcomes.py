"""What is predicted: the outcome's columns, checked and turned into a loss."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bigpen.data.errors import InputError, check_choice
from bigpen.data.inputs.decisions import decide
from bigpen.data.inputs.input_types import ColumnLike, Label
from bigpen.data.labelled import Labelled
from bigpen.data.text_values import is_number
from bigpen.families.base import Loss
from bigpen.families.cox import CoxLoss
from bigpen.families.fine_gray import FineGrayLoss
from bigpen.families.linear import LinearLoss
from bigpen.families.logistic import LogisticLoss
from bigpen.families.multilinear import MultiLinearLoss
from bigpen.families.multinomial import MultinomialLoss
from bigpen.families.poisson import PoissonLoss
from bigpen.models.inputs.sample_columns import (
    causes,
    days,
    labels,
    numbers,
    refuse,
    status,
    warn_if_spelled_twice,
)

LOSSES: dict[str, type[Loss]] = {
    loss.name: loss
    for loss in (
        LinearLoss,
        LogisticLoss,
        PoissonLoss,
        CoxLoss,
        FineGrayLoss,
        MultinomialLoss,
        MultiLinearLoss,
    )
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

    def absent(self) -> list[tuple[str, np.ndarray]]:
        """Each column's name, and the mask of the samples that lack it."""
        return [
            (self.names[role], pd.isna(values).reshape(len(values), -1).any(axis=1))
            for role, values in self.columns.items()
        ]


@dataclass(frozen=True, eq=False)
class Outcome:
    has_one_response: ClassVar[bool] = True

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

    def _column_names(self) -> list[str]:
        """The arguments that may name a column of X."""
        roles = "y", "time", "event", "start", "strata", "weights", "offset"
        return [name for role in roles if isinstance(name := getattr(self, role, None), str)]

    def _given_by_name(self, role: str) -> str | None:
        return name if isinstance(name := getattr(self, role), str) else None

    def _own_columns(self, matrix: Labelled) -> Observed:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Linear(Outcome):
    """A continuous outcome. The loss is half the mean squared residual.

    Each argument of an outcome is the name of a sample coordinate or of a column of X, or
    values. Labelled values are matched by sample ID.
    Samples with a missing value are left out, with a warning.

    Parameters
    ----------
    y : str or array_like
        The number to predict.
    weights : str or array_like, optional
        Sample weights, not negative.
    offset : str or array_like, optional
        Added to the linear predictor.

    Examples
    --------
    >>> import numpy as np, bigpen as bp
    >>> X = np.random.default_rng(0).standard_normal((100, 10))
    >>> fit = bp.regress(X, bp.Linear(2 * X[:, 3]), cv=None, lambdas=[0.5])
    >>> fit.selected().index.tolist()
    [3]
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
    y : str or array_like
        The count to predict, which must not be negative.
    weights, offset : str or array_like, optional
        As for `Linear`.

    Examples
    --------
    >>> import numpy as np, bigpen as bp
    >>> X = np.random.default_rng(0).standard_normal((100, 10))
    >>> counts = np.exp(X[:, 3]).round()
    >>> fit = bp.regress(X, bp.Poisson(counts), cv=None, lambdas=[0.8])
    >>> fit.selected().index.tolist()
    [3]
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
    y : str or array_like
        The class of each sample, one of two.
    weights, offset : str or array_like, optional
        As for `Linear`.
    positive : optional
        The value of `y` whose probability is modelled. 0/1, True/False, Dead/Alive and
        ``1:DECEASED``/``0:LIVING`` need none.

    Examples
    --------
    >>> import numpy as np, bigpen as bp
    >>> X = np.random.default_rng(0).standard_normal((100, 10))
    >>> status = np.where(X[:, 3] > 0, "ill", "well")
    >>> fit = bp.regress(X, bp.Logistic(status, positive="ill"), cv=None, lambdas=[0.2])
    >>> fit.selected().index.tolist()
    [3]
    """

    y: ColumnLike
    _: KW_ONLY
    positive: Label | None = None

    def _own_columns(self, matrix: Labelled) -> Observed:
        observed, column = Observed(LogisticLoss), matrix.sample_values(self.y, "y")
        positive = _positive(self.positive, self.y, matrix)
        values, observed.classes = status(column, positive, "Logistic(y")
        observed.add("y", column, values)
        return observed


@dataclass(frozen=True, eq=False)
class Cox(Outcome):
    """Right-censored survival times, under proportional hazards.

    Parameters
    ----------
    time : str or array_like
        The time of the event, or else of the last follow-up. A duration is counted in days, and a
        sample with an infinite time is left out. It may name two columns, as in
        ``("days_to_death", "days_to_last_followup")``: the first is used for the samples with an
        event, and the second for the others.
    event : str or array_like
        Whether the event happened at that time.
    weights, offset : str or array_like, optional
        As for `Linear`.
    positive : optional
        The value of `event` that marks an event, as for `Logistic`.
    ties : {"efron", "breslow"}
        The approximation for events at the same time. Efron's is the closer one.
    strata : str or array_like, optional
        Labels of the groups that each have their own baseline hazard.
    start : str or array_like, optional
        Entry times. A sample is then at risk on ``(start, time]``.

    Examples
    --------
    >>> import numpy as np, bigpen as bp
    >>> X = np.random.default_rng(0).standard_normal((100, 10))
    >>> years, died = np.exp(-X[:, 3]), np.arange(100) % 4 > 0
    >>> fit = bp.regress(X, bp.Cox(years, died), cv=None, lambdas=[0.4])
    >>> fit.selected().index.tolist()
    [3]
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
        # Two names are kept as the command line and saved results write them.
        if isinstance(self.time, list | tuple) and len(self.time) == 2:
            names = [name for name in self.time if isinstance(name, str)]
            if len(names) == 2 and not any(map(is_number, names)):
                object.__setattr__(self, "time", ",".join(names))

    def _column_names(self) -> list[str]:
        parts = self.time.split(",") if isinstance(self.time, str) else []
        return [*super()._column_names(), *parts]

    def _own_columns(self, matrix: Labelled) -> Observed:
        observed, ids = Observed(CoxLoss, options={"ties": self.ties}), matrix.sample_ids
        status_column = matrix.sample_values(self.event, "event")
        positive = _positive(self.positive, self.event, matrix)
        event, observed.classes = status(status_column, positive, "Cox(time, event")
        column = self._time_column(matrix, event)
        time = _times(column, ids)
        _check_censored(time, event, str(column.name), matrix)
        observed.add("time", column, time)
        if self.start is not None:
            column = matrix.sample_values(self.start, "start")
            start = _times(column, ids)
            refuse(start >= time, column, ids, f"not before {observed.names['time']!r}")
            observed.add("start", column, start)
        observed.add("event", status_column, event)
        if self.strata is not None:
            column = matrix.sample_values(self.strata, "strata")
            warn_if_spelled_twice(column)
            text = labels(column)
            observed.add("strata", column, np.where(text == "", np.nan, text))
        return observed

    def _time_column(self, matrix: Labelled, event: np.ndarray) -> pd.Series:
        name = self.time
        if not isinstance(name, str) or name in matrix.samples.columns or name.count(",") != 1:
            return matrix.sample_values(name, "time")
        first, second = name.split(",")
        of_event, of_others = (days(matrix.sample_values(part, "time")) for part in (first, second))
        if np.isnan(of_others[event == 0]).all() and not np.isnan(of_event[event == 0]).all():
            raise InputError(
                f"No censored sample has {second!r}. Give the time of the event first, and then "
                "that of the last follow-up."
            )
        decide("Input", f"the time is {first!r} after an event, and else {second!r}")
        return pd.Series(np.where(event == 1, of_event, of_others), name=name)


@dataclass(frozen=True, eq=False)
class FineGray(Outcome):
    """Times to one of several competing events, under proportional subdistribution hazards.

    A positive coefficient raises the cumulative incidence of the cause of interest. Tied times
    follow Breslow's rule.

    Parameters
    ----------
    time, weights, offset : str or array_like
        As for `Cox`.
    cause : str or array_like
        What ended each sample's follow-up.
    positive
        The cause of interest. Every other one competes with it.
    censored
        The value of `cause` for a sample that had no event.

    Examples
    --------
    >>> import numpy as np, bigpen as bp
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((200, 20))
    >>> times = rng.exponential([np.full(200, 3.0), np.exp(-X[:, 4]), np.full(200, 2.0)])
    >>> fit = bp.regress(X, bp.FineGray(times.min(axis=0), times.argmin(axis=0), positive=1))
    >>> int(fit.selected().index[0])
    4
    """

    time: ColumnLike
    cause: ColumnLike
    _: KW_ONLY
    positive: Label
    censored: Label = 0

    @property
    def event(self) -> ColumnLike:
        """Both of the loss's indicators come from the cause."""
        return self.cause

    competing = event

    def _own_columns(self, matrix: Labelled) -> Observed:
        observed, cause = Observed(FineGrayLoss), matrix.sample_values(self.cause, "cause")
        event, competing, observed.classes = causes(cause, self.positive, self.censored)
        column = matrix.sample_values(self.time, "time")
        observed.add("time", column, _times(column, matrix.sample_ids))
        is_censored = event + competing == 0
        if is_censored.any() and np.isnan(observed.columns["time"][is_censored]).all():
            raise InputError(
                f"{column.name!r} is missing for every censored sample. Give those the time of "
                "their last follow-up."
            )
        observed.add("event", cause, event)
        observed.add("competing", cause, competing)
        return observed


def _positive(given: Label | None, column: ColumnLike, matrix: Labelled) -> Label | None:
    """Only PLINK's own files say which of 1 and 2 is the case."""
    if given is None and isinstance(column, str) and column in matrix.case_control:
        return 2
    return given


def _times(column: pd.Series, ids: pd.Index) -> np.ndarray:
    values = days(column)
    values = np.where(np.isinf(values), np.nan, values)
    refuse(values < 0, column, ids, "negative", "Correct or remove them.")
    return values


def _check_censored(time: np.ndarray, event: np.ndarray, name: str, matrix: Labelled) -> None:
    """A fit of those who died alone would look sound, and be biased."""
    censored = event == 0
    if censored.any() and np.isnan(time[censored]).all() and not np.isnan(time).all():
        likely = [column for column in matrix.samples.columns if "follow" in column.lower()]
        likely = [column for column in likely if column not in name.split(",")]
        other = likely[0] if likely else "days_to_last_followup"
        first = name.partition(",")[0]
        raise InputError(
            f"{name!r} is missing for every censored sample ({censored.sum():,}), so only the "
            "events would be fitted. Give the time of the last follow-up too, as in "
            f"Cox(({first!r}, {other!r}), event), or --cox {first},{other} EVENT."
        )


def _finite(column: pd.Series, matrix: Labelled) -> np.ndarray:
    values = numbers(column)
    refuse(np.isinf(values), column, matrix.sample_ids, "infinite", "Was it the log of 0?")
    return values
