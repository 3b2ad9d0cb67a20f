"""Binary items from the matrix and from clinical columns, and the rules that make them again."""

import logging
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.errors import InputError, counted, examples, warn
from bigpen.data.inputs.decisions import decide
from bigpen.data.inputs.input_types import CovariatesLike
from bigpen.data.labelled import Labelled
from bigpen.data.sample_table import as_text
from bigpen.engine.bits import Exceedances, pack_bits, unpack_bits
from bigpen.engine.block_matrix import Matrix
from bigpen.engine.blocks import Block
from bigpen.engine.budget import Needs
from bigpen.engine.passes.moments import Moments
from bigpen.engine.reduction import Features, Reduction
from bigpen.models.inputs.cohort import Cohort
from bigpen.models.inputs.covariates import covariate_columns
from bigpen.models.inputs.factor_checks import warn_if_numbers
from bigpen.models.inputs.leaks import warn_of_leaks
from bigpen.models.inputs.matrix_checks import checked_moments
from bigpen.models.inputs.sample_columns import labels, levels_of
from bigpen.models.inputs.scales import warn_of_other_scale
from bigpen.models.results.alleles import flipped_alleles
from bigpen.models.results.feature_matching import UNMUTATED, locate_features

logger = logging.getLogger("bigpen")
_YES, _NO = {"1", "true", "yes"}, {"0", "false", "no"}
Threshold = float | Literal["auto"] | None
# The cut of measurements in standard deviations, from duVerle et al.
_DEFAULT_THRESHOLD = 1.5
# Whole numbers are mutations or genotypes if no feature has a higher mean than this.
_MOST_COPIES = 2


@dataclass(frozen=True)
class Items:
    """First those of the features: one each, or ``up`` and ``dn``. Then the clinical ones."""

    bits: np.ndarray
    high: np.ndarray  # per feature
    low: np.ndarray | None  # None if the features are items as they are
    clinical: list[tuple[str, str]]  # column, and the level that is the item ("" for yes)
    feature_ids: pd.Index
    matrix: Matrix
    moments: Moments
    weights: np.ndarray  # of the samples, in the moments
    threshold: float | None  # None if the features are items as they are

    def describe(self, items: np.ndarray) -> pd.DataFrame:
        """Each item's name and rule: a feature above or below a cut, or a column at a level."""
        sides, rows = 1 if self.low is None else 2, []
        for item in items.tolist():
            feature, side = divmod(item, sides)
            if feature < len(self.high):
                (name,) = as_text(self.feature_ids[[feature]])
                prefix = "" if self.low is None else ("up.", "dn.")[side]
                cut = self.low[feature] if side and self.low is not None else self.high[feature]
                rows.append((prefix + name, feature, bool(side), cut, "", ""))
            else:
                column, level = self.clinical[item - sides * len(self.high)]
                rows.append(
                    (f"{column}={level}" if level else column, -1, False, np.nan, column, level)
                )
        types = {
            "name": object,
            "feature": int,
            "is_below": bool,
            "cut": float,
            "column": object,
            "level": object,
        }
        table = pd.DataFrame(rows, columns=list(types)).astype(types)
        features = table["feature"].to_numpy()
        return table.assign(
            mean=np.where(features >= 0, self.moments.mean[features], np.nan),
            sd=np.where(features >= 0, self.moments.sd[features], np.nan),
        )


class _LargestCount(Reduction):
    """The largest cell, or infinity if any is negative or not whole. Missing cells do not count."""

    def tile(self, block: Block, samples: slice, features: Features) -> float:
        xp, largest = block.device.xp, 0.0
        for _, x in block.dense_slabs():
            if bool(xp.any(x != xp.abs(xp.round(x)))):
                return np.inf
            largest = max(largest, float(xp.max(x)))
        return largest

    def merge(self, upper: float, lower: float) -> float:
        return max(upper, lower)

    def close(self, result: list[float]) -> float:
        return max(result)


def _choose_threshold(threshold: Threshold, kind: str | None, moments: Moments) -> float | None:
    """None if features are items by presence. `moments.extra` is the largest count."""
    if threshold is None:
        return None
    if moments.extra <= 1:
        reason = "holds only 0 and 1"
    elif kind in ("mutations", "genotypes"):
        reason = f"holds {kind}"
    elif moments.extra < np.inf and moments.mean.max() <= _MOST_COPIES:
        reason = "holds small counts, as of mutations or alleles"
    else:
        return _DEFAULT_THRESHOLD if threshold == "auto" else threshold
    if threshold != "auto" and moments.extra > 1:
        warn(
            f"X {reason}, but is cut at threshold={threshold:g} standard deviations, so common "
            "variants lose carriers. Leave threshold out to make each an item where it is present."
        )
        return threshold
    logger.info("X %s, so each feature is an item where it is above 0.", reason)
    decide("Input", f"X {reason}, so each feature is an item where it is above 0")
    return None


