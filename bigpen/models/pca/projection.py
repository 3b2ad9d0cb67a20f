"""The scores of other samples on fitted components."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.errors import counted, examples, warn
from bigpen.data.labelled import Labelled
from bigpen.data.sample_table import as_text
from bigpen.engine.block_matrix import Matrix
from bigpen.engine.budget import Needs
from bigpen.engine.passes.products import Predictor, Scaling
from bigpen.models.inputs.matrix_checks import checked_moments, genotyped_people, report_missing
from bigpen.models.results.alleles import flipped_alleles
from bigpen.models.results.feature_matching import ABSENT, locate_features

# Samples with the IDs of fitted ones are those if most of their scores differ by under this share.
_SAME = 0.2


def projected_scores(dataset: xr.Dataset, matrix: Labelled, corrects: bool) -> np.ndarray:
    """(samples, components). Only the features that have loadings are read."""
    positions, loadings = dataset.active_position.values, dataset.loadings.values
    columns = locate_features(dataset, positions, matrix, allows_absent=True)
    mean, slopes = dataset.active_mean.values, loadings / dataset.active_scale.values[:, None]
    is_absent = columns == ABSENT
    held = (loadings[~is_absent] ** 2).sum(axis=0) / (loadings**2).sum(axis=0)
    if is_absent.any():
        ids = dataset.indexes["feature"][positions[is_absent]]
        warn(
            f"X lacks {len(ids):,} of the components' {counted(len(positions), 'feature')}: "
            f"{examples(ids, 3)}. They carry up to {1 - held.min():.1%} of a component, and the "
            "scores are scaled up to make up for them."
        )
    # A gene that a list of mutations does not mention is 0 in every sample.
    is_zero = (columns < 0) & ~is_absent
    scores = np.zeros((matrix.samples.size, len(held))) - mean[is_zero] @ slopes[is_zero]
    if len(found := np.argsort(columns)[np.count_nonzero(columns < 0) :]):
        flipped = flipped_alleles(dataset, positions[found], matrix, columns[found])
        mean = np.where(flipped, 2 - mean[found], mean[found])
        slopes = np.where(flipped[:, None], -slopes[found], slopes[found])
        scores += _product(matrix, columns[found], mean, slopes)
    scores /= np.where(held > 0, held, np.nan)
    if corrects:
        scores[~_were_fitted(dataset, matrix, scores)] /= dataset.shrinkage.values
    return scores


def _product(
    matrix: Labelled, columns: np.ndarray, mean: np.ndarray, slopes: np.ndarray
) -> np.ndarray:
    n, ids = matrix.samples.size, matrix.feature_ids[columns]
    blocks, weights = Matrix(matrix.values, None, Needs(), columns), np.full(n, 1 / n)
    moments = checked_moments(blocks, weights, matrix.sample_ids, ids, None)
    report_missing(moments.missing, ids, "training", genotyped_people(matrix, n))
    scaling = Scaling(weights, replace(moments, mean=mean), np.ones(len(columns)))
    return blocks.reduce(Predictor(scaling, np.arange(len(columns)), slopes))


def _were_fitted(dataset: xr.Dataset, matrix: Labelled, scores: np.ndarray) -> np.ndarray:
    """The fitted samples' scores are not shrunk. An ID alone may be another cohort's too."""
    fitted = pd.DataFrame(dataset.scores.values, as_text(dataset.indexes["sample"]))
    own = fitted[~fitted.index.duplicated()].reindex(as_text(matrix.sample_ids)).to_numpy()
    # In units of each component's spread, since the last ones tell samples apart best.
    spread = np.sqrt(dataset.variance.values)
    gaps, sizes = (np.linalg.norm(x / spread, axis=1) for x in (scores - own, own))
    has_id = np.isfinite(sizes)
    return has_id & (2 * np.sum(gaps <= _SAME * sizes) > has_id.sum())
