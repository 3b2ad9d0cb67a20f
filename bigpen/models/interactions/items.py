"""Binary items from the matrix and from clinical columns, and the rules that make them again."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.errors import InputError, counted, warn
from bigpen.data.inputs.input_types import CovariatesLike
from bigpen.data.inputs.sample_columns import covariate_columns, labels, levels_of
from bigpen.data.labelled import Labelled
from bigpen.engine.block_matrix import Matrix
from bigpen.engine.blocks.bits import Exceedances, pack_bits, unpack_bits
from bigpen.engine.blocks.item_tile import most_item_bytes
from bigpen.engine.budget import Needs
from bigpen.engine.item_matrix import GraphTasks, ItemMatrix, make_tiles
from bigpen.engine.passes.moments import Moments
from bigpen.engine.runners import ClusterRunner, LocalRunner, runner_for
from bigpen.models.inputs.cohort import Cohort
from bigpen.models.inputs.factor_checks import warn_if_numbers
from bigpen.models.inputs.leaks import warn_of_leaks
from bigpen.models.inputs.matrix_checks import (
    checked_moments,
    genotyped_people,
    report_missing,
    warn_of_cells,
)
from bigpen.models.inputs.scales import warn_of_other_scale
from bigpen.models.interactions.cuts import Cuts, Threshold, cell_check, cut_features
from bigpen.models.results.alleles import flipped_alleles
from bigpen.models.results.feature_matching import UNMUTATED, locate_features

_YES, _NO = {"1", "true", "yes"}, {"0", "false", "no"}
# Shares of a process's spare memory: for its tiles, and for the items that a search gathers.
_TILES, _SEARCH = 0.25, 0.25
# A feature's moments, cuts and sums; and a sample's residuals in one fit, along a stretch.
_FEATURE_BYTES, _SAMPLE_BYTES = 200, 4000


@dataclass(frozen=True)
class Items:
    """First those of the features, with one or two each. Then the clinical ones."""

    tiles: ItemMatrix
    cuts: Cuts
    clinical: list[tuple[str, str]]  # column, and the level that is the item ("" for yes)
    matrix: Matrix
    moments: Moments
    weights: np.ndarray  # of the samples, in the moments
    runner: LocalRunner | ClusterRunner  # of the searches
    search_bytes: int  # for the bits that searches gather, in each process that runs tasks
    pool_bytes: int  # for the terms that are solved on, in each process that solves

    @property
    def threshold(self) -> Threshold:
        """What ``"auto"`` turned out to be."""
        return self.cuts.threshold

    def describe(self, items: np.ndarray) -> pd.DataFrame:
        """Each item's name and rule: a feature above or below a cut, or a column at a level."""
        cuts, rows = self.cuts, []
        for item in items.tolist():
            if item < cuts.values.size:
                at = divmod(item, cuts.values.shape[1])
                rows.append((cuts.name(*at), at[0], cuts.is_below[at], cuts.values[at], "", ""))
            else:
                column, level = self.clinical[item - cuts.values.size]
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


def make_items(
    cohort: Cohort,
    threshold: Threshold,
    clinical: CovariatesLike | None,
    weights: np.ndarray,
    fits: int,
    solves_in_tasks: bool = False,
) -> Items:
    """Thresholds come from the samples that have weight.

    With `solves_in_tasks`, every worker gets all tiles, and a copy of them for some samples.
    """
    labelled, n, p = cohort.matrix, len(cohort.used), cohort.matrix.features.size
    needs = Needs(
        p * _FEATURE_BYTES + n * fits * _SAMPLE_BYTES,
        purpose="each feature's cuts, and each fold's residuals along the path",
        remedy="use fewer folds, features or samples",
    )
    matrix = Matrix(labelled.values, cohort.rows, needs)
    ids = labelled.feature_ids
    moments = checked_moments(matrix, weights, cohort.ids, ids, None, cell_check(threshold))
    report_missing(moments.missing, ids, "absent", genotyped_people(labelled, len(weights)))
    warn_of_cells(matrix, moments, weights, cohort)
    cuts = cut_features(matrix, labelled, moments, threshold)

    runner = runner_for(in_memory=False)
    worker_bytes = min(runner.memory, _spare_bytes(matrix))
    tile_bytes = _TILES * worker_bytes * (1 / 2 if solves_in_tasks else runner.workers)
    tiles = make_tiles(
        matrix,
        Exceedances(n, cuts.values, cuts.is_below),
        most_item_bytes(cuts.most_carriers(moments, n), n).sum(axis=1),
        GraphTasks(runner),
        int(tile_bytes),
    )
    matrix.release()
    search_bytes = int(_SEARCH * worker_bytes)
    pool_bytes = matrix.working_bytes()
    if solves_in_tasks:
        pool_bytes = worker_bytes - search_bytes - 2 * tiles.held_bytes
    elif runner.is_local:
        pool_bytes -= min(pool_bytes // 2, search_bytes + tiles.held_bytes)
    else:  # the terms are solved on the client, and a search in several tiles repeats its pairs
        search_bytes *= 2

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
    if rules:
        tiles = tiles.extended(pack_bits(present))
    return Items(tiles, cuts, rules, matrix, moments, weights, runner, search_bytes, pool_bytes)


def _spare_bytes(matrix: Matrix) -> int:
    """What a process that runs tasks has, once the blocks are released."""
    budget = matrix.budget
    if matrix.on_cluster:
        return budget.kept * budget.threads // matrix.tasks_at_once
    return budget.kept + budget.working_set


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
    slots = pd.Series(rows).groupby(rows).cumcount().to_numpy()  # among the items of a column
    cuts = np.full((len(columns), slots.max() + 1), np.inf)
    sides = np.zeros(cuts.shape, bool)
    # 2 − x is above a cut where x is below 2 minus that cut.
    cuts[rows, slots] = np.where(flipped[rows], 2 - cut[found], cut[found])
    sides[rows, slots] = is_below[found] != flipped[rows]
    blocks, ids = Matrix(matrix.values, None, Needs(), columns), matrix.feature_ids[columns]
    moments = checked_moments(blocks, np.ones(n), matrix.sample_ids, ids, None)
    report_missing(moments.missing, ids, "absent", genotyped_people(matrix, n))
    if "item_mean" in own:  # results of the first release lack it
        mean = np.where(flipped, 2 - own.item_mean.values, own.item_mean.values)
        warn_of_other_scale(mean, own.item_sd.values, moments, n, ids)
    present[found] = unpack_bits(blocks.reduce(Exceedances(n, cuts, sides))[rows, slots], n)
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
