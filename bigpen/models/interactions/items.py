"""Binary items from the matrix and from clinical columns, and the rules that make them again."""

import logging
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.errors import InputError, counted, examples, warn
from bigpen.data.input_types import CovariatesLike
from bigpen.data.labelled import Labelled
from bigpen.data.sample_table import as_text
from bigpen.engine.bits import Exceedances, pack_bits, unpack_bits
from bigpen.engine.block_matrix import Matrix
from bigpen.engine.budget import Needs
from bigpen.models.inputs.cohort import Cohort
from bigpen.models.inputs.covariates import covariate_columns
from bigpen.models.inputs.matrix_checks import checked_moments
from bigpen.models.inputs.sample_columns import labels
from bigpen.models.results.prediction import locate_features

logger = logging.getLogger("bigpen")
_YES, _NO = {"1", "true", "yes"}, {"0", "false", "no"}


@dataclass(frozen=True)
class Items:
    """First those of the features: one each, or ``up`` and ``dn``. Then the clinical ones."""

    bits: np.ndarray
    high: np.ndarray  # per feature
    low: np.ndarray | None  # None if the features are items as they are
    clinical: list[tuple[str, str]]  # column, and the level that is the item ("" for yes)
    feature_ids: pd.Index
    matrix: Matrix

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
        return pd.DataFrame(rows, columns=list(types)).astype(types)


def make_items(
    cohort: Cohort,
    threshold: float | None,
    clinical: CovariatesLike | None,
    weights: np.ndarray,
    fits: int,
) -> Items:
    """Thresholds come from the samples that have weight."""
    labelled, n, p = cohort.matrix, len(cohort.used), cohort.matrix.features.size
    # The bits, the search's copies of them, and each fit's residuals along a stretch.
    needs = Needs(p * (200 + n) + n * fits * 4000)
    matrix = Matrix(labelled.values, cohort.rows, needs)
    moments = checked_moments(matrix, weights, cohort.ids, labelled.feature_ids, "absent")
    mean, sd = moments.mean, moments.sd
    if threshold is not None and np.allclose(sd**2, mean * (1 - mean), rtol=0, atol=1e-12):
        logger.info("X holds only 0 and 1, so each feature is an item as it is.")
        threshold = None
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
        levels = sorted(set(text) - {""})
        if column.dtype.kind in "iuf" and len(levels) > 10:
            raise InputError(
                f"The item {name!r} has {len(levels)} different numbers. Make it yes/no."
            )
        is_flag = {level.lower() for level in levels} <= _YES | _NO
        rules += [(name, level) for level in ([""] if is_flag else levels)]
        present = np.vstack([present, _has_levels(name, text, [""] if is_flag else levels)])
    return Items(
        np.vstack([bits, pack_bits(present)]), high, low, rules, labelled.feature_ids, matrix
    )


def items_present(dataset: xr.Dataset, items: np.ndarray, matrix: Labelled) -> np.ndarray:
    """(items, samples) booleans for new samples, by the rules and thresholds of a result."""
    rules, n = (
        dataset[
            [f"item_{part}" for part in ("feature", "is_below", "cut", "column", "level")]
        ].isel(item=items),
        matrix.samples.size,
    )
    present, features = np.zeros((len(items), n), bool), rules.item_feature.values
    if len(measured := np.flatnonzero(features >= 0)):
        columns, rows = np.unique(
            locate_features(dataset, features[measured], matrix), return_inverse=True
        )
        below, cuts = (
            rules.item_is_below.values[measured].astype(int),
            np.tile([np.inf, -np.inf], (len(columns), 1)),
        )
        cuts[rows, below] = rules.item_cut.values[measured]
        blocks = Matrix(matrix.values, None, Needs(), columns)
        checked_moments(
            blocks, np.ones(n), matrix.sample_ids, matrix.feature_ids[columns], "absent"
        )
        present[measured] = unpack_bits(
            blocks.reduce(Exceedances(n, *cuts.T.copy()))[rows, below], n
        )
    for k in np.flatnonzero(features < 0):
        name, level = str(rules.item_column.values[k]), str(rules.item_level.values[k])
        present[k] = _has_levels(
            name, labels(matrix.sample_values(name, "The fit's item")), [level]
        )[0]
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
