"""Plots of a cohort's structure: its principal components, and its relatives."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.report.page import Plot
from bigpen.report.style import BLUE, DARK, GREY, PALETTE, frame, label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Each degree's least kinship: the geometric mean of its own expectation and the next one's.
DEGREES = {
    "identical": 2**-1.5,
    "first-degree": 2**-2.5,
    "second-degree": 2**-3.5,
    "third-degree": 2**-4.5,
    "more distant": -np.inf,
}
_MARKERS = "o^s"
_MOST_LOADINGS = 4


def degrees_of(kinship: np.ndarray) -> np.ndarray:
    """Positions in `DEGREES`."""
    return np.searchsorted(-np.array(list(DEGREES.values())), -kinship)


def _shares(dataset: xr.Dataset) -> np.ndarray:
    return dataset.variance.values / dataset.attrs["total_variance"]


def _draw_scores(dataset: xr.Dataset, ax: "Axes") -> None:
    scores = dataset.scores.values
    names = [f"PC{k + 1} ({share:.2%} of the variance)" for k, share in enumerate(_shares(dataset))]
    if len(names) == 1:
        scores, names = np.column_stack([scores, np.arange(len(scores))]), [*names, "Sample"]
    x, y = scores[:, 0], scores[:, 1]
    groups = dataset.group.values if "group" in dataset else np.full(len(scores), "")
    sizes = pd.Series(groups[groups != ""]).value_counts()
    named = sizes.index[: len(PALETTE) * len(_MARKERS)]
    scatter = partial(ax.scatter, s=10, alpha=0.7, linewidths=0, rasterized=True)
    if (rest := ~np.isin(groups, named)).any():
        scatter(x[rest], y[rest], color=GREY if len(named) else BLUE, label="others")
    for k, name in enumerate(named):
        marker, colour = _MARKERS[k // len(PALETTE)], PALETTE[k % len(PALETTE)]
        own = groups == name
        scatter(x[own], y[own], color=colour, marker=marker, label=label(name, 20))
    if len(named):
        _legend_beside(ax)
    frame(ax, *names[:2])


def _draw_variance(dataset: xr.Dataset, ax: "Axes") -> None:
    shares = 100 * _shares(dataset)
    ax.bar(np.arange(1, len(shares) + 1), shares, color=BLUE)
    ax.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)  # type: ignore[call-arg]
    ax.set_xlim(0.4, len(shares) + 0.6)
    frame(ax, "Component", "Share of the variance (%)")


def _draw_loadings(dataset: xr.Dataset, ax: "Axes") -> None:
    """Each component has a lane of its own."""
    loadings = abs(dataset.loadings.values[:, :_MOST_LOADINGS])
    places, title = dataset.active_position.values, "Feature"
    colours = np.full(len(places), BLUE)
    if "feature_chromosome" in dataset.coords:
        codes, names = pd.factorize(dataset.feature_chromosome.values[places])
        colours, title = np.where(codes % 2, DARK, BLUE), "Chromosome"
        middles = pd.Series(places)[codes >= 0].groupby(codes[codes >= 0]).median()
        step = 1 + len(names) // 16
        ax.set_xticks(middles[::step], [label(name, 6) for name in names[::step]], fontsize="small")
    for k, own in enumerate(loadings.T):
        ax.scatter(places, 0.9 * own / own.max() - k, s=3, c=colours, linewidths=0, rasterized=True)
    lanes = np.arange(loadings.shape[1])
    ax.set_yticks(0.45 - lanes, dataset.component.values[lanes])
    frame(ax, title, "Size of the loading")


def _draw_kinship(dataset: xr.Dataset, ax: "Axes") -> None:
    kinship, ibs0 = dataset.kinship.values, dataset.ibs0.values
    degrees = degrees_of(kinship)
    for k, name in enumerate(DEGREES):
        if (own := degrees == k).any():
            ax.scatter(ibs0[own], kinship[own], s=10, color=PALETTE[k], label=name, rasterized=True)
    ax.update_datalim([(0, 0)])
    _legend_beside(ax)
    frame(ax, "Share of the variants with no allele in common (IBS0)", "Kinship")


def _legend_beside(ax: "Axes") -> None:
    ax.legend(
        frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1), markerscale=2
    )


SCORES = Plot(_draw_scores, "The samples on the first two components.")
VARIANCE = Plot(_draw_variance, "Components that are no higher than those after them are noise.")
LOADINGS = Plot(
    _draw_loadings,
    "What the first components are made of. On genotypes, ancestry spreads over the whole genome, "
    "and a single peak is a region of linked variants.",
    (7.5, 4.0),
)
KINSHIP = Plot(
    _draw_kinship,
    "The related pairs. Of the first degree, parents and children are at the left edge, and "
    "siblings to their right.",
)
