"""The outcome among the carriers of a combination, beside those of each of its items."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bigpen.report.group_means import group_means, mean_label
from bigpen.report.hazard_ratio import LEAST_GROUP
from bigpen.report.kaplan_meier import SURVIVAL_SIZE, draw_survival
from bigpen.report.page import Plot
from bigpen.report.style import PALETTE, frame, label, mark_in_sample

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_IN_REPORT = 6


def members(dataset: xr.Dataset) -> list[np.ndarray]:
    """The items of each term."""
    return np.split(dataset.active_items.values, dataset.active_order.values.cumsum())[:-1]


def carriers(dataset: xr.Dataset) -> np.ndarray:
    """(terms, samples) booleans."""
    present = dataset.item_present.values
    rows = [present[own].all(axis=0) for own in members(dataset)]
    return np.array(rows, bool).reshape(len(rows), present.shape[1])


def term_plots(dataset: xr.Dataset, ranked: np.ndarray) -> dict[str, Plot]:
    """``term1``, ``term2``, ... in the order of the table. The report shows combinations first."""
    counts = (carriers(dataset) & np.asarray(dataset.get("is_held_out", True))).sum(axis=1)
    ample = [term for term in ranked.tolist() if counts[term] >= LEAST_GROUP]
    shown = sorted(ample, key=lambda term: dataset.active_order.values[term] == 1)[:_IN_REPORT]
    size = SURVIVAL_SIZE if "event" in dataset else Plot.size
    where = "the held-out samples" if "is_held_out" in dataset else "the samples that chose it"
    return {
        f"term{k}": Plot(
            partial(_draw, term), f"Term {k}, in {where}.", size, in_report=term in shown
        )
        for k, term in enumerate(ranked.tolist(), 1)
    }


def _draw(term: int, dataset: xr.Dataset, ax: "Axes") -> None:
    own, has = members(dataset)[term], carriers(dataset)[term]
    present, names = dataset.item_present.values, dataset.item_name.values
    groups = {
        "the rest": ~present[own].any(axis=0),
        "the combination" if len(own) > 1 else "carriers": has,
    }
    groups |= {
        f"{names[item]}, without the term": present[item] & ~has for item in own if len(own) > 1
    }
    if "is_held_out" in dataset:
        groups = {name: samples & dataset.is_held_out.values for name, samples in groups.items()}
    else:
        mark_in_sample(ax)
    ax.set_title(label(dataset.active_name.values[term], 70), fontsize="medium")
    if "event" in dataset:
        draw_survival(dataset, ax, groups, is_held_out="is_held_out" in dataset)
        return
    for row, samples in enumerate(groups.values()):
        groups_shown, mean, bars = group_means(dataset, samples.astype(int))
        if groups_shown[-1] == 1:
            colour = PALETTE[row % len(PALETTE)]
            ax.errorbar(mean[-1], row, xerr=bars[:, -1:], marker="o", color=colour)
    ticks = [f"{label(name, 40)}\n(n = {samples.sum():,})" for name, samples in groups.items()]
    ax.set_yticks(range(len(groups)), ticks, fontsize="small")
    frame(ax, f"{mean_label(dataset)}, with its 95% interval", "")
