"""The selected groups of a group lasso, and the group that each feature came with."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bigpen.report.page import Plot
from bigpen.report.style import BLUE, default_position, frame, name_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BARS = 20


def group_plots(dataset: xr.Dataset) -> dict[str, Plot]:
    if "group_norm" not in dataset or not dataset.n_groups[default_position(dataset)]:
        return {}
    caption = "The largest groups at the chosen λ, with their numbers of features."
    return {"groups": Plot(_draw_groups, caption)}


def with_groups(dataset: xr.Dataset, names: list[str]) -> list[str]:
    """The names of the path's features, each after that of its largest group."""
    if "group_norm" not in dataset:
        return names
    norms = dataset.group_norm.values
    ranks = np.argsort(np.lexsort((norms.max(axis=0), norms[default_position(dataset)])))
    owners = np.repeat(np.arange(len(ranks)), dataset.group_size.values)
    order = np.argsort(ranks[owners], kind="stable")  # the largest group is written last
    groups = dataset.group_name.values[owners[order]].astype(str)
    group_of = dict(zip(dataset.group_members.values[order].tolist(), groups, strict=True))
    own = [group_of.get(position, "") for position in dataset.active_position.values.tolist()]
    ids = dataset.indexes["feature"][dataset.active_position.values].astype(str)
    return [
        name if group in ("", feature) else f"{group[:22]}: {name}"
        for name, group, feature in zip(names, own, ids, strict=True)
    ]


def _draw_groups(dataset: xr.Dataset, ax: "Axes") -> None:
    norms = dataset.group_norm.values[default_position(dataset)]
    order = np.argsort(-norms, kind="stable")[: min(np.count_nonzero(norms), _MOST_BARS)]
    bars = ax.barh(range(len(order)), norms[order], color=BLUE)
    sizes = [f"{size:,}" for size in dataset.group_size.values[order]]
    ax.bar_label(bars, sizes, padding=3, fontsize="x-small")
    name_rows(ax, list(dataset.group_name.values[order]))
    frame(ax, "Norm of the group's coefficients", "")
