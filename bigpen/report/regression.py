"""The plot of stability selection."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bigpen.report.page import Plot
from bigpen.report.style import BLUE, DARK, GREY, frame, label

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_frequencies(dataset: xr.Dataset, ax: "Axes") -> None:
    frequency, threshold = dataset.group_frequency.values, dataset.attrs["settings"]["threshold"]
    order = np.argsort(-frequency, kind="stable")[:22]
    ax.barh(
        range(len(order)),
        frequency[order],
        color=np.where(frequency[order] >= threshold, BLUE, GREY).tolist(),
    )
    ax.set_yticks(range(len(order)), map(label, dataset.group_name.values[order]), fontsize="small")
    ax.set(xlim=(0, 1), ylim=(max(len(order), 6) - 0.4, -0.6))
    ax.axvline(threshold, color=DARK, linestyle="--", linewidth=1)
    frame(ax, "Share of the runs that select it", "")


FREQUENCIES = Plot(
    draw_frequencies, "The most frequent selections. Those past the line are stable."
)
