"""xarray's reductions on what `read` returns, against the same values as floats in memory."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import xarray as xr

import bigpen as bp
from bigpen.data.arithmetic import safe
from bigpen.data.labels import labelled_array
from bigpen.io.sparse_chunks import with_sparse_chunks

# More rows than an int8 can count, and a square that it cannot hold.
COUNTS = np.random.default_rng(0).poisson(0.7, (300, 6)).astype(np.int8)
COUNTS[0, 0] = 127
THIRDS = xr.DataArray(np.arange(300) % 3, dims="sample", name="third")
REDUCTIONS = {
    "sum": lambda X: X.sum("sample"),
    "mean of some": lambda X: X.T.isel(sample=slice(200)).copy().mean("sample"),
    "std": lambda X: X.std(),
    "share": lambda X: (X > 0).mean("sample"),
    "median": lambda X: X.median("sample"),
    "quantile": lambda X: X.quantile(0.9, "sample"),
    "cumsum": lambda X: X.cumsum("sample"),
    "argmax": lambda X: X.argmax("sample"),
    "dot": lambda X: xr.dot(X, X, dim="sample"),
    "squares": lambda X: (X**2).sum("sample"),
    "plus one": lambda X: (X + 1).max("sample"),
    "log": lambda X: np.log1p(X).sum("sample"),
    "weighted": lambda X: X.weighted(THIRDS).mean("sample"),
    "one feature": lambda X: X.isel(feature=0),
    "common features": lambda X: (X > 0).sum("sample") >= 150,
    "a rate": lambda X: (X > 0).sum("sample") / 300,
    "in a range": lambda X: (X.mean("sample") > 0.6) & ~(X.mean("sample") > 0.75),
    "loaded totals": lambda X: X.sum("sample").compute() >= 210,
    "filtered": lambda X: X.sel(feature=(X.sum("sample") >= 210).compute()).sum("sample"),
}


@pytest.fixture(scope="module", params=["store", "text", "sparse"])
def X(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("counts")
    if request.param == "sparse":
        return labelled_array(with_sparse_chunks(scipy.sparse.csr_matrix(COUNTS)), {}, {})
    np.savetxt(folder / "x.txt", COUNTS, "%d")
    options = {"orientation": "samples-in-rows", "header": False}
    if request.param == "text":
        return bp.read(folder / "x.txt", **options)
    return bp.convert(folder / "x.txt", folder / "x.zarr", **options)


@pytest.mark.parametrize("name", REDUCTIONS)
def test_a_reduction_is_that_of_floats(X, name):
    assert X.dtype == np.int8
    expected = REDUCTIONS[name](xr.DataArray(COUNTS.astype(float), dims=X.dims))
    np.testing.assert_allclose(REDUCTIONS[name](X).values, expected, rtol=1e-12)


def test_a_matrix_that_was_loaded_can_be_summed(X):
    np.testing.assert_array_equal(X.compute().sum("sample").as_numpy(), COUNTS.sum(axis=0))


def test_wider_values_come_in_narrower_blocks(monkeypatch):
    monkeypatch.setattr("bigpen.data.arithmetic._BLOCK_BYTES", 300 * 8 * 2)
    assert (safe(da.from_array(COUNTS)) + 1).chunksize == (300, 2)
    sparse = safe(with_sparse_chunks(scipy.sparse.csr_matrix(COUNTS)))
    assert np.cumsum(sparse, axis=0).chunksize == (300, 2)
