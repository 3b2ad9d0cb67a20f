"""What a fit asks of a GPU, and what it leaves to the host, counted on the simulated device.

The host's share is the CPU time outside device code, over that of the same fit on the CPU alone.
"""

import argparse
import time
import warnings
from functools import partial
from pathlib import Path
from statistics import median

import dask

import bigpen as bp
from benchmarks.cohorts import biobank
from benchmarks.measuring import header, row
from benchmarks.workloads import WORKLOADS
from tests.devices import SimulatedDevice, simulate_gpu


def fit_of(name: str, folder: Path, size: int):
    if name in WORKLOADS:
        work = WORKLOADS[name]()
        options = {"groups": dict(enumerate(work.groups)), "standardize": work.standardize}
        outcome = bp.Cox(work.y, work.event)
        return partial(bp.regress, work.X, outcome, lambda_ratio=work.lambda_ratio, **options)
    folder = biobank(folder, size, size)
    X = bp.read(folder / "chr1.bed", samples=folder / "pheno.tsv")
    outcome = bp.Linear(name) if name == "height" else bp.Logistic(name, positive=2)
    return partial(bp.regress, X, outcome, covariates=["age", "sex"])


def cpu_seconds(fit, device: str) -> float:
    """Without those of device code."""
    simulate_gpu()
    SimulatedDevice.is_timed = True
    with bp.set_options(device=device):
        start = time.process_time()
        fit()
        return time.process_time() - start - SimulatedDevice.counts["seconds"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fits", nargs="*", default=["height", "disease", "mutation", "methylation"])
    parser.add_argument("--size", type=int, default=8000, help="people and variants of the biobank")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--folder", type=Path, default=Path("build/biobanks"))
    options = parser.parse_args()
    warnings.simplefilter("ignore", bp.DataWarning)
    dask.config.set(num_workers=1)
    names = "launches", "waits", "MB to the device", "MB from it"
    header("fit", "CPU alone, s", "host beside the device, s", "share", *names)
    for name in options.fits:
        fit = fit_of(name, options.folder, options.size)
        cpu_seconds(fit, "cpu")  # loads the kernels
        alone, beside = (
            median(cpu_seconds(fit, device) for _ in range(options.repeats))
            for device in ("cpu", "gpu")
        )
        counts, moved = SimulatedDevice.counts, SimulatedDevice.moved
        times = f"{alone:.2f}", f"{beside:.2f}", f"{beside / alone:.0%}"
        sizes = (f"{moved[way] / 1e6:.0f}" for way in ("to", "from"))
        row(name, *times, f"{counts['launches']:,}", f"{counts['waits']:,}", *sizes)


if __name__ == "__main__":
    main()
