"""From `test` and `adjust` to the columns of the design."""

import shlex
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bigpen.data.errors import InputError, alternatives, examples, warn
from bigpen.data.inputs.data_frames import holds_numbers
from bigpen.data.inputs.decisions import decide
from bigpen.data.inputs.input_types import ColumnLike, CovariatesLike, Label, MatrixLike
from bigpen.data.inputs.roles import quantity
from bigpen.data.inputs.sample_columns import covariate_columns, labels, levels_of, numbers, refuse
from bigpen.data.labelled import Labelled, as_labelled
from bigpen.data.sample_table import as_text
from bigpen.models.differential.terms import Term, Variable, model_columns, parse, term_name
from bigpen.models.inputs.cohort import complete_samples
from bigpen.models.inputs.covariates import (
    Coding,
    check_independent,
    choose_coding,
    encode,
    is_absent,
    record_coding,
)
from bigpen.models.inputs.named_columns import matrix_to_fit, names_in

Reference = Label | Mapping[str, Label] | None
# A column of unit length adds nothing to others if they leave less than this of it.
_REDUNDANT = 1e-7


@dataclass(frozen=True)
class Design:
    matrix: Labelled
    used: np.ndarray  # the positions of the samples
    tested: pd.DataFrame
    confounders: pd.DataFrame
    coding: Coding  # of the columns that are tested on their own
    other_terms: list[str]  # the tested interactions and expressions
    variables: dict[str, pd.Series]  # behind the tested terms; factors are Categoricals


@dataclass
class _Side:
    """What `test` or `adjust` holds."""

    terms: list[Term] = field(default_factory=list)
    columns: dict[str, pd.Series] = field(default_factory=dict)
    factors: list[str] = field(default_factory=list)


def build_design(
    X: MatrixLike,
    test: CovariatesLike,
    adjust: CovariatesLike | None,
    reference: Reference,
    size_factors: ColumnLike | None,
) -> Design:
    matrix = _matrix(X, test, adjust, size_factors)
    tested, others = _side(test, matrix, "test"), _side(adjust, matrix, "adjust")
    if not tested.terms:
        raise InputError("test is empty. Name the sample coordinate to test.")
    _warn_of_whole_design(test, tested.terms)
    if both := [term for term in tested.terms if set(term) in map(set, others.terms)]:
        raise InputError(
            f"{examples(sorted(map(term_name, both)))} cannot be both tested and adjusted for."
        )
    for name in others.columns.keys() & tested.columns.keys():
        if not others.columns[name].equals(tested.columns[name]):
            raise InputError(f"test and adjust have different columns named {name!r}.")
    columns = tested.columns | others.columns
    used = complete_samples(matrix, [(name, is_absent(c)) for name, c in columns.items()])
    columns = {name: column.iloc[used] for name, column in columns.items()}
    for name in tested.factors + others.factors:
        columns[name] = _as_factor(columns[name])

    terms, ids = others.terms + tested.terms, matrix.sample_ids[used]
    plain = {v.text for term in terms for v in term if not v.is_expression}
    coding = choose_coding({name: column for name, column in columns.items() if name in plain})
    for name, column in columns.items():
        if name not in plain and holds_numbers(column):
            quantity(column)  # a code no longer shows in its square
    _put_first(reference, coding, list(tested.columns))
    record_coding(coding)
    data = {name: _coded(column, coding.get(name), ids) for name, column in columns.items()}
    if all(map(_is_column, terms)):
        parts = [encode(columns, {v.text: coding[v.text]}, ids) for (v,) in terms]
    else:
        parts = model_columns(terms, pd.DataFrame(data))
        for part in parts:
            for _, column in part.items():
                refuse(~np.isfinite(column.to_numpy()), column, ids, "infinite or undefined")
    empty = pd.DataFrame(index=pd.RangeIndex(len(used)))
    confounders = pd.concat([empty, *parts[: len(others.terms)]], axis=1)
    tested_columns = pd.concat(parts[len(others.terms) :], axis=1)
    if any(len(term) > 1 for term in terms):
        confounders = _without_redundant(confounders)
        _warn_of_bare_interactions(tested.terms, terms)
    _check_rank(confounders, tested_columns)
    return Design(
        matrix=matrix,
        used=used,
        tested=tested_columns,
        confounders=confounders,
        coding={term[0].text: coding[term[0].text] for term in tested.terms if _is_column(term)},
        other_terms=[term_name(term) for term in tested.terms if not _is_column(term)],
        variables={name: data[name] for name in tested.columns},
    )


def _warn_of_whole_design(test: CovariatesLike, terms: list[Term]) -> None:
    """Of ``~ batch + condition``, DESeq2 tests the last term. Here, all are tested together."""
    if len(terms) > 1 and any(text.lstrip().startswith("~") for text in _texts(test)):
        *others, last = map(term_name, terms)
        warn(
            f"test is a whole design, so {examples(others)} is tested together with {last!r}, and "
            f"not adjusted for. To test the last term, as DESeq2 does, pass test={last!r}, "
            f"adjust={others} (--test {shlex.quote(last)} --adjust {shlex.join(others)}). To test "
            "them together, leave out the ~."
        )


def _is_column(term: Term) -> bool:
    return len(term) == 1 and not term[0].is_expression


