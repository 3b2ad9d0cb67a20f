"""The lasso on a genotype store, beside a bare read of it and beside adelie's SNP matrix."""

import argparse
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

import bigpen as bp
from benchmarks import stores
from benchmarks.environments import python_for
from benchmarks.measuring import header
from benchmarks.scaling import COLUMNS, report
from bigpen.data.lazy import selection_of
from bigpen.engine.threads import in_threads, local_threads

SCRIPT = Path(__file__).parent / "contenders/adelie_genotypes.py"


def time_adelie(path: Path, lambdas: np.ndarray) -> str:
    X = bp.read(path)
    source, (n, p) = selection_of(X.data).source, X.shape

    def deviations(run: np.ndarray) -> np.ndarray:
        """With missing calls at the mean."""
        calls = source.read(run)
        absent, ones, twos = (
            np.count_nonzero(k, axis=0) for k in (calls < 0, calls == 1, calls == 2)
        )
        return np.sqrt((ones + 4 * twos - (ones + 2 * twos) ** 2 / (n - absent)) / n)

    runs = np.array_split(np.arange(p), p // 320)
    sd = np.concatenate(list(in_threads(deviations, runs, local_threads())))
    covariates = np.column_stack([(c - c.mean()) / c.std() for c in (X.age.values, X.sex.values)])
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        np.savez(
            f"{folder}/problem.npz", y=X.y.values, covariates=covariates, sd=sd, lambdas=lambdas
        )
        command = python_for("adelie"), SCRIPT, folder, str(local_threads())
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as peer:
            for run in runs:
                peer.stdin.write(source.read(run).tobytes(order="F"))
            converting, fitting, selected = map(float, peer.communicate()[0].split())
    return f"adelie: {converting:.0f} s to convert, {fitting:.0f} s to fit, {selected:.0f} selected"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path("build/stores"), help="needs 12 GB")
    parser.add_argument("--variants", type=int, default=200_000)
    parser.add_argument("--no-adelie", action="store_true")
    options = parser.parse_args()
    path, label = (
        stores.genotypes(options.folder, p=options.variants),
        f"50,000 × {options.variants:,}",
    )
    settings = {"covariates": ["age", "sex"], "cv": None, "n_lambdas": 50, "lambda_ratio": 0.119}
    header(*COLUMNS)
    result = report(label, path, "3GB", bp.Logistic("y"), **settings)

    source, start = selection_of(bp.read(path).data).source, time.perf_counter()
    runs = np.array_split(np.arange(options.variants), options.variants // 320)
    sum(in_threads(lambda run: source.read(run).size, runs, local_threads()))
    bare = time.perf_counter() - start
    each = result.seconds / result.passes / bare
    print(
        f"\nA bare read takes {bare:.1f} s, and a pass of the fit {each:.1f} times that", flush=True
    )
    if not options.no_adelie:
        print(time_adelie(path, result.lambda_.values))


if __name__ == "__main__":
    main()
