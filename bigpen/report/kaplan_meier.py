"""Kaplan–Meier curves, and the cumulative incidence under competing risks."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bigpen.report.hazard_ratio import LEAST_GROUP, Z_95, has_plain_errors, hazard_ratio
from bigpen.report.style import DARK, PALETTE, frame, label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SURVIVAL_SIZE = 6.0, 4.8
_MOST_TICKS = 300
# In points: where the numbers at risk begin under the axis's label, and the height of a row.
_TABLE_TOP, _ROW = 16, 10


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


def numbers_at_risk(dataset: xr.Dataset, members: np.ndarray, times: np.ndarray) -> np.ndarray:
    """How many of some samples are followed at each time."""
    counts = members.sum() - np.searchsorted(np.sort(dataset.time.values[members]), times)
    if "start" in dataset:  # those who enter at the time 0 count from the beginning
        starts = np.sort(dataset.start.values[members])
        counts -= len(starts) - np.searchsorted(starts, np.maximum(times, np.finfo(float).tiny))
    return counts


def survival_band(dataset: xr.Dataset, members: np.ndarray) -> np.ndarray:
    """The pointwise 95% limits of `kaplan_meier`, by Greenwood's variance of its log."""
    times, hazard = hazard_steps(dataset, members)
    at_risk = np.maximum(numbers_at_risk(dataset, members, times), 1)
    spared = np.where(hazard < 1, 1 - hazard, np.nan)
    reach = Z_95 * np.sqrt(np.cumsum(hazard / (at_risk * spared)))
    limits = np.minimum(np.cumprod(spared) * np.exp([-reach, reach]), 1)
    return np.hstack([np.ones((2, 1)), limits])


def draw_survival(
    dataset: xr.Dataset, ax: "Axes", groups: dict[str, np.ndarray], *, is_held_out: bool = False
) -> None:
    """A curve for each named mask of samples, with its hazard ratio against the first.

    Bands and intervals are valid only if the samples played no part in choosing the groups.
    """
    competes, reference, drawn = "competing" in dataset, next(iter(groups.values())), {}
    is_censored = (dataset.event + dataset.get("competing", 0)).values == 0
    for i, (name, members) in enumerate(groups.items()):
        colour, name = PALETTE[i % len(PALETTE)], f"{label(name, 44)} (n = {members.sum():,})"
        if members.sum() < LEAST_GROUP:
            ax.plot([], [], " ", label=f"{name}: too few for a curve")
            continue
        if i:
            ratio = hazard_ratio(dataset, members, reference, is_held_out=is_held_out)
            if np.isfinite(ratio.estimate):
                name += f"\n{'subhazard' if competes else 'hazard'} ratio {ratio}"
        times, survival = (cumulative_incidence if competes else kaplan_meier)(dataset, members)
        ax.step(times, survival, where="post", color=colour, label=name)
        if is_held_out and has_plain_errors(dataset):
            low, high = survival_band(dataset, members)
            ax.fill_between(times, low, high, step="post", color=colour, alpha=0.13, linewidth=0)
        censored = np.unique(dataset.time.values[members & is_censored])
        if len(censored) <= _MOST_TICKS:
            heights = survival[np.searchsorted(times, censored, side="right") - 1]
            ax.plot(censored, heights, "|", color=colour, markersize=4, markeredgewidth=0.7)
        drawn[colour] = members
    ax.set(ylim=(0, None if competes else 1.03), xlim=(0, None))
    frame(
        ax,
        label(dataset.attrs["outcome"]["time"]),
        "Cumulative incidence" if competes else "Survival",
    )
    # No corner may be free of curves, which must not run through the text.
    ax.legend(framealpha=0.75, edgecolor="none", fontsize="x-small")
    _write_numbers_at_risk(dataset, ax, drawn)


def _write_numbers_at_risk(dataset: xr.Dataset, ax: "Axes", groups: dict[str, np.ndarray]) -> None:
    """A row under the ticks for each group, in its colour."""
    times = ax.get_xticks()
    times = times[(times >= 0) & (times <= ax.get_xlim()[1])]
    ax.set_xticks(times)
    cells = [("Number at risk", 0.0, 0, DARK, "left")] if groups else []
    for row, (colour, members) in enumerate(groups.items(), 1):
        counts = numbers_at_risk(dataset, members, times)
        cells += [(f"{n:,}", t, row, colour, "center") for n, t in zip(counts, times, strict=True)]
    for text, time, row, colour, side in cells:
        ax.annotate(
            text,
            (time, 0),
            (0, -_TABLE_TOP - _ROW * row),
            xycoords=("data", ax.xaxis.label),
            textcoords="offset points",
            annotation_clip=False,
            ha=side,
            va="top",
            color=colour,
            fontsize="x-small",
        )
