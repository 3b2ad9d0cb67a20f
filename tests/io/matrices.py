"""Comparing what was read with a DataFrame of samples × features."""

import numpy as np


def dense(X):
    values = X.data.compute()
    return values.todense() if hasattr(values, "todense") else values


def assert_matrix(X, expected):
    assert list(map(str, X.sample.values)) == list(map(str, expected.index))
    assert list(map(str, X.feature.values)) == list(map(str, expected.columns))
    np.testing.assert_allclose(dense(X), expected.to_numpy(float), rtol=1e-14)
