import gc
import signal
from contextlib import contextmanager
from pathlib import Path

import pytest

import bigpen as bp
from bigpen.engine.blocks.device_choice import missing_gpu
from tests.devices import SimulatedDevice, simulate_gpu

REAL_DATA = Path(__file__).parents[2] / "shared" / "data"
# `make test` leaves these out. Each takes ten seconds or more, and has a quicker relative.
SLOW = (
    "test_a_scratch_file_gives_the_same_fit[cox-bed]",
    "test_a_store_larger_than_the_budget",
    "test_a_worker_that_is_killed_in_a_sweep_changes_nothing",
    "test_an_edit_to_a_kernel_reaches_its_caller_in_another_file",
    "test_no_large_graphs_and_no_oversubscription",
    "test_optimal_and_unchanged_by_rescaling",
    "test_planted_terms_are_confirmed_also_on_a_cluster",
    "test_processors_with_fewer_instructions[avx2]",
    "test_processors_with_fewer_instructions[none]",
    "test_the_streaming_solver_runs_on_a_cluster",
)
# CI leaves these out too. Each takes about half a minute or more.
SLOWEST = (
    "test_two_workers_fit_from_a_locked_installation_with_an_empty_cache",
    "test_the_workloads_take_few_sweeps[mutation]",
    "test_the_workloads_take_few_sweeps[methylation]",
    "test_an_example_runs[cluster]",
)
NEED_FEW_KERNELS = "tests/io/", "tests/data/"


def pytest_itemcollected(item):
    if item.name in SLOW + SLOWEST:
        item.add_marker(pytest.mark.slow)
    if item.name in SLOWEST:
        item.add_marker(pytest.mark.slowest)


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    """In a fresh clone, one process compiles the kernels while the other tests the readers.

    Each of the two starts on its own half of the list. Both would else compile the same kernels.
    """
    if hasattr(config, "workerinput"):
        half = len(items) // 2
        readers = [item for item in items if item.nodeid.startswith(NEED_FEW_KERNELS)]
        others = [item for item in items if not item.nodeid.startswith(NEED_FEW_KERNELS)]
        others.sort(key=lambda item: item.path.name != "test_compile.py")
        items[:] = others[:half] + readers + others[half:]


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """The imported libraries hold millions of objects, which the garbage collector would walk."""
    # Not gc.disable(): Dask notes that when it is imported, and restores it after every slicing.
    thresholds = gc.get_threshold()
    gc.set_threshold(0)
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.set_threshold(*thresholds)


@pytest.fixture(scope="session", autouse=True)
def ctrl_c_raises():
    """A job in the background starts with the signal ignored, and a test of it would never end."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture(scope="session")
def real_data():
    """The folder of public data sets, which is not part of the project."""
    if not REAL_DATA.is_dir():
        pytest.skip("the public data sets are not beside the checkout")
    return REAL_DATA


@pytest.fixture
def small_working_sets(monkeypatch):
    """Make small problems go through screening and repair, as large ones do."""
    monkeypatch.setattr("bigpen.solvers.screening._CHEAP_CELLS", 1)
    monkeypatch.setattr("bigpen.solvers.screening._GROWTH", 1)
    monkeypatch.setattr("bigpen.engine.chunking.MAX_WIDTH", 7)


@pytest.fixture(params=["simulated", pytest.param("cuda", marks=pytest.mark.gpu)])
def gpu(request, monkeypatch):
    """Make ``device="gpu"`` work: on a simulated device, and on a real one if there is any."""
    if request.param == "cuda":
        if reason := missing_gpu():
            pytest.skip(reason)
    else:
        simulate_gpu(monkeypatch.setattr)
    with bp.set_options(device="cpu"):
        yield lambda: bp.set_options(device="gpu")
    assert request.param == "cuda" or SimulatedDevice.moved["to"], "the device was not used"


@pytest.fixture(scope="session")
def two_workers():
    from distributed import LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "2GB"}
    with LocalCluster(**options, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        yield cluster


@pytest.fixture
def cluster(two_workers):
    """Call it in a ``with`` statement for an active client of two worker processes."""
    from distributed import Client

    def connect():
        client = Client(two_workers)
        client.wait_for_workers(2)
        return client

    return connect


@pytest.fixture
def as_if_large(monkeypatch):
    """Call it in a ``with`` statement to have small problems packed and solved as large ones."""

    @contextmanager
    def patched():
        with monkeypatch.context() as patch:
            patch.setattr("bigpen.models.regression.group_problem._PACKED_CELLS", 0)
            patch.setattr("bigpen.solvers.gram.solver._LEAST_SAMPLES", 0)
            patch.setattr("bigpen.solvers.gram.solver._LEAST_CELLS", 0)
            patch.setattr("bigpen.solvers.screening._LEAST_SPARE", 2)
            yield

    return patched
