"""Seeded simulations with the shapes of the three case studies of Ko et al. (2021)."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.special import expit

import bigpen as bp
from bigpen.data.groups import resolve_groups
from bigpen.data.labelled import as_labelled


@dataclass
class Workload:
    X: np.ndarray | sp.csc_matrix
    groups: list[np.ndarray] | None  # None is the lasso
    family: str
    y: np.ndarray  # the outcome, the survival time, or a column for each class or response
    event: np.ndarray | None = None
    standardize: bool = True
    lambda_ratio: float = 0.05
    concavity: float | None = None  # of MCP; None is the lasso

    @property
    def n_responses(self) -> int:
        return self.y.size // len(self.y)


class Simulator:
    def __init__(self, seed: int) -> None:
        self.rng = np.random.default_rng(seed)

    def expression(self, n: int, p: int, neighbours: float) -> np.ndarray:
        """Fortran-ordered float32: a chain of correlated neighbours, plus ten weak factors."""
        rows = self._normal(p, n)
        innovation = np.float32((1 - neighbours**2) ** 0.5)
        for previous, row in zip(rows, rows[1:], strict=False):  # noqa: RUF007
            row *= innovation
            row += neighbours * previous
        loadings = 0.15 * self._normal(p, 10)
        rows += loadings @ self._normal(10, n)
        return rows.T

    def runs(self, p: int, count: int) -> list[np.ndarray]:
        """Adjacent features in groups of random length."""
        breaks = 1 + self.rng.choice(p - 1, count - 1, replace=False)
        return np.split(np.arange(p), np.sort(breaks))

    def predictor(
        self, X: np.ndarray, groups: list[np.ndarray], causal: int, sd: float
    ) -> np.ndarray:
        """A centred linear predictor that comes from a few of the groups."""
        beta = np.zeros(X.shape[1])
        for chosen in self.rng.choice(len(groups), causal, replace=False):
            size = len(groups[chosen])
            beta[groups[chosen]] = self.rng.standard_normal(size) / np.sqrt(size)
        eta = X @ beta
        return sd * (eta - eta.mean()) / eta.std()

    def survival(self, eta: np.ndarray, events: float) -> tuple[np.ndarray, np.ndarray]:
        """Times in whole days, so with ties, and about this share of events."""
        death = self.rng.exponential(np.exp(eta.mean() - eta))
        censoring = self.rng.exponential(events / (1 - events), eta.shape)
        return np.ceil(2000 * np.minimum(death, censoring)), 1.0 * (death <= censoring)

    def classes(self, eta: np.ndarray) -> np.ndarray:
        return 1.0 * (self.rng.random(len(eta)) < expit(eta))

    def _normal(self, *shape: int) -> np.ndarray:
        return self.rng.standard_normal(shape, dtype=np.float32)


def pathway(seed: int = 0) -> Workload:
    """469 tumours × 12,307 genes in 11,734 heavily overlapping sets; a response to treatment."""
    draw, p = Simulator(seed), 12_307
    X = draw.expression(469, p, 0.5)
    sizes = draw.rng.lognormal(2.3, 1.2, 11_734).clip(1, 500).astype(int)
    share = draw.rng.lognormal(0, 0.8, p).cumsum()  # some genes are in many sets
    groups = [np.unique(share.searchsorted(share[-1] * draw.rng.random(size))) for size in sizes]
    groups.extend(np.flatnonzero(np.bincount(np.concatenate(groups), minlength=p) == 0)[:, None])
    eta = draw.predictor(X, [group for group in groups if 10 <= len(group) <= 60], 5, 2.0)
    return Workload(X, groups, "logistic", draw.classes(eta - 1.5))


def methylation(seed: int = 0) -> Workload:
    """377 tumours × 289,508 probes in 90,099 regions that overlap a little; survival."""
    draw, p = Simulator(seed), 289_508
    X = 1 / (1 + np.exp(-draw.expression(377, p, 0.6)))
    regions = draw.runs(p, 90_099)
    ends = np.array([region[-1] + 1 for region in regions]) + draw.rng.poisson(0.9, len(regions))
    groups = [
        np.arange(region[0], end) for region, end in zip(regions, ends.clip(0, p), strict=True)
    ]
    return Workload(X, groups, "cox", *draw.survival(draw.predictor(X, groups, 10, 1.2), 0.35))


def mutation(seed: int = 0) -> Workload:
    """Two million mutations in 9,707 tumours × 55,961 segments of 18,250 genes; survival."""
    draw, shape, count = Simulator(seed), (9_707, 55_961), 2_000_000
    rates = [draw.rng.lognormal(0, sd, size) for size, sd in zip(shape, (1.2, 1.0), strict=True)]
    cells = tuple(draw.rng.choice(len(rate), count, p=rate / rate.sum()) for rate in rates)
    X = sp.csc_matrix((np.ones(count), cells), shape)
    genes, carriers = draw.runs(shape[1], 18_250), np.diff(X.indptr)
    eta = draw.predictor(X, [gene for gene in genes if carriers[gene].sum() > 500], 60, 0.7)
    return Workload(X, genes, "cox", *draw.survival(eta, 0.3), standardize=False, lambda_ratio=0.01)


def methylation_lasso(seed: int = 0) -> Workload:
    return replace(methylation(seed), groups=None)


def lasso(family: str, n: int, p: int, seed: int = 0, common: float = 0.0) -> Workload:
    """float64 features, 30 of which matter. `common` is one shared factor's share of variance."""
    draw = Simulator(seed)
    X = draw.expression(n, p, 0.5).astype(float)
    X += np.sqrt(common / (1 - common)) * draw.rng.standard_normal((n, 1))
    eta, ratio = draw.predictor(X, list(np.arange(p)[:, None]), 30, 1.5), 0.05 if p > n else 0.001
    if family == "cox":
        return Workload(X, None, family, *draw.survival(eta, 0.5), lambda_ratio=ratio)
    y = draw.classes(eta) if family == "logistic" else eta + draw.rng.standard_normal(n)
    return Workload(X, None, family, y, lambda_ratio=ratio)


