"""The search in short tasks and over tiles, on the CPU and on a device, against brute force."""

import logging
from math import comb

import numpy as np
import pandas as pd
import pytest

import bigpen as bp
from bigpen.engine.blocks.bits import pack_bits, unpack_bits
from bigpen.engine.blocks.item_tile import ItemTile
from bigpen.engine.device import Device
from bigpen.solvers.interactions import counters, search, tree
from bigpen.solvers.interactions.counters import Counter, CudaCounter
from bigpen.solvers.interactions.tree import SearchLimit
from tests.devices import SimulatedDevice
from tests.solvers.interactions.test_search import all_terms, searcher_for

COUNTERS = {"cpu": Counter(Device(), 2.0**62), "gpu": CudaCounter(SimulatedDevice(), 6000)}


@pytest.fixture(params=COUNTERS)
def counter(request):
    return COUNTERS[request.param]


@pytest.mark.parametrize("n", [1, 64, 700])
def test_items_are_summed_as_lists_and_as_bits(counter, n):
    rng = np.random.default_rng(n)
    items, weights = rng.random((60, n)) < np.geomspace(1e-4, 1, 60)[:, None], rng.random((n, 3))
    tile = ItemTile.joined([ItemTile.of(pack_bits(own), n) for own in np.split(items, 2)], "file")
    np.testing.assert_allclose(counter.item_sums(tile, weights), items @ weights)
    np.testing.assert_array_equal(np.vstack(list(tile.slabs())), items)
    for row in items:
        expected = np.flatnonzero(items[:, row].all(axis=1))
        np.testing.assert_array_equal(tile.holders(np.flatnonzero(row)), expected)


@pytest.mark.parametrize("order", [1, 2, 3, None])
@pytest.mark.parametrize(("n", "work", "held"), [(7, 0, 99), (64, 900, 8), (131, 10**9, 8)])
def test_the_search_equals_brute_force(monkeypatch, counter, order, n, work, held):
    """A task pauses after so much work, and a process may hold so many items."""
    monkeypatch.setattr(tree, "_ROOTS_PER_TASK", 3)
    monkeypatch.setattr(type(counter), "task_work", work)
    rng = np.random.default_rng(n)
    items = rng.random((10, n)) < 0.65
    items[7], items[8] = items[0], items[1] & items[2]
    covers = np.array(list(all_terms(items, order or 10).values()))
    residuals = rng.standard_normal((n, 3))
    residuals /= 0.41 * abs(covers @ residuals).max()
    wanted = (covers.sum(axis=1) >= 2) & (abs(covers @ residuals).max(axis=1) > 1)

    most_bytes = (held if order else 99) * pack_bits(items)[0].nbytes
    searcher = searcher_for(items, order, 2, counter=counter, most_bytes=most_bytes)
    found = searcher.search(residuals, 2)
    columns = unpack_bits(found.covers, n)
    assert sorted(map(bytes, columns)) == sorted(set(map(bytes, covers[wanted])))
    for term, column in zip(found.terms, columns, strict=True):
        np.testing.assert_array_equal(items[term[term >= 0]].all(axis=0), column)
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
    for counter in COUNTERS.values():
        found = searcher_for(items, 3, counter=counter).search(residuals, verified)
        np.testing.assert_array_equal(unpack_bits(found.covers, 100), covers[best])
        assert found.is_complete == (verified < 2)


def unprunable(count):
    rng = np.random.default_rng(1)
    return rng.random((count, 640)) < 0.6, rng.standard_normal((640, 1))


@pytest.mark.parametrize("work", [0, 30_000, 10**9])
def test_each_node_counts_once_however_often_tasks_pause(monkeypatch, counter, work):
    monkeypatch.setattr(type(counter), "task_work", work)
    items, residual = unprunable(10)
    nodes = comb(10, 2) + comb(10, 3) + comb(10, 4)
    assert len(searcher_for(items, 4, 1, nodes, counter).search(residual, 1).terms)
    with pytest.raises(SearchLimit, match="max_nodes"):
        searcher_for(items, 4, 1, nodes - 1, counter).search(residual, 1)


def test_a_search_that_cannot_finish_says_so_early(monkeypatch):
    monkeypatch.setattr(Counter, "task_work", 10**7)
    items, residual = unprunable(200)
    nodes, lines = comb(200, 2) + comb(200, 3), []
    with pytest.raises(SearchLimit, match="max_nodes") as limit:
        searcher_for(items, 3, 1, nodes - 1, report=lines.append).search(residual, 1)
    assert "max_order=2" in limit.value.remedy
    assert len(lines) < 5
    lines.clear()
    searcher_for(items, 3, 1, nodes, report=lines.append).search(residual, 1)
    assert len(lines) > 100
    assert lines[-1] == f"{nodes:,} of {nodes:,} terms searched"


def test_a_long_search_says_once_what_would_shorten_it(monkeypatch, caplog):
    monkeypatch.setattr(Counter, "task_work", 10**4)
    monkeypatch.setattr(tree, "_SETTLED_SECONDS", 0)
    monkeypatch.setattr(tree, "_LONG_SECONDS", 0)
    items, residual = unprunable(10)
    with caplog.at_level(logging.WARNING, "bigpen"):
        searcher_for(items, 3).search(residual, 1)
    assert caplog.text.count("Lower max_order") == 1


def test_terms_of_any_length_need_their_items_together():
    items, residual = unprunable(10)
    with pytest.raises(SearchLimit, match="memory budget"):
        searcher_for(items, None, most_bytes=500).search(residual, 1)


@pytest.mark.parametrize("family", ["linear", "logistic", "cox"])
def test_an_order_three_path_counts_on_the_device_and_equals_the_host(gpu, monkeypatch, family):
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

    monkeypatch.delattr(counters, "branch_and_bound")
    monkeypatch.delattr(ItemTile, "sums")
    with gpu():
        fit = bp.interactions(X, outcome, **options)
    assert expected.dataset.active_order.max() == 3
    pd.testing.assert_series_equal(fit.coef(), expected.coef(), atol=1e-6)
    np.testing.assert_allclose(fit.path.lambda_, expected.path.lambda_, rtol=1e-6)
    np.testing.assert_allclose(fit.path.objective, expected.path.objective, rtol=1e-6)
