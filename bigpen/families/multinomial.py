"""Multinomial regression on K classes. y has an indicator for each. With ``p = softmax(η_i)``,

    loss = Σ w [logsumexp(η_i) − η_i,y],    residual = w (y − p),    Hessian_i = w (diag(p) − ppᵀ) .

Adding a constant to all of a sample's η changes nothing, so the Hessian has only K − 1 directions
over which to spread its trace. The curvature is therefore its diagonal times K / (K − 1), which is
exact for two classes, and for equal probabilities.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import log_softmax, softmax

from bigpen.data.errors import InputError, examples
from bigpen.data.inputs.input_types import ColumnLike, Label
from bigpen.data.inputs.roles import categories
from bigpen.data.inputs.sample_columns import (
    labels,
    levels_of,
)
from bigpen.data.labelled import Labelled
from bigpen.data.sample_table import as_text
from bigpen.families.base import Loss, LossData
from bigpen.families.elementary import exp, log
from bigpen.families.measures import Measure, area_under_curve, mean_measure
from bigpen.families.outcome import (
    Observed,
    SeveralResponses,
)

# More labels than this are no classes if they are fractions, or if most have only one sample.
_FEW_CLASSES = 20
_NUMBERS = "integer", "floating", "mixed-integer-float", "boolean"


class MultinomialLoss(Loss):
    name = "multinomial"
    has_classes = True
    separation_sign = "a level has no samples of some class"
    is_coupled = True
    metrics = ("deviance", "error", "mse")
    saturation = 0.99

    def __init__(
        self, y: np.ndarray, weights: np.ndarray | None = None, *, responses: Sequence[object]
    ) -> None:
        """`y` has each sample's position among the classes, which are the `responses`."""
        self.classes = responses
        super().__init__(np.equal.outer(y, np.arange(len(responses))), weights)

    @staticmethod
    def kernel(
        data: LossData, eta: np.ndarray, residual: np.ndarray, curvature: np.ndarray
    ) -> float:
        # The inner loops run over samples, and have unsigned indices, so that they vectorize.
        weights, n = data.weights, len(data.weights)
        classes = len(eta) // n
        top, total = np.full(n, -np.inf), np.zeros(n)
        for k in range(classes):
            for i in range(n):
                top[i] = max(top[i], eta[np.uint64(k * n + i)])
        value = 0.0
        for k in range(classes):
            for i in range(n):
                at = np.uint64(k * n + i)
                value += weights[i] * data.y[at] * (top[i] - eta[at])
                residual[at] = exp(eta[at] - top[i])
                total[i] += residual[at]
        for i in range(n):
            value += weights[i] * log(total[i])
        spread = classes / (classes - 1)
        for k in range(classes):
            for i in range(n):
                at = np.uint64(k * n + i)
                probability = residual[at] / total[i]
                residual[at] = weights[i] * (data.y[at] - probability)
                curvature[at] = spread * weights[i] * probability * abs(1 - probability)
        return value

    @staticmethod
    def response(eta: np.ndarray) -> np.ndarray:
        """The classes are along the last axis."""
        return softmax(eta, axis=-1)

    def initial_intercept(self) -> np.ndarray:
        return self.identified(np.log(self.data.weights @ self.y))

    def identified(self, free: np.ndarray) -> np.ndarray:
        return free - free.mean(axis=-1, keepdims=True)

    def fold_classes(self) -> np.ndarray:
        return self.y.argmax(axis=1)

    def degeneracy(self) -> str | None:
        if len(self.classes) < 2:
            return "the outcome has only one class"
        absent = np.flatnonzero(self.data.weights @ self.y == 0)
        return f"the class {self.classes[absent[0]]!r} has no samples" if len(absent) else None

    def measures(self, link: np.ndarray) -> list[Measure]:
        """Each class that the cohort has gets an AUC against all others."""
        y, logs = self.y, log_softmax(link, axis=1)

        def auc(k: int, weights: np.ndarray) -> np.ndarray:
            return area_under_curve(logs[:, k], weights * y[:, k], weights * (1 - y[:, k]))

        present = np.flatnonzero(np.ptp(y, axis=0)).tolist()
        return [
            mean_measure("deviance", -2 * np.sum(y * logs, axis=1)),
            mean_measure("error", link.argmax(axis=1) != y.argmax(axis=1)),
            mean_measure("brier", np.sum((y - np.exp(logs)) ** 2, axis=1)),
            *(Measure("auc", partial(auc, k), response=str(self.classes[k])) for k in present),
        ]


@dataclass(frozen=True, eq=False)
class Multinomial(SeveralResponses):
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

    _loss = MultinomialLoss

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
        categories(column, classes, "classes")
        observed = Observed(MultinomialLoss, options={"responses": classes})
        observed.add("y", column, np.where(codes >= 0, codes, np.nan))
        return observed

    @classmethod
    def _from_saved(cls, names: Mapping[str, Any], classes: list[Label] | None) -> Self:
        return cls(names["y"], weights=names.get("weights"))


def _classes(column: pd.Series) -> list[Label]:
    """Numbers stay numbers, and are in their order. Everything else is text."""
    values = column[labels(column) != ""].drop_duplicates()
    if pd.api.types.infer_dtype(values.tolist()) not in _NUMBERS:
        return list(levels_of(column))
    return pd.Series(values.sort_values().tolist()).convert_dtypes().tolist()
