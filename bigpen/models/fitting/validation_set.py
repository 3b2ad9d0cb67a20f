"""Choosing λ on named samples that are not fitted, in the place of folds."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.errors import InputError, counted, examples
from bigpen.data.inputs.decisions import lose_samples
from bigpen.data.inputs.input_types import ColumnLike, FoldsLike
from bigpen.data.inputs.sample_columns import as_numbers, labels, refuse
from bigpen.families.base import Loss
from bigpen.models.fitting.cross_validation import Folds, deal, held_out_link, per_response
from bigpen.models.fitting.fold_groups import check_together, group_labels
from bigpen.models.fitting.nested import NestedFolds
from bigpen.models.inputs.cohort import Cohort
from bigpen.models.inputs.covariates import check_independent, check_levels
from bigpen.models.results.metrics import metric_name, scorer
from bigpen.solvers.problem import Solved
from bigpen.solvers.review import Candidate, Scored
from bigpen.solvers.state import PathState

DEFAULT_FOLDS = 10
# The standard error of the score comes from leaving out each of this many parts in turn.
_PARTS = 10


class ValidationSet:
    """To the path it looks like folds. Their scores are the pseudo-values of a jackknife.

    So their mean is the score of all validation samples, and their spread gives its error.
    """

    def __init__(self, cohort: Cohort, mask: np.ndarray, metric: str, seed: int) -> None:
        self.mask, self.metric, self.roles = mask, metric, list(cohort.observed.columns)
        self.losses: list[Loss] = []
        self.names, self.weights = np.arange(_PARTS), np.ones(_PARTS)
        self.n_samples, self.n_scores = int(mask.sum()), _PARTS
        self._loss = cohort.loss
        self.sample_weights = (cohort.loss.data.weights * cohort.loss.total_weight)[mask]
        count = int(np.count_nonzero(cohort.loss.data.weights[mask]))
        if count < _PARTS:
            raise InputError(
                f"validation marks {counted(count, 'sample')} with an outcome and a weight, but "
                f"needs at least {_PARTS}."
            )
        loss, everyone = cohort.subset(mask), np.ones(self.n_samples, bool)
        parts = deal(loss, _PARTS, seed)
        losses = [loss, *(loss.restricted(parts != part) for part in range(_PARTS))]
        self._scorers = [scorer(metric, own, everyone) for own in losses]
        for own, score in zip(losses, self._scorers, strict=True):
            if own.degeneracy() or np.isnan(score(own.data.offset)):
                raise InputError(
                    f"The {count:,} validation samples have too few events, cases or different "
                    f"outcomes to give {metric!r} and its error. Mark more, or use cv=."
                )

    def score(self, fit: int, solved: Solved) -> Scored:
        eta = solved.eta[self._loss.in_eta(self.mask)]
        whole, *others = (score(eta) for score in self._scorers)
        pseudo_values = whole + (_PARTS - 1) * (np.mean(others) - np.array(others))
        return Scored(pseudo_values, held_out_link(solved, self.mask, self._loss))

    def record(self, state: PathState, fit: int, position: int, candidate: Candidate) -> None:
        assert candidate.scored is not None
        state.scores[1:, position], state.held_out[position] = candidate.scored

    def of_null_models(self, nulls: list[Solved]) -> dict[str, xr.Variable]:
        scores, link = self.score(0, nulls[0])
        return {
            "covariates_mean": xr.Variable((), np.mean(scores)),
            "validation_covariates_link": per_response(link, "validation_sample"),
        }

    def variables(
        self, kkt: np.ndarray, scores: np.ndarray, link: np.ndarray
    ) -> dict[str, xr.Variable]:
        return {"validation_link": per_response(link, "lambda_", "validation_sample")}

    def set_aside(self, dataset: xr.Dataset) -> xr.Dataset:
        """Leave only the fitted samples on ``sample``. The others get a dimension of their own."""
        outcome = {
            f"validation_{role}": per_response(dataset[role].values[self.mask], "validation_sample")
            for role in self.roles
        }
        ids = ("validation_sample", dataset.indexes["sample"][self.mask])
        return dataset.isel(sample=~self.mask).assign(outcome).assign_coords(validation_sample=ids)


HeldOutSamples = Folds | ValidationSet


def make_folds(
    cohort: Cohort,
    cv: FoldsLike | None,
    metric: str,
    seed: int,
    nested: bool = False,
    cv_groups: ColumnLike | None = None,
) -> Folds | None:
    metric = metric_name(metric, cohort.loss)
    if not isinstance(nested, bool | np.bool_):
        raise InputError(f"nested must be True or False, not {nested!r}.")
    if cv is not None:
        return (NestedFolds if nested else Folds)(cohort, cv, metric, seed, cv_groups)
    if nested or cv_groups is not None:
        raise InputError(f"{'nested=True' if nested else 'cv_groups'} needs folds. Give cv= too.")
    return None


def hold_out(
    cohort: Cohort,
    cv: FoldsLike | None,
    validation: ColumnLike | None,
    metric: str,
    seed: int,
    nested: bool = False,
    cv_groups: ColumnLike | None = None,
) -> tuple[Cohort, HeldOutSamples | None]:
    """The cohort to fit, in which validation samples have no weight, and what chooses λ."""
    if validation is None:
        return cohort, make_folds(cohort, cv, metric, seed, nested, cv_groups)
    if nested:
        raise InputError(
            "nested=True needs folds, not validation. To judge a fit that a validation set has "
            "tuned, call its validate method on other samples."
        )
    if cv is not None and not (isinstance(cv, int) and cv == DEFAULT_FOLDS):
        raise InputError("validation takes the place of cv. Leave one of them out.")
    mask = _marks(cohort, validation)
    if cv_groups is not None:
        check_together(group_labels(cohort, cv_groups), mask, "validation")
    if not cohort.loss.data.weights[~mask].any():
        raise InputError("validation marks every sample, so none is left to fit.")
    training = cohort.loss.restricted(~mask)
    if reason := training.degeneracy():
        raise InputError(f"Among the samples outside the validation set, {reason}.")
    is_fitted = training.data.weights > 0
    check_levels(cohort.covariates, cohort.coding, is_fitted, "the validation samples")
    lose_samples(np.count_nonzero(cohort.loss.data.weights[mask]), "held out to choose λ")
    check_independent(cohort.covariates, training.data.weights, getattr(training, "strata", None))
    held_out = ValidationSet(cohort, mask, metric_name(metric, training), seed)
    return replace(cohort, loss=training), held_out


def _marks(cohort: Cohort, validation: ColumnLike) -> np.ndarray:
    column = cohort.matrix.sample_values(validation, "validation").iloc[cohort.used]
    text = labels(column)
    refuse(text == "", column, cohort.ids, "missing", "Every sample is either fitted or validates.")
    values = as_numbers(column)[0]
    if not np.isin(values, (0, 1)).all():
        levels = pd.unique(text)
        raise InputError(
            f"validation must be True or False for each sample, but {column.name!r} has "
            f"{examples(levels)}. Compare it with the one that you mean, as in "
            f"validation=X[{column.name!r}] == {levels[-1]!r}."
        )
    return values == 1
