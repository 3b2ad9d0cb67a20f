"""Default calls on a real GPU, and on all the cores of the same machine."""

import argparse
import time
import warnings
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np

import bigpen as bp
from benchmarks.cohorts import biobank
from benchmarks.measuring import header, row
from benchmarks.workloads import WORKLOADS

FITS = [
    "soybean",
    "height",
    "disease",
    "ridge",
    "pca",
    "relatives",
    "tall-logistic",
    "methylation",
    "mutation",
]


def call_of(name: str, options: argparse.Namespace):
    if name in WORKLOADS:
        work = WORKLOADS[name]()
        groups = None if work.groups is None else dict(enumerate(work.groups))
        outcome = bp.Cox(work.y, work.event) if work.family == "cox" else bp.Logistic(work.y)
        return partial(bp.regress, work.X, outcome, groups=groups, standardize=work.standardize)
    if name == "soybean":
        X = bp.read(options.soybean / "soynam.bed", samples=options.soybean / "traits.tsv")
        return partial(bp.regress, X, bp.Linear("protein"))
    folder = biobank(options.folder, options.people, options.variants)
    X = bp.read(folder / "chr1.bed", samples=folder / "pheno.tsv")
    regress = partial(bp.regress, X, covariates=["age", "sex"])
    return {
        "height": partial(regress, bp.Linear("height")),
        "disease": partial(regress, bp.Logistic("disease", positive=2)),
        "ridge": partial(regress, bp.Linear("height"), l1_ratio=0),
        "pca": partial(bp.pca, X),
        "relatives": partial(bp.relatives, X),
    }[name]


def timed(call, device: str, repeats: int):
    """The seconds of each run but the first, which loads the kernels, and the last result."""
    seconds = []
    with bp.set_options(device=device):
        for _ in range(1 + repeats):
            start = time.perf_counter()
            result = call()
            seconds.append(time.perf_counter() - start)
    return seconds[1:], result


def difference(first, second) -> str:
    """The largest between two paths' objectives, as a share."""
    if not hasattr(first, "path"):
        return ""
    ours, theirs = first.path.objective.values, second.path.objective.values
    shared = min(len(ours), len(theirs))
    return f"{np.abs(theirs[:shared] / ours[:shared] - 1).max():.0e}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fits", nargs="*", default=FITS)
    parser.add_argument("--soybean", type=Path, help="the folder of soynam.bed and traits.tsv")
    parser.add_argument("--people", type=int, default=20_000)
    parser.add_argument("--variants", type=int, default=40_000)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--folder", type=Path, default=Path("build/biobanks"))
    options = parser.parse_args()
    warnings.simplefilter("ignore", bp.DataWarning)
    header("fit", "CPU, s", "GPU, s", "difference")
    for name in options.fits:
        if name == "soybean" and options.soybean is None:
            continue
        call = call_of(name, options)
        runs = [timed(call, device, options.repeats) for device in ("cpu", "gpu")]
        times = (f"{median(own):.2f} ({min(own):.2f} to {max(own):.2f})" for own, _ in runs)
        row(name, *times, difference(*(result for _, result in runs)))


if __name__ == "__main__":
    main()
