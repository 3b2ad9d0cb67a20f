"""The same values give the same fit, however they are held."""

from dataclasses import replace

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import sparse
import xarray as xr

import bigpen as bp
from tests.oracles import assert_agree, penalties, simulate

pytestmark = pytest.mark.usefixtures("small_working_sets")
OPTIONS = {"groups": penalties(40)["overlap"], "cv": 3}


@pytest.fixture(scope="module")
def case():
    """Some features are dense, some nearly empty, and some are dense in a few samples only."""
    case = simulate("cox", n=120, p=40, extras=True)
    rng = np.random.default_rng(1)
    case.X[:, 14:35] *= rng.random((120, 21)) < 0.03
    case.X[30:, 35:] = 0
    return case


HOLDERS = {
    "fortran": np.asfortranarray,
    "strided": lambda X: np.repeat(X, 2, axis=1)[:, ::2],
    "big-endian": lambda X: X.astype(">f8"),
    "csc": sp.csc_matrix,
    "csr": sp.csr_array,
    "coo": sp.coo_array,
    "pydata": sparse.COO.from_numpy,
    "pydata-with-fill": lambda X: sparse.COO.from_numpy(X - 1, fill_value=-1.0) + 1,
    "frame": pd.DataFrame,
    "dask-whole": lambda X: da.from_array(X, chunks=-1),
    "dask-features": lambda X: da.from_array(X, chunks=(-1, 9)),
    "dask-samples": lambda X: da.from_array(X, chunks=(25, -1)),
    "dask-tiles": lambda X: da.from_array(X, chunks=((30, 0, 89, 1), (1, 13, 0, 21, 5))),
    "dask-scipy": lambda X: da.from_array(X, chunks=(50, 11)).map_blocks(sp.csr_array),
    "dask-pydata": lambda X: da.from_array(X, chunks=(50, 11)).map_blocks(sparse.COO.from_numpy),
    "xarray-transposed": lambda X: xr.DataArray(X.T, dims=("feature", "sample")).chunk(feature=8),
    "xarray-gene": lambda X: xr.DataArray(X, dims=("sample", "gene")),
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_holders_agree(case, holder):
    held = HOLDERS[holder](case.X)
    fit, expected = case.fit(held, **OPTIONS), case.fit(**OPTIONS)
    assert_agree(fit, expected, case.X)
    np.testing.assert_allclose(case.link(fit, X=held), case.link(expected), atol=1e-5)


@pytest.mark.parametrize("holder", ["fortran", "csc", "dask-tiles", "dask-pydata"])
def test_missing_cells_and_dropped_samples_agree(case, holder):
    X, time = case.X.copy(), case.y.copy()
    X[np.random.default_rng(2).random(X.shape) < 0.01] = np.nan
    X[:30, 2], time[[3, 50, 119]] = np.nan, np.nan
    kept = replace(case, X=X).rows(~np.isnan(time))
    means = np.ma.average(np.ma.masked_invalid(kept.X), axis=0, weights=kept.w).data
    kept.X = np.where(np.isnan(kept.X), means, kept.X)
    with pytest.warns(bp.DataWarning):
        fit = replace(case, y=time).fit(HOLDERS[holder](X), **OPTIONS)
    assert_agree(fit, kept.fit(**OPTIONS), kept.X)


@pytest.fixture
def store(case, tmp_path):
    labels = {"sample": [f"s{i}" for i in range(120)], "feature": np.arange(40)}
    X = xr.DataArray(abs(case.X), labels, ("sample", "feature"))
    X = X.assign_coords(time=("sample", case.y), event=("sample", case.event))
    return X, bp.convert(X, tmp_path / "x.zarr")


def assigned(X):
    X = X.copy()
    X[:50, 0] = 7.0
    return X


VIEWS = {
    "whole": lambda X: X,
    "some-samples": lambda X: X.sel(sample=X.time > 1),
    "reordered": lambda X: X.isel(sample=np.arange(119, 9, -1), feature=[9, 0, 3, 2, 30, 1, 12]),
    "sliced": lambda X: X[5:110:2, 1:30],
    "log": np.log1p,
    "doubled": lambda X: X * 2,
    "log-of-selection": lambda X: np.log1p(X[10:]).isel(feature=slice(0, 20)),
    "normalized": lambda X: X / X.sum("feature"),
    "transposed": lambda X: X.T,
    "rechunked": lambda X: X.chunk(sample=33, feature=6),
    "assigned": assigned,
}


@pytest.mark.parametrize("view", VIEWS)
def test_views_of_a_store_fit_what_they_say(store, view):
    eager, lazy = (VIEWS[view](X) for X in store)
    options = {"tol": 1e-8, "cv": 3, "n_lambdas": 6, "lambda_ratio": 0.1, "standardize": False}
    fits = [bp.regress(X, bp.Cox("time", "event"), **options) for X in (eager, lazy)]
    assert_agree(*fits, eager.transpose("sample", "feature").values)


def test_a_store_opened_by_xarray_agrees(store, case, tmp_path):
    fits = [case.fit(X, **OPTIONS) for X in (store[0], xr.open_zarr(tmp_path / "x.zarr").X)]
    assert_agree(*fits, store[0].values)


def test_a_matrix_that_fits_the_budget_is_read_once(case):
    reads = []
    X = da.from_array(case.X, chunks=(-1, 10)).map_blocks(
        lambda b: reads.append(1) or b, meta=case.X[:0]
    )
    fit = case.fit(X, **OPTIONS)
    assert len(reads) == 4
    assert fit.passes == pytest.approx(1)
    assert fit.sweeps > 1


def test_a_matrix_in_memory_needs_no_scheduler(case):
    def refuse(*args, **keywords):
        raise AssertionError("a graph was computed")

    with dask.config.set(scheduler=refuse):
        assert case.fit(**OPTIONS).path.kkt.max() <= 1e-8
        with pytest.raises(AssertionError, match="a graph"):
            case.fit(da.from_array(case.X))


def test_sparse_input_stays_sparse():
    # Dense, this matrix would take 160 GB.
    rng = np.random.default_rng(0)
    X = sp.random_array((200_000, 100_000), density=1e-5, rng=rng, format="csc")
    y = X[:, [5, 6, 7]].sum(axis=1) * 100 + rng.normal(0, 0.01, X.shape[0])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("bigpen.engine.chunking.MAX_WIDTH", 4096)
        fit = bp.regress(X, bp.Linear(y), cv=None, n_lambdas=3, lambda_ratio=0.2)
    assert set(fit.selected().index) <= {5, 6, 7}
    assert len(fit.selected())
