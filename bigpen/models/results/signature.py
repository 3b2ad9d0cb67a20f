"""The features that a model uses at one λ, and how they look in another cohort."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import xarray as xr

from bigpen.data.errors import held_back_warnings, recorded_warnings
from bigpen.data.labelled import Labelled
from bigpen.engine.block_matrix import Matrix
from bigpen.engine.budget import Needs
from bigpen.engine.transforms import Log
from bigpen.models.inputs.by_gene import GENES
from bigpen.models.inputs.matrix_checks import checked_moments
from bigpen.models.results.alleles import flipped_alleles
from bigpen.models.results.feature_matching import ABSENT, UNMUTATED, locate_features
from bigpen.models.results.prediction import log_per_cycle


class Signature(NamedTuple):
    """One entry for each selected feature, in the order of the fit's features."""

    positions: np.ndarray
    effect: np.ndarray  # its size: per standard deviation, or summed over the feature's terms
    rise: np.ndarray  # the same with signs, summed over any responses: above 0 raises the link
    mean: np.ndarray  # in the training samples; NaN where an old result has none
    sd: np.ndarray


class NewFeatures(NamedTuple):
    """A signature's features in a new matrix."""

    columns: np.ndarray  # as `locate_features` gives them
    mean: np.ndarray  # NaN for an absent feature
    sd: np.ndarray
    passes: float


def signature(dataset: xr.Dataset, position: int) -> Signature:
    coef = dataset.coef.values[position]
    if "item_feature" in dataset:
        return _of_terms(dataset, coef)
    coef = coef if coef.ndim == 2 else coef[:, None]
    used = coef.any(axis=1)
    coef, sd = coef[used], dataset.active_sd.values[used]
    return Signature(
        positions=dataset.active_position.values[used],
        effect=np.linalg.norm(coef, axis=1) * sd,
        rise=coef.sum(axis=1) * sd,
        mean=dataset.active_mean.values[used],
        sd=sd,
    )


def _of_terms(dataset: xr.Dataset, coef: np.ndarray) -> Signature:
    items, effects = dataset.active_items.values, np.repeat(coef, dataset.active_order.values)
    used = (effects != 0) & (dataset.item_feature.values[items] >= 0)
    items = items[used]
    effects = np.where(dataset.item_is_below.values[items], -1, 1) * effects[used]
    positions, first, owners = np.unique(
        dataset.item_feature.values[items], return_index=True, return_inverse=True
    )
    mean, sd = (
        dataset[name].values[items[first]] if name in dataset else np.full(len(first), np.nan)
        for name in ("item_mean", "item_sd")
    )
    return Signature(
        positions=positions,
        effect=np.bincount(owners, abs(effects)),
        rise=np.bincount(owners, effects),
        mean=mean,
        sd=sd,
    )


def in_new_cohort(
    dataset: xr.Dataset, positions: np.ndarray, matrix: Labelled, rescale: bool, ct: bool = False
) -> NewFeatures:
    """Read some features of the fit. Warnings are left to the prediction, which has the same."""
    by_gene = "item_feature" not in dataset and (matrix.kind == GENES or rescale)
    n, settings = matrix.samples.size, dataset.attrs["settings"]
    mean, sd = np.full((2, len(positions)), np.nan)
    if not len(positions):
        return NewFeatures(positions, mean, sd, 0.0)
    transform = Log(settings["pseudocount"]) if settings.get("log") and not ct else None
    with silenced():
        columns = locate_features(dataset, positions, matrix, allows_absent=True, by_gene=by_gene)
        mean[columns == UNMUTATED] = sd[columns == UNMUTATED] = 0
        if not (found := ~np.isin(columns, (ABSENT, UNMUTATED))).any():
            return NewFeatures(columns, mean, sd, 0.0)
        flipped = flipped_alleles(dataset, positions[found], matrix, columns[found])
    distinct, own = np.unique(columns[found], return_inverse=True)
    blocks = Matrix(matrix.values, None, Needs(), distinct, transform, keep=False)
    ids = matrix.feature_ids[distinct]
    moments = checked_moments(blocks, np.ones(n), matrix.sample_ids, ids, None)
    means = np.where(moments.missing < n, moments.mean, np.nan)[own]
    mean[found], sd[found] = np.where(flipped, 2 - means, means), moments.sd[own]
    if ct:
        mean, sd = log_per_cycle(settings) * mean, -log_per_cycle(settings) * sd
    return NewFeatures(columns, mean, sd, blocks.passes * len(distinct) / matrix.features.size)


@contextmanager
def silenced() -> Iterator[None]:
    with recorded_warnings() as record, held_back_warnings([]):
        count = len(record)
        yield
        del record[count:]
