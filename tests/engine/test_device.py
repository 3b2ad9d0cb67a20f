from contextlib import nullcontext
from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr

import bigpen as bp
from bigpen.engine.blocks.device_choice import missing_gpu
from tests.devices import SimulatedDevice, simulate_gpu
from tests.oracles import assert_agree, assert_optimal, penalties, polygenic, simulate, write_bed

pytestmark = pytest.mark.filterwarnings("ignore::bigpen.DataWarning")
GROUPS = penalties(30)["overlap"]


def genotypes(X, path):
    values = np.where(np.isnan(X), np.nan, np.round(X))
    return bp.convert(xr.DataArray(values, dims=("sample", "feature")), path / "x.zarr")


HOLDERS = {
    "float64": lambda X, _: X,
    "float32": lambda X, _: X.astype(np.float32),
    "shifted": lambda X, _: X + 1e6,
    "sparse": lambda X, _: sp.csc_array(X),
    "tiles": lambda X, _: da.from_array(X, chunks=(25, 8)),
    "int8-store": genotypes,
}


@pytest.mark.parametrize("solver", ["auto", "proximal"])
@pytest.mark.parametrize("holder", HOLDERS)
def test_the_device_gives_the_host_s_fit(gpu, holder, solver, tmp_path, small_working_sets):
    case = simulate("logistic", p=30, extras=True)
    case.X[:, 14:28] *= np.random.default_rng(0).random((60, 14)) < 0.02
    case.X[[3, 9], [2, 20]] = np.nan
    X = HOLDERS[holder](case.X, tmp_path)
    options = {"groups": GROUPS, "n_lambdas": 3, "lambda_ratio": 0.4}
    expected = case.fit(X, **options)
    with gpu():
        fit = case.fit(X, solver=solver, **options)
        link = case.link(fit, X=X)
    assert fit.path.kkt.max() <= 1e-8
    np.testing.assert_allclose(link, case.link(expected, X=X), atol=1e-5)


def test_float32_sweeps_on_the_device_certify(gpu, small_working_sets):
    case = simulate("cox", p=400)
    case = replace(case, X=case.X.astype(np.float32).astype(float))
    with gpu():
        fit = case.fit(case.X.astype(np.float32), tol=1e-3, cv=3)
    assert_optimal(case, fit, None, 1e-3)


def test_an_infinite_cell_on_the_device_is_named(gpu):
    case = simulate("linear")
    case.X[7, 3] = np.inf
    with gpu(), pytest.raises(bp.InputError, match="sample '7', feature '3'"):
        case.fit()


@pytest.mark.parametrize("gpu", ["simulated"], indirect=True)
def test_the_matrix_goes_to_the_device_once_and_does_not_come_back(gpu, monkeypatch):
    monkeypatch.setattr("bigpen.solvers.screening._CHEAP_CELLS", 20_000)
    case = simulate("linear", n=200, p=8000, rho=0)
    with gpu():
        fit = case.fit(tol=1e-3, n_lambdas=50, lambda_ratio=0.3, cv=5)
    assert fit.sweeps >= 5
    assert case.X.nbytes < SimulatedDevice.moved["to"] < 1.1 * case.X.nbytes
    assert SimulatedDevice.moved["from"] < 0.25 * case.X.nbytes


@pytest.mark.skipif(missing_gpu() is None, reason="there is a GPU")
def test_asking_for_a_gpu_without_one_is_an_error():
    with bp.set_options(device="gpu"), pytest.raises(bp.InputError, match="needs a GPU"):
        simulate("linear").fit()


@pytest.mark.gpu
@pytest.mark.skipif(missing_gpu() is not None, reason="there is no GPU")
@pytest.mark.parametrize("device", ["auto", "cpu"])
def test_cupy_input_is_taken_as_it_is(device, small_working_sets):
    import cupy
    import cupyx.scipy.sparse

    case = simulate("cox", p=30)
    chunked = da.from_array(case.X, chunks=(25, 8)).map_blocks(cupy.asarray)
    for X in cupy.asarray(case.X), cupyx.scipy.sparse.csr_matrix(sp.csr_matrix(case.X)), chunked:
        with bp.set_options(device=device):
            assert_agree(case.fit(X, groups=GROUPS), case.fit(groups=GROUPS), case.X)


@pytest.mark.gpu
@pytest.mark.skipif(missing_gpu() is not None, reason="there is no GPU")
def test_a_dask_cuda_cluster_gives_the_host_s_fit(tmp_path):
    pytest.importorskip("dask_cuda")
    from bigpen.cli.options.running import _cuda_client

    case = simulate("cox", p=30)
    X = genotypes(case.X, tmp_path)
    with _cuda_client(), bp.set_options(device="gpu"):
        fit = case.fit(X, groups=GROUPS, cv=3)
    with bp.set_options(device="cpu"):
        assert_agree(fit, case.fit(X, groups=GROUPS, cv=3), X.values)


@pytest.mark.parametrize("holder", ["floats", "bed", "sparse"])
@pytest.mark.parametrize("solver", ["working set", "gram", "proximal"])
def test_a_device_with_a_quarter_of_the_matrix_s_size(
    holder, solver, tmp_path, as_if_large, monkeypatch
):
    """The budget is ample, so only the device's own memory limits blocks, residuals and columns."""
    case, calls = polygenic("linear", 400, 800)
    if holder == "sparse":
        case.X = (1 + case.X) * (np.random.default_rng(0).random(case.X.shape) < 0.2)
    holders = {"floats": np.asarray, "sparse": sp.csc_array}
    X = write_bed(tmp_path / "x.bed", calls) if holder == "bed" else holders[holder](case.X)
    options = {"cv": 3, "n_lambdas": 4, "lambda_ratio": 0.3, "tol": 1e-3}
    if solver == "proximal":
        options |= {"solver": solver, "lambda_ratio": 0.8, "tol": 1e-2}
    with bp.set_options(device="cpu"):
        expected = case.fit(X, **options)
    simulate_gpu(monkeypatch.setattr, capacity=case.X.nbytes // 4)
    with bp.set_options(device="gpu"), as_if_large() if solver == "gram" else nullcontext():
        fit = case.fit(X, **options)
    assert SimulatedDevice.moved["to"]
    assert_optimal(case, fit, None, options["tol"])
    np.testing.assert_allclose(fit.path.cv_mean, expected.path.cv_mean, rtol=options["tol"])


def test_a_device_that_cannot_hold_a_block_is_refused(monkeypatch):
    case = simulate("linear", n=200, p=500)
    simulate_gpu(monkeypatch.setattr, capacity=100_000)
    with pytest.raises(bp.InputError, match=r'100kB free.*chunks.*device="cpu"'):
        case.fit(da.from_array(case.X, chunks=(200, 250)))
