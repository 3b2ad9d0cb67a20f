"""scikit-learn estimators around `bigpen.regress`. They need bigpen's ``sklearn`` extra."""

from collections.abc import Iterable
from typing import Protocol, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import sparray
from scipy.special import expit, softmax

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, is_classifier
    from sklearn.model_selection import check_cv
    from sklearn.utils import Tags
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data
except ImportError as error:
    raise ImportError(
        "bigpen.sklearn needs scikit-learn: install bigpen's `sklearn` extra."
    ) from error

import pandas as pd

from bigpen.data.errors import InputError
from bigpen.data.inputs.input_types import (
    GroupsLike,
    MatrixLike,
    NumbersLike,
    PenaltyWeightsLike,
)
from bigpen.data.labelled import Labelled, as_labelled
from bigpen.families import cox
from bigpen.families.linear import Linear
from bigpen.families.logistic import Logistic
from bigpen.families.multilinear import MultiLinear
from bigpen.families.multinomial import Multinomial
from bigpen.families.outcome import Outcome
from bigpen.models.regression.fit import regress
from bigpen.models.results.metrics import scorer

__all__ = ["Classifier", "Cox", "Regressor"]

_ACCEPTED = {"accept_sparse": ("csc", "csr"), "dtype": (np.float64, np.float32)}


Split = tuple[np.ndarray, np.ndarray]  # the positions of the training and of the test samples


class Splitter(Protocol):
    """One of scikit-learn's cross-validators."""

    def split(self, X: MatrixLike, y: np.ndarray) -> Iterable[Split]: ...


class _Estimator(BaseEstimator):
    """What the three estimators share. `Regressor` describes the parameters."""

    def __init__(
        self,
        alpha: float | None = None,
        *,
        groups: GroupsLike | None = None,
        penalty_weights: PenaltyWeightsLike | None = None,
        penalty: str = "lasso",
        concavity: float | None = None,
        l1_ratio: float = 1.0,
        sparsity: float = 0.0,
        standardize: bool = True,
        n_lambdas: int = 100,
        lambda_ratio: float = 0.01,
        cv: int | Splitter | Iterable[Split] = 5,
        metric: str = "deviance",
        at: str = "best",
        tol: float = 1e-9,
        seed: int = 0,
    ) -> None:
        self.alpha = alpha
        self.groups = groups
        self.penalty_weights = penalty_weights
        self.penalty = penalty
        self.concavity = concavity
        self.l1_ratio = l1_ratio
        self.sparsity = sparsity
        self.standardize = standardize
        self.n_lambdas = n_lambdas
        self.lambda_ratio = lambda_ratio
        self.cv = cv
        self.metric = metric
        self.at = at
        self.tol = tol
        self.seed = seed

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.target_tags.required = True
        return tags

    def _fit(self, X: MatrixLike, y: np.ndarray, outcome: Outcome) -> Self:
        options = self.get_params()
        alpha, at = options.pop("alpha"), options.pop("at")
        if alpha is not None:
            options, at = options | {"lambdas": [alpha], "cv": None}, None
        elif not isinstance(self.cv, int | np.integer):
            options["cv"] = _fold_labels(check_cv(self.cv, y, classifier=is_classifier(self)), X, y)
        self.result_ = regress(self._named(X), outcome, **options)
        self.alpha_, self.coef_ = self.result_.lambda_at(at), self.result_.coef(at).values.T
        intercept = self.result_.intercept(at)
        self.intercept_ = intercept if outcome.has_one_response else np.array(intercept)
        return self

    def _named(self, X: MatrixLike) -> Labelled:
        matrix = as_labelled(X)
        if hasattr(self, "feature_names_in_"):
            matrix.features.ids = pd.Index(self.feature_names_in_)
        return matrix

    def _checked(self, X: MatrixLike) -> np.ndarray | sparray:
        check_is_fitted(self)
        return validate_data(self, X, reset=False, **_ACCEPTED)

    def _link(self, X: MatrixLike) -> np.ndarray:
        link = self._checked(X) @ np.atleast_2d(self.coef_).T + self.intercept_
        return link[:, 0] if link.shape[1] == 1 else link


