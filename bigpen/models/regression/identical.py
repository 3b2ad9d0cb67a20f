"""Features that no fit can tell from a selected one: the same values, or the other allele's count.

Such features have the same spread and as many missing cells, so only those are read again. Their
standardized columns are equal up to a sign if their products with random vectors are.
"""

import numpy as np
import xarray as xr

from bigpen.engine.block_matrix import Matrix
from bigpen.engine.passes.moments import Moments
from bigpen.engine.passes.products import Gradient, Scaling

# The relative difference that rounding may leave between equal spreads, and between products.
_SPREAD_ERROR, _PRODUCT_ERROR = 1e-12, 1e-9
_VECTORS = 2


def add_identical(
    dataset: xr.Dataset, matrix: Matrix, moments: Moments, weights: np.ndarray
) -> None:
    """Add the sets of identical features that have a member on the path, if there are any."""
    is_active = np.zeros(len(moments.sd), bool)
    is_active[dataset.active_position.values] = True
    features = np.flatnonzero(moments.sd > 0)
    labels = _split(moments.missing[features], np.log(moments.sd[features]), _SPREAD_ERROR)
    features, labels = _shared(features, labels, is_active)
    if not len(features):
        return
    n = len(weights)
    factor = np.divide(1, moments.sd, out=np.zeros(len(moments.sd)), where=moments.sd > 0)
    vectors = np.random.default_rng(0).standard_normal((n, _VECTORS)) / np.sqrt(n)
    scaling = Scaling(weights, moments, factor)
    products = matrix.reduce(
        Gradient(scaling, vectors, _PRODUCT_ERROR / 100, matrix.device), features
    )
    for own in (products * np.sign(products[:, :1])).T:
        labels = _split(labels, own, _PRODUCT_ERROR)
    features, labels = _shared(features, labels, is_active)
    if len(features):
        dataset["identical_position"] = "identical", features
        dataset["identical_set"] = "identical", np.unique(labels, return_inverse=True)[1]


def _split(labels: np.ndarray, values: np.ndarray, gap: float) -> np.ndarray:
    """New labels, which also differ wherever the sorted values are more than `gap` apart."""
    order = np.lexsort((values, labels))
    starts = (np.diff(labels[order]) != 0) | (np.diff(values[order]) > gap)
    result = np.empty(len(order), np.int64)
    result[order] = np.append(0, starts.cumsum())
    return result


def _shared(
    features: np.ndarray, labels: np.ndarray, is_active: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Those whose label has several features, of which one is active."""
    is_kept = (np.bincount(labels) > 1) & (np.bincount(labels, is_active[features]) > 0)
    return features[is_kept[labels]], labels[is_kept[labels]]
