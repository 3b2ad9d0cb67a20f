"""Plots of the two tests of overlap: the enrichment of gene sets, and co-mutation."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bigpen.report.page import Plot
from bigpen.report.style import BLUE, DARK, GREEN, GREY, RED, frame, name_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FDR = 0.05
_MOST_BARS = 20
_DIRECTIONS = {"positive": RED, "negative": BLUE, "selected": GREEN}


def ranked_pairs(dataset: xr.Dataset) -> np.ndarray:
    is_less = dataset.attrs["settings"].get("alternative") == "less"
    size = dataset.expected if is_less else dataset.both
    return np.lexsort((-size.values, dataset.p_adjusted.values))


def _draw_sets(dataset: xr.Dataset, ax: "Axes") -> None:
    p, selected = dataset.p.values.ravel(), dataset.selected.values.ravel()
    order = np.lexsort((p, selected == 0))[: min(_MOST_BARS, int(np.count_nonzero(selected)))]
    directions, sets = np.divmod(order, dataset.sizes["set"])
    lengths = -np.log10(np.maximum(p[order], np.finfo(float).tiny))
    for k, name in enumerate(dataset.direction.values):
        if len(rows := np.flatnonzero(directions == k)):
            bars = ax.barh(rows, lengths[rows], color=_DIRECTIONS[name], label=f"{name} genes")
            sizes = dataset.set_size.values[sets[rows]]
            counts = [f"{a} of {b}" for a, b in zip(selected[order[rows]], sizes, strict=True)]
            ax.bar_label(bars, counts, padding=3, fontsize="x-small")
    # Benjamini and Hochberg's rule calls every p-value up to this one.
    limit = FDR * max(1, int((dataset.fdr <= FDR).sum())) / len(p)
    ax.axvline(
        -np.log10(limit), color=DARK, linestyle="--", linewidth=1, label=f"FDR {FDR:g}", zorder=0
    )
    marks = np.where(dataset.is_penalty_group.values[sets], "* ", "")
    names = dataset.set_name.values[sets]
    name_rows(ax, [f"{mark}{name}" for mark, name in zip(marks, names, strict=True)], 48)
    ax.margins(x=0.15)
    ax.set_xlim(left=0)
    _legend_above(ax)
    frame(ax, "−log₁₀ p", "")


def _draw_pairs(dataset: xr.Dataset, ax: "Axes") -> None:
    shown = dataset.isel(pair=ranked_pairs(dataset)[:_MOST_BARS])
    is_found, both = shown.fdr.values <= FDR, shown.both.values
    for own, colour, name in (
        (is_found, BLUE, f"FDR ≤ {FDR:g}"),
        (~is_found, GREY, "not significant"),
    ):
        if own.any():
            ax.barh(np.flatnonzero(own), both[own], color=colour, label=name)
            # An exclusive pair may share nobody, and then has no bar to show its colour.
            empty = np.flatnonzero(own & (both == 0))
            ax.plot(0 * empty, empty, "|", color=colour, markeredgewidth=3, clip_on=False)
    ax.plot(
        shown.expected.values, range(len(both)), "D", color="black", markersize=3, label="expected"
    )
    genes = dataset.gene.values[shown.ends.values]
    name_rows(ax, [f"{str(a)[:20]} – {str(b)[:20]}" for a, b in genes])
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    _legend_above(ax)
    frame(ax, "Patients with both genes mutated", "")


def _draw_random(dataset: xr.Dataset, ax: "Axes") -> None:
    tallies = {
        "the given pairs": (np.bincount(dataset.both.values), BLUE),
        "random pairs": (dataset.random_pairs.values, DARK),
    }
    for name, (tally, colour) in tallies.items():
        shares = np.trim_zeros(tally[::-1].cumsum()[::-1] / tally.sum(), "b")
        ax.plot(shares, color=colour, marker=".", markersize=3, linewidth=1, label=name)
    ax.set_yscale("log")
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    _legend_above(ax)
    frame(ax, "Patients with both genes mutated", "Share of the pairs with at least so many")


def _legend_above(ax: "Axes") -> None:
    ax.legend(frameon=False, fontsize="small", ncols=3, loc="lower right", bbox_to_anchor=(1, 1))


ENRICHED_SETS = Plot(
    _draw_sets,
    "The sets with the smallest p-values, and how many of their genes are selected. A star marks a "
    "group of the penalty, which is enriched by construction.",
    (7.5, 5.0),
)
CO_MUTATED_PAIRS = Plot(
    _draw_pairs, "The pairs with the smallest adjusted p-values, against what chance would give."
)
RANDOM_PAIRS = Plot(_draw_random, "The counts of the given pairs, against those of random pairs.")
