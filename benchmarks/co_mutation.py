"""A network of 204,453 edges on the `mutation` workload, which stays on disk."""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import sparse
import xarray as xr

import bigpen as bp
from benchmarks.measuring import header, measured, row
from benchmarks.workloads import mutation


def count(store: Path, edges: np.ndarray, memory: str, samples: int | None = None) -> float:
    with bp.set_options(memory=memory):
        return bp.co_mutation(bp.read(store)[:samples], edges).passes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--edges", type=int, default=204_453)
    parser.add_argument("--samples", type=int, default=9_707)
    parser.add_argument("--memory", default="300MB")
    parser.add_argument("--folder", type=Path, default=Path("build/co_mutation"))
    options = parser.parse_args()
    work, rng = mutation(), np.random.default_rng(0)
    names = np.array([f"gene{k}" for k in range(len(work.groups))], object)
    genes = {"gene": ("feature", np.repeat(names, list(map(len, work.groups))))}
    values = sparse.COO.from_scipy_sparse(work.X[: options.samples])
    options.folder.mkdir(parents=True, exist_ok=True)
    store = options.folder / "mutations.zarr"
    bp.convert(xr.DataArray(values, genes, ("sample", "feature")), store, overwrite=True)
    drawn = np.sort(rng.integers(len(names), size=(2 * options.edges, 2)), axis=1)
    distinct = np.unique(drawn[drawn[:, 0] != drawn[:, 1]], axis=0)
    edges = names[rng.permutation(distinct)[: options.edges]]
    warm_up = partial(count, store, edges[:10], options.memory, 64)
    passes, seconds, peak = measured(partial(count, store, edges, options.memory), warm_up)
    header("edges", "patients", "s", "passes", "peak MB")
    row(f"{len(edges):,}", f"{values.shape[0]:,}", f"{seconds:.1f}", f"{passes:.1f}", f"{peak:.0f}")


if __name__ == "__main__":
    main()
