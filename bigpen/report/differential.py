"""Plots of differential expression."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bigpen.data.sample_table import as_text
from bigpen.report.page import Plot
from bigpen.report.style import BLUE, DARK, GREY, PALETTE, RED, frame, label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FDR = 0.05
_NAMED = 8
_NAMED_SAMPLES = 40
_NAME_SIZE = np.array([0.12, 0.05])  # as shares of a plot's width and height
_MARKERS = "os^Dv"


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
    centre = dataset.centre.values[0]
    second = dataset.second_mode.values[0] if "second_mode" in dataset else centre
    low, high = np.nanquantile(slopes, [0.005, 0.995])
    bins = int(np.clip(2 * np.sqrt(np.isfinite(slopes).sum()), 10, 150))
    edges = np.histogram_bin_edges([low, high, centre, second], bins).tolist()
    ax.hist(slopes[~np.isnan(slopes)], edges, color=GREY)
    if "is_control" in dataset:
        ax.hist(slopes[dataset.is_control.values], edges, color=BLUE, label="controls")
    ax.axvline(centre, color=RED, label="taken as no change")
    if "second_mode" in dataset:
        ax.axvline(second, color=DARK, linestyle="--", label="second mode")
    ax.legend(frameon=False, fontsize="small", ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    frame(ax, f"Slope on {label(dataset.term.values[0], 40)}, against the average gene", "Genes")


def draw_p_values(dataset: xr.Dataset, ax: "Axes") -> None:
    ax.hist(dataset.p.dropna("feature").values, 40, range=(0, 1), color=GREY)
    frame(ax, "p", "Genes")


def draw_depths(dataset: xr.Dataset, ax: "Axes") -> None:
    factors = dataset.size_factor.values
    if "depth" not in dataset:  # logged values have none
        _scatter_samples(dataset, ax, np.arange(1, len(factors) + 1), factors)
        frame(ax, "Sample number", "Size factor")
        return
    depth = dataset.depth.values
    _scatter_samples(dataset, ax, depth, factors)
    ends = np.array([depth.min(), depth.max()])
    ax.plot(ends, ends * np.median(factors) / np.median(depth), color=GREY, linewidth=0.8, zorder=0)
    frame(ax, "Depth (sum of counts)", "Size factor")
    ax.locator_params(axis="x", nbins=5)


def draw_components(dataset: xr.Dataset, ax: "Axes") -> None:
    _scatter_samples(dataset, ax, *dataset.scores.values.T)
    first, second = dataset.explained.values
    frame(ax, f"Component 1 ({first:.0%} of the variance)", f"Component 2 ({second:.0%})")


def _scatter_samples(dataset: xr.Dataset, ax: "Axes", x: np.ndarray, y: np.ndarray) -> None:
    """Coloured by the tested factor, or by the tested number."""
    groups, title = dataset.group.values, label(dataset.attrs["grouped_by"], 24)
    size, levels = np.clip(3000 / len(x), 3, 36), np.unique(groups)
    if groups.dtype.kind == "f" and len(levels) > len(PALETTE):
        points = ax.scatter(x, y, size, groups, linewidths=0, rasterized=True)
        ax.figure.colorbar(points, ax=ax, label=title)
    else:
        for k, level in enumerate(levels):
            turn, colour = divmod(k, len(PALETTE))
            ax.scatter(
                x[groups == level],
                y[groups == level],
                size,
                PALETTE[colour],
                marker=_MARKERS[turn % len(_MARKERS)],
                linewidths=0,
                rasterized=True,
                label=label(f"{level:g}" if groups.dtype.kind == "f" else level, 24),
            )
        if len(levels) <= 2 * len(PALETTE):
            ax.legend(title=title, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    if len(x) <= _NAMED_SAMPLES:
        _name_samples(dataset, ax, np.column_stack([x, y]))


def _name_samples(dataset: xr.Dataset, ax: "Axes", points: np.ndarray) -> None:
    """Those whose names overlap no other, so that an outlier can be told."""
    ax.margins(0.1)
    margin = _NAME_SIZE * np.ptp(points, axis=0)
    for name, point in zip(dataset["sample"].values, points, strict=True):
        if np.all(abs(points - point) <= margin, axis=1).sum() == 1:
            ax.annotate(
                label(name, 16),
                tuple(point),
                (0, 5),
                textcoords="offset points",
                ha="center",
                fontsize="x-small",
            )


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
SAMPLE_PLOTS = {
    "depths": Plot(
        draw_depths,
        "Each sample's size factor. Samples leave the line where changed genes move their depth.",
    ),
    "pca": Plot(
        draw_components,
        "The samples' first two principal components, from the normalized genes that vary most.",
    ),
}
