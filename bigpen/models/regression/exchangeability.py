"""Settings under which stability selection favours some false groups, so that its bound fails."""

import numpy as np

from bigpen.models.regression.setting import Setting
from bigpen.solvers.problem import Problem

# Features compete on unequal terms once the widest twentieth have this many times the median
# deviation. Chance gives 1.2 in 30 samples.
_WIDE, _UNEQUAL_SPREAD = 0.95, 1.5
_UNEQUAL_SIZE = 2
_ROUNDING = 1e-9


def candidate_groups(problem: Problem) -> np.ndarray:
    """The penalized groups that have a feature which can be selected."""
    index, is_usable = problem.groups, problem.scaling.factor > 0
    has_usable = np.logical_or.reduceat(is_usable[index.members], index.starts[:-1])
    return np.flatnonzero(np.isfinite(problem.penalties) & has_usable)


def broken_assumptions(problem: Problem, setting: Setting, has_weights: bool) -> list[str]:
    """A clause for each setting that makes some false groups likelier than others."""
    groups, factor = candidate_groups(problem), problem.scaling.factor
    features = np.unique(problem.groups.members_of(groups))
    features = features[factor[features] > 0]
    sd, sizes = problem.scaling.moments.sd[features], problem.groups.sizes_of(groups)
    doubts = []
    if setting.scale_power == 0 and np.quantile(sd, _WIDE) > _UNEQUAL_SPREAD * np.median(sd):
        cause = "the zero sum" if problem.n_pools else "standardize=False"
        doubts.append(
            f"{cause} favours the features of large spread (the s.d. runs from "
            f"{sd.min():.3g} to {sd.max():.3g})"
        )
    if sizes.max() >= _UNEQUAL_SIZE * sizes.min() and not setting.balanced:
        doubts.append(
            f"the groups have from {sizes.min():,} to {sizes.max():,} features, and small ones "
            "enter by chance more easily"
        )
    if problem.groups.overlaps:
        doubts.append("the groups overlap, so a false one may share the features of a true one")
    by_feature = factor[features] * sd**setting.scale_power
    by_group = problem.penalties[groups] / np.sqrt(sizes)
    has_weights = has_weights and not setting.balanced
    if has_weights and any(np.ptp(own) > _ROUNDING * own.max() for own in (by_feature, by_group)):
        doubts.append("penalty_weights favours some")
    if setting.l1_ratio < 1:
        doubts.append("the elastic net selects correlated features together, false ones too")
    return doubts
