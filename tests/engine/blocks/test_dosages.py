"""Dosages are held as codes only where that changes no value, and give the fits of their floats."""

from contextlib import nullcontext

import dask.array as da
import numpy as np
import pytest

import bigpen as bp
from bigpen.engine.blocks.base import FLOAT32, FLOAT64, new_link
from bigpen.engine.blocks.choosing import Effort, joined, load_block
from bigpen.engine.blocks.cpu.byte_gram import roundable
from bigpen.engine.blocks.operands import Centres, Vectors
from bigpen.engine.device import HOST
from tests.devices import SimulatedDevice
from tests.oracles import genotypes

pytestmark = pytest.mark.filterwarnings("ignore::bigpen.DataWarning")
ONE, TWO, FLOATS = "dosages at one byte", "dosages at two bytes", "a number for each cell"


def imputed(n, p, divisor, missing=0.0):
    """(samples, variants), of which a third of the cells are uncertain."""
    rng, calls = np.random.default_rng(n), genotypes(n, p, missing=missing)
    doubt = (rng.random((n, p)) < 0.3) * rng.random((n, p)) ** 2
    return np.rint(divisor * (calls + doubt * (0.7 - calls))) / divisor


def held(values, device=HOST):
    return load_block(values, device=device, effort=Effort.ALL)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("missing", [0, 0.05])
@pytest.mark.parametrize(
    ("divisor", "storage"),
    [(100, ONE), (127, ONE), (127.5, ONE), (255, TWO), (1000, TWO), (16384, TWO), (777, FLOATS)],
)
def test_each_grid_takes_the_bytes_that_it_needs(divisor, storage, missing, dtype):
    values = imputed(300, 9, divisor, missing)
    block = held(values.astype(dtype))
    assert block.description == storage
    exact = values.astype(dtype) if storage == FLOATS else values
    np.testing.assert_array_equal(block.on_host(), exact.T)


def test_a_missing_cell_beside_all_256_codes_takes_two_bytes():
    values = np.append(np.arange(256) / 127.5, np.nan)[:, None]
    assert held(values).description == TWO
    np.testing.assert_array_equal(held(values).on_host(), values.T)


@pytest.mark.parametrize("value", [0.37 + 1e-12, np.float32(0.37001), 2.01, -0.01, -1e-12, np.inf])
def test_one_value_off_the_grid_is_not_rounded(value):
    values = imputed(600, 3, 100)
    values[599, 1] = value
    np.testing.assert_array_equal(held(values).on_host(), values.T)


@pytest.mark.parametrize("scale", [1e-8, -1e-8, 1e-20])
def test_a_feature_of_a_tiny_scale_is_not_taken_for_zeros(scale):
    values = imputed(600, 3, 100).astype(np.float32)
    values[:, 1] *= scale
    np.testing.assert_array_equal(held(values).on_host()[1], values[:, 1])


def test_shares_such_as_methylation_stay_floats():
    assert held(np.random.default_rng(0).uniform(0.1, 1, (300, 5)).round(2)).description == FLOATS


@pytest.mark.parametrize("device", [HOST, SimulatedDevice()], ids=["host", "simulated"])
@pytest.mark.parametrize("missing", [0, 0.05])
@pytest.mark.parametrize("divisor", [100, 16384])
def test_operations(divisor, missing, device):
    x = imputed(2100, 21, divisor, missing).T
    x[0] = np.rint(x[0])
    x[1] = np.rint(divisor * x[1] / 50) / divisor
    block, (count, n), rng, get = held(x.T, device), x.shape, np.random.default_rng(0), device.get
    centres = Centres(np.nanmean(x, axis=1), has_gaps=True)
    deviations = np.nan_to_num(x - centres.means[:, None])
    residuals, coef = rng.standard_normal((3, n)), rng.standard_normal((3, count))
    for dtype, error in (FLOAT32, 1e-4), (FLOAT64, 1e-12):
        products = get(block.rmatmat(Vectors(residuals), centres, dtype))
        np.testing.assert_allclose(products, residuals @ deviations.T, 0, error)
        block.add_matmat(coef, centres, dtype, eta := new_link(3, n, device))
        np.testing.assert_allclose(get(eta)[:, :n], coef @ deviations, 0, error)
    _, mean, squares, gaps, _ = block.moments(np.ones(n))
    expected = centres.means, (deviations**2).sum(axis=1), np.isnan(x).sum(axis=1)
    np.testing.assert_allclose([mean, squares, gaps], expected)
    weights, factor = roundable(rng.random(n) / n), 1 / deviations.std(axis=1)
    z = deviations * factor[:, None]
    gram = get(block.gram(weights, centres, factor))
    np.testing.assert_allclose(gram, z * weights @ z.T, atol=2e-3)
    band = block.band(weights, centres, 2)[:-1, 1]
    np.testing.assert_allclose(band, deviations[:-1] * deviations[1:] @ weights, atol=1e-6)
    tiles = [block.of_samples(own) for own in np.array_split(np.arange(n), 2)]
    np.testing.assert_array_equal(joined(tiles).on_host(), x)


@pytest.mark.parametrize("case", ["bytes", "rare", "groups", "two grids", "no common grid"])
def test_a_fit_is_that_of_the_floats(case, gpu):
    n, p, rng = 2000, 100, np.random.default_rng(0)
    X = values = imputed(n, p, 100, missing=0.01)
    options = {"cv": 2, "n_lambdas": 4, "lambda_ratio": 0.2, "tol": 1e-7}
    if case == "rare":
        values[:, np.arange(p) % 10 > 0] *= rng.random((n, 90)) < 0.002
    elif case == "groups":
        options["groups"] = np.arange(p) // 4
    elif "grid" in case:
        values[n // 2 :] = imputed(n // 2, p, 1000 if case == "two grids" else 127.5)
        X = da.from_array(values, (n // 2, -1))
    outcome = bp.Linear(np.nan_to_num(values[:, ::5]).sum(axis=1) + rng.standard_normal(n))
    plain = bp.regress(values + 5, outcome, **options)
    for device in nullcontext, gpu:
        with device():
            fit = bp.regress(X, outcome, **options)
        assert "dosages" in fit.dataset.attrs["storage"]
        solver = "gram" if case in ("groups", "no common grid") else "active set"
        assert fit.dataset.attrs["solver"] == solver
        np.testing.assert_allclose(fit.path.objective, plain.path.objective, rtol=1e-10)
        np.testing.assert_allclose(fit.coef(), plain.coef(), atol=1e-5)
