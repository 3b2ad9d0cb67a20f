import copy
import pickle

import numpy as np
import pytest
import xarray as xr

import bigpen as bp
from bigpen.data import lazy

VALUES = np.random.default_rng(0).choice([0, 1, 2, np.nan], size=(6, 9))


@pytest.fixture(scope="module")
def X(tmp_path_factory):
    matrix = xr.DataArray(VALUES, dims=("sample", "feature"))
    return bp.convert(matrix, tmp_path_factory.mktemp("lazy") / "m.zarr")


@pytest.mark.parametrize(
    "select",
    [
        lambda a: a[:, 2:8][:, ::-2],
        lambda a: a[:, ::-1][:, [-1, 3, 3, 0]],
        lambda a: a[[5, 0, 0]][1:],
        lambda a: a[np.arange(6) > 1][:, np.arange(9) % 2 == 0],
        lambda a: a[:, 4:4],
        lambda a: a[:0],
        lambda a: a[:, np.array([], int)],
        copy.deepcopy,
        lambda a: pickle.loads(pickle.dumps(a[:, 1:])),
    ],
)
def test_selections_stay_selections(X, select):
    for array in select(X.data), select(X).data:
        np.testing.assert_array_equal(array.compute(), select(VALUES))
        raw = lazy.selection_of(array).raw()
        np.testing.assert_array_equal(raw, np.nan_to_num(select(VALUES), nan=lazy.MISSING_INT8))


def test_selection_on_both_dims(X):
    selection = lazy.selection_of(X.isel(sample=[4, 1], feature=[7, 2, 3]).data)
    np.testing.assert_array_equal(selection.decoded(), VALUES[[4, 1]][:, [7, 2, 3]])


def assigned(array):
    array = copy.deepcopy(array)
    array[0, :] = 7
    return array[:, 1:]


@pytest.mark.parametrize(
    "compute", [np.log1p, lambda a: (a * 2)[:, 1:], lambda a: a.T, lambda a: a[0], assigned]
)
def test_computed_arrays_are_not_selections(X, compute):
    assert lazy.selection_of(compute(X.data)) is None
    np.testing.assert_allclose(compute(X.data), compute(VALUES), rtol=1e-6)


def test_names_tell_selections_apart(X):
    keys = [np.s_[:, :3], np.s_[:, :6:2], np.s_[:, [0, 1, 3]], np.s_[:3], np.s_[[0, 1, 3]]]
    assert len({X.data[key].name for key in keys}) == len(keys)


def test_many_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(lazy, "_BLOCK_BYTES", 1)
    with bp.set_options(memory=800):
        X = bp.convert(xr.DataArray(VALUES, dims=("sample", "feature")), tmp_path / "m.zarr")
    assert X.data.numblocks[1] > 2
    np.testing.assert_array_equal(X[:, [8, 0, 4, 5, 1]], VALUES[:, [8, 0, 4, 5, 1]])


def test_bad_index(X):
    with pytest.raises(IndexError):
        X.data[:, [9]]
