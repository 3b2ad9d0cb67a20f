"""Interactions at the size of duVerle et al. (2013), and on mutations within a budget."""

import argparse
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import bigpen as bp
from benchmarks.measuring import header, measured, row
from benchmarks.studies.pancancer import patients
from benchmarks.workloads import Simulator


def cohort(n: int, genes: int) -> tuple[np.ndarray, bp.Cox]:
    """Correlated genes, 20 of which affect survival. About 30% of the samples have an event."""
    draw = Simulator(0)
    X = draw.expression(n, genes, 0.5)
    return X, bp.Cox(
        *draw.survival(draw.predictor(X, list(np.arange(genes)[:, None]), 20, 1.0), 0.3)
    )


def one_path(X: np.ndarray, outcome: bp.Cox, max_terms: int = 50) -> str:
    with bp.set_options(memory="2GB"):
        fit = bp.interactions(X, outcome, max_terms=max_terms)
    path = fit.path
    return (
        f"{int(path.n_features[-1])} terms, {len(path.lambda_)} events, {fit.sweeps} searches, kkt "
        f"{path.kkt.max():.0e}"
    )


def scan_pairs(X: np.ndarray, residual: np.ndarray) -> float:
    """The seconds of the float32 products that give every pair's weighted support once."""
    z = (X - X.mean(axis=0)) / X.std(axis=0)
    items = np.ascontiguousarray(np.hstack([z > 1.5, z < -1.5]).T, np.float32)
    weighted, start, best = items * residual.astype(np.float32), time.perf_counter(), 0.0
    for first in range(0, len(items), 512):
        for second in range(first, len(items), 4096):
            sums = weighted[first : first + 512] @ items[second : second + 4096].T
            best = max(best, sums.max(), -sums.min())
    return time.perf_counter() - start


def speed() -> None:
    X, outcome = cohort(210, 24_158)
    facts, seconds, peak = measured(
        partial(one_path, X, outcome), partial(one_path, X[:, :300], outcome, 20)
    )
    header("210 × 24,158", "seconds", "")
    row("a path of order 3", f"{seconds:.2f}", f"{facts}; peak {peak:.0f} MB")
    row(
        "one BLAS scan of all pairs",
        f"{scan_pairs(X, outcome.event - outcome.event.mean()):.2f}",
        "",
    )


def protocol() -> None:
    X, outcome = cohort(280, 24_158)
    start = time.perf_counter()
    found = bp.discover_interactions(X, outcome)
    print(
        f"100 runs on 210 × 24,158: {time.perf_counter() - start:.0f} s, {len(found.table())} "
        "candidates"
    )


def within(memory: str, method: Callable, store: str, features: int | None = None) -> None:
    with bp.set_options(memory=memory):
        method(bp.read(store)[:, :features], bp.Cox("OS.time", "OS"))


def mutations(data: Path) -> None:
    """The pan-cancer study's segments in a store, commonest first, within a small budget."""
    X = patients(data, data / "pancancer/segments.tsv.gz")
    X = X[:, np.argsort(-(X > 0).sum("sample").as_numpy().values, kind="stable")]
    calls = [
        (bp.interactions, 64_000, "150MB"),
        (bp.discover_interactions, 64_000, "150MB"),
        (bp.interactions, X.sizes["feature"], "400MB"),
    ]
    header("call", "tumours × segments", "budget", "seconds", "peak MB")
    with tempfile.TemporaryDirectory() as folder:
        bp.convert(X, store := f"{folder}/x.zarr")
        for method, p, memory in calls:
            call = partial(within, memory, method, store)
            _, seconds, peak = measured(partial(call, p), partial(call, 100))
            size = f"{X.sizes['sample']:,} × {p:,}"
            row(f"`{method.__name__}`", size, memory, f"{seconds:.1f}", f"{peak:.0f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--data", type=Path, help="only mutations, from the folder of `benchmarks.studies`"
    )
    options = parser.parse_args()
    warnings.simplefilter("ignore", bp.DataWarning)
    if options.data:
        mutations(options.data)
    else:
        speed()
        protocol()


if __name__ == "__main__":
    main()