class Regressor(RegressorMixin, _Estimator):
    """Linear regression with the (overlapping) group lasso.

    If y has several columns, a feature is selected for all of them or for none.

    Parameters
    ----------
    alpha : float, optional
        The λ to fit. By default it is chosen by cross-validation.
    groups, penalty_weights : optional
        As for `bigpen.regress`. Members are column names of a DataFrame, or else positions.
    cv : int or splitter
        A splitter's test sets must hold each sample once.
    at : {"best", "1se"}
        Which λ cross-validation chooses.
    tol : float
        Far below that of `regress`, because scikit-learn expects weights and repeated rows to agree
        to seven digits. 1e-3 is several times faster.
    penalty, concavity, l1_ratio, sparsity, standardize, n_lambdas, lambda_ratio, metric, seed
        As for `bigpen.regress`.

    Attributes
    ----------
    coef_, intercept_, alpha_
        With several responses, or more than two classes, `coef_` has a row for each.
    result_ : Regression
        The whole result, with its path, plots and report.

    Examples
    --------
    >>> import numpy as np
    >>> from bigpen.sklearn import Regressor
    >>> X = np.random.default_rng(0).standard_normal((100, 10))
    >>> y = 2 * X[:, 3]
    >>> np.flatnonzero(Regressor(alpha=0.5).fit(X, y).coef_).tolist()
    [3]
    """

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def fit(self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        X, target = validate_data(
            self, X, y, y_numeric=True, multi_output=True, ensure_min_samples=2, **_ACCEPTED
        )
        weights = _weights(sample_weight, target)
        if target.size > len(target):
            return self._fit(X, target, MultiLinear(target, weights=weights))
        target = column_or_1d(target)
        return self._fit(X, target, Linear(target, weights=weights))

    def predict(self, X: MatrixLike) -> np.ndarray:
        return self._link(X)


class Classifier(ClassifierMixin, _Estimator):
    """Logistic regression with the (overlapping) group lasso.

    With more than two classes it is multinomial, and selects a feature for all of them or for none.
    The parameters and attributes are those of `Regressor`.

    Examples
    --------
    >>> import numpy as np
    >>> from bigpen.sklearn import Classifier
    >>> X = np.random.default_rng(0).standard_normal((100, 10))
    >>> y = X[:, 3] > 0
    >>> np.flatnonzero(Classifier(alpha=0.2).fit(X, y).coef_).tolist()
    [3]
    """

    def fit(self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        X, y = validate_data(self, X, y, ensure_min_samples=2, **_ACCEPTED)
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        weights = _weights(sample_weight, codes)
        if len(self.classes_) > 2:
            return self._fit(X, codes, Multinomial(codes, weights=weights))
        self._fit(X, codes, Logistic(codes, weights=weights))
        self.coef_, self.intercept_ = self.coef_[None], np.array([self.intercept_])  # type: ignore[assignment]
        return self

    def decision_function(self, X: MatrixLike) -> np.ndarray:
        return self._link(X)

    def predict_proba(self, X: MatrixLike) -> np.ndarray:
        link = self._link(X)
        return expit(np.outer(link, [-1, 1])) if link.ndim == 1 else softmax(link, axis=1)

    def predict(self, X: MatrixLike) -> np.ndarray:
        link = self._link(X)
        return self.classes_[(link > 0).astype(int) if link.ndim == 1 else link.argmax(axis=1)]


class Cox(_Estimator):
    """The Cox model with the (overlapping) group lasso, and Efron's rule for ties.

    y is scikit-survival's structured array of (event, time), or two columns of (time, event).
    The parameters and attributes are those of `Regressor`.

    Examples
    --------
    >>> import numpy as np
    >>> from bigpen.sklearn import Cox
    >>> X = np.random.default_rng(0).standard_normal((100, 10))
    >>> y = np.column_stack([np.exp(-X[:, 3]), np.ones(100)])
    >>> np.flatnonzero(Cox(alpha=0.5).fit(X, y).coef_).tolist()
    [3]
    """

    def fit(self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        X = validate_data(self, X, ensure_min_samples=2, **_ACCEPTED)
        time, event = _survival(y)
        return self._fit(X, event, cox.Cox(time, event, weights=_weights(sample_weight, time)))

    def predict(self, X: MatrixLike) -> np.ndarray:
        """The log of the relative hazard for each row of `X`: higher means an earlier event."""
        return self._link(X)

    def predict_survival(self, X: MatrixLike, times: NumbersLike | None = None) -> np.ndarray:
        """Each row's chance of surviving past each of `times`, by default the training times."""
        matrix = self._named(self._checked(X))
        return self.result_.predict_survival(matrix, times, at=self.alpha_).values

    def score(self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Harrell's concordance index on the samples `X`, with `y` and weights as for `fit`."""
        link = self._link(X)
        time, event = _survival(y)
        loss = cox.CoxLoss(time, event, _weights(sample_weight, time))
        return scorer("cindex", loss, np.ones(len(time), bool))(link)


def _weights(weights: ArrayLike | None, y: np.ndarray) -> np.ndarray | None:
    if weights is None:
        return None
    return np.full(len(y), weights) if np.isscalar(weights) else np.asarray(weights)


def _survival(y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    y = np.asarray(y)
    if y.dtype.names and len(y.dtype.names) == 2:
        event, time = (y[name] for name in y.dtype.names)
    elif y.ndim == 2 and y.shape[1] == 2:
        time, event = y.T
    else:
        raise InputError(
            "y must be a structured array of (event, time), or two columns of (time, event)."
        )
    if not np.isin(event, (0, 1)).all():
        raise InputError(
            "The event in y must be 0 or 1. It is the first field, or the second column."
        )
    return time.astype(float), event.astype(float)


def _fold_labels(splitter: Splitter, X: MatrixLike, y: np.ndarray) -> np.ndarray:
    tests = [test for _, test in splitter.split(X, y)]
    if not np.array_equal(np.sort(np.concatenate(tests)), np.arange(len(y))):
        raise InputError("The test sets of cv must hold each sample exactly once.")
    folds = np.empty(len(y), int)
    for fold, test in enumerate(tests):
        folds[test] = fold
    return folds
