"""Differential expression: error rates, and speed beside limma-voom, which needs R and edgeR.

The simulations take their gene means, dispersions and library sizes from a table of real counts.
"""

import argparse
import subprocess
import tempfile
import timeit
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import bigpen as bp
from benchmarks.measuring import header, measured, row
from benchmarks.stores import Generated

SCRIPT = Path(__file__).parent / "contenders/expression_peers.R"


class Template:
    """The genes of a real table that have a mean count of at least 5."""

    def __init__(self, path: str) -> None:
        counts = bp.read(path).values.astype(float)
        self.depths = counts.sum(axis=1) / counts.sum(axis=1).mean()
        scaled = (counts / self.depths[:, None])[:, counts.mean(axis=0) >= 5]
        self.means = scaled.mean(axis=0)
        excess = scaled.var(axis=0, ddof=1) - self.means * np.mean(1 / self.depths)
        self.dispersions = np.maximum(excess / self.means**2, 0.01)

    def draw(
        self,
        rng: np.random.Generator,
        x: np.ndarray,
        changed: float,
        up: float,
        noise: str,
        genes: int = 1000,
    ) -> tuple[np.ndarray, np.ndarray]:
        """(sample, gene) counts with natural-log slopes N(±1, 1), and which genes change."""
        chosen, truth = rng.choice(len(self.means), genes), np.arange(genes) < changed * genes
        slopes = truth * rng.normal(np.where(rng.random(genes) < up, 1, -1))
        means = np.outer(rng.choice(self.depths, len(x)), self.means[chosen]) * np.exp(
            np.outer(x, slopes)
        )
        if noise == "log-normal":
            counts = np.round(means * rng.lognormal(0, 0.1, means.shape))
        else:
            shape = 5 / self.dispersions[chosen]
            counts = rng.poisson(rng.gamma(shape, means / shape))
        return np.minimum(counts, 2e9), truth


def run_peers(
    peers: tuple[str, ...], problems: list[tuple[np.ndarray, np.ndarray]]
) -> tuple[np.ndarray, float]:
    """(problem, peer, p or log₂ fold change, gene) results, and the seconds in R."""
    with tempfile.TemporaryDirectory() as folder:
        files = [f"{folder}/{k}" for k in range(len(problems))]
        for file, (counts, x) in zip(files, problems, strict=True):
            np.concatenate([[len(x)], x, counts.T.ravel()], dtype=float).tofile(file)
        printed = subprocess.check_output(["Rscript", SCRIPT, ",".join(peers), *files], text=True)
        results = [
            [np.fromfile(f"{file}.{peer}").reshape(2, -1) for peer in peers] for file in files
        ]
    return np.array(results), sum(map(float, printed.split()))


def calibration(template: Template) -> None:
    """Negative binomial counts, 50 replicates."""
    header("design", "p < 0.05, none changed", "FDR, 10% changed", "30%, half up", "30%, 90% up")
    designs = {
        "3 against 3": np.arange(6) % 2,
        "10 against 10": np.arange(20) % 2,
        "15, continuous": None,
    }
    for name, groups in designs.items():
        rng, cells = np.random.default_rng(0), []
        for changed, up in (0, 0.5), (0.1, 0.9), (0.3, 0.5), (0.3, 0.9):
            rates = []
            for _ in range(50):
                x = rng.standard_normal(15) if groups is None else groups
                counts, truth = template.draw(rng, x, changed, up, "negative binomial")
                data = bp.differential(counts, x).dataset
                called = data.fdr.values <= 0.05
                false = np.sum(called & ~truth) / max(called.sum(), 1)
                rates.append(false if changed else np.sum(data.p < 0.05) / data.p.count())
            cells.append(f"{np.mean(rates):.1%}")
        row(name, *cells)


def _counts(rng: np.random.Generator, genes: int, n: int) -> np.ndarray:
    """Geometric counts, which are quick to draw."""
    return (
        rng.lognormal(2.5, 1, (genes, 1)).astype(np.float32)
        * rng.standard_exponential((genes, n), np.float32)
    ).astype(np.int16)


