"""The plots of stability selection, and those of several traits, whose dataset is their table."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bigpen.report.page import Plot
from bigpen.report.style import BLUE, DARK, GREY, feature_names, frame, label, name_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BARS = 22


def draw_frequencies(dataset: xr.Dataset, ax: "Axes") -> None:
    has_groups, threshold = dataset.attrs["has_groups"], dataset.attrs["settings"]["threshold"]
    frequency = (dataset.group_frequency if has_groups else dataset.frequency).values
    order = np.argsort(-frequency, kind="stable")[
        : min(_MOST_BARS, int(np.count_nonzero(frequency)))
    ]
    ax.barh(
        range(len(order)),
        frequency[order],
        color=np.where(frequency[order] >= threshold, BLUE, GREY).tolist(),
    )
    name_rows(
        ax, list(dataset.group_name.values[order]) if has_groups else feature_names(dataset, order)
    )
    ax.set_xlim(0, 1)
    ax.axvline(threshold, color=DARK, linestyle="--", linewidth=1)
    frame(ax, "Share of the runs that select it", "")


FREQUENCIES = Plot(
    draw_frequencies, "The most frequent selections. Those past the line are stable."
)


def accuracy_plot(traits: int) -> Plot:
    caption = "Accuracy in held-out samples. An R² of 0, and an AUC or C-index of 0.5, are chance."
    return Plot(_draw_accuracy, caption, _size(traits))


def selected_plot(traits: int) -> Plot:
    return Plot(_draw_selected, "The size of each trait's model.", _size(traits))


def _size(traits: int) -> tuple[float, float]:
    return 6.0, 1.6 + 0.22 * traits


def _draw_accuracy(table: xr.Dataset, ax: "Axes") -> None:
    rows, alone = np.arange(table.sizes["trait"]), table.covariates_alone.values
    if np.isfinite(alone).any():
        ax.hlines(rows, alone, table.accuracy.values, color=GREY)
        ax.plot(alone, rows, "o", color=GREY, markersize=11, label="covariates alone")
    ax.plot(table.accuracy.values, rows, "o", color=BLUE, label="with the features")
    chance = np.select([table.measure == "R²", table.measure.notnull()], [0, 0.5], np.nan)
    ax.plot(chance, rows, "|", color="black", markersize=12, label="chance")
    ax.legend(frameon=False, ncols=3, loc="lower left", bbox_to_anchor=(0, 1), fontsize="small")
    measures = [f" ({name})" if isinstance(name, str) else "" for name in table.measure.values]
    _name_rows(ax, table, measures)
    frame(ax, "Accuracy", "")


def _draw_selected(table: xr.Dataset, ax: "Axes") -> None:
    bars = ax.barh(np.arange(table.sizes["trait"]), table.selected.values, color=BLUE)
    ax.bar_label(bars, [f"{count:,}" for count in table.selected.values], padding=3)
    _name_rows(ax, table, [""] * len(bars))
    ax.locator_params(axis="x", integer=True)
    frame(ax, "Selected features", "")


def _name_rows(ax: "Axes", table: xr.Dataset, suffixes: list[str]) -> None:
    names = [label(name, 28) + end for name, end in zip(table.trait.values, suffixes, strict=True)]
    ax.set_yticks(range(len(names)), names)
    ax.set_ylim(len(names) - 0.4, -0.6)
