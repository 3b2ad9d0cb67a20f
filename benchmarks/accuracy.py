"""Held-out accuracy of the default call and of tune=True, beside GBLUP, BGLR and bigstatsr.

Test samples are those whose column `split` says so, or else each fold of `--folds` in turn.
BGLR and bigstatsr need an Rscript that has them.
"""

import argparse
import subprocess
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import dask
import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar

import bigpen as bp
from benchmarks.measuring import header, row

PEERS = Path(__file__).parent / "contenders" / "accuracy_peers.R"


def by_bigpen(train, y, test, **keywords):
    start = time.perf_counter()
    fit = bp.regress(train, bp.Linear(y), **keywords)
    seconds = time.perf_counter() - start
    assert max(fit.path.kkt.max(), fit.path.cv_kkt.max()) <= 1e-3
    return fit.predict(test).values, seconds


def filled_in(train, test):
    """With the training means in the missing cells, and without constant variants."""
    train, test = train.values.astype(float), test.values.astype(float)
    means, varies = np.nanmean(train, axis=0), np.nanstd(train, axis=0) > 0
    return [np.where(np.isnan(calls), means, calls)[:, varies] for calls in (train, test)]


def by_gblup(train, y, test):
    """VanRaden's kernel of centred calls, with the variance ratio by restricted likelihood."""
    train, test = filled_in(train, test)
    start, means = time.perf_counter(), train.mean(axis=0)
    train -= means
    values, vectors = np.linalg.eigh(train @ train.T)
    values, rotated = np.maximum(values, 0), vectors.T @ (y - y.mean())

    def deviance(log_ratio):
        variances = values + np.exp(log_ratio)
        # The intercept takes one direction in which the kernel is 0.
        determinant = np.log(variances).sum() - log_ratio
        return (len(y) - 1) * np.log(rotated**2 @ (1 / variances)) + determinant

    ratio = np.exp(minimize_scalar(deviance, bounds=np.log(values.mean()) + np.array([-7, 7])).x)
    beta = train.T @ (vectors @ (rotated / (values + ratio)))
    return y.mean() + (test - means) @ beta, time.perf_counter() - start


def by_r(name, train, y, test):
    """The seconds leave out reading and filling in."""
    train, test = filled_in(train, test)
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        for file, values in {"X": train, "test": test, "y": y}.items():
            values.astype(float).ravel(order="F").tofile(folder / file)
        output = subprocess.check_output(["Rscript", PEERS, folder, name])
        return np.fromfile(folder / "link"), float(output.split()[-1])


MODELS = {
    "default": by_bigpen,
    "tune": partial(by_bigpen, tune=True),
    "ridge": partial(by_bigpen, l1_ratio=0),
    "gblup": by_gblup,
    "bglr": partial(by_r, "bglr"),
    "bigstatsr": partial(by_r, "bigstatsr"),
}


def influence(link, y):
    """Each sample's part in the correlation, whose spread gives its standard error."""
    a, b = ((values - values.mean()) / values.std() for values in (link, y))
    return a * b - np.mean(a * b) * (a**2 + b**2) / 2


def compare(X, y, tests, models, trait):
    """With several folds, the correlation is that of all their predictions together."""
    first, observed = None, np.concatenate([y[test] for test in tests])
    for name in models:
        fits = [MODELS[name](X[~test], y[~test], X[test]) for test in tests]
        links, seconds = zip(*fits, strict=True)
        link = np.concatenate(links)
        correlation, parts = np.corrcoef(link, observed)[0, 1], influence(link, observed)
        first = first or (correlation, parts)
        error = np.std(parts - first[1]) / np.sqrt(len(parts))
        gain = f"{correlation - first[0]:+.3f} ± {error:.3f}"
        row(trait, name, f"{correlation:.3f}", gain, f"{np.median(seconds):.3g}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("genotypes")
    parser.add_argument("table", type=Path)
    parser.add_argument("traits", nargs="+")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--folds", metavar="COLUMN")
    parser.add_argument("--where", metavar="COLUMN=VALUE")
    parser.add_argument("--less-mean-by", metavar="COLUMN", help="taken from the first trait")
    parser.add_argument("--threads", type=int, default=1)
    options = parser.parse_args()
    warnings.simplefilter("ignore", bp.DataWarning)
    dask.config.set(num_workers=options.threads)
    everyone = bp.read(options.genotypes, samples=options.table)
    if options.where:
        column, value = options.where.split("=")
        everyone = everyone.isel(sample=everyone[column].values == value)
    header("trait", "model", "correlation", "gain over the first", "s")
    for trait in options.traits:
        X = everyone.isel(sample=everyone[trait].notnull().values)
        y = pd.Series(X[trait].values)
        if options.less_mean_by and trait == options.traits[0]:
            y -= y.groupby(X[options.less_mean_by].values).transform("mean")
        if options.folds:
            folds = X[options.folds].values
            tests = [folds == fold for fold in np.unique(folds)]
        else:
            tests = [X.split.values == "test"]
        bp.regress(X[:, :600], bp.Linear(y.to_numpy()), n_lambdas=5, cv=2)  # loads the kernels
        compare(X, y.to_numpy(), tests, options.models, trait)


if __name__ == "__main__":
    main()
