"""Survival interactions (duVerle et al. 2013): the comparison of section 4.4, and a control.

The paper's own breast cancers come with the package SurvSet, which has 4,919 of their probes.
``breast_pcr/`` and ``glioblastoma/`` hold the files of the repository kose-y/ParProx.jl, and
``aml/`` the example MAF of maftools with its annotations.
"""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import xarray as xr

import bigpen as bp
from benchmarks.interactions import cohort
from benchmarks.measuring import header, row
from benchmarks.studies._shared import quietly

# An eighth of the patients is scored and another chooses λ, as in the paper.
FOLDS, REPEATS = 8, 3


def van_de_vijver() -> tuple[pd.DataFrame, bp.Cox]:
    from SurvSet.data import SurvLoader

    table = SurvLoader().load_dataset("DBCD")["df"]
    return table.filter(like="num_"), bp.Cox(table["time"], table["event"])


def cohorts(data: Path) -> Iterator[tuple[str, pd.DataFrame | xr.DataArray, bp.Cox]]:
    yield "breast, van de Vijver", *van_de_vijver()
    folder = data / "breast_pcr"
    X = bp.read(folder / "exprdata_set2_cut.txt.gz", samples=folder / "sample_set2.txt.gz")
    yield "breast, Hatzis", X, bp.Cox("drfs_event_time_years", "drfs_1_event_0_censored")
    folder = data / "glioblastoma"
    X = bp.read(
        folder / "somatic_sum_table_GBM.tsv.gz", samples=folder / "primary_TCGA_CDR_GBM.tsv"
    )
    yield "glioblastoma", X, bp.Cox("OS.time", "OS")
    X = bp.read(data / "aml/tcga_laml.maf.gz", samples=data / "aml/tcga_laml_annot.tsv")
    yield "leukaemia", X, bp.Cox("days_to_last_followup", "Overall_Survival_Status")


def comparison(data: Path, out: Path) -> None:
    """Gains in the log partial likelihood of one fold, ± their mean standard error.

    Terms are pairs at most, as are all that the paper reports.
    """
    header("cohort", "patients", "single items", "combinations", "difference", "its range")
    for name, X, outcome in cohorts(data):
        fits = [
            bp.interactions(X, outcome, max_order=2, cv=FOLDS, nested=True, seed=seed)
            for seed in range(REPEATS)
        ]
        fits[0].report(out / f"{name.split()[-1].lower()}.html")
        n = fits[0].dataset.sizes["sample"]
        tables = pd.concat([fit.comparison() for fit in fits]) * n / FOLDS / 2
        single, combined = tables.loc["single items"], tables.loc["combinations"]
        gains = (single, "gain"), (combined, "gain"), (combined, "gain_over_single")
        cells = [f"{own[key].mean():.2f} ± {own[f'{key}_se'].mean():.2f}" for own, key in gains]
        ends = combined.gain_over_single.min(), combined.gain_over_single.max()
        row(name, n, *cells, "{:.2f} to {:.2f}".format(*ends))


def shuffles() -> None:
    X, outcome = cohort(280, 1000)
    tables = [
        bp.discover_interactions(X, outcome, shuffle=True, runs=12, seed=seed).table()
        for seed in range(20)
    ]
    false = sum((table.test_p_bonferroni < 0.05).any() for table in tables)
    print(f"{false} of 20 shuffles of a simulated outcome confirm a term.")


@quietly
def run(data: Path, out: Path) -> None:
    comparison(data, out)
    print()
    shuffles()
