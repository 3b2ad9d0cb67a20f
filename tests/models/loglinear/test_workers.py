"""Many levels, many orders, and where the tables are solved."""

import threading
from concurrent.futures import CancelledError

import dask
import numpy as np
import pytest
import xarray as xr

import bigpen as bp
from bigpen.data import progress
from bigpen.engine.blocks.contrasts import Contrasts, contrasts
from bigpen.engine.device import HOST
from bigpen.engine.interrupts import Pool, abandon_on
from bigpen.solvers.loglinear import newton, orders
from bigpen.solvers.loglinear.newton import TableSolver, Terms
from bigpen.solvers.loglinear.path import moments_of
from tests.devices import SimulatedDevice, simulate_gpu

pytestmark = pytest.mark.filterwarnings("ignore::bigpen.DataWarning")


def drawn(seed, shape, generators, n=1500):
    """A table with lopsided margins, and a random interaction for each set of axes."""
    rng, logs = np.random.default_rng(seed), np.zeros(shape)
    for axes in [(axis,) for axis in range(len(shape))] + generators:
        logs += rng.normal(0, 0.7, [size if k in axes else 1 for k, size in enumerate(shape)])
    counts = rng.multinomial(n, np.exp(logs).ravel() / np.exp(logs).sum())
    return xr.DataArray(counts.reshape(shape).astype(float), dims=list("abcdefg")[: len(shape)])


@pytest.mark.parametrize("shape", [(13, 2, 15), (2, 2, 14), (30,)])
def test_long_axes_are_the_kronecker_product(shape):
    whole = np.ones((1, 1))
    for levels in shape:
        whole = np.kron(whole, contrasts(levels))
    rows, design = np.random.default_rng(0).normal(size=(2, len(whole))), Contrasts(shape, HOST)
    np.testing.assert_allclose(design.apply(rows.copy()), rows @ whole.T, atol=1e-11)
    np.testing.assert_allclose(design.apply(rows.copy(), True), rows @ whole, atol=1e-11)


@pytest.mark.parametrize("shape", [(14, 9), (5, 13, 4)])
def test_many_levels_meet_the_optimality_conditions_without_w(monkeypatch, shape):
    table, widths, eliminate = drawn(0, shape, [(0, 1)]), [], newton.eliminate
    table[1] = 0  # an empty level
    table[0, 2] = np.nan

    def recorded(*arguments):
        rows = eliminate(*arguments)
        widths.append(rows.shape[1] - len(rows))
        return rows

    monkeypatch.setattr(newton, "eliminate", recorded)
    options = {"cv": None, "resamples": 0, "n_lambdas": 4, "lambda_ratio": 0.05, "tol": 1e-7}
    fit = bp.loglinear(table, method="l1", main_effects="free", **options)
    assert max(widths) < 40
    lam, whole = float(fit.dataset.lambda_[-1]), np.ones((1, 1))
    for levels in shape:
        whole = np.kron(whole, contrasts(levels))
    excess = table.fillna(0).values / table.sum().item() - fit.probabilities(lam).values
    gradient, coef = whole.T @ excess.ravel(), np.zeros(table.size)
    coef[fit.dataset.active_position] = fit.dataset.coef[-1]
    has_factor = np.indices(shape).reshape(len(shape), -1).T > 0
    for term in np.unique(has_factor, axis=0):
        own = (has_factor == term).all(axis=1)
        if term.sum() < 2:
            np.testing.assert_allclose(gradient[own], 0, atol=1e-7)
        elif coef[own].any():
            unit = coef[own] / np.linalg.norm(coef[own])
            np.testing.assert_allclose(gradient[own], lam * unit, atol=1e-7)
        else:
            assert np.linalg.norm(gradient[own]) <= lam + 1e-7


def test_the_terms_of_a_lower_order_are_a_prefix():
    for order in 1, 2, 3, 4:
        found, expected = Terms.of((3, 2, 4, 2), 4).up_to(order), Terms.of((3, 2, 4, 2), order)
        for name in "positions", "starts", "masks":
            np.testing.assert_array_equal(getattr(found, name), getattr(expected, name))


@pytest.mark.parametrize(
    ("shape", "generators"),
    [((2,) * 6, [(0, 1), (2, 3)]), ((2,) * 7, [(0, 1, 2, 3)]), ((7, 6, 2, 2, 2), [(2, 3, 4)])],
)
def test_leaving_paths_early_changes_no_result(monkeypatch, shape, generators):
    table, solved, follow = drawn(1, shape, generators), [], orders.follow
    monkeypatch.setattr(orders, "follow", lambda *own: solved.append(1) or follow(*own))
    found, fewer = bp.loglinear(table, n_lambdas=12, cv=5, resamples=0).dataset, len(solved)
    monkeypatch.setattr(orders, "_WHOLE_ORDER", len(shape))
    expected = bp.loglinear(table, n_lambdas=12, cv=5, resamples=0).dataset
    assert fewer < len(solved) - fewer
    xr.testing.assert_equal(found, expected)
    assert found.attrs["tried"] == expected.attrs["tried"]


