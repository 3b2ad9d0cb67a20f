"""Outcomes with several responses: classes, or continuous traits that share their features."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.errors import InputError, examples
from bigpen.data.inputs.input_types import ColumnLike, CovariatesLike, Label
from bigpen.data.labelled import Labelled
from bigpen.data.sample_table import as_text
from bigpen.families.multilinear import MultiLinearLoss
from bigpen.families.multinomial import MultinomialLoss
from bigpen.models.inputs.covariates import covariate_columns
from bigpen.models.inputs.outcomes import Observed, Outcome
from bigpen.models.inputs.sample_columns import labels, levels_of, numbers, refuse

# More labels than this are no classes if they are fractions, or if most have only one sample.
_FEW_CLASSES = 20
_NUMBERS = "integer", "floating", "mixed-integer-float", "boolean"


@dataclass(frozen=True, eq=False)
class _Responses(Outcome):
    has_one_response = False

    def __post_init__(self) -> None:
        if self.offset is not None:
            raise InputError(
                f"{type(self).__name__} takes no offset, since each response would need its own. "
                "Give the column as a covariate."
            )


@dataclass(frozen=True, eq=False)
class Multinomial(_Responses):
    """One of several classes, such as a tumour's subtype.

    Every class has its own coefficients, and a feature is selected for all classes or for none.

    Parameters
    ----------
    y : str or array_like
        Each sample's class. The classes are in a Categorical's own order, or else sorted.
    weights : str or array_like, optional
        As for `Linear`.

    Examples
    --------
    >>> import numpy as np, bigpen as bp
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((150, 40))
    >>> subtype = np.array(["a", "b", "c"])[(2 * X[:, :3] + rng.gumbel(size=(150, 3))).argmax(1)]
    >>> fit = bp.regress(X, bp.Multinomial(subtype), cv=3, n_lambdas=20)
    >>> fit.coef().argmax("feature").to_series().to_dict()
    {'a': 0, 'b': 1, 'c': 2}
    """

    y: ColumnLike

    def _own_columns(self, matrix: Labelled) -> Observed:
        column = matrix.sample_values(self.y, "y")
        classes = _classes(column)
        codes = pd.Index(as_text(classes)).get_indexer(labels(column))
        is_continuous = any(isinstance(label, float) for label in classes)
        if len(classes) > _FEW_CLASSES and (is_continuous or 2 * len(classes) > sum(codes >= 0)):
            raise InputError(
                f"{column.name!r} has {len(classes):,} different values, such as "
                f"{examples(classes, 3)}, which are too many for classes. For a continuous "
                "outcome, use Linear."
            )
        observed = Observed(MultinomialLoss, options={"responses": classes})
        observed.add("y", column, np.where(codes >= 0, codes, np.nan))
        return observed


@dataclass(frozen=True, eq=False)
class MultiLinear(_Responses):
    """Several continuous responses. A feature is selected for all of them or for none.

    The loss is half the mean of each sample's summed squared residuals. So a response with a larger
    spread counts for more, and those in different units should be standardized first.

    Parameters
    ----------
    ys : list of str, DataFrame, mapping or array_like
        The names of the responses, or a table with a column for each. A sample without any
        response is left out, with a warning. One that lacks only some of them is an error.
    weights : str or array_like, optional
        As for `Linear`.

    Examples
    --------
    >>> import numpy as np, bigpen as bp
    >>> rng = np.random.default_rng(0)
    >>> X, noise = rng.standard_normal((100, 40)), rng.standard_normal((2, 100))
    >>> traits = {"LDL": 2 * X[:, 5] + noise[0], "HDL": noise[1] - X[:, 5]}
    >>> fit = bp.regress(X, bp.MultiLinear(traits), cv=3, n_lambdas=20)
    >>> np.sign(fit.coef().sel(feature=5)).to_series().to_dict()
    {'LDL': 1.0, 'HDL': -1.0}
    """

    ys: CovariatesLike

    def _column_names(self) -> list[str]:
        return [*super()._column_names(), *self._names()]

    def _given_by_name(self, role: str) -> str | None:
        return ", ".join(self._names()) or None if role == "y" else super()._given_by_name(role)

    def _names(self) -> list[str]:
        given = list(self.ys) if isinstance(self.ys, list | tuple | pd.Index) else [self.ys]
        return [name for name in given if isinstance(name, str)]

    def _own_columns(self, matrix: Labelled) -> Observed:
        given, ids = self.ys, matrix.sample_ids
        if isinstance(given, xr.DataArray) and given.ndim == 2 and "sample" in given.indexes:
            given = given.transpose("sample", ...).to_pandas()
        columns = covariate_columns(given, matrix, "ys")
        if len(columns) < 2:
            raise InputError(
                f"MultiLinear needs at least 2 responses, not {len(columns)}. For one, use Linear."
            )
        values = np.column_stack([numbers(column) for column in columns.values()])
        has_some = ~np.isnan(values).all(axis=1)
        advice = (
            "They have other responses, but MultiLinear needs all. Leave those samples out, or fit "
            "each trait on its own samples, as in regress(X, {name: Linear(name), ...})."
        )
        for own, column in zip(values.T, columns.values(), strict=True):
            refuse(np.isinf(own), column, ids, "infinite", "Was it the log of 0?")
            refuse(np.isnan(own) & has_some, column, ids, "missing", advice)
        options = {"responses": list(columns)}
        return Observed(MultiLinearLoss, {"y": values}, {"y": ", ".join(columns)}, options)


def _classes(column: pd.Series) -> list[Label]:
    """Numbers stay numbers, and are in their order. Everything else is text."""
    values = column[labels(column) != ""].drop_duplicates()
    if pd.api.types.infer_dtype(values.tolist()) not in _NUMBERS:
        return list(levels_of(column))
    return pd.Series(values.sort_values().tolist()).convert_dtypes().tolist()
