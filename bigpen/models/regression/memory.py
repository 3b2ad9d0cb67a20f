"""What a call of `regress` holds beside the matrix, and how many settings it can fit at once."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bigpen.data.options import memory_budget
from bigpen.engine.budget import Needs
from bigpen.models.fitting.settings import PathSettings
from bigpen.models.inputs.cohort import Cohort
from bigpen.models.regression.grid import MOST_TRIED
from bigpen.models.regression.group_problem import Grouping
from bigpen.models.regression.setting import Given

# A ridge path has every coefficient at every λ: in its solutions, in its result, and in passing in
# a checkpoint or a copy. With groups, the result also has each group's own.
_RIDGE_BYTES, _GROUPED_RIDGE_BYTES = 32, 72
# A ridge path is smooth, so bigpen's own grid has this many λ values, or fewer where those
# would take more than a share of the budget.
_RIDGE_LENGTH, _LEAST_RIDGE_LENGTH, _RIDGE_SHARE = 50, 12, 0.25
# Each fit's associations and weights, per feature.
_ADAPTIVE_BYTES = 32
# The settings that run side by side may take this share, and leave the rest to their solvers.
_SETTINGS_SHARE = 0.35


class Memory(NamedTuple):
    needs: Needs
    at_once: int  # settings
    ridge_length: int  # the most λ values of a ridge path


def plan_memory(
    cohort: Cohort, grouping: Grouping, fits: int, path: PathSettings, given: Given, tune: bool
) -> Memory:
    index, settings, budget = grouping.groups.index, given.settings(), memory_budget()
    needs, length = grouping.needs(cohort, fits, path), len(path)
    if any(setting.adaptive for setting in settings) or (tune and given.adaptive is None):
        needs = replace(needs, fixed=needs.fixed + _ADAPTIVE_BYTES * fits * index.n_features)
    if any(setting.is_ridge for setting in settings) or (tune and given.l1_ratio is None):
        each = _RIDGE_BYTES if index.is_lasso else _GROUPED_RIDGE_BYTES
        each *= len(index.members) * cohort.loss.n_responses
        if path.is_automatic:
            length = int(np.clip(_RIDGE_SHARE * budget / each, _LEAST_RIDGE_LENGTH, _RIDGE_LENGTH))
        if each * length > needs.fixed:
            purpose = f"the ridge coefficients of all features at {length} λ values"
            needs = replace(needs, purpose=purpose, remedy="use fewer λ values (n_lambdas)")
        needs = replace(needs, fixed=needs.fixed + each * length)
    count = len(settings) * (MOST_TRIED if tune else 1)
    at_once = max(1, min(count, int(_SETTINGS_SHARE * budget / (needs.fixed + needs.residuals))))
    needs = replace(needs, fixed=at_once * needs.fixed, residuals=at_once * needs.residuals)
    return Memory(needs, at_once, length)