def test_an_interaction_without_any_lower_one_is_found():
    is_odd = np.indices((2,) * 6)[:5].sum(axis=0) % 2
    counts = np.random.default_rng(0).poisson(20 + 20 * is_odd)
    fit = bp.loglinear(xr.DataArray(counts, dims=list("abcdef")), n_lambdas=20, resamples=0)
    assert fit.dataset.attrs["order"] == 5


@pytest.mark.parametrize("method", ["level", "relaxed"])
def test_folds_orders_and_resamples_run_on_the_workers(cluster, monkeypatch, method):
    table = drawn(0, (2, 3, 2, 2), [(0, 1), (1, 2), (0, 2)])
    table[0, 0, 0, 0] = np.nan
    options = {"method": method, "main_effects": "free", "n_lambdas": 12, "resamples": 10}
    expected = bp.loglinear(table, **options).dataset
    assert expected.edge_frequency.any()
    with cluster():
        monkeypatch.setattr(TableSolver, "solve", None)  # in this process alone
        found = bp.loglinear(table, **options).dataset
    xr.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-10)
    assert found.attrs["doubtful_edges"] == expected.attrs["doubtful_edges"]
    assert dict(found.attrs["tried"]) == pytest.approx(dict(expected.attrs["tried"]))


def test_a_small_device_takes_few_tables_at_once_or_is_refused(monkeypatch):
    table, options = drawn(0, (4, 4, 4, 4), [(0, 1)]), {"max_order": 2, "n_lambdas": 4, "cv": 3}
    table[0, 0, 0, 0] = np.nan
    expected = bp.loglinear(table, resamples=5, **options).dataset
    simulate_gpu(monkeypatch.setattr, capacity=17_000)
    with bp.set_options(device="gpu"):
        found = bp.loglinear(table, resamples=5, **options).dataset
        assert SimulatedDevice.moved["to"]
        xr.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9)
        simulate_gpu(monkeypatch.setattr, capacity=5000)
        with pytest.raises(bp.InputError, match=r'256 cells needs.*device="cpu"'):
            bp.loglinear(table, **options)


def test_a_refusal_names_the_paths_and_its_budget_works():
    table = drawn(0, (30, 30), [])
    options = {"method": "l1", "lambda_ratio": 0.9, "cv": None, "resamples": 0}
    with bp.set_options(memory="1MB"), pytest.raises(bp.InputError, match="at all λ") as caught:
        bp.loglinear(table, **options)
    assert "n_lambdas" in str(caught.value)
    with bp.set_options(memory=str(caught.value).split('"')[1]):
        assert bp.loglinear(table, **options).dataset.sizes["lambda_"] == 100


def test_the_main_thread_solves_nothing_and_progress_moves(monkeypatch, caplog):
    """So Ctrl-C reaches it at once."""
    threads, solve = set(), TableSolver.solve
    monkeypatch.setattr(progress, "_LINE_SECONDS", 0)
    monkeypatch.setattr(
        TableSolver, "solve", lambda *own: threads.add(threading.current_thread()) or solve(*own)
    )
    table = drawn(0, (3, 3, 3), [(0, 1), (1, 2), (0, 2)])
    with (
        dask.config.set(num_workers=1),
        bp.set_options(progress=True),
        caplog.at_level("INFO", "bigpen"),
    ):
        bp.loglinear(table, n_lambdas=8, resamples=4)
    assert threads
    assert threading.main_thread() not in threads
    for line in "order 2, λ 5 of 8", "4 of 4 resamples", "3 of 3 edges":
        assert line in caplog.text


def test_an_abandoned_solve_ends():
    design, terms, left = Contrasts((3, 3), HOST), Terms.of((3, 3), 2), threading.Event()
    targets = moments_of(design, terms, np.arange(9), np.arange(9.0)[None])
    left.set()

    def solve():
        abandon_on(left)
        solver = TableSolver(design, terms, False, 1e-3, 0)
        solver.solve(targets, 0.01, np.zeros_like(targets), np.ones((1, 3), bool))

    with Pool(1) as pool, pytest.raises(CancelledError):
        pool.submit(solve).result()
