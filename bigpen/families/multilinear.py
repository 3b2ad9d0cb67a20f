"""Least squares on several responses: half the mean of each sample's summed squared residuals.

loss = ½ Σ w ‖y − η‖²,    residual = w (y − η),    curvature = w .
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.errors import InputError
from bigpen.data.inputs.input_types import CovariatesLike, Label
from bigpen.data.inputs.roles import quantity
from bigpen.data.inputs.sample_columns import (
    covariate_columns,
    refuse,
)
from bigpen.data.labelled import Labelled
from bigpen.families.base import Loss, LossData
from bigpen.families.linear import LinearLoss
from bigpen.families.measures import Measure, covariance
from bigpen.families.outcome import (
    Observed,
    SeveralResponses,
)


class MultiLinearLoss(Loss):
    name = "multilinear"
    title = "multi-response linear"
    is_quadratic = True

    def __init__(
        self, y: np.ndarray, weights: np.ndarray | None = None, *, responses: Sequence[object]
    ) -> None:
        """`responses` are the names of the columns of `y`."""
        self.names = responses
        super().__init__(y, weights)

    @staticmethod
    def kernel(
        data: LossData, eta: np.ndarray, residual: np.ndarray, curvature: np.ndarray
    ) -> float:
        n = len(data.weights)
        value = 0.0
        for k in range(len(eta) // n):
            for i in range(n):
                at = np.uint64(k * n + i)
                error = data.y[at] - eta[at]
                residual[at] = data.weights[i] * error
                curvature[at] = data.weights[i]
                value += residual[at] * error
        return value / 2

    @staticmethod
    def response(eta: np.ndarray) -> np.ndarray:
        return eta

    def initial_intercept(self) -> np.ndarray:
        return self.data.weights @ self.y

    def degeneracy(self) -> str | None:
        constant = np.flatnonzero(np.ptp(self.y[self.data.weights > 0], axis=0) == 0)
        return f"the response {self.names[constant[0]]!r} is constant" if len(constant) else None

    def measures(self, link: np.ndarray) -> list[Measure]:
        """The R² of all responses together, and then the measures of each."""
        errors = np.sum((self.y - link) ** 2, axis=1)

        def r2(weights: np.ndarray) -> np.ndarray:
            return 1 - weights @ errors / sum(covariance(y, y, weights) for y in self.y.T)

        measures = [Measure("r2", r2)]
        for name, y, own_link in zip(self.names, self.y.T, link.T, strict=True):
            own = LinearLoss(y, self.data.weights).measures(own_link.copy())
            measures += [measure._replace(response=str(name)) for measure in own]
        return measures


@dataclass(frozen=True, eq=False)
class MultiLinear(SeveralResponses):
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

    _loss = MultiLinearLoss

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
        values = np.column_stack([quantity(column, is_trait=True) for column in columns.values()])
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

    @classmethod
    def _from_saved(cls, names: Mapping[str, Any], classes: list[Label] | None) -> Self:
        return cls(names["responses"], weights=names.get("weights"))
