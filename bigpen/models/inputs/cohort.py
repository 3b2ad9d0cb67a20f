"""The samples that a fit can use, with their outcome and covariates."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bigpen.data.errors import InputError, counted, examples, warn
from bigpen.data.inputs.decisions import column_use, decide, describe_column, lose_samples
from bigpen.data.inputs.input_types import CovariatesLike
from bigpen.data.inputs.sample_columns import covariate_columns
from bigpen.data.labelled import Labelled
from bigpen.data.text_values import MAY_BE_LEVELS
from bigpen.families.base import Loss
from bigpen.families.outcome import Observed, Outcome
from bigpen.models.inputs.covariates import (
    Coding,
    check_independent,
    check_indicator_bytes,
    check_levels,
    choose_coding,
    encode,
    is_absent,
    record_coding,
)


@dataclass(frozen=True)
class Cohort:
    matrix: Labelled
    used: np.ndarray  # positions of the samples in `matrix`
    observed: Observed  # for all samples of `matrix`
    loss: Loss
    coding: Coding
    covariates: pd.DataFrame
    coordinates: dict[str, str]  # the parts of the outcome that were given by name

    @property
    def ids(self) -> pd.Index:
        return self.matrix.sample_ids[self.used]

    def subset(self, samples: np.ndarray, **options: str) -> Loss:
        """The loss of some of these samples alone."""
        columns = {
            role: values[self.used][samples] for role, values in self.observed.columns.items()
        }
        keywords = self.observed.options.copy()
        keywords.update(options)
        return self.observed.loss(**columns, **keywords)

    def by_response(self) -> list["Cohort"]:
        """For checks of the observed values: one for each column of y, if it has several."""
        observed = self.observed
        if "y" not in observed.columns or observed.columns["y"].ndim == 1:
            return [self]
        return [
            replace(self, observed=replace(observed, columns={"y": y}, names={"y": name}))
            for y, name in zip(observed.columns["y"].T, observed.options["responses"], strict=True)
        ]

    @property
    def rows(self) -> np.ndarray | None:
        """`used` as the engine takes it."""
        return None if len(self.used) == self.matrix.samples.size else self.used


def observe(matrix: Labelled, outcome: Outcome) -> Observed:
    if not isinstance(outcome, Outcome):
        raise InputError(
            "The outcome must be bigpen.Linear(y), Logistic(y), Poisson(y) or Cox(time, event), "
            f"not {type(outcome).__name__}."
        )
    return outcome._observe(matrix)


def assemble(
    matrix: Labelled,
    outcome: Outcome,
    covariates: CovariatesLike | None,
    takes_responses: bool = False,
) -> Cohort:
    """`takes_responses` says that the method can fit an outcome with several responses."""
    if isinstance(outcome, Outcome) and not (outcome.has_one_response or takes_responses):
        raise InputError(
            f"{type(outcome).__name__} has several responses, which only regress can fit. Here, "
            "fit one at a time, with Linear or Logistic."
        )
    observed, columns = observe(matrix, outcome), covariate_columns(covariates, matrix)
    used, loss = fitted_loss(
        matrix, observed, [(name, is_absent(c)) for name, c in columns.items()]
    )
    columns = {name: column.iloc[used] for name, column in columns.items()}
    coding = choose_coding(columns)
    record_coding(coding)
    check_indicator_bytes(coding, len(used))
    design = encode(columns, coding, matrix.sample_ids[used])
    check_levels(design, coding, loss.data.weights > 0, "the samples of weight 0")
    lose_samples(np.count_nonzero(loss.data.weights == 0), "of weight 0")
    check_independent(design, loss.data.weights, getattr(loss, "strata", None))
    named = {role: name for role in observed.columns if (name := outcome._given_by_name(role))}
    return Cohort(matrix, used, observed, loss, coding, design, named)


def fitted_loss(
    matrix: Labelled, observed: Observed, absent: list[tuple[str, np.ndarray]]
) -> tuple[np.ndarray, Loss]:
    """`complete_loss`, if there is anything to fit."""
    used, loss = complete_loss(matrix, observed, absent)
    if reason := loss.degeneracy():
        name = observed.names.get("y") or observed.names["event"]
        raise InputError(f"Cannot use {name!r}: {reason} among {counted(len(used), 'sample')}.")
    return used, loss


def complete_loss(
    matrix: Labelled, observed: Observed, absent: list[tuple[str, np.ndarray]]
) -> tuple[np.ndarray, Loss]:
    """The samples that have the outcome and are in no named mask of `absent`, and their loss."""
    used = complete_samples(matrix, observed.absent() + absent)
    arguments = {role: values[used] for role, values in observed.columns.items()}
    if "weights" in arguments and not arguments["weights"].any():
        raise InputError(f"All the weights in {observed.names['weights']!r} are zero.")
    return used, observed.loss(**arguments, **observed.options)


def complete_samples(matrix: Labelled, absent: list[tuple[str, np.ndarray]]) -> np.ndarray:
    """The positions of the samples that no named mask marks, with a warning about the others."""
    absent = list(dict(absent).items())  # one column may give two parts of an outcome
    dropped = np.zeros(matrix.samples.size, bool)
    for name, mask in absent:
        describe_column(name, missing=int(mask.sum()))
        lose_samples(np.count_nonzero(mask & ~dropped), f"without {name!r}")
        dropped |= mask
    if dropped.any():
        causes = ", ".join(f"{name!r}: {mask.sum():,}" for name, mask in absent if mask.any())
        if dropped.all():
            raise InputError(f"Every sample has a missing or infinite value ({causes}).")
        decide("Left out", f"{counted(dropped.sum(), 'sample')} with a missing value ({causes})")
        warn(
            f"Left out {dropped.sum():,} of {counted(len(dropped), 'sample')} with a missing or "
            f"infinite value ({causes}): {examples(matrix.sample_ids[dropped], 3)}."
            + "".join(_words_taken(name, matrix) for name, mask in absent if mask.any())
        )
    return np.flatnonzero(~dropped)


def _words_taken(name: str, matrix: Labelled) -> str:
    """Sentences on the words of a column that were taken as missing, but need not mean it."""
    words = column_use(name).get("missing_words", [])
    doubtful = [word for word in words if word.lower() in {*MAY_BE_LEVELS, "[not applicable]"}]
    is_text = name not in matrix.samples.columns or matrix.samples.columns[name].dtype.kind == "O"
    if not doubtful or (doubtful == ["NA"] and not is_text):
        return ""
    return (
        f" In {name!r}, {examples(doubtful)} was taken as missing. If it is a category, list all "
        f"levels in factors={{{name!r}: [...]}} of bigpen.read (--factors {name}=A,B). If it "
        "stands for a number, write that."
    )
