"""Time and peak memory of each method within one budget, as its samples or features grow tenfold.

Growth is the peak of resident memory above that of the idle process. The client's includes Dask's
scheduler, which runs in its process. Linux only.
"""

import argparse
import multiprocessing
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.utils import parse_bytes
from distributed import Client

import bigpen as bp
from benchmarks.measuring import header, resident, row
from bigpen.engine.heap import return_freed_memory

# The first features are markers of 0 and 1, which make the table. The next ones drive the outcomes.
MARKERS, PLANTED = 8, 40
PLACES = "threads", "workers"
METHODS: dict[str, Callable[[xr.DataArray], object]] = {
    "regress": lambda X: bp.regress(X, bp.Linear("y")),
    "gene_pairs": lambda X: bp.gene_pairs(X, bp.Linear("y"), pseudocount=1),
    "differential": lambda X: bp.differential(X, "group"),
    "interactions": lambda X: bp.interactions(X, bp.Cox("time", "event"), max_terms=4),
    "loglinear": lambda X: bp.loglinear(X, factors=X.feature.values[:MARKERS], max_order=3),
}


def store(folder: Path, n: int, p: int) -> Path:
    """Log-normal counts as int32. The planted genes differ between the two groups."""
    path = folder / f"counts-{n}-{p}.zarr"
    if path.exists():
        return path
    rng, group = np.random.default_rng(0), np.arange(n) % 2
    markers = np.cumsum(rng.random((n, MARKERS)) < 0.3, axis=1) % 2
    z = rng.standard_normal((n, PLANTED))
    z[:, 1] = 0.9 * z[:, 0] + 0.44 * z[:, 1]
    z[:, 20:] += group[:, None]
    is_up = z > 1.5
    hazard = np.exp(3 * (is_up[:, 0] & is_up[:, 1]) + 3 * is_up[:, 2:6].sum(axis=1))
    columns = {
        "y": z[:, 2:12] @ np.resize([0.5, -0.5], 10) + rng.standard_normal(n),
        "time": rng.exponential(1 / hazard),
        "event": rng.random(n) < 0.7,
        "group": group,
    }
    noise = da.random.default_rng(0).standard_normal((n, p - MARKERS - PLANTED), chunks=(n, 500))
    counts = da.exp(10 + 0.3 * da.hstack([z, noise]))
    coords = {name: ("sample", values) for name, values in columns.items()}
    X = xr.DataArray(da.hstack([markers, counts]).astype(np.int32), coords, ("sample", "feature"))
    folder.mkdir(parents=True, exist_ok=True)
    bp.convert(X, path)
    return path


def warm_up(method: str, path: Path) -> None:
    """Load the kernels, of which a matrix with 2,000 samples takes others."""
    warnings.simplefilter("ignore", UserWarning)
    for n in 300, 2000:
        X = bp.read(path)[:n, :100]
        with dask.config.set(scheduler="threads"):
            METHODS[method](X)


def reset_peak() -> int:
    """Gives the resident bytes of the idle process."""
    return_freed_memory()
    Path("/proc/self/clear_refs").write_text("5")
    return resident("VmRSS")


def measure(method: str, place: str, paths: list[Path], budget: int) -> None:
    """Print a row for each store. This needs a process of its own."""
    tallest = max(paths, key=lambda path: bp.read(path).shape[0])
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(num_workers=2))
        warm_up(method, tallest)
        client = None
        if place == "workers":
            loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
            client = stack.enter_context(Client(n_workers=2, threads_per_worker=1, **loopback))
            client.run(warm_up, method, tallest)
            METHODS[method](bp.read(tallest)[:300, :100])  # the first graph imports much of Dask

        def everywhere(function: Callable[..., int], *arguments: object) -> np.ndarray:
            """In this process, and then on each worker."""
            answers = client.run(function, *arguments) if client else {}
            return np.array([function(*arguments), *(answers[own] for own in sorted(answers))])

        stack.enter_context(bp.set_options(memory=budget, progress=False))
        for path in paths:
            X = bp.read(path)
            cells = f"`{method}`", f"{X.shape[0]:,} × {X.shape[1]:,}", round(X.nbytes / 1e6), place
            idle, start = everywhere(reset_peak), time.perf_counter()
            try:
                METHODS[method](X)
            except bp.InputError as error:
                row(*cells, f"refused: {error}", "", "", "")
                continue
            seconds, growth = time.perf_counter() - start, everywhere(resident, "VmHWM") - idle
            here, *workers = (f"{size / 1e6:.0f}" for size in growth)
            row(*cells, f"{seconds:.1f}", here, ", ".join(workers), f"{growth.max() / budget:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--places", nargs="+", choices=PLACES, default=PLACES)
    growths = {"usual": (1, 1), "samples": (10, 1), "features": (1, 10)}
    parser.add_argument("--sizes", nargs="+", choices=growths, default=list(growths))
    parser.add_argument("--usual", default="1000x5000", help="samples x features")
    parser.add_argument("--memory", default="50MB")
    parser.add_argument("--folder", type=Path, default=Path("build/stores"))
    options = parser.parse_args()
    usual = np.array(options.usual.split("x"), int)
    shapes = [(usual * growths[size]).tolist() for size in options.sizes]
    paths = [store(options.folder, n, p).resolve() for n, p in shapes]
    growth = "client's growth, MB", "each worker's, MB", f"largest / {options.memory}"
    header("method", "samples × features", "matrix, MB", "on two", "s", *growth)
    for method in options.methods:
        for place in options.places:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                pool.submit(measure, method, place, paths, parse_bytes(options.memory)).result()


if __name__ == "__main__":
    main()
