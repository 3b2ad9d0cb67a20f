"""The real matrices that outcomes are permuted or simulated on, or small stand-ins for them."""

import warnings
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

import bigpen as bp
from benchmarks.cohorts import region

_GENES = 300  # the most often mutated


class Real:
    """From a folder with breast_pcr/, pancancer/, pickrell/, soybean/ and tables/."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    @cached_property
    def expression(self) -> pd.DataFrame:
        table = self._read("breast_pcr/exprdata_set2_cut.txt.gz").to_pandas()
        return (table - table.mean()) / table.std()

    @cached_property
    def pathways(self) -> dict[str, list[str]]:
        path = self.folder / "breast_pcr/PATHWAYgroup.txt.gz"
        genes = set(self.expression)
        sets = bp.read_groups(path, columns=("Pathwayid", "Genesym"))
        sets = {name: sorted(genes.intersection(own)) for name, own in sets.items()}
        return {name: own for name, own in sets.items() if 15 <= len(own) <= 50}

    @cached_property
    def genotypes(self) -> np.ndarray:
        calls = self._read("soybean/soynam.bed")[:, :1000].values.astype(float)
        return np.where(np.isnan(calls), np.nanmean(calls, axis=0).round(), calls)

    @cached_property
    def counts(self) -> np.ndarray:
        """Without the sex-linked genes, which truly differ if a split happens to follow sex."""
        linked = pd.read_csv(self.folder / "pickrell/sex_genes.csv").gene
        table = self._read("pickrell/counts.csv.gz").to_pandas()
        counts = table.drop(columns=linked, errors="ignore").to_numpy(int)
        return counts[:, counts.mean(axis=0) > 1]

    @cached_property
    def mutations(self) -> pd.DataFrame:
        """Who has each gene mutated, the commonest first. The index is the type of cancer."""
        calls = pd.read_table(self.folder / "pancancer/mutations.maf.gz", usecols=[0, 1])
        calls = calls.drop_duplicates().set_axis(["gene", "patient"], axis=1)
        genes = calls.gene.value_counts().index[:_GENES]
        has = calls[calls.gene.isin(genes)].value_counts().unstack("gene").notna()[genes]
        clinical = pd.read_table(self.folder / "pancancer/clinical.tsv", index_col="patient")
        return has.set_axis(clinical.cancer.reindex(has.index)).loc[lambda own: own.index.notna()]

    @cached_property
    def factors(self) -> pd.DataFrame:
        table = pd.read_csv(self.folder / "tables/reinis.csv")
        return table.loc[table.index.repeat(table.pop("Freq"))].iloc[:, 2:]

    def _read(self, name: str):
        with warnings.catch_warnings(action="ignore", category=bp.DataWarning):
            return bp.read(self.folder / name)


class StandIns:
    """Simulated, with the co-expression, linkage, hidden factors and burdens of real data."""

    def __init__(self) -> None:
        rng = np.random.default_rng(0)
        values = np.repeat(rng.standard_normal((400, 12)), 25, axis=1)
        values = np.sqrt(0.3) * values + np.sqrt(0.7) * rng.standard_normal(values.shape)
        self.expression = pd.DataFrame(values).add_prefix("g")
        self.pathways = {f"set{k}": list(self.expression)[25 * k :][:25] for k in range(12)}
        self.genotypes = np.vstack([region(rng, 2000) for _ in range(5)]).T.astype(float)
        factor = 0.15 * np.outer(rng.standard_normal(60), rng.standard_normal(1500))
        means = np.exp(rng.uniform(3.5, 7, 1500) + factor)
        self.counts = rng.poisson(means * rng.gamma(40, 1 / 40, means.shape))
        cancer = np.arange(1500) % 5
        rates = rng.lognormal(-2.3, 1, (5, 60))[cancer] * rng.lognormal(0, 0.8, (1500, 1))
        self.mutations = pd.DataFrame(rng.exponential(size=rates.shape) < rates, cancer)
        self.factors = pd.DataFrame(rng.random((500, 3)) < [0.2, 0.4, 0.5], columns=[*"abc"])


Matrices = Real | StandIns