def _texts(given: object) -> list[str]:
    """The names or formulas in an argument, if it holds those and not values."""
    return names_in([given]) if isinstance(given, str | list | tuple | set | pd.Index) else []


def _matrix(X: MatrixLike, test: object, adjust: object, size_factors: object) -> Labelled:
    """X without the features that the call names, also inside a formula."""

    def inside(texts: list[str]) -> list[str]:
        columns = [str(name) for name in [*_column_names(X), *getattr(X, "coords", ())]]
        terms = [term for text in texts if (parsed := parse(text, columns)) for term in parsed[0]]
        return [name for term in terms for variable in term for name in variable.columns]

    named = names_in([test, adjust, size_factors])
    texts = [text for text in _texts(test) + _texts(adjust) if text not in _column_names(X)]
    matrix = as_labelled(X, named + inside(texts))
    texts = [text for text in texts if not _has_column(matrix, text)]
    return matrix_to_fit(matrix, *named, *inside(texts))


def _column_names(X: MatrixLike) -> list[object]:
    return list(getattr(X, "column_names", getattr(X, "columns", ())))


def _has_column(matrix: Labelled, name: str) -> bool:
    return name in matrix.samples.columns or name in matrix.feature_ids


def _side(given: CovariatesLike | None, matrix: Labelled, role: str) -> _Side:
    texts, known = _texts(given), matrix.samples.columns
    if set(texts) <= set(known) or len(texts) == matrix.samples.size:
        columns = covariate_columns(given, matrix, role)
        return _Side([(Variable(name),) for name in columns], columns)
    side = _Side()
    for text in texts:
        parsed = None if text in known else parse(text, known)
        terms, factors = parsed or ([(Variable(text),)], [])
        side.factors += factors
        side.terms += [term for term in terms if set(term) not in map(set, side.terms)]
        for name in (name for term in terms for variable in term for name in variable.columns):
            if name not in known and name != text:
                raise InputError(
                    f"{role} names {text!r}, which is not a sample coordinate, and as a formula "
                    f"it needs {name!r}, which is none either. {alternatives(name, known)}"
                )
            side.columns[name] = matrix.sample_values(name, role)
    return side


def _as_factor(column: pd.Series) -> pd.Series:
    """Numbers keep their order, so that 2 comes before 10."""
    if isinstance(column.dtype, pd.CategoricalDtype) or holds_numbers(column):
        return column.astype("category")
    return pd.Series(pd.Categorical(labels(column), levels_of(column)), name=column.name)


def _coded(column: pd.Series, levels: list[str] | None, ids: pd.Index) -> pd.Series:
    if levels is None and holds_numbers(column):
        values = numbers(column)
        refuse(np.isinf(values), column, ids, "infinite")
        return pd.Series(values)
    return pd.Series(pd.Categorical(labels(column), levels or levels_of(column)))


def _put_first(reference: Reference, coding: Coding, tested: list[str]) -> None:
    if reference is not None and not isinstance(reference, Mapping):
        factors = [name for name in tested if coding.get(name)]
        if len(factors) != 1:
            raise InputError(
                f"reference={reference!r} needs exactly one tested factor of text, but there are "
                f"{len(factors)}. For several, give a mapping from their names."
            )
        reference = {factors[0]: reference}
    for name, level in (reference or {}).items():
        levels = coding.get(name) or []
        (level,) = as_text([level])
        if level not in levels:
            raise InputError(
                f"{level!r} is not a level of the tested factor {name!r}. "
                f"{alternatives(level, levels)}"
            )
        levels.insert(0, levels.pop(levels.index(level)))


def _without_redundant(confounders: pd.DataFrame) -> pd.DataFrame:
    """Nested terms, such as donors within groups, give columns that add nothing to the others."""
    n = len(confounders)
    basis, is_kept = np.full((n, 1), n**-0.5), []
    for values in confounders.to_numpy().T:
        rest = values - basis @ (basis.T @ values)
        rest -= basis @ (basis.T @ rest)
        is_kept.append(np.linalg.norm(rest) > _REDUNDANT * np.linalg.norm(values))
        if is_kept[-1]:
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    kept = np.array(is_kept, bool)
    if not kept.all():
        names = examples(confounders.columns[~kept], 3)
        decide("Left out", f"confounders that the others determine ({names})")
    return confounders.loc[:, kept]


def _warn_of_bare_interactions(tested: list[Term], terms: list[Term]) -> None:
    for term in tested:
        if len(term) > 1 and not any(set(other) < set(term) for other in terms):
            warn(
                f"The design has {term_name(term)!r} without its main effects, so they are tested "
                "with it. For the interaction alone, also adjust for "
                f"{examples(variable.text for variable in term)}."
            )


def _check_rank(confounders: pd.DataFrame, tested: pd.DataFrame) -> None:
    if not tested.shape[1]:
        raise InputError("The confounders already hold all that test names.")
    if len(tested) < (least := tested.shape[1] + confounders.shape[1] + 2):
        raise InputError(
            f"Too few samples: this design needs at least {least} to estimate a variance, and "
            f"there are {len(tested)}."
        )
    if empty := [name for name, column in tested.items() if ":" in str(name) and not column.any()]:
        raise InputError(
            f"No sample has the combination {examples(empty)}, so it cannot be tested. Leave out "
            "the samples of one of its levels, or join the factors into one."
        )
    check_independent(pd.concat([confounders, tested], axis=1), np.ones(len(tested)))
