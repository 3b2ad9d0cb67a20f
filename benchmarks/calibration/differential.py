"""The p-values and the FDR of `differential`, on negative binomial counts."""

import warnings
import zlib
from dataclasses import dataclass

import numpy as np
import pandas as pd

import bigpen as bp
from benchmarks.calibration.rates import LEVEL, csv_row

LOW, MIDDLE, HIGH, ALL = (0.5, 2), (5, 20), (250, 1000), (0.5, 1000)


@dataclass(frozen=True)
class Design:
    """The groups have these `sizes`, and the last is `depth` times as deep as the others."""

    sizes: tuple[int, ...]
    means: tuple[float, float]
    depth: float = 5
    kind: str = ""
    genes: int = 200
    dispersion: float = 0.2  # the genes' median
    controls: int = 0
    halved: float = 0  # the share of the genes that the last group has at half their mean

    def __str__(self) -> str:
        parts = [
            " v ".join(map(str, self.sizes)),
            self.kind,
            f"means {self.means[0]:,g} to {self.means[1]:,g}",
            f"depth ×{self.depth:g}",
        ]
        if self.dispersion != Design.dispersion:
            parts.append(f"dispersion {self.dispersion:g}")
        if self.genes != Design.genes:
            parts.append(f"{self.genes:,} genes")
        if self.halved:
            parts.append(f"{self.halved:.0%} halved")
        if self.controls:
            parts.append(f"{self.controls} controls")
        return ", ".join(filter(None, parts))


GRID = [
    Design((3, 3), ALL, depth=1),
    *(Design((n, n), means) for n in (3, 10, 100) for means in (LOW, MIDDLE, HIGH)),
    Design((100, 100), ALL),
    Design((98, 2), ALL),
    Design((5, 45), ALL),
    Design((20, 20), ALL, dispersion=2),
    Design((3, 3), ALL, kind="pairs"),
    Design((10, 10), ALL, kind="pairs"),
    Design((10, 10), ALL, kind="size factors given"),
    Design((10, 10), ALL, kind="continuous"),
    Design((5, 5, 5), ALL, kind="F test"),
    Design((5, 5, 5), ALL, kind="contrast"),
    Design((5, 5, 5, 5), ALL, kind="interaction"),
    Design((10, 10), ALL, kind="threshold", halved=0.75, controls=50),
    Design((5, 5), HIGH, genes=12),
    Design((5, 5), HIGH, controls=3),
    Design((5, 5), HIGH, halved=0.65, controls=50),
]


def draw(design: Design, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """One table of the genes and the samples' columns, the size factors, and the halved genes."""
    group = np.repeat(np.arange(len(design.sizes)), design.sizes)
    n, p, is_last = len(group), design.genes, group == group[-1]
    samples = {"group": np.array(list("abcd"))[group]}
    effects = np.zeros((n, p))  # those that are not tested, on the log scale
    position = 1.0 * is_last
    if design.kind == "pairs":
        samples["donor"] = np.arange(n) % (n // 2)
        effects = rng.normal(0, 0.7, (n // 2, p))[samples["donor"]]
    elif design.kind == "continuous":
        samples["group"] = position = np.linspace(0, 1, n)
    elif design.kind == "interaction":
        samples = {"geno": group // 2, "trt": group % 2}
        effects = np.column_stack(list(samples.values())) @ rng.normal(0, 0.5, (2, p))
    elif design.kind == "contrast":
        effects = np.outer(group == 0, rng.normal(0, 1, p) * (rng.random(p) < 0.2))
    sizes = design.depth ** (position - position.mean()) * rng.lognormal(0, 0.3, n)
    is_halved = np.arange(p) < design.halved * p
    means = np.exp(rng.uniform(*np.log(design.means), p) + effects) * sizes[:, None]
    means *= 0.5 ** np.outer(is_last, is_halved)
    shape = 1 / (design.dispersion * rng.lognormal(0, 0.5, p))
    counts = rng.poisson(rng.gamma(shape, means / shape))
    return pd.concat([pd.DataFrame(counts), pd.DataFrame(samples)], axis=1), sizes, is_halved


def replicate(design: Design, rng: np.random.Generator) -> tuple[float, float, bool]:
    """The share of null genes with p < 0.05, that of the calls that are false, and if it warned."""
    X, sizes, is_halved = draw(design, rng)
    terms = {"pairs": ("group", "C(donor)"), "interaction": ("geno:trt", ["geno", "trt"])}
    test, adjust = terms.get(design.kind, ("group", None))
    result = bp.differential(
        X,
        test,
        adjust=adjust,
        controls=range(design.genes)[-design.controls :] if design.controls else None,
        size_factors=sizes if design.kind == "size factors given" else None,
        min_count=0,
    )
    p, fdr, is_null = result.dataset.p.values, result.dataset.fdr.values, ~is_halved
    if design.kind in ("contrast", "threshold"):
        asked = {"contrast": ("c", "b")} if design.kind == "contrast" else {"min_lfc": 1}
        p, fdr = result.table(**asked).sort_index()[["p", "fdr"]].to_numpy().T
    if design.kind == "threshold":  # the halved genes lie on it
        p, fdr, is_null = p[is_halved], fdr[is_halved], is_halved[is_halved]
    called = fdr <= LEVEL
    false = np.sum(called & is_null) / max(called.sum(), 1)
    return np.mean(p[is_null] < LEVEL), false, bool(result.dataset.attrs["warnings"])


def main(replicates: int) -> None:
    names = "nominal level", "p < 0.05", "its error", "FDR", "error of the FDR"
    csv_row("design", "replicates", *names, "calls that warn")
    for design in GRID:
        rng = np.random.default_rng(zlib.crc32(str(design).encode()))
        with warnings.catch_warnings(action="ignore", category=bp.DataWarning):
            results = np.array([replicate(design, rng) for _ in range(replicates)])
        means, errors = results.mean(axis=0), results.std(axis=0, ddof=1) / np.sqrt(replicates)
        rates = means[0], errors[0], means[1], errors[1], means[2]
        csv_row(design, replicates, f"{LEVEL:.0%}", *(f"{rate:.1%}" for rate in rates))
