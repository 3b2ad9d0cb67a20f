"""Kaplan–Meier curves."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bigpen.report.style import PALETTE, frame, label

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def hazard_steps(
    dataset: xr.Dataset, members: np.ndarray, risk: np.ndarray | float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """Some samples' distinct times, and at each their events over their summed relative hazard."""
    time, event = dataset.time.values[members], dataset.event.values[members]
    weights = dataset.weights.values[members] if "weights" in dataset else np.ones(len(time))
    times, index = np.unique(time, return_inverse=True)
    at_risk = np.bincount(index, weights * risk)[::-1].cumsum()[::-1]
    if "start" in dataset:
        entry = np.searchsorted(times, dataset.start.values[members], side="right")
        at_risk -= np.bincount(entry, weights * risk, len(times) + 1)[::-1].cumsum()[::-1][1:]
    return times, np.bincount(index, weights * event) / np.maximum(at_risk, 1e-300)


def kaplan_meier(dataset: xr.Dataset, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Times from 0 to the last follow-up, and the survival of some samples from each on."""
    times, hazard = hazard_steps(dataset, members)
    return np.append(0, times), np.append(1, np.cumprod(1 - np.minimum(hazard, 1)))


def draw_survival(dataset: xr.Dataset, ax: "Axes", groups: dict[str, np.ndarray]) -> None:
    """A curve for each named mask of samples, with ticks where one is censored."""
    for i, (name, members) in enumerate(groups.items()):
        if members.any():
            times, survival = kaplan_meier(dataset, members)
            colour = PALETTE[i % len(PALETTE)]
            ax.step(
                times,
                survival,
                where="post",
                color=colour,
                label=f"{label(name, 44)} (n = {members.sum():,})",
            )
            censored = np.unique(dataset.time.values[members & (dataset.event.values == 0)])
            if len(censored) <= 300:
                heights = survival[np.searchsorted(times, censored, side="right") - 1]
                ax.plot(censored, heights, "|", color=colour, markersize=4, markeredgewidth=0.7)
    ax.set(ylim=(0, 1.03), xlim=(0, None))
    frame(ax, label(dataset.attrs["outcome"]["time"]), "Survival")
    ax.legend(frameon=False, fontsize="small")
