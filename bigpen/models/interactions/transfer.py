"""Carrying a model of items to a cohort that lacks features, or is on another scale."""

import numpy as np
import xarray as xr

from bigpen.data.errors import InputError, counted, examples, warn
from bigpen.data.labelled import Labelled
from bigpen.models.results.feature_matching import ABSENT
from bigpen.models.results.prediction import Transfer
from bigpen.models.results.signature import in_new_cohort, signature
from bigpen.report.interactions import carriers, members


def carried_terms(
    dataset: xr.Dataset, position: int, matrix: Labelled, transfer: Transfer
) -> tuple[xr.Dataset, float]:
    """The dataset with its terms and cuts as they apply to the matrix, and a constant to add.

    A term with an absent feature counts as its training mean. Rescaling moves each cut to as many
    of the new standard deviations from the new mean.
    """
    trained = signature(dataset, position)
    new = in_new_cohort(dataset, trained.positions, matrix, transfer.rescale)
    features, constant = dataset.item_feature.values, 0.0
    if transfer.rescale:
        is_in_sd = isinstance(dataset.attrs["settings"]["threshold"], int | float)
        if not is_in_sd or "feature_counted_allele" in dataset or "item_sd" not in dataset:
            raise InputError(
                "The new means and deviations of rescale=True do not apply to items of mutations "
                "or genotypes, nor to a result that was saved without its own."
            )
        if len(trained.positions) and not (new.sd > 0).any():
            raise InputError("rescale=True needs a cohort, but no selected feature varies in X.")
        items = np.flatnonzero(np.isin(features, trained.positions[new.sd >= 0]))
        own = np.searchsorted(trained.positions, features[items])
        cut, mean, sd = (dataset[f"item_{name}"].values.copy() for name in ("cut", "mean", "sd"))
        reach = (cut[items] - mean[items]) / sd[items]
        # A constant feature is beyond no cut, whatever the rounding of its mean.
        cut[items] = new.mean[own] + reach * np.where(new.sd[own] > 0, new.sd[own], np.inf)
        mean[items], sd[items] = new.mean[own], new.sd[own]
        moved = {"item_cut": cut, "item_mean": mean, "item_sd": sd}
        dataset = dataset.assign({name: ("item", values) for name, values in moved.items()})
    absent = trained.positions[new.columns == ABSENT]
    if transfer.absent == "mean" and len(absent):
        coef = dataset.coef.values.copy()
        lost = np.array([np.isin(features[own], absent).any() for own in members(dataset)])
        lost &= coef[position] != 0
        weights = dataset.weights.values if "weights" in dataset else None
        constant = (
            np.average(carriers(dataset)[lost], axis=1, weights=weights) @ coef[position, lost]
        )
        warn(
            f"X lacks {counted(len(absent), 'selected feature')}: "
            f"{examples(dataset.indexes['feature'][absent])}. So {lost.sum():,} of the "
            f"{counted(int(np.count_nonzero(coef[position])), 'term')} count as their means."
        )
        coef[position, lost] = 0
        dataset = dataset.assign(coef=(dataset.coef.dims, coef))
    return dataset, float(constant)
