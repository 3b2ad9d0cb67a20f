"""Twenty traits in shared reads, against one fit after another, with the matrix left on disk."""

import argparse
import time
from functools import partial
from pathlib import Path

import numpy as np

import bigpen as bp
from benchmarks.cohorts import TRAITS, biobank
from benchmarks.measuring import header, measured, row

OUTCOMES = {name: bp.Linear(name) for name in (f"trait{k:02d}" for k in range(1, TRAITS + 1))}


def fit(folder: Path, memory: str, how: str, tol: float) -> tuple[float, list[float], np.ndarray]:
    """The seconds of the fits, the passes of each call, and predictions for some test samples."""
    everyone = bp.read(folder / "chr1.bed", samples=folder / "pheno.tsv")
    is_test = everyone.split.values == "test"
    X = everyone.isel(sample=~is_test)
    validation = np.arange(X.sizes["sample"]) % 6 == 0
    regress = partial(bp.regress, covariates=["age", "sex"], validation=validation, tol=tol)
    start = time.perf_counter()
    with bp.set_options(memory=memory):
        if how == "warm-up":
            regress(X[:, :2000], dict(list(OUTCOMES.items())[:2]), n_lambdas=5, lambda_ratio=0.5)
            return 0.0, [], np.empty(0)
        if how == "together":
            traits = regress(X, OUTCOMES)
            fits, passes = list(traits.values()), [traits.passes]
        else:
            fits = [regress(X, outcome) for outcome in OUTCOMES.values()]
            passes = [own.passes for own in fits]
    seconds, test = time.perf_counter() - start, everyone.isel(sample=np.flatnonzero(is_test)[:200])
    return seconds, passes, np.array([own.predict(test).values for own in fits])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("size", nargs="?", default="20000x40000", help="PEOPLExVARIANTS")
    parser.add_argument("--folder", type=Path, default=Path("build/biobanks"))
    parser.add_argument("--memory", default="300MB")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--tol", type=float, default=1e-3)
    options = parser.parse_args()
    folder = biobank(options.folder, *map(int, options.size.split("x")), options.seed)
    call, first = partial(fit, folder, options.memory, tol=options.tol), None
    header("fitted", "s", "passes", "most passes of a call", "peak MB", "largest difference")
    for how in "together", "one by one":
        (seconds, passes, links), _, peak = measured(partial(call, how), partial(call, "warm-up"))
        gap = "" if first is None else f"{abs(links - first).max():.1e}"
        row(how, f"{seconds:.1f}", f"{sum(passes):.1f}", f"{max(passes):.1f}", f"{peak:.0f}", gap)
        first = links


if __name__ == "__main__":
    main()
