"""`bigpen pca` and `bigpen relatives` beside plink2, as whole commands on the same threads.

python -m benchmarks.structure FOLDER [--people 20000] [--variants 40000] [--threads 2]
"""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from bed_reader import create_bed

_POPULATIONS, _DRIFT, _MISSING = 6, 0.02, 0.005


def write_cohort(path: Path, people: int, variants: int) -> None:
    """Six populations of unequal size. Of every twenty people, the first two are siblings."""
    rng = np.random.default_rng(0)
    shares = 0.6 ** np.arange(_POPULATIONS)
    population = rng.choice(_POPULATIONS, people, p=shares / shares.sum())
    elder = np.arange(0, people - 1, 20)
    population[elder + 1] = population[elder]
    labels = {
        "chromosome": (1 + np.arange(variants) * 22 // variants).astype(str),
        "bp_position": 1000 * np.arange(1, variants + 1),
    }
    with create_bed(path, iid_count=people, sid_count=variants, properties=labels) as bed:
        for common in rng.uniform(0.1, 0.9, variants):
            own = rng.beta(common / _DRIFT, (1 - common) / _DRIFT, _POPULATIONS)
            alleles = rng.random((2, people), np.float32) < own[population]
            is_shared = rng.random((2, len(elder))) < 0.5
            alleles[:, elder + 1] = np.where(is_shared, alleles[:, elder], alleles[:, elder + 1])
            calls = alleles.sum(axis=0, dtype=np.int8)
            calls[rng.integers(people, size=int(_MISSING * people))] = -127
            bed.write(calls)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--people", type=int, default=20_000)
    parser.add_argument("--variants", type=int, default=40_000)
    parser.add_argument("--threads", type=int, default=2)
    given = parser.parse_args()
    folder, name = given.folder.resolve(), f"cohort-{given.people}x{given.variants}"
    folder.mkdir(parents=True, exist_ok=True)
    if not (folder / f"{name}.bed").exists():
        write_cohort(folder / f"{name}.bed", given.people, given.variants)
    threads = str(given.threads)
    variables = os.environ | {"DASK_NUM_WORKERS": threads, "OPENBLAS_NUM_THREADS": threads}

    def seconds(*command: str) -> float:
        start = time.perf_counter()
        subprocess.run(command, cwd=folder, env=variables, check=True, capture_output=True)
        return time.perf_counter() - start

    def ours(words: str, out: str) -> float:
        command = *words.split(), f"{name}.bed", "--out", out, "--overwrite"
        return seconds(sys.executable, "-m", "bigpen", *command)

    def theirs(words: str) -> float:
        return seconds("plink2", "--bfile", name, "--threads", threads, *words.split())

    # Large enough to be packed, so that no kernel is compiled in a timed run.
    if not (folder / "warm-up.bed").exists():
        write_cohort(folder / "warm-up.bed", 2000, 10_000)
    for command in "pca", "relatives":
        words = f"-m bigpen {command} warm-up.bed --out warm-up --overwrite"
        seconds(sys.executable, *words.split())

    print(f"{given.people:,} people × {given.variants:,} variants, {threads} threads")
    plink = theirs("--pca 10 approx")
    for prune in "auto", "none":
        own = ours(f"pca --prune {prune}", "pcs")
        print(f"pca --prune {prune}: {own:.1f} s; plink2 {plink:.1f} s; ratio {own / plink:.2f}")
    vectors = pd.read_csv(folder / "plink2.eigenvec", sep="\t", index_col="IID")
    scores = pd.read_csv(folder / "pcs/component_scores.csv", index_col="sample")
    least = scores.iloc[:, : _POPULATIONS - 1].corrwith(vectors).abs().min()
    print(f"  least correlation of the components of ancestry: {least:.6f}")

    plink = theirs("--make-king-table --king-table-filter 0.0442")
    own = ours("relatives", "kin")
    print(f"relatives: {own:.1f} s; plink2 {plink:.1f} s; ratio {own / plink:.2f}")
    table = pd.read_csv(folder / "plink2.kin0", sep="\t", index_col=["IID2", "IID1"]).KINSHIP
    pairs = pd.read_csv(folder / "kin/related_pairs.csv", index_col=[0, 1]).kinship
    gap = np.max(abs(pairs.reindex(table.index).to_numpy() - table.to_numpy()))
    print(f"  {len(pairs):,} pairs, and plink2 {len(table):,}; largest difference {gap:.1e}")


if __name__ == "__main__":
    main()