def responses(family: str, seed: int = 0) -> Workload:
    """Five classes or responses at 500 × 50,000. The same 30 features matter for all of them."""
    draw = Simulator(seed)
    X = draw.expression(500, 50_000, 0.5).astype(float)
    eta = X[:, draw.rng.choice(X.shape[1], 30, replace=False)] @ draw.rng.standard_normal((30, 5))
    eta *= 1.5 / eta.std(axis=0)
    if family == "multinomial":
        classes = (eta + draw.rng.gumbel(size=eta.shape)).argmax(axis=1)
        return Workload(X, None, family, np.eye(5)[classes])
    return Workload(X, None, family, eta + draw.rng.standard_normal(eta.shape))


def mcp(seed: int = 0) -> Workload:
    return replace(lasso("linear", 500, 50_000, seed), concavity=3.0)


WORKLOADS = {
    "pathway": pathway,
    "methylation": methylation,
    "mutation": mutation,
    "methylation-lasso": methylation_lasso,
    **{
        f"{shape}-{family}": partial(lasso, family, *size)
        for shape, size in {
            "wide": (500, 50_000),
            "tall": (50_000, 2_000),
            "small": (100, 1_000),
        }.items()
        for family in ("linear", "logistic", "cox")
    },
    "correlated-logistic": partial(lasso, "logistic", 500, 20_000, common=0.8),
    "wide-multinomial": partial(responses, "multinomial"),
    "wide-multilinear": partial(responses, "multilinear"),
    "wide-mcp": mcp,
}


def published(folder: Path) -> dict[str, Callable[[int], Workload]]:
    """The two real data sets of Ko et al., from the files that they published with ParProx."""

    def workload(
        files: tuple[str, str], groups: Callable[[], object], *outcome: str, **options: object
    ) -> Workload:
        with warnings.catch_warnings(action="ignore"):
            X = bp.read(folder / files[0], samples=folder / files[1]).compute()
            index = resolve_groups(groups(), as_labelled(X), "single").index
        members = np.split(index.members.astype(int), index.starts[1:-1])
        values = (
            np.asfortranarray(X, float)
            if len(outcome) == 1
            else sp.csc_matrix(X.values, dtype=float)
        )
        family = "logistic" if len(outcome) == 1 else "cox"
        return Workload(
            values, members, family, *(X[name].values.astype(float) for name in outcome), **options
        )

    breast = "breast_pcr/exprdata_set2_cut.txt.gz", "breast_pcr/sample_set2.txt.gz"
    pathways = partial(
        bp.read_groups, folder / "breast_pcr/PATHWAYgroup.txt.gz", columns=("Pathwayid", "Genesym")
    )
    brain = "glioblastoma/somatic_sum_table_GBM.tsv.gz", "glioblastoma/primary_TCGA_CDR_GBM.tsv"
    return {
        "breast": lambda _: workload(breast, pathways, "PCR_outcome"),
        "glioblastoma": lambda _: workload(
            brain, lambda: "gene_name", "OS.time", "OS", standardize=False
        ),
    }
