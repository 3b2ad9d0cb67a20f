"""Interactions at the size of duVerle et al. (2013), and on mutations within a budget."""

import argparse
import tempfile
import time
import warnings
from functools import partial

import numpy as np
import scipy.sparse as sp

import bigpen as bp
from benchmarks.measuring import header, measured, row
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


def mutation_path(store: str, outcome: bp.Cox, memory: str, features: int | None = None) -> int:
    with bp.set_options(memory=memory):
        return int(bp.interactions(bp.read(store)[:, :features], outcome).path.n_features[-1])


def mutations() -> None:
    """Counts in a store, with a few common features and many rare ones, within a small budget."""
    rng, n = np.random.default_rng(0), 8572
    header("mutations", "budget", "seconds", "peak MB", "terms")
    for p, memory in (64_000, "150MB"), (243_287, "400MB"):
        columns = np.repeat(np.arange(p), 1 + (3000 / np.arange(1, p + 1) ** 0.6).astype(int))
        cells = np.ones(len(columns), np.int8), (rng.integers(n, size=len(columns)), columns)
        X = sp.csc_array(cells, shape=(n, p))
        risk = X[:, :20].sum(axis=1) / 2
        outcome = bp.Cox(rng.exponential(np.exp(-risk)), rng.random(n) < 0.3)
        with tempfile.TemporaryDirectory() as folder:
            bp.convert(X, store := f"{folder}/x.zarr")
            call = partial(mutation_path, store, outcome, memory)
            terms, seconds, peak = measured(call, partial(call, 100))
        row(f"{n:,} × {p:,}", memory, f"{seconds:.1f}", f"{peak:.0f}", terms)


if __name__ == "__main__":
    parts = {"speed": speed, "protocol": protocol, "mutations": mutations}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"by default all of: {', '.join(parts)}")
    warnings.simplefilter("ignore", bp.DataWarning)
    for part in parser.parse_args().parts or parts:
        parts[part]()
