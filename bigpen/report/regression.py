"""The plot of stability selection."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bigpen.report.page import Plot
from bigpen.report.style import BLUE, DARK, GREY, feature_names, frame, name_rows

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
