"""The default call on real genotypes, beside cv.glmnet and adelie, at one thread each.

The trait table has a column `split`, whose test samples give each model's accuracy.
"""

import argparse
import json
import os
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import dask
import numpy as np

import bigpen as bp
from benchmarks.environments import python_for
from benchmarks.measuring import header, row

CONTENDERS = Path(__file__).parent / "contenders"
# With rarer variants, glmnet's folds blow up on the filled-in cells, and it would look worse.
LEAST_MINOR_ALLELES = 20


def by_bigpen(X, y, is_test, family, repeats):
    """The seconds include reading the genotypes."""
    seconds, outcome = [], (bp.Linear if family == "gaussian" else bp.Logistic)(y[~is_test])
    bp.regress(X[~is_test, :600], outcome, n_lambdas=5, cv=2)  # loads the kernels
    for _ in range(repeats):
        start = time.perf_counter()
        fit = bp.regress(X[~is_test], outcome)
        seconds.append(time.perf_counter() - start)
    assert max(fit.path.kkt.max(), fit.path.cv_kkt.max()) <= 1e-3
    return seconds, fit.predict(X[is_test], kind="link").values


def by_peer(name, X, y, is_test, family, repeats):
    """The seconds leave out reading, filtering and filling in."""
    calls = X.values.astype(float)
    means, known = np.nanmean(calls[~is_test], axis=0), np.sum(~np.isnan(calls[~is_test]), axis=0)
    calls = np.where(np.isnan(calls), means, calls)
    calls = calls[:, np.minimum(means, 2 - means) * known >= LEAST_MINOR_ALLELES]
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        for file, values in {
            "X": calls[~is_test],
            "test": calls[is_test],
            "y": y[~is_test],
        }.items():
            values.astype(float).ravel(order="F").tofile(folder / file)
        script = next(CONTENDERS.glob(f"{name}_linkage.*"))
        program = "Rscript" if name == "glmnet" else python_for(name)
        command = program, script, folder, family, str(repeats)
        output = subprocess.check_output(command, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"})
        return json.loads(output.splitlines()[-1]), np.fromfile(folder / "link")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("genotypes", type=Path)
    parser.add_argument("table", type=Path)
    parser.add_argument("--traits", nargs="*", default=["yield", "protein", "size"])
    parser.add_argument("--families", nargs="*", default=["gaussian", "binomial"])
    parser.add_argument("--peers", nargs="*", default=["glmnet", "adelie"])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--peer-repeats", type=int, default=3)
    options = parser.parse_args()
    warnings.simplefilter("ignore", bp.DataWarning)
    dask.config.set(num_workers=1)
    everyone = bp.read(options.genotypes, samples=options.table)
    header("trait", "outcome", "library", "s", "range", "ratio", "test correlation")
    for trait in options.traits:
        X = everyone.isel(sample=everyone[trait].notnull().values)
        values, is_test = X[trait].values, X.split.values == "test"
        for family in options.families:
            y = values if family == "gaussian" else values > np.median(values[~is_test])
            answers = {"bigpen": by_bigpen(X, y, is_test, family, options.repeats)}
            for name in options.peers:
                answers[name] = by_peer(name, X, y, is_test, family, options.peer_repeats)
            for name, (seconds, link) in answers.items():
                ratio = np.median(seconds) / np.median(answers["bigpen"][0])
                times = f"{np.median(seconds):.3g}", f"{min(seconds):.3g} to {max(seconds):.3g}"
                accuracy = np.corrcoef(link, y[is_test])[0, 1]
                row(trait, family, name, *times, f"{ratio:.3g}", f"{accuracy:.3f}")


if __name__ == "__main__":
    main()
