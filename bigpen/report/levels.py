"""The plot of a model's score within each level of a column, such as each ancestry."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bigpen.report.page import Plot
from bigpen.report.style import BLUE, DARK, GREY, frame, label
from bigpen.report.validation import MEASURE_NAMES

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _draw_levels(dataset: xr.Dataset, ax: "Axes") -> None:
    firsts = np.sort(np.unique(dataset.level_name.values, return_index=True)[1])
    own, rows = dataset.isel(level_measure=firsts), np.arange(len(firsts))
    ax.axvline(dataset.estimate.values[0], color=DARK, linestyle="--", linewidth=1, label="all")
    ax.hlines(rows, own.level_low.values, own.level_high.values, color=BLUE, linewidth=1)
    ax.plot(own.level_estimate.values, rows, "o", color=BLUE, label="the model", zorder=3)
    if "level_covariates_alone" in own:
        ax.plot(own.level_covariates_alone.values, rows, "o", color=GREY, label="covariates alone")
    sizes = zip(own.level_name.values, own.level_samples.values, strict=True)
    ax.set_yticks(rows, [f"{label(name, 30)} (n = {size:,})" for name, size in sizes])
    ax.set_ylim(len(rows) - 0.5, -0.5)
    ax.legend(frameon=False, fontsize="small", ncols=3, loc="lower right", bbox_to_anchor=(1, 1))
    frame(ax, MEASURE_NAMES[dataset.measure_name.values[0]], label(dataset.attrs["by"]))


LEVELS = Plot(_draw_levels, "The score within each group, with its 95% interval.")
