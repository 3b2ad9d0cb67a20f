"""Differential expression (Liu et al., section 5.2), beside limma-voom, edgeR and DESeq2 in R.

``pickrell/counts.csv.gz`` has the counts of Pickrell et al. (2010), exported from Bioconductor's
tweeDEseqCountData. They give the simulation its gene means, dispersions and library sizes.
"""

from itertools import product
from pathlib import Path

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

import bigpen as bp
from benchmarks.differential import Template, run_peers
from benchmarks.measuring import header, row
from benchmarks.studies._shared import quietly, spread
from bigpen.report.style import PALETTE, frame

PEERS, OURS = ("voom", "edgeR", "DESeq2"), ("l1", "robust")
LABELS = {"voom": "limma-voom", "l1": 'bigpen, "l1"', "robust": 'bigpen, "robust"'}
DRAWS, SAMPLES = 4, 15
NOISE = "negative binomial"  # as in the paper's Table 3; its Table 2 has "log-normal"
# The share of genes that change, and the share of those that go up.
SETTINGS = list(product([0.3, 0.7], [0.5, 0.7, 0.9]))


def auc(p: np.ndarray, truth: np.ndarray) -> float:
    p = np.nan_to_num(p, nan=1)
    return stats.mannwhitneyu(p[~truth], p[truth]).statistic / truth.sum() / (~truth).sum()


def accuracy(template: Template) -> pd.DataFrame:
    """Each method's AUC in each draw. None filters low counts, so all rank the same genes."""
    rng, draws = np.random.default_rng(0), []
    for changed, up in SETTINGS:
        for x in rng.standard_normal((DRAWS, SAMPLES)):
            draws.append((x, *template.draw(rng, x, changed, up, NOISE)))
    theirs = run_peers(PEERS, [(counts, x) for x, counts, _ in draws])[0]
    scores = []
    for (x, counts, truth), peers in zip(draws, theirs, strict=True):
        ours = [bp.differential(counts, x, normalization=way, min_count=0) for way in OURS]
        scores.append([auc(p, truth) for p in [*peers[:, 0], *(r.dataset.p.values for r in ours)]])
    settings = pd.MultiIndex.from_tuples(SETTINGS, names=["changed", "up"])
    return pd.DataFrame(scores, settings.repeat(DRAWS), [*PEERS, *OURS])


def draw(scores: pd.DataFrame, file: Path) -> None:
    figure = Figure(figsize=(7, 3), layout="constrained")
    axes = figure.subplots(1, 2, sharey=True)
    for ax, (changed, panel) in zip(axes, scores.groupby("changed"), strict=True):
        mean, sd = panel.groupby("up").mean(), panel.groupby("up").std()
        for k, method in enumerate(scores):
            ax.errorbar(
                100 * mean.index + 0.8 * (k - 2),  # apart, so that the bars can be seen
                mean[method],
                sd[method],
                color=PALETTE[len(scores.columns) - 1 - k],
                linestyle="-" if method in OURS else "--",
                label=LABELS.get(method, method),
            )
        ax.set(title=f"{changed:.0%} of the genes change", xticks=100 * mean.index)
        frame(ax, "% of those that go up", "Area under the ROC curve" if ax is axes[0] else "")
    axes[0].legend(frameon=False, loc="lower left", reverse=True)
    with mpl.rc_context({"svg.fonttype": "none", "svg.hashsalt": "bigpen"}):
        figure.savefig(file, metadata={"Date": None, "Creator": None})


@quietly
def run(data: Path, out: Path) -> None:
    scores = accuracy(Template(str(data / "pickrell/counts.csv.gz")))
    scores.to_csv(out / "auc.csv")
    draw(scores, out / "differential.svg")
    header("changed", "up", *scores)
    for (changed, up), own in scores.groupby(scores.index.names, sort=False):
        row(f"{changed:.0%}", f"{up:.0%}", *(spread(own[method]) for method in own))
