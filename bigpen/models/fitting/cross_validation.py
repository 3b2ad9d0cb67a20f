"""Cross-validation: the folds, their scores, and the choice of λ."""

from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.errors import InputError, check_integer, counted
from bigpen.families.base import Loss
from bigpen.models.inputs.cohort import Cohort
from bigpen.models.inputs.sample_columns import labels, refuse
from bigpen.models.results.metrics import HIGHER_IS_BETTER, metric_name, scorer
from bigpen.solvers.problem import Solved


class Folds:
    """Each fold is the cohort's loss with zero weight on the samples that it holds out."""

    def __init__(self, cohort: Cohort, cv: Any, metric: str, seed: int) -> None:
        loss = cohort.loss
        self.metric = metric
        self.codes, self.names = _assign(cohort, cv, seed)
        self.weights = np.bincount(self.codes, loss.data.weights)
        self.losses, self._scorers = [], []
        for fold, name in enumerate(self.names):
            test = self.test(fold)
            if not self.weights[fold] > 0 or not loss.data.weights[~test].any():
                raise InputError(f"Fold {name} has none or all of the weight. Choose other folds.")
            self.losses.append(loss.restricted(~test))
            if reason := self.losses[-1].degeneracy():
                raise InputError(
                    f"Cannot cross-validate: without fold {name}, {reason}. The rarer outcome "
                    "needs samples in at least two folds. Pass cv=None to fit the path alone."
                )
            self._scorers.append(scorer(metric, loss, test))
            if np.isnan(self._scorers[fold](loss.data.offset)):
                rare = np.bincount(loss.fold_classes()[loss.data.weights > 0], minlength=2)
                raise InputError(
                    f"Fold {name} has no pair of samples that {metric!r} can compare: there are "
                    f"{rare[1]:,} events or cases and {rare[0]:,} others for {len(self.names)} "
                    'folds. Use fewer folds, or metric="deviance".'
                )

    @classmethod
    def of(cls, cohort: Cohort, cv: Any, metric: str, seed: int) -> Self | None:
        metric = metric_name(metric, cohort.loss)
        return None if cv is None else cls(cohort, cv, metric, seed)

    def test(self, fold: int) -> np.ndarray:
        return self.codes == fold

    def record(self, fold: int, solved: Solved, predictions: np.ndarray) -> float:
        """Fill in the link of the fold's held-out samples, and return their score."""
        test, arbitrary = (
            self.test(fold),
            solved.solution.free[0] * (not self.losses[0].has_intercept),
        )
        predictions[test] = solved.eta[test] - arbitrary
        return self._scorers[fold](solved.eta)


def summarize(scores: np.ndarray, weights: np.ndarray, metric: str) -> xr.Dataset:
    """The mean and standard error of (fold, λ) scores, and the positions of the two choices."""
    mean = np.average(scores, axis=0, weights=weights)
    se = np.sqrt(np.average((scores - mean) ** 2, axis=0, weights=weights) / (len(scores) - 1))
    cost = -mean if metric in HIGHER_IS_BETTER else mean
    # Of equal scores, take the simplest model, whatever the rounding.
    best = int(np.argmax(cost <= cost.min() + 1e-12 * abs(cost.min())))
    simplest = int(np.argmax(cost <= cost[best] + se[best]))
    variables = {
        "cv_mean": ("lambda_", mean),
        "cv_se": ("lambda_", se),
        "cv_score": (("fold", "lambda_"), scores),
    }
    return xr.Dataset(
        variables, attrs={"metric": metric, "index_best": best, "index_1se": simplest}
    )


def draw_share(rng: np.random.Generator, loss: Loss, among: np.ndarray, share: float) -> np.ndarray:
    """A random share of some samples, with their proportion of events or cases."""
    order = np.lexsort((rng.random(len(among)), loss.fold_classes()))
    order, chosen = order[among[order]], np.zeros(len(among), bool)
    chosen[order] = np.diff(np.floor(share * np.arange(len(order) + 1) + rng.random())) > 0
    return chosen


def _assign(cohort: Cohort, cv: Any, seed: int) -> tuple[np.ndarray, np.ndarray]:
    if not isinstance(cv, str) and np.ndim(cv) == 0 and not isinstance(cv, dict):
        count = check_integer("cv", cv if isinstance(cv, Integral) else repr(cv), 2)
        weights = cohort.loss.data.weights
        if count > (n := np.count_nonzero(weights)):
            raise InputError(
                f"cv={count} needs at least {count} samples, but there are {n}. Pass fewer folds, "
                "or cv=None."
            )
        # Deal the samples out like cards, class after class.
        shuffle = np.random.default_rng(seed).random(len(weights))
        codes = np.empty(len(weights), int)
        codes[np.lexsort((shuffle, cohort.loss.fold_classes(), weights == 0))] = (
            np.arange(len(weights)) % count
        )
        return codes, np.arange(count)
    column = cohort.matrix.sample_values(cv, "cv").iloc[cohort.used]
    text = labels(column)
    refuse(text == "", column, cohort.ids, "missing", "Every sample needs a fold.")
    codes, names = pd.factorize(
        column.to_numpy() if column.dtype.kind in "iuf" else text, sort=True
    )
    if len(names) < 2:
        raise InputError(f"cv gives {counted(len(names), 'fold')}, but needs at least 2.")
    return codes, names
