"""Kaplan–Meier curves, and the cumulative incidence under competing risks."""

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
    if "start" in dataset:
        entry = np.searchsorted(times, dataset.start.values[members], side="right")
        at_risk = _at_risk(entry, index + 1, weights * risk, len(times))
    else:
        at_risk = np.bincount(index, weights * risk)[::-1].cumsum()[::-1]
    return times, np.bincount(index, weights * event) / np.maximum(at_risk, 1e-300)


def _at_risk(first: np.ndarray, end: np.ndarray, risk: np.ndarray, count: int) -> np.ndarray:
    """For each of `count` times k, the summed risk of the samples with ``first <= k < end``.

    A segment tree adds positive terms alone, where a difference of running sums would cancel.
    """
    tree = np.zeros(2 * count)
    left, right = first + count, end + count
    while (is_open := left < right).any():
        for node, is_used in (left, left % 2 == 1), (right - 1, right % 2 == 1):
            np.add.at(tree, node[is_open & is_used], risk[is_open & is_used])
        left, right = (left + 1) // 2, right // 2
    sums, nodes = np.zeros(count), np.arange(count, 2 * count)
    while nodes.any():
        sums += tree[nodes]
        nodes //= 2
    return sums


def kaplan_meier(dataset: xr.Dataset, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Times from 0 to the last follow-up, and the survival of some samples from each on."""
    times, hazard = hazard_steps(dataset, members)
    return np.append(0, times), np.append(1, np.cumprod(1 - np.minimum(hazard, 1)))


def cumulative_incidence(dataset: xr.Dataset, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Aalen and Johansen's estimate: each step is the hazard times the share without any event."""
    times, spared = kaplan_meier(dataset.assign(event=dataset.event + dataset.competing), members)
    return times, np.append(0, np.cumsum(spared[:-1] * hazard_steps(dataset, members)[1]))


def draw_survival(dataset: xr.Dataset, ax: "Axes", groups: dict[str, np.ndarray]) -> None:
    """A curve for each named mask of samples, with ticks where one is censored."""
    competes = "competing" in dataset
    is_censored = (dataset.event + dataset.get("competing", 0)).values == 0
    for i, (name, members) in enumerate(groups.items()):
        if members.any():
            times, survival = (cumulative_incidence if competes else kaplan_meier)(dataset, members)
            colour = PALETTE[i % len(PALETTE)]
            ax.step(
                times,
                survival,
                where="post",
                color=colour,
                label=f"{label(name, 44)} (n = {members.sum():,})",
            )
            censored = np.unique(dataset.time.values[members & is_censored])
            if len(censored) <= 300:
                heights = survival[np.searchsorted(times, censored, side="right") - 1]
                ax.plot(censored, heights, "|", color=colour, markersize=4, markeredgewidth=0.7)
    ax.set(ylim=(0, None if competes else 1.03), xlim=(0, None))
    frame(
        ax,
        label(dataset.attrs["outcome"]["time"]),
        "Cumulative incidence" if competes else "Survival",
    )
    ax.legend(frameon=False, fontsize="small")
