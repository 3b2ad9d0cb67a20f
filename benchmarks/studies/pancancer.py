"""Mutations and survival across cancers (Ko et al. 2021).

It runs the commands of ``docs/studies/pancancer.md``, and then sets their fits beside the paper's.
That page says where the files come from: ``mutations.maf.gz``, ``clinical.tsv`` and
``segments.tsv.gz`` in ``pancancer/``, and ``CancerSubnetwork.txt`` and ``h.all.v7.0.symbols.gmt``
in ``gene_sets/``. The segments are Pfam's domains, and windows around sites of modification.
"""

import multiprocessing
import re
import shlex
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import chdir, redirect_stderr, redirect_stdout
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import bigpen as bp
from benchmarks.measuring import header, resident, row
from benchmarks.studies._shared import held_out_quarter, quietly, spread
from bigpen.models.regression.result import Regression

PAGE = Path(__file__).parents[2] / "docs/studies/pancancer.md"
INPUTS = {
    "mutations.maf.gz": "pancancer/mutations.maf.gz",
    "clinical.tsv": "pancancer/clinical.tsv",
    "network.txt": "gene_sets/CancerSubnetwork.txt",
    "hallmarks.gmt": "gene_sets/h.all.v7.0.symbols.gmt",
}
# The names that the table of segments gives to its windows.
SITES = r"p[sty]|ubi|acety|sumoy|methy_[kr]|(galc?|glc)nac_[st]"
DOMAINS = {
    "TP53, DNA-binding": "TP53:95-289",
    "EGFR, furin-like": "EGFR:177-338",
    "EGFR, receptor IV": "EGFR:505-637",
}
PAPERS_SIZE = 2370  # segments that its group lasso selects
SPLITS, LEAST_DEATHS = 5, 100
COVARIATES = ["age", "gender", "cancer"]


def fit(X: xr.DataArray, **options: object) -> Regression:
    usual = {"covariates": COVARIATES, "groups": "gene", "standardize": False, "cv": 5}
    return bp.regress(X, bp.Cox("OS.time", "OS"), **usual | options)


fit_papers_size = partial(fit, cv=None, max_features=PAPERS_SIZE, lambda_ratio=0.01, n_lambdas=150)


def command(words: list[str], folder: Path) -> tuple[float, int]:
    """The processor's seconds and the peak bytes of this process, once it has run a command."""
    from bigpen.cli import main

    with (
        chdir(folder),
        Path("commands.log").open("a") as log,
        redirect_stdout(log),
        redirect_stderr(log),
    ):
        if main([*words, "--overwrite"], "bigpen", standalone_mode=False):
            raise RuntimeError(f"bigpen {shlex.join(words)} failed. See {folder}/commands.log.")
    return time.process_time(), resident("VmHWM")


def commands(data: Path, out: Path) -> None:
    for name, file in INPUTS.items():
        (out / name).unlink(missing_ok=True)
        (out / name).symlink_to((data / file).resolve(strict=True))
    segments = pd.read_csv(data / "pancancer/segments.tsv.gz", sep="\t", keep_default_na=False)
    domains = segments[~segments["segment"].str.fullmatch(SITES)]
    domains.to_csv(out / "domains.tsv", sep="\t", index=False)
    (out / "commands.log").unlink(missing_ok=True)
    header("command", "seconds", "processor's seconds", "peak MB")
    for line in re.findall("^bigpen (.*)", PAGE.read_text().replace("\\\n", ""), re.MULTILINE):
        words, start = shlex.split(line), time.perf_counter()
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            processor, peak = pool.submit(command, words, out).result()
        name = f"{words[0]} {words[-1]}" if "--out" in words else words[0]
        row(name, f"{time.perf_counter() - start:.0f}", f"{processor:.0f}", f"{peak / 1e6:.0f}")


def patients(data: Path, segments: Path) -> xr.DataArray:
    folder = data / "pancancer"
    X = bp.read(folder / "mutations.maf.gz", samples=folder / "clinical.tsv", segments=segments)
    return X.sel(sample=(X["OS.time"] >= 0) & X.OS.notnull() & X.age.notnull())


def splits(X: xr.DataArray) -> None:
    """Each model is fitted to three quarters of the patients, and validated on the rest."""
    models = {
        "genes as groups": fit,
        "lasso": partial(fit, groups=None),
        "genes, at the paper's size": fit_papers_size,
    }
    header("model", "segments", *DOMAINS, "covariates' C-index", "gain")
    for name, model in models.items():
        figures = []
        for seed in range(SPLITS):
            test = held_out_quarter(X.sizes["sample"], seed)
            own = model(X[~test])
            cindex = own.validate(X[test], bootstraps=40).table().loc["cindex"]
            coef = own.selected().coef
            domains = [coef.get(feature, 0) for feature in DOMAINS.values()]
            figures.append([len(coef), *domains, cindex.covariates_alone, cindex.gain])
        size, *domains, alone, gain = np.transpose(figures)
        cells = [f"{spread(coef, 2)} ({np.count_nonzero(coef)})" for coef in domains]
        row(name, spread(size, 0), *cells, spread(alone), spread(gain, 4))


def egfr(X: xr.DataArray, data: Path) -> None:
    """What keeps EGFR out of the model: the covariates, the windows, or only λ?"""
    with_windows = patients(data, data / "pancancer/segments.tsv.gz")
    models = {
        "all patients": (X, {}),
        "standardized": (X, {"standardize": True}),
        "without the type of cancer": (X, {"covariates": COVARIATES[:2]}),
        "with the windows": (with_windows, {}),
    }
    header("at the paper's size", "segments", *DOMAINS, "EGFR's segments", "size when it enters")
    for name, (matrix, options) in models.items():
        own = fit_papers_size(matrix, **options)
        selected = own.selected()
        entered = selected.entered_at[selected.gene == "EGFR"]
        size = own.path.n_features.sel(lambda_=entered.max()).item() if len(entered) else "never"
        domains = [f"{selected.coef.get(feature, 0):.2f}" for feature in DOMAINS.values()]
        row(name, len(selected), *domains, int((matrix.gene == "EGFR").sum()), size)


def single_cancers(X: xr.DataArray, together: pd.Series) -> None:
    deaths = X.OS.to_series().groupby(X.cancer.values).sum()
    header("cancer", "deaths", "segments", "also across cancers", "with the same sign")
    for cancer, count in deaths[deaths >= LEAST_DEATHS].items():
        own = X.sel(sample=X.cancer == cancer)
        both_sexes = own.gender.to_series().nunique() > 1
        coef = fit(own, covariates=COVARIATES[: 1 + both_sexes]).selected().coef
        products = (coef * together).dropna()
        row(cancer, int(count), len(coef), len(products), np.sum(products > 0))


@quietly
def run(data: Path, out: Path) -> None:
    commands(data, out)
    print()
    for name in "genes", "lasso", "network":
        selected = bp.load(out / name / "fit.zarr").selected()
        print(f"{name}: {len(selected)} segments, first {', '.join(selected.index[:4])}")
    print("Share of halves:", bp.load(out / "stable/fit.zarr").selected().frequency.to_dict())
    X = patients(data, out / "domains.tsv")
    together = bp.load(out / "genes/fit.zarr").selected().coef
    for part in splits, partial(egfr, data=data), partial(single_cancers, together=together):
        print()
        part(X)
