"""The search with its support counts on a device, against brute force and against the host."""

import pickle
from collections import Counter

import array_api_strict as strict
import numpy as np
import pandas as pd
import pytest

import bigpen as bp
from bigpen.engine.blocks import bits
from bigpen.engine.blocks.bits import DeviceBits, pack_bits, unpack_bits
from bigpen.engine.device import Device
from bigpen.engine.tasks import inline
from bigpen.solvers.interactions import search
from bigpen.solvers.interactions.search import Searcher, SearchLimit
from tests.devices import SimulatedDevice
from tests.solvers.interactions.test_search import all_terms


def small_device(slab_cells):
    device = SimulatedDevice()
    device.slab_cells = slab_cells
    return device


@pytest.mark.parametrize("order", [1, 2, 3, None])
@pytest.mark.parametrize(("n", "slab_cells"), [(7, 30), (64, 300), (131, 1 << 18)])
def test_the_search_equals_brute_force(monkeypatch, order, n, slab_cells):
    monkeypatch.setattr(search, "_ROOTS_PER_TASK", 3)
    rng = np.random.default_rng(n)
    items = rng.random((9, n)) < 0.65
    items[7], items[8] = items[0], items[1] & items[2]
    covers = np.array(list(all_terms(items, order or 9).values()))
    residuals = rng.standard_normal((n, 3))
    residuals /= 0.41 * abs(covers @ residuals).max()
    wanted = (covers.sum(axis=1) >= 2) & (abs(covers @ residuals).max(axis=1) > 1)

    searcher = Searcher(pack_bits(items), order, 2, 10**9, small_device(slab_cells), inline)
    found = searcher.search(residuals, 2)
    columns = unpack_bits(found.covers, n)
    assert sorted(map(bytes, columns)) == sorted(set(map(bytes, covers[wanted])))
    np.testing.assert_allclose(searcher.products(found.terms, residuals), columns @ residuals)
    assert len(searcher.search(residuals / 1e6, 2).terms) == 0


@pytest.mark.parametrize("verified", [0, 1, 2])
def test_a_crowded_search_puts_violators_first_on_host_and_device(monkeypatch, verified):
    monkeypatch.setattr(search, "KEEP", 20)
    rng = np.random.default_rng(0)
    items = rng.random((14, 100)) < 0.6
    covers = np.array(list(all_terms(items, 3).values()))
    residuals = rng.standard_normal((100, 3)) * [1, 1, 50]
    residuals[:, 0] /= np.sort(abs(covers @ residuals[:, 0]))[-8:-6].mean()  # seven violators
    sums = abs(covers @ residuals)
    checked = sums[:, :verified].max(axis=1, initial=0)
    best = np.lexsort((-np.where(checked > 1, checked, sums.max(axis=1)), checked <= 1))[:20]
    for device in Device(), small_device(3000):
        found = Searcher(pack_bits(items), 3, 1, 10**9, device, inline).search(residuals, verified)
        np.testing.assert_array_equal(unpack_bits(found.covers, 100), covers[best])
        assert found.is_complete == (verified < 2)


@pytest.fixture
def counts(monkeypatch):
    """Support counts by the host's kernels, and entries of the simulated device's products."""
    counted = Counter()

    def count(owner, name, key, amount):
        function = getattr(owner, name)

        def counting(*arguments):
            result = function(*arguments)
            counted[key] += amount(result)
            return result

        monkeypatch.setattr(owner, name, counting)

    count(search, "branch_and_bound", "host", lambda hits: hits[-1])
    count(bits, "_weighted_counts", "host", len)
    count(type(strict.zeros(1)), "__matmul__", "device", lambda product: product.size)
    return counted


def test_the_device_meets_max_nodes_where_the_host_does(counts):
    rng = np.random.default_rng(1)
    items, residual = pack_bits(rng.random((30, 90)) < 0.4), rng.standard_normal((90, 1)) / 6
    Searcher(items, 4, 1, 10**9, Device(), inline).search(residual, 1)
    nodes = counts["host"] - len(items)
    assert len(Searcher(items, 4, 1, nodes, small_device(3000), inline).search(residual, 1).terms)
    with pytest.raises(SearchLimit, match="max_nodes"):
        Searcher(items, 4, 1, nodes - 1, small_device(3000), inline).search(residual, 1)


@pytest.mark.parametrize("family", ["linear", "logistic", "cox"])
def test_an_order_three_path_counts_on_the_device_and_equals_the_host(
    gpu, counts, monkeypatch, family
):
    rng = np.random.default_rng(2)
    X = rng.standard_normal((200, 15))
    eta = 3.0 * (X[:, :3] > 0.2).all(axis=1)
    outcome = {
        "linear": bp.Linear(eta + rng.standard_normal(200)),
        "logistic": bp.Logistic(eta + rng.logistic(size=200) > 1.5),
        "cox": bp.Cox(rng.exponential(np.exp(eta)), rng.random(200) < 0.8),
    }[family]
    options = {"threshold": 0.2, "max_order": 3, "max_terms": 8}
    expected = bp.interactions(X, outcome, **options)
    needed = counts.pop("host")

    sent = []
    put = SimulatedDevice.put
    monkeypatch.setattr(SimulatedDevice, "put", lambda self, a: put(self, sent.append(a) or a))
    with gpu():
        fit = bp.interactions(X, outcome, **options)
    assert expected.dataset.active_order.max() == 3
    pd.testing.assert_series_equal(fit.coef(), expected.coef(), atol=1e-6)
    np.testing.assert_allclose(fit.path.lambda_, expected.path.lambda_, rtol=1e-6)
    np.testing.assert_allclose(fit.path.objective, expected.path.objective, rtol=1e-6)
    assert counts["host"] <= 0.15 * needed
    if sent:  # only the simulated device counts
        assert counts["device"] >= needed
        assert [a.shape for a in sent if a.dtype == np.uint8 and a.ndim == 2] == [(30, 32)]


def test_a_worker_keeps_the_bits_on_its_device_between_searches():
    items = np.random.default_rng(3).random((400, 640)) < 0.5
    held = DeviceBits(pack_bits(items), SimulatedDevice())
    term, weights = np.array([[0, 1]]), np.ones((640, 1))
    moved = []
    for other in held, held, DeviceBits(pack_bits(~items), SimulatedDevice()):
        before = SimulatedDevice.moved["to"]
        count = pickle.loads(pickle.dumps(other)).support_counts(term, weights, inline)
        moved.append(SimulatedDevice.moved["to"] - before)
        assert count == unpack_bits(other.bits[:2], 640).all(axis=0).sum()
    assert moved[0] == moved[2] == moved[1] + held.bits.nbytes
