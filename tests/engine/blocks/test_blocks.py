"""Every operation of every storage, on the host and on a GPU, against plain NumPy."""

import pickle
import threading
import time

import numpy as np
import pytest
from dask.sizeof import sizeof

from bigpen.engine.blocks import device_choice
from bigpen.engine.blocks.base import FLOAT32, FLOAT64, new_link
from bigpen.engine.blocks.choosing import host_columns, joined, storage_classes
from bigpen.engine.blocks.cpu.byte_gram import roundable
from bigpen.engine.blocks.dense import DenseBlock
from bigpen.engine.blocks.mixed import MixedBlock
from bigpen.engine.blocks.operands import Centres, Vectors
from bigpen.engine.device import HOST
from bigpen.engine.threads import in_threads
from tests.oracles import genotypes

KINDS = [kind.__name__.removeprefix("Cpu") for kind in storage_classes(HOST)]


@pytest.fixture(params=["host", "simulated", pytest.param("cuda", marks=pytest.mark.gpu)])
def device(request):
    if request.param == "simulated":
        from tests.devices import SimulatedDevice

        return SimulatedDevice()
    if request.param == "cuda" and (reason := device_choice.missing_gpu()):
        pytest.skip(reason)
    return HOST if request.param == "host" else device_choice.CudaDevice()


def held_as(name, x, device):
    if name == "masked":
        return DenseBlock(device.put(np.nan_to_num(x, nan=-128).astype(np.int8)), device, True)
    if name != "mixed":
        return storage_classes(device)[KINDS.index(name)].of(DenseBlock(x, HOST), device)
    names = KINDS[: len(x)]
    rows = [np.arange(k, len(x), len(names)) for k in range(len(names))]
    return MixedBlock(
        [(own, held_as(n, x[own], device)) for own, n in zip(rows, names, strict=True)]
    )


@pytest.fixture(params=[*KINDS, "masked", "mixed"])
def storage(request):
    return request.param


@pytest.fixture(params=[(1, 1), (5, 33), (70, 530)], ids=str)
def made(request, storage, device, monkeypatch):
    """A block, its cells, some means, its deviations from those, and a generator."""
    monkeypatch.setattr(type(device), "slab_cells", 20_000)
    monkeypatch.setattr("bigpen.engine.blocks.packed_cuda._LEAST_PART", 4)
    count, n = request.param
    rng, x = np.random.default_rng(n), np.ascontiguousarray(genotypes(n, count, missing=0.1).T)
    means = rng.random(count)
    deviations = np.nan_to_num(x - means[:, None])
    return held_as(storage, x, device), x, Centres(means, has_gaps=True), deviations, rng


