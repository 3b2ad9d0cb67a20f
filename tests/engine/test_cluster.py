import logging
import os
import re
import signal
import time
import warnings
from contextlib import nullcontext

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from distributed import get_task_stream
from threadpoolctl import threadpool_info, threadpool_limits

import bigpen as bp
from bigpen.cli import main
from bigpen.engine.block_matrix import Matrix
from bigpen.engine.budget import Needs
from bigpen.engine.passes.sweep import Sweep
from bigpen.engine.reduction import Reduction
from tests.oracles import assert_agree, penalties, simulate

OPTIONS = {"groups": penalties(3000)["overlap"], "cv": 3, "n_lambdas": 12, "lambda_ratio": 0.3}


@pytest.fixture(scope="module")
def case():
    return simulate("cox", p=3000, extras=True)


@pytest.fixture
def store(case, tmp_path, small_working_sets, monkeypatch):
    monkeypatch.setattr("bigpen.engine.chunking.MAX_WIDTH", 500)
    X = xr.DataArray(case.X, {"time": ("sample", case.y)}, ("sample", "feature"))
    return bp.convert(X, tmp_path / "x.zarr")


@pytest.mark.parametrize("view", [lambda X: X, lambda X: (X * 1).chunk(sample=25, feature=900)])
def test_a_cluster_gives_the_local_fit(case, store, cluster, view):
    with cluster(), get_task_stream() as stream:
        fit = case.fit(view(store), **OPTIONS)
        link = case.link(fit, X=view(store))
    assert_agree(fit, case.fit(**OPTIONS), case.X)
    np.testing.assert_allclose(link, case.link(fit))
    assert len({task["worker"] for task in stream.data}) == 2
    assert fit.passes == pytest.approx(1)  # the workers keep what they have read


def test_the_streaming_solver_runs_on_a_cluster(case, store, cluster):
    options = {"lambda_ratio": 0.8, "n_lambdas": 2, "tol": 1e-2, "solver": "proximal"}
    with cluster():
        fit = case.fit(store, **options)
    np.testing.assert_allclose(fit.coef(), case.fit(store, **options).coef(), atol=1e-6)


class FatalSweep(Sweep):
    """Kills the first worker that reaches the middle of the matrix."""

    def tile(self, block, samples, features):
        if features.start <= 1500 < features.stop and self.marker.exists():
            self.marker.unlink()
            os.kill(os.getpid(), signal.SIGKILL)
        return super().tile(block, samples, features)


def test_a_worker_that_is_killed_in_a_sweep_changes_nothing(
    case, store, cluster, tmp_path, monkeypatch
):
    expected, sweeps = case.fit(**OPTIONS), []

    def make(*arguments, **keywords):
        sweeps.append(sweep := FatalSweep(*arguments, **keywords))
        sweep.marker = tmp_path / "armed"
        if len(sweeps) == 2:
            sweep.marker.touch()
        return sweep

    monkeypatch.setattr("bigpen.solvers.path.Sweep", make)
    with cluster() as client:
        before = set(client.run(os.getpid).values())
        fit = case.fit(store, **OPTIONS)
        assert len(before - set(client.run(os.getpid).values())) == 1
    assert_agree(fit, expected, case.X)


class Threads(Reduction):
    def __init__(self, ballast=0):
        self.ballast = np.ones(ballast)

    def tile(self, block, samples, features):
        return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")


def test_no_large_graphs_and_no_oversubscription(store, cluster):
    with cluster() as client, warnings.catch_warnings():
        warnings.filterwarnings("error", "Sending large graph")
        client.run(lambda: threadpool_limits(2) and None)
        assert set(Matrix(store.data, None, Needs()).reduce(Threads(3_000_000))) == {1}
        held_here = da.from_array(np.ones((2000, 1000)), chunks=(-1, 200))
        assert Matrix(held_here, None, Needs()).reduce(Threads()) == [1] * 5


def test_the_default_budget_comes_from_the_workers(store, cluster):
    with cluster():
        budget = Matrix(store.data, None, Needs()).budget
        with bp.set_options(memory="1GB"):  # half of each worker's 2 GB
            assert budget.kept == Matrix(store.data, None, Needs()).budget.kept
        # Blocks in flight, residuals and slack take 31%, and 60% of the rest may be kept.
        assert budget.kept == pytest.approx(2 * 1e9 * 0.69 * 0.6, rel=0.01)
        with pytest.raises(bp.InputError, match="Give each worker"):
            Matrix(store.data, None, Needs(fixed=1_500_000_000))


def test_the_command_line_uses_a_scheduler(store, two_workers, cluster, tmp_path):
    command = f"regress {tmp_path}/x.zarr --linear time --cv 3 --n-lambdas 5 --out {tmp_path}/out"
    with cluster(), get_task_stream() as stream:
        result = CliRunner().invoke(
            main, [*command.split(), "--scheduler", two_workers.scheduler_address]
        )
    assert result.exit_code == 0
    assert stream.data
    expected = bp.regress(store, bp.Linear("time"), cv=3, n_lambdas=5)
    np.testing.assert_allclose(
        bp.load(tmp_path / "out/fit.zarr").path.cv_mean, expected.path.cv_mean, rtol=1e-3
    )


class Slow(Reduction):
    def tile(self, block, samples, features):
        time.sleep(0.1)
        return 0


@pytest.mark.parametrize("place", ["memory", "graph", "cluster"])
def test_a_long_pass_says_how_far_it_is(place, request, caplog, monkeypatch):
    for name in "data.progress._PASS", "data.progress._LINE", "engine.runners._ASKING":
        monkeypatch.setattr(f"bigpen.{name}_SECONDS", 0)
    monkeypatch.setattr("bigpen.engine.chunking.MAX_WIDTH", 1)
    X = np.ones((5, 24)) if place == "memory" else da.ones((5, 24), chunks=(5, 1))
    caplog.set_level(logging.INFO, "bigpen")
    with request.getfixturevalue("cluster")() if place == "cluster" else nullcontext():
        Matrix(X, None, Needs()).reduce(Slow())
    shares = [int(share) for share in re.findall(r"Reading the matrix: (\d+)%", caplog.text)]
    assert any(0 < share < 100 for share in shares)
    assert shares == sorted(shares)
