"""Features that no fit can tell from a selected one: the same values, or the other allele's count.

Such features have the same spread, as many missing cells, and means that are as far from 1, so only
those are compared. Their standardized columns are equal up to a sign if their products with random
vectors are.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from bigpen.engine.passes.products import Gradient, Scaling
from bigpen.models.regression.group_problem import Design

# The difference that rounding may leave between the logs of equal moments, and between products.
_MOMENT_ERROR, _PRODUCT_ERROR = 1e-12, 1e-9
_VECTORS = 2


class _Sets(NamedTuple):
    features: np.ndarray  # increasing
    labels: np.ndarray  # equal within a set

    def with_any_of(self, wanted: np.ndarray) -> "_Sets":
        """Those of several features, of which at least one is wanted."""
        has_wanted = np.bincount(self.labels, np.isin(self.features, wanted)) > 0
        is_kept = (has_wanted & (np.bincount(self.labels) > 1))[self.labels]
        return _Sets(self.features[is_kept], self.labels[is_kept])


class Identical:
    """A matrix in memory is searched before the path lets it go. Of another, little is read."""

    def __init__(self, design: Design) -> None:
        self._design = design
        self._sets: _Sets | None = None
        if design.matrix.is_resident:
            self._sets = _find(design, np.flatnonzero(design.moments.sd))

    def add_to(self, dataset: xr.Dataset) -> None:
        """Add the sets that have a member on the path, if there are any."""
        active = dataset.active_position.values
        features, labels = (self._sets or _find(self._design, active)).with_any_of(active)
        if len(features):
            dataset["identical_position"] = "identical", features
            dataset["identical_set"] = "identical", np.unique(labels, return_inverse=True)[1]


def _find(design: Design, wanted: np.ndarray) -> _Sets:
    matrix, moments, n = design.matrix, design.moments, len(design.weights)
    features = np.flatnonzero(moments.sd)
    labels = moments.missing[features]
    for of_features in moments.sd, 1 + abs(moments.mean - 1):
        labels = _split(labels, np.log(of_features[features]), _MOMENT_ERROR)
        features, labels = alike = _Sets(features, labels).with_any_of(wanted)
        if not len(features):
            return alike
    factor = np.divide(1, moments.sd, out=np.zeros(len(moments.sd)), where=moments.sd > 0)
    vectors = np.random.default_rng(0).standard_normal((n, _VECTORS)) / np.sqrt(n)
    scaling = Scaling(design.weights, moments, factor)
    gradient = Gradient(scaling, vectors, _PRODUCT_ERROR / 100, matrix.device)
    products = matrix.reduce(gradient, features)
    for own in (products * np.sign(products[:, :1])).T:
        labels = _split(labels, own, _PRODUCT_ERROR)
    return _Sets(features, labels).with_any_of(wanted)


def _split(labels: np.ndarray, values: np.ndarray, gap: float) -> np.ndarray:
    """New labels, which also differ wherever the sorted values are more than `gap` apart."""
    order = np.argsort(values)  # with the next line, several times as quick as lexsort
    order = order[np.argsort(labels[order], kind="stable")]
    starts = (np.diff(labels[order]) != 0) | (np.diff(values[order]) > gap)
    result = np.empty(len(order), np.int64)
    result[order] = np.append(0, starts.cumsum())
    return result