def test_cells(made):
    block, x, centres, deviations, rng = made
    (count, n), get = x.shape, block.device.get
    part, rows = slice(count // 3, count), np.flatnonzero(rng.random(n) < 0.7)
    features = np.unique(rng.integers(count, size=count))
    assert block.shape == x.shape
    np.testing.assert_array_equal(block.on_host(), x)
    np.testing.assert_array_equal(block.take(features).on_host(), x[features])
    np.testing.assert_array_equal(
        get(block.floats(part, FLOAT32, 7.0)), np.nan_to_num(x[part], nan=7)
    )
    np.testing.assert_allclose(get(block.deviations(part, centres, FLOAT64)), deviations[part])
    if len(rows):
        np.testing.assert_array_equal(block.of_samples(rows).on_host(), x[:, rows])
    if n > 1:
        tiles = [block.of_samples(own) for own in np.array_split(np.arange(n), 3)]
        np.testing.assert_array_equal(joined(tiles).on_host(), x)
    whole, on_host = slice(0, count), host_columns(block, centres)
    np.testing.assert_allclose(on_host.deviations(whole, centres, FLOAT64), deviations)


@pytest.mark.parametrize("is_weighted", [False, True])
def test_moments_and_counts(made, is_weighted):
    block, x, _, _, rng = made
    n = x.shape[1]
    is_used = np.append(True, rng.random(n - 1) < 0.8)
    weights = is_used * (rng.random(n) if is_weighted else 0.25)
    seen = ~np.isnan(x) @ weights
    mean = np.nan_to_num(x) @ weights / np.where(seen > 0, seen, 1)
    squares = np.nan_to_num(x - mean[:, None]) ** 2 @ weights
    for used, counted in (None, x), (is_used, x[:, is_used]):
        expected = [seen, mean, squares, np.isnan(counted).sum(axis=1)]
        np.testing.assert_allclose(block.moments(weights, used)[:4], expected, atol=1e-11)
    marks = np.isnan(x), np.nan_to_num(x), x > 0, x > 0, x == 2, x > 2, np.nan_to_num(x) ** 2
    np.testing.assert_array_equal(
        block.allele_counts(is_used), [(1.0 * m) @ is_used for m in marks]
    )
    np.testing.assert_array_equal(block.count_nonzero(), np.count_nonzero(x, axis=1))
    assert block.are_calls().all()


@pytest.mark.parametrize("subtract_first", [False, True])
@pytest.mark.parametrize(("dtype", "error"), [(FLOAT32, 1e-4), (FLOAT64, 1e-12)])
def test_products(made, dtype, error, subtract_first):
    block, x, centres, deviations, rng = made
    (count, n), get = x.shape, block.device.get
    centres = Centres(centres.means, True, subtract_first)
    residuals = rng.standard_normal((11, n))
    products = block.rmatmat(Vectors(residuals), centres, dtype)
    np.testing.assert_allclose(get(products), residuals @ deviations.T, 0, error)

    coef = rng.standard_normal((6, count)) * (rng.random(count) < 0.3)
    eta = new_link(6, n, block.device)
    for _ in range(2):
        block.add_matmat(coef, centres, dtype, eta)
    np.testing.assert_allclose(get(eta)[:, :n], 2 * coef @ deviations, 0, error)


def test_products_with_the_bytes_of_several_fits(made):
    block, x, _, _, rng = made
    digits, owners = rng.integers(-127, 128, (40, x.shape[1]), np.int8), np.arange(40) // 15
    means = rng.integers(9, size=(len(x), 3)) / 4
    expected = [
        np.nan_to_num(x - means[:, [k]]) @ row for k, row in zip(owners, digits, strict=True)
    ]
    products = block.digit_products(Vectors(digits, owners), means)
    np.testing.assert_array_equal(block.device.get(products).T, expected)


def test_second_moments(made):
    block, x, centres, deviations, rng = made
    weights = rng.random((2, x.shape[1])) / x.shape[1]
    squares = block.device.get(block.square_products(Vectors(weights), centres))
    np.testing.assert_allclose(squares, weights @ (deviations**2).T, atol=1e-12)
    gram = np.pad(deviations * weights[0] @ deviations.T, [(0, 0), (0, 11)])
    expected = [row[j : j + 11] for j, row in enumerate(gram)]
    np.testing.assert_allclose(block.band(weights[0], centres, 11), expected, atol=1e-5)


def test_gram(made):
    block, x, centres, deviations, rng = made
    weights, factor = roundable(rng.random(x.shape[1]) / x.shape[1]), 1 + rng.random(len(x))
    z = deviations * factor[:, None]
    # Only a missing call is rounded, by up to 1/126 of the largest weight's root.
    error = 1e-5 + 8 * np.isnan(x).mean(axis=1).max() / 126
    gram = block.device.get(block.gram(weights, centres, factor))
    np.testing.assert_allclose(gram, z * weights @ z.T, rtol=0, atol=error)
    whole = held_as("PackedBlock", np.nan_to_num(x), block.device)
    z = (np.nan_to_num(x) - centres.means[:, None]) * factor[:, None]
    gram = block.device.get(whole.gram(weights, centres, factor))
    np.testing.assert_allclose(gram, z * weights @ z.T, rtol=0, atol=1e-5)


@pytest.mark.parametrize("share_below", [0, 0.5])
def test_thresholds(made, share_below):
    block, x, _, _, rng = made
    cuts, is_below = rng.integers(5, size=len(x)) / 2, rng.random(len(x)) < share_below
    expected = np.where(is_below[:, None], x < cuts[:, None], x > cuts[:, None])
    bits = np.packbits(expected, axis=1, bitorder="little")
    np.testing.assert_array_equal(block.beyond(cuts, is_below), bits)


def test_dask_knows_the_size_and_dask_cuda_the_place(storage, device, monkeypatch):
    x = np.ascontiguousarray(genotypes(640, 30).T)
    if type(device).__name__ == "SimulatedDevice":
        array = type(device.put(x))
        monkeypatch.setattr(array, "__cuda_array_interface__", {}, raising=False)
    block = held_as(storage, x, device)
    size = sum(device.get(array).nbytes for array in block.arrays)
    assert x.size / 4 <= size <= sizeof(block) <= size + 100
    assert hasattr(block, "__cuda_array_interface__") == (device != HOST)  # as dask-cuda asks


def test_threads_build_a_form_once_and_it_is_not_pickled():
    vectors, builds, together = Vectors(np.ones((2, 50))), [], threading.Barrier(8)

    def build(_):
        builds.append(1)
        time.sleep(0.01)
        return np.zeros(10_000)

    def ask(_):
        together.wait()
        return vectors.form(build)

    assert len(set(map(id, list(in_threads(ask, range(8), 8))))) == len(builds) == 1
    assert len(pickle.dumps(vectors)) < 2000
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(vectors)).sums(), [50, 50])
