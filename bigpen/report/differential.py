"""Plots of differential expression."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bigpen.data.sample_table import as_text
from bigpen.report.page import Plot
from bigpen.report.style import BLUE, DARK, GREY, RED, frame, label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FDR = 0.05
_NAMED = 8


def leading_term(dataset: xr.Dataset) -> np.ndarray:
    """Per gene, the tested term with the largest change relative to its standard error."""
    ratio = (dataset.log2_fold_change / dataset.se).values.reshape(dataset.sizes["feature"], -1)
    return np.argmax(np.nan_to_num(abs(ratio)), axis=1)


def draw_volcano(dataset: xr.Dataset, ax: "Axes") -> None:
    change, height = _change(dataset), -np.log10(np.maximum(dataset.p.values, 1e-300))
    _scatter(dataset, ax, change, height)
    names = dataset.feature_gene if "feature_gene" in dataset.coords else dataset.feature
    taken: list[float] = []  # heights that have a name, so that no two names collide
    for gene in np.argsort(dataset.p.values)[: min(_NAMED, int(np.sum(dataset.fdr.values <= FDR)))]:
        if all(abs(height[gene] - other) > 0.04 * np.nanmax(height) for other in taken):
            taken.append(height[gene])
            inward = 1 if change[gene] < (np.nanmin(change) + np.nanmax(change)) / 2 else -1
            ax.annotate(
                label(as_text(names.values[[gene]])[0] or dataset.feature.values[gene]),
                (change[gene], height[gene]),
                (5 * inward, 0),
                textcoords="offset points",
                ha="left" if inward > 0 else "right",
                va="center",
                fontsize="x-small",
            )
    frame(ax, "log₂ fold change", "−log₁₀ p")


def draw_ma(dataset: xr.Dataset, ax: "Axes") -> None:
    _scatter(dataset, ax, dataset["mean"].values, _change(dataset))
    ax.axhline(0, color=DARK, linewidth=0.8)
    frame(ax, "Mean log₂ expression", "log₂ fold change")


def draw_slopes(dataset: xr.Dataset, ax: "Axes") -> None:
    slopes = dataset.slope.values.reshape(dataset.sizes["feature"], -1)[:, 0]
    slopes, centre = slopes[~np.isnan(slopes)], dataset.centre.values[0]
    low, high = np.quantile(slopes, [0.005, 0.995])
    ax.hist(
        slopes,
        int(np.clip(2 * np.sqrt(len(slopes)), 10, 150)),
        range=(min(low, centre), max(high, centre)),
        color=GREY,
    )
    ax.axvline(centre, color=RED, label="taken as no change")
    ax.legend(frameon=False, fontsize="small")
    frame(ax, f"Slope on {label(dataset.term.values[0], 40)}, against the average gene", "Genes")


def draw_p_values(dataset: xr.Dataset, ax: "Axes") -> None:
    ax.hist(dataset.p.dropna("feature").values, 40, range=(0, 1), color=GREY)
    frame(ax, "p", "Genes")


def _change(dataset: xr.Dataset) -> np.ndarray:
    changes = dataset.log2_fold_change.values.reshape(dataset.sizes["feature"], -1)
    return changes[np.arange(len(changes)), leading_term(dataset)]


def _scatter(dataset: xr.Dataset, ax: "Axes", x: np.ndarray, y: np.ndarray) -> None:
    called, up = dataset.fdr.values <= FDR, _change(dataset) > 0
    for genes, colour, size in (~called, GREY, 5), (called & up, RED, 9), (called & ~up, BLUE, 9):
        ax.scatter(x[genes], y[genes], size, colour, linewidths=0, rasterized=True)


PLOTS = {
    "volcano": Plot(draw_volcano, f"Change against evidence. Genes at FDR {FDR:g} are in colour."),
    "ma": Plot(draw_ma, "Change against expression."),
    "slopes": Plot(draw_slopes, "The unchanged genes should form one clear peak, under the line."),
    "p": Plot(draw_p_values, "The p-values of unchanged genes should be flat."),
}
