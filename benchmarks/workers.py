"""A biobank's `height` with ten folds: on two threads, and on two workers of one thread each."""

import argparse
import time
import warnings
from pathlib import Path

import dask
import numpy as np
from distributed import Client

import bigpen as bp
from benchmarks.cohorts import biobank
from benchmarks.measuring import header, row

REPEATS = 3


def timed(folder: Path, client: Client | None = None) -> tuple[float, float, float]:
    """Seconds of the call, and of processor time in this process and in the workers."""
    X = bp.read(folder / "chr1.bed", samples=folder / "pheno.tsv")
    X, options = X.isel(sample=X.split.values != "test"), {"covariates": ["age", "sex"]}

    def clocks() -> tuple[float, float, float]:
        workers = sum(client.run(time.process_time).values()) if client else 0.0
        return time.perf_counter(), time.process_time(), workers

    bp.regress(X[:, :5000], bp.Linear("height"), n_lambdas=5, lambda_ratio=0.5, **options)
    before = clocks()
    bp.regress(X, bp.Linear("height"), **options)
    wall, here, workers = (end - start for start, end in zip(before, clocks(), strict=True))
    return wall, here, workers


def on_threads(folder: Path) -> float:
    with dask.config.set(scheduler="threads", num_workers=2):
        return timed(folder)[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", default=["12000x24000", "20000x40000"])
    parser.add_argument("--folder", type=Path, default=Path("build/biobanks"))
    options = parser.parse_args()
    warnings.simplefilter("ignore", bp.DataWarning)
    header("people × variants", "threads, s", "workers, s", "ratio", "the client's share")
    for size in options.sizes:
        people, variants = map(int, size.split("x"))
        folder = biobank(options.folder, people, variants).resolve()
        # The scheduler runs in this process, so its work counts as the client's.
        loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        with Client(n_workers=2, threads_per_worker=1, **loopback) as client:
            # In turns, since the machine's speed drifts.
            runs = [(on_threads(folder), *timed(folder, client)) for _ in range(REPEATS)]
        threads, wall, here, workers = np.median(runs, axis=0)
        times = f"{threads:.1f}", f"{wall:.1f}", f"{wall / threads:.2f}"
        row(f"{people:,} × {variants:,}", *times, f"{here / (here + workers):.0%}")


if __name__ == "__main__":
    main()
