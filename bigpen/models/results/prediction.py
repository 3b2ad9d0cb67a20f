"""The linear predictor of new samples, from a result's dataset."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.errors import InputError, check_choice, counted, examples, warn
from bigpen.data.inputs.input_types import ColumnLike, CovariatesLike
from bigpen.data.labelled import Labelled
from bigpen.engine.block_matrix import Matrix
from bigpen.engine.budget import Needs
from bigpen.engine.passes.products import Predictor, Scaling
from bigpen.engine.transforms import Log
from bigpen.models.inputs.covariates import covariate_columns, encode
from bigpen.models.inputs.matrix_checks import checked_moments
from bigpen.models.inputs.outcomes import LOSSES
from bigpen.models.inputs.sample_columns import numbers
from bigpen.models.inputs.scales import warn_of_other_scale
from bigpen.models.results.alleles import flipped_alleles
from bigpen.models.results.feature_matching import UNMUTATED, locate_features


def baseline_link(
    dataset: xr.Dataset,
    position: int,
    matrix: Labelled,
    covariates: CovariatesLike | None,
    offset: ColumnLike | float | None,
) -> np.ndarray:
    """The intercept, the covariates' part and the offset."""
    coding, ids = dict(dataset.attrs["coding"]), matrix.sample_ids
    link = np.full(len(ids), dataset.intercept.values[position])
    given = covariate_columns(covariates, matrix)
    if given and not coding:
        raise InputError("covariates were given, but the fit has none.")
    if list(given) == [f"covariate_{i}" for i in range(len(coding))]:  # a bare array
        given = dict(zip(coding, given.values(), strict=True))
    if absent := [name for name in coding if name not in given | matrix.samples.columns]:
        raise InputError(
            f"The fit has the covariates {examples(absent)}, which are not sample coordinates of "
            "X. Add them, or pass covariates=."
        )
    given |= covariate_columns([name for name in coding if name not in given], matrix)
    link += encode(given, coding, ids).to_numpy() @ dataset.covariate_coef.values[position]

    if offset is None and "offset" in dataset:
        offset = dataset.attrs["coordinates_used"].get("offset")
        if offset not in matrix.samples.columns:
            where = f", and X has no sample coordinate {offset!r}" if offset else ""
            raise InputError(f"The fit has an offset{where}. Pass offset=, or offset=0 for none.")
    if isinstance(offset, int | float):
        link += offset
    elif offset is not None:
        link += numbers(matrix.sample_values(offset, "offset"))
    if (unknown := np.isnan(link)).any():
        warn(
            f"The prediction is missing for {counted(unknown.sum(), 'sample')} without a "
            f"covariate or offset: {examples(ids[unknown], 3)}."
        )
    return link


def feature_link(dataset: xr.Dataset, position: int, matrix: Labelled) -> np.ndarray:
    """Xβ. Only the selected features are read."""
    n, coef = matrix.samples.size, dataset.coef.values[position]
    active = np.flatnonzero(coef)
    columns = locate_features(dataset, dataset.active_position.values[active], matrix)
    # An unmutated gene adds nothing to the link.
    order = np.argsort(columns)[np.count_nonzero(columns == UNMUTATED) :]
    active, columns = active[order], columns[order]
    if not len(active):
        return np.zeros(n)
    coef, mean = coef[active], dataset.active_mean.values[active]
    flipped = flipped_alleles(dataset, dataset.active_position.values[active], matrix, columns)
    at_mean = mean @ coef  # the same whichever allele is counted
    coef, mean = np.where(flipped, -coef, coef), np.where(flipped, 2 - mean, mean)

    settings = dataset.attrs["settings"]
    transform = Log(settings["pseudocount"]) if settings.get("log") else None
    blocks = Matrix(matrix.values, None, Needs(), columns, transform)
    weights, ids = np.full(n, 1 / n), matrix.feature_ids[columns]
    missing = "error" if dataset.attrs["settings"].get("missing") == "error" else "training"
    moments = checked_moments(blocks, weights, matrix.sample_ids, ids, missing)
    has_ratios = dataset.attrs["method"] == "gene_pairs"
    warn_of_other_scale(mean, dataset.active_sd.values[active], moments, n, ids, ratios=has_ratios)
    scaling = Scaling(weights, replace(moments, mean=mean), np.ones(len(coef)))
    return blocks.reduce(Predictor(scaling, np.arange(len(coef)), coef[:, None]))[:, 0] + at_mean


def as_kind(dataset: xr.Dataset, link: np.ndarray, kind: str, ids: pd.Index) -> xr.DataArray:
    check_choice("kind", kind, ("link", "response", "class"))
    family, values = dataset.attrs["family"], link
    if kind == "response":
        values = LOSSES[family].response(link)
    elif kind == "class":
        if family != "logistic":
            raise InputError(f'kind="class" needs a logistic outcome, not a {family} one.')
        values = pd.Series(dataset.attrs["classes"]).to_numpy()[(link > 0).astype(int)]
        if np.isnan(link).any():
            values = np.where(np.isnan(link), np.nan, values.astype(object))
    return xr.DataArray(values, {"sample": ("sample", ids)}, "sample", kind)
