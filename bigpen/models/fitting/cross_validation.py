"""Cross-validation: the folds, their scores, and the choice of λ."""

from numbers import Integral

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.errors import InputError, check_integer, counted, warn
from bigpen.data.inputs.input_types import ColumnLike, FoldsLike
from bigpen.data.inputs.sample_columns import labels, refuse
from bigpen.families.base import Loss
from bigpen.models.fitting.fold_groups import check_together, deal_groups, group_labels
from bigpen.models.inputs.cohort import Cohort
from bigpen.models.results.metrics import HIGHER_IS_BETTER, Scorer, scorer
from bigpen.solvers.problem import Solved
from bigpen.solvers.review import Candidate, Scored
from bigpen.solvers.state import PathState


class Folds:
    """Each fold is the cohort's loss with zero weight on the samples that it holds out."""

    def __init__(
        self, cohort: Cohort, cv: FoldsLike, metric: str, seed: int, groups: ColumnLike | None
    ) -> None:
        loss = cohort.loss
        self.metric = metric
        self.codes, self.names = _assign(cohort, cv, seed, groups)
        self.n_samples, self.n_scores = len(self.codes), len(self.names)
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
            self._scorers.append(self._scorer(loss, fold))

    def test(self, fold: int) -> np.ndarray:
        return self.codes == fold

    def scored_fits(self) -> np.ndarray:
        """The fit behind each row of the scores."""
        return 1 + np.arange(len(self.names))

    def score(self, fit: int, solved: Solved) -> Scored | None:
        """Fit 0 has all samples, and holds none out."""
        if fit == 0:
            return None
        link = held_out_link(solved, self.test(fit - 1), self.losses[0])
        return Scored(self._scorers[fit - 1](solved.eta), link)

    def record(self, state: PathState, fit: int, position: int, candidate: Candidate) -> None:
        if candidate.scored is not None:
            self.store(fit, candidate.scored, state.scores[1:, position], state.held_out[position])

    def store(self, fit: int, scored: Scored, scores: np.ndarray, link: np.ndarray) -> None:
        """Put a fit's part into the scores and the predictions of one λ."""
        scores[fit - 1], link[self.test(fit - 1)] = scored

    def of_null_models(self, nulls: list[Solved]) -> dict[str, xr.Variable]:
        """The scores and the predictions of the covariates alone, from every fit's null model."""
        scores, link = np.empty(self.n_scores), np.empty(self.losses[0].y.shape)
        for fit, solved in enumerate(nulls[: 1 + len(self.names)]):
            if scored := self.score(fit, solved):
                self.store(fit, scored, scores, link)
        mean = np.average(scores[: len(self.names)], weights=self.weights)
        return {
            "covariates_mean": xr.Variable((), mean),
            "covariates_link": per_response(link, "sample"),
        }

    def variables(
        self, kkt: np.ndarray, scores: np.ndarray, link: np.ndarray
    ) -> dict[str, xr.Variable]:
        """For the result, from the (fit, λ) certificates, and the scores and predictions by λ."""
        return {
            "cv_kkt": xr.Variable("lambda_", kkt[1:].max(axis=0)),
            "held_out_link": per_response(link, "lambda_", "sample"),
            "held_out_fold": xr.Variable("sample", self.names[self.codes]),
        }

    def set_aside(self, dataset: xr.Dataset) -> xr.Dataset:
        """Every sample is fitted, so none is."""
        return dataset

    def _scorer(self, loss: Loss, fold: int) -> Scorer:
        score = scorer(self.metric, loss, self.test(fold))
        if np.isnan(score(loss.data.offset)):
            rare = np.bincount(loss.y[loss.data.weights > 0] > 0, minlength=2)
            raise InputError(
                f"Fold {self.names[fold]} has no pair of samples that {self.metric!r} can compare: "
                f"there are {rare[1]:,} events or cases and {rare[0]:,} others for "
                f'{len(self.names)} folds. Use fewer folds, or metric="deviance".'
            )
        return score


def held_out_link(solved: Solved, samples: np.ndarray, loss: Loss) -> np.ndarray:
    """η, without the arbitrary intercept that a solver gives a loss that has none."""
    return loss.by_sample(solved.eta)[samples] - (
        0 if loss.has_intercept else solved.solution.free[0]
    )


def per_response(values: np.ndarray, *dims: str) -> xr.Variable:
    """Values on these dimensions. A further one is that of several responses."""
    return xr.Variable((*dims, "response")[: values.ndim], values)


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


def warn_if_best_is_last(dataset: xr.Dataset, advice: str) -> None:
    """`advice` says how to go further."""
    lambdas = dataset.lambda_.values
    if dataset.attrs.get("index_best") == len(lambdas) - 1 > 0:
        warn(
            f"The best λ, {lambdas[-1]:.4g}, is the last of the path, so a smaller one may predict "
            f"better. {advice}"
        )


def draw_share(rng: np.random.Generator, loss: Loss, among: np.ndarray, share: float) -> np.ndarray:
    """A random share of some samples, with their proportion of events or cases."""
    order = np.lexsort((rng.random(len(among)), loss.fold_classes()))
    order, chosen = order[among[order]], np.zeros(len(among), bool)
    chosen[order] = np.diff(np.floor(share * np.arange(len(order) + 1) + rng.random())) > 0
    return chosen


def deal(loss: Loss, count: int, seed: int) -> np.ndarray:
    """Deal the samples out to `count` parts like cards, class after class."""
    weights = loss.data.weights
    shuffle = np.random.default_rng(seed).random(len(weights))
    codes = np.empty(len(weights), int)
    codes[np.lexsort((shuffle, loss.fold_classes(), weights == 0))] = np.arange(len(codes)) % count
    return codes


def _assign(
    cohort: Cohort, cv: FoldsLike, seed: int, cv_groups: ColumnLike | None
) -> tuple[np.ndarray, np.ndarray]:
    groups = None if cv_groups is None else group_labels(cohort, cv_groups)
    if isinstance(cv, int) or not (isinstance(cv, str) or pd.api.types.is_list_like(cv)):
        count = check_integer("cv", cv if isinstance(cv, Integral) else repr(cv), 2)
        weights = cohort.loss.data.weights
        if count > (n := np.count_nonzero(weights)):
            raise InputError(
                f"cv={count} needs at least {count} samples, but there are {n}. Pass fewer folds, "
                "or cv=None."
            )
        if groups is not None:
            return deal_groups(cohort.loss, groups, count, seed), np.arange(count)
        return deal(cohort.loss, count, seed), np.arange(count)
    column = cohort.matrix.sample_values(cv, "cv").iloc[cohort.used]
    text = labels(column)
    refuse(text == "", column, cohort.ids, "missing", "Every sample needs a fold.")
    codes, names = pd.factorize(
        column.to_numpy() if column.dtype.kind in "iuf" else text, sort=True
    )
    if len(names) < 2:
        raise InputError(f"cv gives {counted(len(names), 'fold')}, but needs at least 2.")
    if groups is not None:
        check_together(groups, codes, "cv")
    return codes, names