def _from_store(path: Path) -> float:
    with bp.set_options(memory="2GB"):
        return bp.differential(bp.read(path), "x").passes


def _warm_up() -> None:
    bp.differential(_counts(np.random.default_rng(0), 50, 9).T, np.arange(9))


def speed(template: Template, folder: Path) -> None:
    header("genes × samples", "library", "seconds", "peak MB", "passes")
    rng, x = np.random.default_rng(0), np.arange(1000) % 2
    counts = template.draw(rng, x, 0.1, 0.5, "negative binomial", 20_000)[0]
    _warm_up()
    row(
        "20,000 × 1,000",
        "bigpen",
        f"{np.median(timeit.repeat(lambda: bp.differential(counts, x), number=1, repeat=3)):.2f}",
        "",
        "",
    )
    row("20,000 × 1,000", "limma-voom", f"{run_peers(('voom',), [(counts, x)])[1]:.1f}", "", "")
    if not (path := folder / "counts.zarr").exists():
        Generated(_counts, (100_000, 20_000), np.dtype(np.int16), 4).stored(
            path, x=np.arange(100_000) % 2
        )
    passes, seconds, peak = measured(partial(_from_store, path), _warm_up)
    row(
        "20,000 × 100,000",
        'bigpen, `memory="2GB"`',
        f"{seconds:.0f}",
        f"{peak:.0f}",
        f"{passes:.1f}",
    )


def _pairs(donors: int, genes: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Negative binomial counts of each donor before and after, of which a tenth change."""
    rng = np.random.default_rng(0)
    donor, x = np.divmod(np.arange(2 * donors), 2)
    logs = rng.normal(4, 2, genes) + rng.normal(0, 0.3, (donors, genes))[donor]
    logs += rng.normal(0, 0.3, (len(x), 1))
    logs += np.outer(x, rng.normal(0, 0.3, genes) * (np.arange(genes) < genes / 10))
    return rng.poisson(rng.gamma(10, np.exp(logs) / 10)).astype(np.int32), x, donor


def _paired_fit(counts: np.ndarray, x: np.ndarray, donor: np.ndarray) -> np.ndarray:
    adjust = pd.DataFrame({"donor": pd.Categorical(donor)})
    with bp.set_options(memory="500MB"):
        result = bp.differential(counts, x, adjust=adjust, min_count=0)
    return result.dataset.log2_fold_change.values


def paired(donors: int, genes: int) -> None:
    """Both fit every gene. R's time is that of TMM, voom, lmFit and eBayes, without reading."""
    header(f"{donors} pairs × {genes:,} genes", "seconds", "peak MB", "median difference in log₂")
    counts, x, donor = _pairs(donors, genes)
    ours, seconds, peak = measured(
        partial(_paired_fit, counts, x, donor), partial(_paired_fit, *_pairs(12, 200))
    )
    row('bigpen, `memory="500MB"`', f"{seconds:.1f}", f"{peak:.0f}", "")
    results, seconds = run_peers(("paired_voom",), [(counts, x)])
    row("limma-voom", f"{seconds:.1f}", "", f"{np.nanmedian(abs(results[0, 0, 1] - ours)):.4f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "counts", nargs="?", help="a table of real counts, such as that of Pickrell et al. (2010)"
    )
    parser.add_argument("parts", nargs="*", help="by default all of: calibration, speed")
    parser.add_argument(
        "--paired",
        nargs=2,
        type=int,
        metavar=("PAIRS", "GENES"),
        help="only a paired design of this size, which needs no table",
    )
    parser.add_argument("--folder", type=Path, default=Path("build/stores"))
    options = parser.parse_args()
    warnings.simplefilter("ignore", bp.DataWarning)
    if options.paired:
        paired(*options.paired)
        return
    if options.counts is None:
        parser.error("give a table of counts, or --paired")
    parts = {
        "calibration": calibration,
        "speed": partial(speed, folder=options.folder),
    }
    for part in options.parts or parts:
        parts[part](Template(options.counts))
        print()


if __name__ == "__main__":
    main()
