"""Selections of a matrix with sparse chunks, against NumPy's."""

import dask.array as da
import numpy as np
import pytest
import sparse

from bigpen.data.labels import labelled_array

COUNTS = np.random.default_rng(0).poisson(0.4, (23, 31)).astype(np.int8)
COUNTS[0, 0] = 3  # the stored cell whose number is 0
INDEXES = {
    "mask": lambda size: np.arange(size) % 3 != 1,
    "shuffled": lambda size: np.random.default_rng(1).permutation(size),
    "repeated and negative": lambda size: np.random.default_rng(2).integers(-size, size, 2 * size),
    "slice": lambda size: slice(3, size - 2),
    "backwards": lambda size: slice(None, None, -2),
}
CHANGES = {
    "counts": lambda X: X,
    "carriers": lambda X: X > 0,
    "cast": lambda X: (X > 0).astype(np.int8),
    "halved": lambda X: X / 2,
    "capped": lambda X: X.clip(max=1),
    "another fill value": lambda X: X + 1,
    "dense after all": lambda X: X + np.arange(COUNTS.size).reshape(COUNTS.shape),
}


@pytest.fixture
def X():
    return labelled_array(da.from_array(COUNTS, (10, 7)).map_blocks(sparse.COO), {}, {})


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("index", INDEXES)
@pytest.mark.parametrize("change", CHANGES)
def test_a_selection_is_numpys_without_the_slow_indexing(X, change, index, axis, monkeypatch):
    wanted, size = INDEXES[index](COUNTS.shape[axis]), COUNTS.shape[axis]
    expected = CHANGES[change](COUNTS).take(np.arange(size)[wanted], axis)
    selected = CHANGES[change](X).isel({X.dims[axis]: wanted})
    monkeypatch.delattr(sparse.COO, "__getitem__")
    np.testing.assert_array_equal(selected.as_numpy().values, expected)


def test_a_loaded_matrix_can_be_saved_by_pydata_sparse(X, tmp_path):
    loaded = X.compute().data
    assert type(loaded) is sparse.COO
    sparse.save_npz(tmp_path / "x.npz", loaded)
    np.testing.assert_array_equal(sparse.load_npz(tmp_path / "x.npz").todense(), COUNTS)


def test_a_type_that_was_asked_for_is_kept(X):
    assert X.astype(np.int16).isel(feature=[1, 0]).compute().dtype == np.int16


def test_a_whole_matrix_does_not_become_dense_unasked(X):
    with pytest.raises(RuntimeError, match="dense"):
        np.asarray(X)


def test_both_axes_and_nothing_can_be_selected(X):
    selected = X.isel(sample=[22, 0, 11], feature=[30, 0])
    np.testing.assert_array_equal(selected.as_numpy().values, COUNTS[np.ix_([22, 0, 11], [30, 0])])
    assert X.isel(feature=np.zeros(31, bool)).as_numpy().shape == (23, 0)
