"""ADMM beside the default solver of gene pairs, with ten folds, on threads and on two workers."""

import argparse
import tempfile
import timeit
import warnings
from contextlib import nullcontext
from pathlib import Path
from statistics import median

from distributed import Client, LocalCluster

import bigpen as bp
from benchmarks.measuring import header, row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("counts", type=Path)
    parser.add_argument("samples", type=Path)
    parser.add_argument("column", help="of two classes, which the fit takes as 0 and 1")
    options = parser.parse_args()
    warnings.simplefilter("ignore", bp.DataWarning)
    header("solver", "where", "s", "passes")
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with tempfile.TemporaryDirectory() as folder:
        X = bp.convert(options.counts, f"{folder}/counts.zarr", samples=options.samples)
        labels = X[options.column].values
        outcome = bp.Linear(1.0 * (labels == labels[0]))
        for solver, where in ("auto", "threads"), ("admm", "threads"), ("admm", "workers"):
            cluster = nullcontext()
            if where == "workers":
                cluster = LocalCluster(n_workers=2, threads_per_worker=1, **loopback)

            def fit(solver=solver):
                return bp.gene_pairs(X, outcome, pseudocount=0.5, solver=solver)

            with cluster as started, Client(started) if started else nullcontext():
                passes = fit().passes
                seconds = median(timeit.repeat(fit, number=1, repeat=3))
            row(solver, where, f"{seconds:.2f}", f"{passes:.1f}")


if __name__ == "__main__":
    main()
