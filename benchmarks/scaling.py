"""Fits from Zarr stores under a memory budget: time, peak memory and passes."""

import argparse
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp
import sparse
import xarray as xr

import bigpen as bp
from benchmarks import stores
from benchmarks.measuring import header, measured, row
from benchmarks.workloads import WORKLOADS

CASES = "methylation", "mutation", "parprox"
COLUMNS = "fit", "budget", "peak MB", "s", "sweeps", "passes", "selected", "kkt"


def warm_up() -> None:
    """A tiny fit from a store, which loads every library and the compiled solver."""
    X = xr.DataArray(np.random.default_rng(0).random((40, 9)), dims=("sample", "feature"))
    with tempfile.TemporaryDirectory() as folder:
        X, y = bp.convert(X, f"{folder}/x.zarr"), np.arange(40) % 2
        for outcome in bp.Logistic(y), bp.Cox(np.arange(40), y):
            bp.regress(X, outcome, n_lambdas=3, cv=2)


def fit_store(path: Path, memory: str, outcome: object, **options: object) -> xr.Dataset:
    with bp.set_options(memory=memory):
        fit = bp.regress(bp.read(path), outcome, **options)
    return fit.path.assign_attrs(passes=fit.passes, sweeps=fit.sweeps)


def report(label: str, path: Path, memory: str, outcome: object, **options: object) -> xr.Dataset:
    result, seconds, peak = measured(partial(fit_store, path, memory, outcome, **options), warm_up)
    selected, kkt = int(result.n_features[-1]), f"{result.kkt.max():.1e}"
    row(
        label,
        memory,
        f"{peak:.0f}",
        f"{seconds:.1f}",
        result.sweeps,
        f"{result.passes:.1f}",
        selected,
        kkt,
    )
    return result.assign_attrs(seconds=seconds)


def workload(name: str, folder: Path, memory: str) -> str:
    work, path = WORKLOADS[name](), folder / f"{name}.zarr"
    if not path.exists():
        values = sparse.COO(work.X) if sp.issparse(work.X) else work.X
        bp.convert(xr.DataArray(values, dims=("sample", "feature")), path)
    outcome = bp.Cox(work.y, work.event, ties="breslow")
    options = {
        "groups": dict(enumerate(work.groups)),
        "standardize": work.standardize,
        "lambda_ratio": work.lambda_ratio,
    }
    stored = report(f"{name}, 10 folds", path, memory, outcome, **options)
    gap = abs(
        stored.drop_vars("lambda_")
        / bp.regress(work.X, outcome, **options).path.drop_vars("lambda_")
        - 1
    ).max()
    return (
        f"{name}: objective within {gap.objective:.0e} and cv_mean within {gap.cv_mean:.0e} of the "
        "fit in memory"
    )


def parprox(folder: Path) -> str:
    seconds = []
    for p in 200_000, 2_000_000:
        groups = {j: range(j, min(j + 100, p)) for j in range(0, p - 10, 90)}
        label, path = f"ParProx simulation, 500 × {p:,}", stores.parprox(folder, p)
        seconds.append(
            report(label, path, "350MB", bp.Logistic("y"), groups=groups, cv=None).seconds
        )
    return (
        f"ParProx simulation: ten times the features take {seconds[1] / seconds[0]:.1f} times as "
        "long"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"by default all of: {', '.join(CASES)}")
    parser.add_argument("--folder", type=Path, default=Path("build/stores"), help="needs 6 GB")
    options = parser.parse_args()
    runs = {
        "methylation": partial(workload, "methylation", memory="300MB"),
        "mutation": partial(workload, "mutation", memory="500MB"),
        "parprox": parprox,
    }
    header(*COLUMNS)
    print("", *[runs[name](options.folder) for name in options.cases or CASES], sep="\n")


if __name__ == "__main__":
    main()
