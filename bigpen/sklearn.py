"""scikit-learn estimators around `bigpen.regress`. They need bigpen's ``sklearn`` extra."""

from typing import Any, Self

import numpy as np
from scipy.special import expit

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, is_classifier
    from sklearn.model_selection import check_cv
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "bigpen.sklearn needs scikit-learn: install bigpen's `sklearn` extra."
    ) from error

import pandas as pd

from bigpen.data.errors import InputError
from bigpen.data.labelled import as_labelled
from bigpen.families.cox import CoxLoss
from bigpen.models.inputs import outcomes
from bigpen.models.regression.fit import regress
from bigpen.models.results.metrics import scorer

__all__ = ["Classifier", "Cox", "Regressor"]

_ACCEPTED: dict[str, Any] = {"accept_sparse": ("csc", "csr"), "dtype": (np.float64, np.float32)}


class _Estimator(BaseEstimator):
    """
    Parameters
    ----------
    alpha : float, optional
        The λ to fit. By default it is chosen by cross-validation.
    groups, penalty_weights : optional
        As for `bigpen.regress`. Members are column names of a DataFrame, or else positions.
    cv : int or splitter
        A splitter's test sets must hold each sample once.
    at : {"best", "1se"}
    tol : float
        Far below that of `regress`, because scikit-learn expects weights and repeated rows to agree
        to seven digits. 1e-3 is several times faster.
    l1_ratio, sparsity, standardize, n_lambdas, lambda_ratio, metric, seed
        As for `bigpen.regress`.

    Attributes
    ----------
    coef_, intercept_, alpha_
    result_ : Regression
        The whole result, with its path, plots and report.
    """

    def __init__(
        self,
        alpha: float | None = None,
        *,
        groups: Any = None,
        penalty_weights: Any = None,
        l1_ratio: float = 1.0,
        sparsity: float = 0.0,
        standardize: bool = True,
        n_lambdas: int = 100,
        lambda_ratio: float = 0.01,
        cv: Any = 5,
        metric: str = "deviance",
        at: str = "best",
        tol: float = 1e-9,
        seed: int = 0,
    ) -> None:
        self.alpha, self.groups, self.penalty_weights = alpha, groups, penalty_weights
        self.l1_ratio, self.sparsity, self.standardize = l1_ratio, sparsity, standardize
        self.n_lambdas, self.lambda_ratio, self.tol = n_lambdas, lambda_ratio, tol
        self.cv, self.metric, self.at, self.seed = cv, metric, at, seed

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.target_tags.required = True
        return tags

    def _fit(self, X: Any, y: np.ndarray, outcome: outcomes.Outcome) -> Self:
        options = self.get_params()
        alpha, at = options.pop("alpha"), options.pop("at")
        if alpha is not None:
            options, at = options | {"lambdas": [alpha], "cv": None}, None
        elif not isinstance(self.cv, int | np.integer):
            options["cv"] = _fold_labels(check_cv(self.cv, y, classifier=is_classifier(self)), X, y)
        self.result_ = regress(self._named(X), outcome, **options)
        self.alpha_, self.coef_ = self.result_.lambda_at(at), self.result_.coef(at).values
        self.intercept_ = self.result_.intercept(at)
        return self

    def _named(self, X: Any) -> Any:
        matrix = as_labelled(X)
        if hasattr(self, "feature_names_in_"):
            matrix.features.ids = pd.Index(self.feature_names_in_)
        return matrix

    def _checked(self, X: Any) -> Any:
        check_is_fitted(self)
        return validate_data(self, X, reset=False, **_ACCEPTED)

    def _link(self, X: Any) -> np.ndarray:
        return self._checked(X) @ self.coef_.ravel() + self.intercept_


class Regressor(RegressorMixin, _Estimator):
    __doc__ = f"Linear regression with the (overlapping) group lasso.\n{_Estimator.__doc__}"

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, y = validate_data(self, X, y, y_numeric=True, ensure_min_samples=2, **_ACCEPTED)
        return self._fit(X, y, outcomes.Linear(y, weights=_weights(sample_weight, y)))

    def predict(self, X: Any) -> np.ndarray:
        return self._link(X)


class Classifier(ClassifierMixin, _Estimator):
    __doc__ = (
        f"Binary logistic regression with the (overlapping) group lasso.\n{_Estimator.__doc__}"
    )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, y = validate_data(self, X, y, ensure_min_samples=2, **_ACCEPTED)
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) > 2:
            raise InputError(
                f"Only binary classification is supported, but y has {len(self.classes_)} classes."
            )
        self._fit(X, y, outcomes.Logistic(codes, weights=_weights(sample_weight, y)))
        self.coef_, self.intercept_ = self.coef_[None], np.array([self.intercept_])  # type: ignore[assignment]
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        return self._link(X)

    def predict_proba(self, X: Any) -> np.ndarray:
        return expit(np.outer(self._link(X), [-1, 1]))

    def predict(self, X: Any) -> np.ndarray:
        is_positive = self._link(X) > 0
        return self.classes_[is_positive.astype(int)]


class Cox(_Estimator):
    __doc__ = f"""The Cox model with the (overlapping) group lasso, and Efron's rule for ties.

    y is scikit-survival's structured array of (event, time), or two columns of (time, event).
    {_Estimator.__doc__}"""

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, (time, event) = validate_data(self, X, ensure_min_samples=2, **_ACCEPTED), _survival(y)
        return self._fit(X, event, outcomes.Cox(time, event, weights=_weights(sample_weight, time)))

    def predict(self, X: Any) -> np.ndarray:
        """The log of the relative hazard: higher means an earlier event."""
        return self._link(X)

    def predict_survival(self, X: Any, times: Any = None) -> np.ndarray:
        """(samples, times) probabilities of survival, by default at every training time."""
        matrix = self._named(self._checked(X))
        return self.result_.predict_survival(matrix, times, at=self.alpha_).values

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Harrell's concordance index."""
        link, (time, event) = self._link(X), _survival(y)
        return scorer("cindex", CoxLoss(time, event, sample_weight), np.ones(len(time), bool))(link)


def _weights(weights: Any, y: np.ndarray) -> np.ndarray | None:
    if weights is None:
        return None
    return np.full(len(y), weights) if np.isscalar(weights) else np.asarray(weights)


def _survival(y: Any) -> tuple[np.ndarray, np.ndarray]:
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


def _fold_labels(splitter: Any, X: Any, y: np.ndarray) -> np.ndarray:
    tests = [test for _, test in splitter.split(X, y)]
    if not np.array_equal(np.sort(np.concatenate(tests)), np.arange(len(y))):
        raise InputError("The test sets of cv must hold each sample exactly once.")
    return np.repeat(np.arange(len(tests)), list(map(len, tests)))[
        np.argsort(np.concatenate(tests))
    ]