def make_items(
    cohort: Cohort,
    threshold: Threshold,
    clinical: CovariatesLike | None,
    weights: np.ndarray,
    fits: int,
) -> Items:
    """Thresholds come from the samples that have weight."""
    labelled, n, p = cohort.matrix, len(cohort.used), cohort.matrix.features.size
    # The bits, the search's copies of them, and each fit's residuals along a stretch.
    needs = Needs(p * (200 + n) + n * fits * 4000)
    matrix = Matrix(labelled.values, cohort.rows, needs)
    ids = labelled.feature_ids
    moments = checked_moments(matrix, weights, cohort.ids, ids, "absent", _LargestCount())
    mean, sd = moments.mean, moments.sd
    threshold = _choose_threshold(threshold, labelled.kind, moments)
    if threshold is None:
        high, low = np.zeros(p), None
        bits = matrix.reduce(Exceedances(n, high, high))
        if len(negative := np.flatnonzero(bits[:, 1].any(axis=1))):
            raise InputError(
                "threshold=None takes X as presence or counts, but "
                f"{examples(labelled.feature_ids[negative], 3)} "
                "have negative values. Give a threshold."
            )
        bits = bits[:, 0]
    else:
        reach = np.where(sd > 0, threshold * sd, np.inf)
        high, low = mean + reach, mean - reach
        bits = matrix.reduce(Exceedances(n, high, low)).reshape(2 * p, -1)
    matrix.release()

    rules, present = [], np.empty((0, n), bool)
    for name, column in covariate_columns(clinical, labelled, "items").items():
        text = labels(column.iloc[cohort.used])
        levels = levels_of(column.iloc[cohort.used])
        if column.dtype.kind == "O" and not isinstance(column.dtype, pd.CategoricalDtype):
            warn_if_numbers(name, text, levels)
        if column.dtype.kind in "iuf" and len(levels) > 10:
            raise InputError(
                f"The item {name!r} has {len(levels)} different numbers. Make it yes/no."
            )
        is_flag = {level.lower() for level in levels} <= _YES | _NO
        rules += [(name, level) for level in ([""] if is_flag else levels)]
        present = np.vstack([present, _has_levels(name, text, [""] if is_flag else levels)])
    bits = np.vstack([bits, pack_bits(present)])
    return Items(bits, high, low, rules, ids, matrix, moments, weights, threshold)


def check_leaks(cohort: Cohort, made: Items, terms: xr.Dataset) -> None:
    """Warn of features that are the outcome. Those of the terms are examined first."""
    features = terms.item_feature.values
    warn_of_leaks(
        cohort, made.matrix, made.moments, pd.unique(features[features >= 0]), made.weights
    )


def items_present(dataset: xr.Dataset, items: np.ndarray, matrix: Labelled) -> np.ndarray:
    """(items, samples) booleans for new samples, by the rules and thresholds of a result."""
    rules = dataset[[name for name in dataset if dataset[name].dims == ("item",)]].isel(item=items)
    present = np.zeros((len(items), matrix.samples.size), bool)
    features = rules.item_feature.values
    if len(measured := np.flatnonzero(features >= 0)):
        present[measured] = _beyond_cuts(dataset, rules.isel(item=measured), matrix)
    for k in np.flatnonzero(features < 0):
        name, level = str(rules.item_column.values[k]), str(rules.item_level.values[k])
        present[k] = _has_levels(
            name, labels(matrix.sample_values(name, "The fit's item")), [level]
        )[0]
    return present


def _beyond_cuts(dataset: xr.Dataset, rules: xr.Dataset, matrix: Labelled) -> np.ndarray:
    """`items_present` for items that are a feature above or below a cut."""
    n = matrix.samples.size
    is_below, cut = rules.item_is_below.values, rules.item_cut.values
    features, of_item = np.unique(rules.item_feature.values, return_inverse=True)
    located = locate_features(dataset, features, matrix)[of_item]
    present = np.repeat(np.where(is_below, cut > 0, cut < 0)[:, None], n, axis=1)  # for a cell of 0
    if not len(found := np.flatnonzero(located != UNMUTATED)):
        return present
    columns, first, rows = np.unique(located[found], return_index=True, return_inverse=True)
    own = rules.isel(item=found[first])  # one item for each column
    flipped = flipped_alleles(dataset, own.item_feature.values, matrix, columns)
    # 2 − x is above a cut where x is below 2 minus that cut.
    sides = (is_below[found] != flipped[rows]).astype(int)
    cuts = np.tile([np.inf, -np.inf], (len(columns), 1))
    cuts[rows, sides] = np.where(flipped[rows], 2 - cut[found], cut[found])
    blocks, ids = Matrix(matrix.values, None, Needs(), columns), matrix.feature_ids[columns]
    moments = checked_moments(blocks, np.ones(n), matrix.sample_ids, ids, "absent")
    if "item_mean" in own:  # results of the first release lack it
        mean = np.where(flipped, 2 - own.item_mean.values, own.item_mean.values)
        warn_of_other_scale(mean, own.item_sd.values, moments, n, ids)
    present[found] = unpack_bits(blocks.reduce(Exceedances(n, *cuts.T.copy()))[rows, sides], n)
    return present


def _has_levels(name: str, text: np.ndarray, levels: list[str]) -> np.ndarray:
    if (text == "").any():
        warn(
            f"The item {name!r} is missing for {counted(np.sum(text == ''), 'sample')}, which "
            "count as not having it."
        )
    return np.array(
        [text == level if level else [label.lower() in _YES for label in text] for level in levels],
        bool,
    ).reshape(len(levels), len(text))
