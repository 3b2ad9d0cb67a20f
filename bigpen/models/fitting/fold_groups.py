"""Folds that keep the rows of a patient or of a family together."""

import numpy as np
import pandas as pd

from bigpen.data.errors import InputError, counted, examples
from bigpen.data.inputs.input_types import ColumnLike
from bigpen.data.inputs.sample_columns import labels, refuse, warn_if_spelled_twice
from bigpen.families.base import Loss
from bigpen.models.inputs.cohort import Cohort


def group_labels(cohort: Cohort, cv_groups: ColumnLike) -> np.ndarray:
    column = cohort.matrix.sample_values(cv_groups, "cv_groups").iloc[cohort.used]
    text = labels(column)
    advice = "Give a sample that belongs with no other a label of its own."
    refuse(text == "", column, cohort.ids, "missing", advice)
    warn_if_spelled_twice(column)
    return text


def check_together(groups: np.ndarray, parts: np.ndarray, argument: str) -> None:
    """Refuse folds or a validation set of the user's own that split a group."""
    spread = pd.Series(parts).groupby(groups).nunique()
    if len(split := spread.index[spread > 1]):
        raise InputError(
            f"{argument} splits {counted(len(split), 'group')} of cv_groups: {examples(split)}."
        )


def deal_groups(loss: Loss, groups: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Each sample's fold. The largest groups go first, each to where it evens out the classes most.

    With s_fc the share of class c that fold f has, each step adds the least to ``Σ s_fc²``.
    """
    group_of, is_used = pd.factorize(groups)[0], loss.data.weights > 0
    classes = np.unique(loss.fold_classes(), return_inverse=True)[1]
    members = np.zeros((group_of.max() + 1, classes.max() + 1))
    np.add.at(members, (group_of, classes), is_used)
    if (usable := np.count_nonzero(members.any(axis=1))) < count:
        raise InputError(
            f"cv={count} needs at least {count} groups, but cv_groups has {usable}. "
            "Pass fewer folds."
        )
    # Groups with the same numbers of each class are dealt in one step.
    kinds, kind_of = np.unique(
        members / np.maximum(members.sum(axis=0), 1), axis=0, return_inverse=True
    )
    rng = np.random.default_rng(seed)
    shares, fold_of = np.zeros((count, kinds.shape[1])), np.empty(len(members), int)
    for kind in np.argsort(-(kinds**2).sum(axis=1), kind="stable"):
        own, share = rng.permutation(np.flatnonzero(kind_of.ravel() == kind)), kinds[kind]
        costs = (shares @ share)[:, None] + np.arange(len(own)) * (share @ share)
        # Of equal costs the emptiest fold is first, so that none stays empty.
        sizes = np.repeat(shares.sum(axis=1), len(own))
        fold_of[own] = np.lexsort((sizes, costs.ravel()))[: len(own)] // len(own)
        shares += np.outer(np.bincount(fold_of[own], minlength=count), share)
    return fold_of[group_of]
