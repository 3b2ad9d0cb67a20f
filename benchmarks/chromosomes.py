"""The time of a fit on files by chromosome, beside that of the fit on their merge."""

import argparse
import shutil
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import bigpen as bp
from benchmarks.cohorts import biobank
from benchmarks.measuring import header, row


def split(merged: Path, folder: Path, count: int) -> None:
    variants = merged.with_suffix(".bim").read_text().splitlines(keepends=True)
    content = merged.read_bytes()
    rows = np.frombuffer(content, np.uint8, offset=3).reshape(len(variants), -1)
    for number, part in enumerate(np.array_split(np.arange(len(variants)), count), 1):
        (folder / f"part{number}.bed").write_bytes(content[:3] + rows[part].tobytes())
        (folder / f"part{number}.bim").write_text("".join(variants[j] for j in part))
        shutil.copy(merged.with_suffix(".fam"), folder / f"part{number}.fam")


def timed(source: Path, phenotypes: Path, memory: str | None) -> tuple[float, float, np.ndarray]:
    """The seconds to open the files and to fit, and the coefficients."""
    with bp.set_options(**({"memory": memory} if memory else {})):
        start = time.perf_counter()
        X = bp.read(source, samples=phenotypes)
        opened = time.perf_counter()
        held_out = X.split == "test"
        fit = bp.regress(X, bp.Linear("height"), covariates=["age", "sex"], validation=held_out)
    return opened - start, time.perf_counter() - opened, fit.coef().values


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, default=10_000)
    parser.add_argument("--variants", type=int, default=20_000)
    parser.add_argument("--files", type=int, default=22)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--memory", help="A small budget makes every sweep read the files.")
    options = parser.parse_args()
    warnings.simplefilter("ignore", bp.DataWarning)
    with tempfile.TemporaryDirectory() as name:
        cohort = biobank(Path(name), options.people, options.variants)
        split(cohort / "chr1.bed", Path(name), options.files)
        sources = cohort / "chr1.bed", Path(name) / "part*.bed"
        runs = [
            [timed(source, cohort / "pheno.tsv", options.memory) for source in sources]
            for _ in range(options.repeats)
        ]
    best = np.min([[run[:2] for run in pair] for pair in runs], axis=0)
    header("files", "seconds to open", "seconds to fit", "both, over the merge's", "difference")
    for count, seconds, run in zip((1, options.files), best, runs[0], strict=True):
        ratio, difference = seconds.sum() / best[0].sum(), abs(run[2] - runs[0][0][2]).max()
        row(count, *(f"{value:.2f}" for value in (*seconds, ratio)), f"{difference:.1g}")


if __name__ == "__main__":
    main()
