"""The held-out predictions that a report is drawn from, and which of them may be compared.

Each fold's model has its own level: that of a fold with many cases was fitted on few, and so
predicts low. Pooling the folds would rank its cases below the other folds' controls, and give a
weak model an AUC far below 0.5. So samples are ranked only within their fold.
"""

import numpy as np
import xarray as xr
from scipy.special import logit

from bigpen.families.registry import family_of
from bigpen.report.style import default_position

# In a smaller fold, ranks say too little. Leave-one-out folds have none at all.
_LEAST_FOLD = 4
# Links that agree in this many decimals, once the folds' levels are out, are tied.
_DECIMALS = 5


def held_out_samples(dataset: xr.Dataset) -> xr.Dataset:
    """The dataset, with any validation samples in the place of the fitted ones."""
    if "validation_link" not in dataset:
        return dataset
    own = [str(name) for name in dataset.variables if str(name).startswith("validation_")]
    names = {name: name.removeprefix("validation_") for name in own}
    return dataset.drop_dims("sample").rename(names | {"validation_link": "held_out_link"})


def source_of(dataset: xr.Dataset) -> str:
    """Where the predictions of `chosen_link` were made, in words."""
    if "nested_link" in dataset:
        return "the outer folds of the nested cross-validation"
    if "validation_link" in dataset:
        return "the validation samples, which chose λ"
    if "held_out_link" in dataset:
        return "the held-out folds, which chose λ"
    return "the fitted samples, which overstates the differences"


def sample_weights(samples: xr.Dataset) -> np.ndarray:
    return samples.weights.values if "weights" in samples else np.ones(samples.sizes["sample"])


def chosen_link(samples: xr.Dataset) -> np.ndarray:
    """The outer predictions of nested folds, or else those at the chosen λ."""
    if "nested_link" in samples:
        return samples.nested_link.values
    position = default_position(samples)
    link = samples["held_out_link" if "held_out_link" in samples else "training_link"].values
    if samples.n_features.values[position] or "held_out_fold" not in samples:
        return link[position]
    # The model is empty, though a fold's may have a first feature at the same λ.
    if "covariates_link" in samples:
        return samples.covariates_link.values
    if samples.attrs["coding"] or "offset" in samples:
        return link[position]
    return np.full(link.shape[1], samples.intercept.values[position])


def comparable(samples: xr.Dataset, link: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The scores to rank, and labels of the sets of samples within which to rank them."""
    everyone = np.zeros(len(link), int)
    if "held_out_fold" not in samples:
        return link, everyone
    folds, weights = (
        np.unique(samples.held_out_fold, return_inverse=True)[1],
        sample_weights(samples),
    )
    is_usable = np.bincount(folds, weights > 0) >= _LEAST_FOLD
    if not family_of(samples).is_binary:
        return link, folds if is_usable[folds].mean() >= 0.5 else everyone
    cases, controls = (np.bincount(folds, weights * (samples.y.values == k)) for k in (1, 0))
    is_usable &= (cases > 0) & (controls > 0)
    if all(own[is_usable].sum() >= own.sum() / 2 for own in (cases, controls)):
        return link, folds
    if np.ptp(link) == 0:
        return link, everyone
    # The folds have to be pooled, so each loses the log odds of the samples that it was fitted on.
    share = (cases.sum() - cases) / (cases.sum() + controls.sum() - cases - controls)
    return np.round(link - logit(share)[folds], _DECIMALS), everyone
