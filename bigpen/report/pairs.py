"""Each gene pair's log-ratio against the outcome."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bigpen.families.registry import family_of
from bigpen.report.kaplan_meier import draw_survival
from bigpen.report.page import Plot
from bigpen.report.style import BLUE, DARK, RED, feature_names, frame, label, mark_in_sample

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_IN_REPORT = 3


def pair_plots(dataset: xr.Dataset) -> dict[str, Plot]:
    """``pair1``, ``pair2``, ... in the order of the pairs at the chosen λ."""
    return {
        f"pair{k + 1}": Plot(
            partial(_draw, k),
            f"Pair {k + 1}, in the samples that chose it, which overstates its effect.",
            in_report=k < _IN_REPORT,
        )
        for k in range(dataset.sizes["pair"])
    }


def _draw(pair: int, dataset: xr.Dataset, ax: "Axes") -> None:
    ratio, attrs = dataset.pair_ratio.values[pair], dataset.attrs
    genes = feature_names(dataset, dataset.pair_positions.values[pair])
    name = f"log({label(genes[0], 28)} / {label(genes[1], 28)})"
    mark_in_sample(ax)
    if "event" in dataset:
        high = ratio > np.median(ratio)
        draw_survival(dataset, ax, {"up to the median": ~high, "above the median": high})
        ax.set_title(name, fontsize="medium")
        return
    y, dots = dataset.y.values, partial(ax.scatter, s=12, alpha=0.6, linewidths=0)
    if family_of(dataset).is_binary:
        jitter = np.random.default_rng(0).uniform(-0.2, 0.2, len(y))
        dots(ratio, y + jitter, color=np.where(y, RED, BLUE).tolist())
        ax.vlines([np.median(ratio[y == k]) for k in (0, 1)], [-0.3, 0.7], [0.3, 1.3], DARK)
        ax.set_yticks([0, 1], [label(value) for value in attrs["classes"]])
    else:
        dots(ratio, y, color=BLUE)
        ends = np.array([ratio.min(), ratio.max()])
        if ends[1] > ends[0]:
            ax.plot(ends, np.polyval(np.polyfit(ratio, y, 1), ends), color=DARK, linewidth=1)
            ax.set_title(f"r = {np.corrcoef(ratio, y)[0, 1]:.2f}", fontsize="medium")
    frame(ax, name, label(attrs["outcome"]["y"]))
