import logging
import os
import re
import subprocess
import sys
import tracemalloc

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr

import bigpen as bp
from bigpen.engine.block_matrix import Matrix
from bigpen.engine.budget import Needs
from tests.oracles import assert_agree, assert_optimal, penalties, simulate


def stored(case, target):
    return bp.convert(xr.DataArray(case.X, dims=("sample", "feature")), target)


def traced(call):
    """The result, and the most that NumPy and Python held meanwhile."""
    for solver in "auto", "proximal":  # loads compiled code, which is no part of the budget
        simulate("cox").fit(solver=solver, cv=2, n_lambdas=2, lambda_ratio=0.9, tol=0.1)
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_store_larger_than_the_budget(tmp_path):
    case = simulate("cox", n=200, p=30_000, rho=0.1)  # 48 MB
    X, options = stored(case, tmp_path / "x.zarr"), {"cv": 4, "n_lambdas": 30, "lambda_ratio": 0.3}
    with bp.set_options(memory="20MB"):
        fit, peak = traced(lambda: case.fit(X, **options))
    assert peak < 20e6
    assert 3 < fit.passes <= 20
    assert_agree(fit, case.fit(**options), case.X)


def test_a_budget_that_cannot_work_is_refused_with_one_that_does(tmp_path):
    case = simulate("logistic", n=300, p=2000)
    X, options = stored(case, tmp_path / "x.zarr"), {"cv": 3, "lambda_ratio": 0.5, "tol": 1e-3}
    with bp.set_options(memory="100kB"), pytest.raises(bp.InputError, match="too small") as error:
        case.fit(X, **options)
    with bp.set_options(memory=re.search('memory="(.*?)"', str(error.value))[1]):
        assert_optimal(case, case.fit(X, **options), None, 1e-3)


def test_active_columns_larger_than_the_budget(tmp_path, caplog, as_if_large):
    caplog.set_level(logging.INFO, "bigpen")
    case = simulate("linear", n=3000, p=400, rho=0)
    case.y += case.X @ np.random.default_rng(0).normal(0, 0.1, 400)
    X = stored(case, tmp_path / "x.zarr")
    with as_if_large():
        simulate("linear").fit(tol=1e-3)
    with bp.set_options(memory="6MB"):
        fit, peak = traced(lambda: case.fit(X, tol=1e-3, n_lambdas=2, lambda_ratio=0.02))
    assert "scratch file" in caplog.text
    assert fit.passes < 10
    assert peak < 6e6 < len(fit.selected()) * 3000 * 8
    assert_optimal(case, fit, None, 1e-3)


def test_sparse_columns_larger_than_the_budget_are_streamed(caplog, monkeypatch):
    case = simulate("linear", n=200, p=30)
    case.X *= np.random.default_rng(0).random(case.X.shape) < 0.2
    monkeypatch.setattr("bigpen.solvers.plans.COPY_SHARE", 1)
    fit = case.fit(sp.csc_array(case.X), tol=1e-3)
    assert "Moving to the streaming solver" in caplog.text
    assert "streaming solver" in repr(fit)
    assert_optimal(case, fit, None, 1e-3)


@pytest.mark.parametrize("penalty", ["lasso", "overlap"])
@pytest.mark.parametrize("family", ["linear", "logistic", "poisson", "cox"])
def test_the_streaming_solver_gives_the_same_fit(family, penalty):
    case = simulate(family, p=90, extras=True)
    options = {
        "groups": penalties(90)[penalty],
        "cv": 3,
        "standardize": penalty == "lasso",
        "lambda_ratio": 0.2,
    }
    assert_agree(case.fit(solver="proximal", **options), case.fit(**options), case.X)


def test_a_store_behind_a_url():
    case = simulate("linear")
    assert_agree(case.fit(stored(case, "memory://budget/x.zarr")), case.fit(), case.X)


@pytest.mark.parametrize("opener", [bp.read, lambda path: np.log1p(abs(bp.read(path)))])
@pytest.mark.parametrize("damage", ["missing", "flipped", "cut"])
def test_a_damaged_store_is_an_error_that_names_the_file(tmp_path, damage, opener):
    case = simulate("linear")
    stored(case, tmp_path / "x.zarr")
    shard = tmp_path / "x.zarr/X/c/0/0"
    content = bytearray(shard.read_bytes())
    content[100] ^= 1
    shard.write_bytes(content if damage == "flipped" else content[:500])
    if damage == "missing":
        shard.unlink()
    with pytest.raises(bp.InputError, match="X/c/0/0"):
        case.fit(opener(tmp_path / "x.zarr"))


def test_a_missing_shard_is_noticed_behind_xarray_too(tmp_path):
    case = simulate("linear")
    stored(case, tmp_path / "x.zarr")
    (tmp_path / "x.zarr/X/c/0/0").unlink()
    with pytest.raises(bp.InputError, match="X/c/0/0 is missing"):
        case.fit(xr.open_zarr(tmp_path / "x.zarr").X * 2)


@pytest.mark.parametrize(
    ("needs", "words"),
    [
        (Needs(9_000_000, purpose="the bits", remedy="use fewer"), "9MB, for the bits.*use fewer"),
        (Needs(9_000_000), "9MB, for .* each feature.*fewer features"),
        (Needs(10, residuals=9_000_000), "residuals of every fold.*fewer folds"),
        (Needs(10), "reading its chunks.*smaller chunks"),
    ],
)
def test_a_refusal_names_the_largest_need_and_what_would_need_less(needs, words):
    X = da.ones((100, 1000), chunks=(100, 500))
    with bp.set_options(memory="1MB"), pytest.raises(bp.InputError, match=words):
        Matrix(X, None, needs)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
@pytest.mark.parametrize("kind", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_the_default_budget_is_half_of_what_ulimit_leaves(kind):
    code = f"""
import mmap, resource
from bigpen.data.options import memory_budget
memory_budget()
resource.setrlimit(resource.{kind}, (10**9, resource.getrlimit(resource.{kind})[1]))
before = memory_budget()
taken = mmap.mmap(-1, 10**8, mmap.MAP_PRIVATE)
print(before, memory_budget())
"""
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    printed = subprocess.check_output([sys.executable, "-c", code], env=environment)
    before, after = map(int, printed.split())
    assert before < 10**9 / 2
    assert before - after == pytest.approx(10**8 / 2, rel=0.05)
